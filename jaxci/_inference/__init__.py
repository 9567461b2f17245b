"""What the methods share: the choice of an evaluation, resampling, acceleration and errors."""
