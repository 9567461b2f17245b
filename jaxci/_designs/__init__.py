"""Which rows are independent, and how they are resampled."""
