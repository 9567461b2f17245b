"""Reads the caller's items, and applies `nan_policy` to the columns that the statistic reads."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxci import _options as options
from jaxci._arrays import as_matrix, is_float, namespace
from jaxci._data.checked import Data, Place
from jaxci._data.columns import is_missing
from jaxci._data.items import check_sizes, read_items
from jaxci._execution.memory import cpu_count
from jaxci._execution.pool import on_each_core
from jaxci._mode import mode
from jaxci._types import Array

_LEAST_SHARED = 2**21  # values, which take a millisecond to read

# Given the data and some columns of their tables: those of them that the statistic never reads.
Unread: TypeAlias = Callable[[Data, list[Place]], Collection[Place]]


def prepare(
    items: Sequence[object],
    paired: bool = True,
    nan_policy: str = "raise",
    least: int = 2,
    unread: Unread = lambda data, places: (),
) -> Data:
    policy = options.choice("nan_policy", nan_policy, options.NanPolicy)
    data = read_items(items, paired)
    check_sizes(data, least, "")
    data = (_flagged if mode().traced else with_nan_policy)(data, policy, unread)
    check_sizes(data, least, " once the rows with NaN are omitted")
    return data


def _holes_in(column: Array, place: Place) -> Array | None:
    """The rows with something missing, if there are any."""
    if column.dtype.kind in "OmM":
        are_objects = column.dtype == object
        odd = np.vectorize(is_missing, [bool])(column) if are_objects else column != column
        return np.asarray(as_matrix(odd).any(axis=1)) if odd.any() else None
    xp, whole = namespace(column), place.kind in "biu" and not place.nulls
    if not is_float(column) or whole or not column.size or not _has_nan(column):
        return None
    return np.asarray(xp.isnan(as_matrix(column)).any(axis=1))


def _has_nan(column: Array) -> bool:
    """The minimum is NaN if any value is, and needs no temporary."""
    xp = namespace(column)
    if not isinstance(column, np.ndarray) or column.size < _LEAST_SHARED:
        return bool(xp.isnan(column.min()))
    parts = np.array_split(column, min(cpu_count(), len(column)))
    return bool(np.isnan(on_each_core(lambda part: parts[part].min(), len(parts))).any())


def _flagged(data: Data, policy: str, unread: Unread) -> Data:
    if policy == "omit":
        raise ValueError(
            'nan_policy="omit" cannot work under jit or vmap, where shapes are fixed. '
            "Drop the rows before the transformation."
        )
    if policy == "propagate":
        return data
    numeric = {p: c for p, c in zip(data.places, data.columns, strict=True) if is_float(c)}
    ignored = unread(data, [place for place in numeric if place.in_table])
    found = [jnp.isnan(column).any() for place, column in numeric.items() if place not in ignored]
    return replace(data, has_nan=jnp.array(found).any())


def with_nan_policy(data: Data, policy: str, unread: Unread) -> Data:
    if policy == "propagate":
        return data
    # Text and dates that are missing spoil no sum, so they raise no error.
    pairs = zip(data.places, data.columns, strict=True)
    found = {p: _holes_in(c, p) for p, c in pairs if policy == "omit" or is_float(c)}
    holes = {place: rows for place, rows in found.items() if rows is not None}
    for place in unread(data, [place for place in holes if place.in_table]):
        del holes[place]
    kept: list[Any] = [None] * len(data.sizes)
    for place, missing in holes.items():
        if policy == "raise":
            raise ValueError(
                f"NaN or a missing value in {place.name}, first at row {missing.argmax()} "
                f'({missing.sum()} in all). Pass nan_policy="omit" to drop such rows, or '
                '"propagate" to hand them to the statistic.'
            )
        kept[place.sample] = ~missing & (True if kept[place.sample] is None else kept[place.sample])
    return data.omitting(kept) if holes else data
