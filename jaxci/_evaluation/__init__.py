"""How a statistic is computed on given data."""
