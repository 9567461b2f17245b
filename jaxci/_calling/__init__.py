"""Calls a user's function: on which objects, with what state, and on tracers."""
