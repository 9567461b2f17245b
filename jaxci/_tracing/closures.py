"""Looks at what a function closes over: arrays and random generators."""

import pickle
import random
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxci._tracing.program import Program
from jaxci._tracing.state import Reach

_MOST_DISTANCE = 4  # references away; an array that lies deeper belongs to some library's object
_DRAWING = {"random", "rvs"}  # names by which code gets at the generators that a process shares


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


def find_generators(function: object, even_unnamed: bool = False) -> list[Any]:
    """The sources of random numbers, outside JAX, that the function may draw from.

    Other threads draw from the shared ones too, so they count only if its code names them.
    """
    reach, kinds = Reach(function), np.random.Generator | np.random.RandomState | random.Random
    own = [value for _, value, _ in reach.found if issubclass(type(value), kinds)]
    return [np.random, random, *own] if even_unnamed or reach.names & _DRAWING else own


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


def _reachable(function: object, wanted: Callable[[Any], bool]) -> Iterator[tuple[str, Any]]:
    for name, value, distance in Reach(function).found:
        if distance <= _MOST_DISTANCE and wanted(value):
            yield name, value
