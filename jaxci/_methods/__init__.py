"""Interval methods on data."""
