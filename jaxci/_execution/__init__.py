"""Execution: JAX's settings, seeds, chunks, threads and devices. It never sees a container."""
