"""Reads NumPy, SciPy and pandas code, by running it on proxies for the data."""
