"""Checks that an interval means something, which try the statistic on altered data."""
