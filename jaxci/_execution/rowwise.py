"""Calls compiled functions on arrays of many rows, wherever those lie."""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    NeedsJax,
    OnCard,
    as_matrix,
    ceil_power_of_two,
    floor_power_of_two,
    is_resident,
    namespace,
    pad_rows,
)
from jaxci._execution import tiers
from jaxci._execution.compiling import bound, compiled, fetched
from jaxci._execution.expressions import Stored, stays
from jaxci._execution.placement import on_the_card
from jaxci._execution.resident import kept
from jaxci._mode import mode
from jaxci._types import Array, Arrays, Function, pytree, static

R = TypeVar("R")
_MOST_ROWS_IN_NUMPY = 2**19  # on which leaving out each row takes as long as compiling that does
_VALUES_AT_ONCE = 2**17  # 1 MB, so that a step stays in the cache
_FEW_ROWS, _MANY_ROWS = 1024, 2**14  # steps are padded to these at least, so few shapes compile


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """A row-wise function for NumPy and JAX alike, on any number of rows."""
    for array in arrays:
        if isinstance(array, OnCard):
            return array.mapped(bound(on_rows, function), partial(map_rows, function), *arrays)
    if mode().traced:
        return cast(Array, fetched(bound(on_rows, function), *arrays))
    if fits_numpy(len(arrays[0]), sum(each.size for each in arrays), function):
        with contextlib.suppress(NeedsJax):
            return _rows_in_numpy(tiers.on_host(function), list(map(np.asarray, arrays)))
        return _padded_rows(partial(computed, bound(on_rows, function)), arrays)
    return _padded_rows(partial(compiled, bound(on_rows, function)), arrays)


def fits_numpy(rows: int, values: int, function: Function) -> bool:
    """Whether `map_rows` would use NumPy."""
    is_short = rows <= _MOST_ROWS_IN_NUMPY and values <= tiers.MOST_VALUES
    return is_short and tiers.may_use_numpy(*jax.tree.leaves(function))


def on_rows(function: Function, *arrays: Array) -> Array:
    """The function's value with a row for each, even if it does not depend on them."""
    values = function(*arrays)
    shape = len(arrays[0]), *values.shape[values.ndim > 1 :]
    return cast(
        Array, values if values.shape == shape else namespace(values).broadcast_to(values, shape)
    )


def _rows_in_numpy(function: Function, arrays: Arrays) -> Array:
    """Short rows lie column by column, so that NumPy's inner loops are long."""
    step = max(_VALUES_AT_ONCE // max(each[0].size for each in arrays), 1)
    runs = (slice(start, start + step) for start in range(0, len(arrays[0]), step))
    parts = [on_rows(function, *(np.asfortranarray(x[run]) for x in arrays)) for run in runs]
    return np.concatenate(parts, out=np.empty((len(arrays[0]), *parts[0].shape[1:])))


def _padded_rows(function: Function, arrays: Arrays) -> Array:
    """In steps of a few lengths, so that few compile."""
    rows, out = len(arrays[0]), np.empty(0)
    most = floor_power_of_two(_VALUES_AT_ONCE / arrays[0][0].size)
    step = min(_FEW_ROWS if rows <= _FEW_ROWS else max(ceil_power_of_two(rows), _MANY_ROWS), most)
    for start in range(0, rows, step):
        chunk = [pad_rows(array[start : start + step], step) for array in arrays]
        values = np.asarray(function(*chunk))
        out = np.empty((rows, *values.shape[1:])) if start == 0 else out
        out[start : start + step] = values[: rows - start]
    return out


@pytree
class _Staying:
    stored: Stored
    rows: int = static()


def evaluated(function: Callable[..., R], *args: object, at_any_size: bool = False) -> R:
    """Call a pytree function written for NumPy and JAX alike. A small call is not traced."""
    leaves = jax.tree.leaves((function, args))
    if (tiers.may_use_numpy if at_any_size else tiers.is_small)(*leaves):
        with contextlib.suppress(NeedsJax):
            own, given = tiers.on_host((function, args))
            # A result may be a view of the caller's array, which only large ones may stay.
            return cast(R, jax.tree.map(np.asarray if at_any_size else np.array, own(*given)))
    return computed(function, *args)


def computed(function: Callable[..., R], *args: object) -> R:
    """Call a pytree function that is written for JAX. A small call is traced, but not compiled.

    If it reads resident data, its large results stay on the device. Others come to the host.
    """
    leaves = jax.tree.leaves((function, args))
    if tiers.is_small(*leaves):
        with contextlib.suppress(NeedsJax):
            return tiers.interpreted(function, *args)
    if not any(map(is_resident, jax.tree.leaves(args))):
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
