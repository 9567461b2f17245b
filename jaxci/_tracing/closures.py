"""Notices a closed-over float64 array that JAX hands to us already rounded to float32."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxci._tracing.program import Program


def find_rounded_array(function: Any, program: Program) -> str | None:
    """The name of such an array, if the program holds one.

    JAX keeps its first conversion of a NumPy array for as long as a compiled function holds it,
    so an array that the caller's 32-bit `jit` has seen reaches every later trace as float32.
    """
    narrow = [c for c in program.constants if isinstance(c, np.ndarray) and c.dtype == np.float32]
    if not narrow or jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        return None
    for name, array in _reachable(function, "", depth=4):
        if array.dtype == np.float64 and any(c.shape == array.shape for c in narrow):
            rounded = array.astype(np.float32)
            lossy = not np.array_equal(rounded, array, equal_nan=True)
            if lossy and any(np.array_equal(c, rounded, equal_nan=True) for c in narrow):
                return name
    return None


def _reachable(value: Any, name: str, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(value, np.ndarray):
        yield name, value
    elif depth:
        for inner_name, inner in _members(value):
            yield from _reachable(inner, inner_name or name, depth - 1)


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, functools.partial):
        yield from (("", member) for member in (value.func, *value.args, value.keywords))
    elif isinstance(value, dict | list | tuple):
        members = value.values() if isinstance(value, dict) else value
        yield from (("", member) for member, _ in zip(members, range(100), strict=False))
    elif code := getattr(value, "__code__", None):
        yield "", value.__defaults__
        yield "", getattr(value, "__self__", None)
        yield from ((name, value.__globals__.get(name)) for name in code.co_names)
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a cell may be empty
                yield name, cell.cell_contents
    elif type(value).__name__ not in ("module", "type"):
        yield from list(getattr(value, "__dict__", {}).items())[:100]
