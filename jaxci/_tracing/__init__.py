"""Turns functions into programs, and finds what a program does with the rows."""
