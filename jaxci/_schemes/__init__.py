"""The resampling schemes, each in a file with its draw."""
