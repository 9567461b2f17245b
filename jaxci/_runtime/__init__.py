"""Input, precision, chunks, devices and progress."""
