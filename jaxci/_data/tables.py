"""Gives items as plain arrays, for a statistic that works on each column of a table."""

from collections.abc import Sequence
from typing import Any

from jaxci._arrays import namespace
from jaxci._types import Array


def table_keys(items: Sequence[Any]) -> list[Any] | None:
    return next((list(item) for item in items if isinstance(item, dict)), None)


def _in_order(table: dict[Any, Array], keys: list[Any]) -> dict[Any, Array]:
    """Two tables are matched by name if they have the same names, and otherwise by position."""
    if table.keys() == set(keys):
        return {key: table[key] for key in keys}
    moved = any(a != b and a in keys for a, b in zip(table, keys, strict=False))
    if moved and len(table) == len(keys):
        raise ValueError(
            f"The tables' columns, {keys} and {list(table)}, share a name in different places. "
            "Give them the same names, or pass .to_numpy() to match by position."
        )
    return table


def as_arrays(items: Sequence[Any]) -> list[Array]:
    """Each item as an array, all of one rank, so that their trailing axes broadcast."""
    arrays, keys = [], table_keys(items) or []
    for item in items:
        if isinstance(item, dict):
            item = _in_order(item, keys)
            if any(column.ndim > 1 for column in item.values()):
                raise ValueError("A built-in statistic needs a table's columns to be 1-D.")
            item = namespace(*item.values()).stack(list(item.values()), axis=1)
        arrays.append(item)
    rank = max(array.ndim for array in arrays)
    return [a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:]) for a in arrays]
