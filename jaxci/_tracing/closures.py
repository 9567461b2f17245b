"""Looks at what a function closes over: arrays and random generators."""

import contextlib
import functools
import itertools
import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxci._tracing.program import Program

# How deep a closure is searched, and how many members of a container, to keep the search quick.
_MOST_DEPTH, _MOST_MEMBERS = 4, 100
_HOLD_NO_DATA = {"scipy", "pandas"}  # of the caller's, in their functions


def find_rounded_array(function: object, program: Program) -> str | None:
    """The name of such an array, if the program holds one.

    JAX keeps its first conversion of a NumPy array for as long as a compiled function holds it,
    so an array that the caller's 32-bit `jit` has seen reaches every later trace as float32.
    """
    narrow = [c for c in program.constants if isinstance(c, np.ndarray) and c.dtype == np.float32]
    if not narrow or jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
        return None
    for name, array in _reachable(function, lambda value: isinstance(value, np.ndarray)):
        if array.dtype == np.float64 and any(c.shape == array.shape for c in narrow):
            rounded = array.astype(np.float32)
            lossy = not np.array_equal(rounded, array, equal_nan=True)
            if lossy and any(np.array_equal(c, rounded, equal_nan=True) for c in narrow):
                return name
    return None


def find_generators(function: object) -> list[Any]:
    """The sources of random numbers, outside JAX, that the function may draw from."""
    kinds = np.random.Generator | np.random.RandomState | random.Random
    found = _reachable(function, lambda value: isinstance(value, kinds))
    return [np.random, random, *(generator for _, generator in found)]


def find_arrays(function: object) -> list[Any]:
    """The arrays, tables and lists that the function can reach."""

    def is_array(value: Any) -> bool:
        numbers = isinstance(value, list | tuple) and value and np.isscalar(value[0])
        return bool(numbers) or (hasattr(type(value), "shape") and hasattr(value, "__len__"))

    return [array for _, array in _reachable(function, is_array)]


def shape_of_found(array: Any) -> tuple[int, ...]:
    return (len(array),) if isinstance(array, list | tuple) else tuple(array.shape)


def shapes_of_arrays(function: object) -> list[tuple[int, ...]]:
    return list(map(shape_of_found, find_arrays(function)))


def states_of(generators: list[Any]) -> list[Any]:
    def state(generator: Any) -> Any:
        if isinstance(generator, np.random.Generator):
            return pickle.dumps(generator.bit_generator.state)
        if hasattr(generator, "get_state"):
            return pickle.dumps(generator.get_state(legacy=False))
        return None if isinstance(generator, random.SystemRandom) else generator.getstate()

    return list(map(state, generators))


def _reachable(
    value: object, wanted: Callable[[Any], bool], name: str = "", depth: int = _MOST_DEPTH
) -> Iterator[tuple[str, Any]]:
    if wanted(value):
        yield name, value
    elif depth:
        for inner_name, inner in _members(value):
            yield from _reachable(inner, wanted, inner_name or name, depth - 1)


def _members(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, functools.partial):
        yield from (("", member) for member in (value.func, *value.args, value.keywords))
    elif isinstance(value, dict | list | tuple):
        members = value.values() if isinstance(value, dict) else value
        yield from (("", member) for member in itertools.islice(members, _MOST_MEMBERS))
    elif code := getattr(value, "__code__", None):
        yield "", getattr(value, "__self__", None)
        if value.__globals__.get("__name__", "").partition(".")[0] in _HOLD_NO_DATA:
            return
        yield "", value.__defaults__
        yield from ((name, value.__globals__.get(name)) for name in code.co_names)
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a cell may be empty
                yield name, cell.cell_contents
    elif type(value).__name__ not in ("module", "type"):
        yield from list(getattr(value, "__dict__", {}).items())[:_MOST_MEMBERS]
