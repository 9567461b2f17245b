"""The labels along an array's axes. Arrays that are used together must agree on them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxci._data.columns import split_table
from jaxci._data.nulls import library_of
from jaxci._types import Axes


def axes_of(source: Any) -> Axes:
    """Of a pandas object or an xarray; none for anything else."""
    if library_of(source) == "pandas":
        return tuple((None, index) for index in getattr(source, "axes", ()))
    if hasattr(type(source), "dims") and hasattr(type(source), "indexes"):
        return tuple((name, source.indexes.get(name)) for name in source.dims)
    return ()


def require_same_rows(first: Axes, second: Axes, names: str, other_fix: str = "") -> None:
    if not first or not second:
        return
    one, other = first[0][1], second[0][1]
    if one is not None and other is not None and not one.equals(other):
        raise ValueError(
            f"The pandas indexes (or coordinates) of {names} differ, so their rows may not be "
            "pairs. Align them (a.align(b, join='inner')), or pass .to_numpy() to match by "
            f"position.{other_fix}"
        )


def require_same_dimensions(first: Axes, second: Axes, names: str) -> None:
    """A named axis is in the same place in both and, beyond the rows, has the same labels."""
    for i, (name, index) in enumerate(first):
        for j, (other_name, other) in enumerate(second):
            if name is None or name != other_name or i == j == 0:
                continue
            moved = 0 in (i, j) or len(first) - i != len(second) - j
            if moved or not (index is None or other is None or index.equals(other)):
                raise ValueError(
                    f"Dimension {name!r} has another place or other labels in {names}. Transpose "
                    "and align them (xarray.align), or pass .to_numpy() to match by position."
                )


def require_one_order(parts: Iterable[Axes], names: str) -> None:
    """Of parts that are joined by position, none has the first one's labels in another order."""
    first = next(parts := iter(parts), ())
    for part in parts if first else ():
        moved = [name for name, _ in part] != [name for name, _ in first]
        shuffled = any(
            one is not None and other is not None and not one.equals(other) and {*one} == {*other}
            for (_, one), (_, other) in zip(first, part, strict=False)
        )
        if shuffled or (moved and {name for name, _ in part} == {name for name, _ in first}):
            raise ValueError(
                f"The labels of {names} are in different orders. Sort them alike, or pass "
                ".to_numpy() to match by position."
            )


def inner_axes(source: object) -> Axes:
    """Those within a row, of an array. A table's columns go by name."""
    numbered = enumerate(axes_of(source))
    return tuple((name, index if i else None) for i, (name, index) in numbered if name is not None)


def labels_of_vector(vector: object) -> list[Any] | None:
    if isinstance(vector, Mapping):
        single = (getattr(v, "size", None) == 1 or np.isscalar(v) for v in vector.values())
        return list(vector) if all(single) else None
    axes = axes_of(vector)
    return list(axes[0][1]) if len(axes) == 1 and axes[0][1] is not None else None


def in_order_of(labels: list[Any] | None, matrix: Any, name: str) -> Any:
    """A square matrix, with its rows and columns in the order of `labels` if it has labels too."""
    if len(axes := axes_of(matrix)) == 2:
        sides = [None if index is None else list(index) for _, index in axes]
    elif (table := split_table(matrix, name)) is not None:
        sides, columns = [None, list(table)], []
        for key, column in table.items():
            own = labels_of_vector(column)
            values = np.array(list(column.values()) if isinstance(column, Mapping) else column)
            columns.append(values if own is None else values[_order(own, list(table), repr(key))])
        matrix = np.stack(columns, axis=1)
    else:
        return matrix
    named = [side for side in sides if side is not None and not _is_default(side)]
    shuffled = len(named) == 2 and named[0] != named[1] and set(named[0]) == set(named[1])
    if shuffled and (labels is None or _is_default(labels)):
        raise ValueError(f"The rows and columns of {name} are in different orders: sort both.")
    # Mere positions may be out of order too.
    known = [side for side in sides if side is not None and labels and set(side) == set(labels)]
    if labels is None or not (known or (named and not _is_default(labels))):
        return np.asarray(matrix)
    filled = (side if side in named or side in known else (known or named)[0] for side in sides)
    down, across = (_order(side, labels, name) for side in filled)
    return np.asarray(matrix)[np.ix_(down, across)]


def _is_default(labels: list[Any]) -> bool:
    """Whether they only number the positions, as pandas and Polars do when given no names."""
    return all(label in (i, f"column_{i}") for i, label in enumerate(labels))


def _order(own: Any, wanted: list[Any], name: str) -> list[int]:
    if own == wanted:
        return list(range(len(own)))
    if len(set(own)) < len(own) or len(own) != len(wanted) or set(own) != set(wanted):
        raise ValueError(
            f"The labels of {name}, {own}, do not match {wanted}. Give both the same labels, or "
            "pass .to_numpy() to match by position."
        )
    return [own.index(label) for label in wanted]
