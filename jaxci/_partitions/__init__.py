"""Data that are not in memory: streams, Dask collections and sharded arrays, as totals."""
