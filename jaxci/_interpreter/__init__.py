"""Runs JAX's operations in NumPy, at many points at once and with their slopes."""
