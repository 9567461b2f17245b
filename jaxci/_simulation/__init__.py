"""Interval methods on a simulator."""
