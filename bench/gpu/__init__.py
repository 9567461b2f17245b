"""Checks and times jaxci on an accelerator, or rehearses that on a CPU."""
