"""What the methods share: the choice of a form, resampling, acceleration and errors."""
