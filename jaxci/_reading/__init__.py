"""Reads NumPy, SciPy and pandas code, by running it on stand-ins for the data."""
