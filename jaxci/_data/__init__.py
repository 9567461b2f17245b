"""Input: containers in, checked columns out. It knows nothing of how the work is run."""
