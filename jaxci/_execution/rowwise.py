"""Calls compiled functions on arrays of many rows, wherever those lie."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    OnCard,
    as_matrix,
    ceil_power_of_two,
    floor_power_of_two,
    is_resident,
    pad_rows,
)
from jaxci._execution.compiling import bound, compiled, fetched
from jaxci._execution.expressions import Stored, stays
from jaxci._execution.placement import on_the_card
from jaxci._execution.resident import kept
from jaxci._mode import mode
from jaxci._types import Array, Function, pytree, static

R = TypeVar("R")
_VALUES_AT_ONCE = 2**17  # 1 MB, so that a step stays in the cache
_FEW_ROWS, _MANY_ROWS = 1024, 2**14  # steps are padded to these at least, so few shapes compile


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """A compiled row-wise function on any number of rows, padded so that few shapes compile."""
    if mode().traced:
        return fetched(function, *arrays)
    for array in arrays:
        if isinstance(array, OnCard):
            return array.mapped(function, partial(map_rows, function), *arrays)
    rows, out = len(arrays[0]), np.empty(0)
    most = floor_power_of_two(_VALUES_AT_ONCE / arrays[0][0].size)
    step = min(_FEW_ROWS if rows <= _FEW_ROWS else max(ceil_power_of_two(rows), _MANY_ROWS), most)
    for start in range(0, rows, step):
        chunk = [pad_rows(array[start : start + step], step) for array in arrays]
        values = np.asarray(compiled(function, *chunk))
        out = np.empty((rows, *values.shape[1:])) if start == 0 else out
        out[start : start + step] = values[: rows - start]
    return out


@pytree
class _Staying:
    stored: Stored
    rows: int = static()


def computed(function: Callable[..., R], *args: object) -> R:
    """Like `fetched`, but if it reads resident data, its large results stay on the device too."""
    leaves = [each for each in jax.tree.leaves(args) if is_resident(each)]
    if not leaves:
        return fetched(function, *args)

    def delivered(result: _Staying | Array) -> Array:
        if isinstance(result, _Staying):
            return kept(result.stored, result.rows)
        return np.asarray(result)

    with on_the_card():
        results = compiled(bound(_storing), function, *args)
        return cast(R, jax.tree.map(delivered, results, is_leaf=lambda x: isinstance(x, _Staying)))


def _storing(function: Function, *args: object) -> object:
    results = jax.tree.map(jnp.asarray, function(*args))
    width = sum(math.prod(each.shape[1:]) for each in jax.tree.leaves(results))

    def stored(result: Array) -> _Staying | Array:
        if not result.ndim or not stays(result.size):
            return result
        matrix = as_matrix(result)
        is_tall = len(matrix) > matrix.shape[1]  # so that its rows are the data's, which vary
        own = Stored.of(result, width) if is_tall else Stored(matrix, result.shape[1:])
        return _Staying(own, len(result))

    return jax.tree.map(stored, results)


def in_place(function: Callable[..., R], *args: object) -> R:
    """Code for NumPy and JAX alike: one program on resident data, and otherwise a plain call."""
    is_large = any(map(is_resident, jax.tree.leaves(args)))
    return computed(function, *args) if is_large else function(*args)
