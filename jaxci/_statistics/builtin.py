"""What the built-in statistics share: they reduce axis 0, and label a data frame's columns."""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxci._arrays import Array, Tree, namespace
from jaxci._designs.design import Design
from jaxci._results.output import Output
from jaxci._runtime.data import Data
from jaxci._statistics.base import Statistic
from jaxci._statistics.form import Form
from jaxci._statistics.function import plain_forms


class Builtin(Statistic):
    """A formula's value has the arguments' trailing shape, then `_own_shape`."""

    _arity = 1
    _own_shape: tuple[int, ...] = ()

    def __init__(self, name: str, doc: str | None = None) -> None:
        self.__name__, self.__doc__ = name, doc

    def __repr__(self) -> str:
        return self.__name__

    def _formula(self, *arrays: Array) -> Array:
        raise NotImplementedError

    def _fast_form(self, data: Data, design: Design, output: Output) -> Form:
        raise NotImplementedError

    def _plain(self, *items: Any) -> Tree:
        value, keys = self._formula(*as_arrays(items)), _keys(items)
        return (
            value
            if keys is None
            else OrderedDict(zip(keys, value.T if self._own_shape else value, strict=True))
        )

    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        data.require_numbers()
        items = data.items()
        if len(items) != self._arity:
            wanted = "one data item" if self._arity == 1 else f"{self._arity} data items"
            raise TypeError(
                f"{self} takes {wanted}, but got {len(items)}. Each is an argument of its own; "
                "to compare samples, write a function such as lambda x, y: x.mean() - y.mean()."
            )
        shapes = [array.shape[1:] for array in as_arrays(data.items([c[:1] for c in data.columns]))]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"{self} needs items whose columns match, not shapes {shapes}."
            ) from None
        if (keys := _keys(items)) is None:
            output = Output.of_shape(self._own_shape + shape)
        else:
            tree = jax.tree.structure(OrderedDict.fromkeys(keys, 0))
            output = Output(tree, (self._own_shape,) * len(keys))
        yield self._fast_form(data, design, output)
        yield from plain_forms(self._plain, data, design)


def _keys(items: Sequence[Any]) -> list[Any] | None:
    return next((list(item) for item in items if isinstance(item, dict)), None)


def _in_order(table: dict[Any, Array], keys: list[Any]) -> dict[Any, Array]:
    """Two tables are matched by name if they have the same names, and otherwise by position."""
    if table.keys() == set(keys):
        return {key: table[key] for key in keys}
    if len(table) == len(keys) and any(
        a != b and a in keys for a, b in zip(table, keys, strict=True)
    ):
        raise ValueError(
            f"The tables' columns, {keys} and {list(table)}, share a name in different places. "
            "Give them the same names, or pass .to_numpy() to match by position."
        )
    return table


def as_arrays(items: Sequence[Any]) -> list[Array]:
    """Each item as an array, all of one rank, so that their trailing axes broadcast."""
    arrays, keys = [], _keys(items) or []
    for item in items:
        if isinstance(item, dict):
            item = _in_order(item, keys)
            if any(column.ndim > 1 for column in item.values()):
                raise ValueError("A built-in statistic needs a table's columns to be 1-D.")
            item = namespace(*item.values()).stack(list(item.values()), axis=1)
        arrays.append(item)
    rank = max(array.ndim for array in arrays)
    return [a.reshape(len(a), *[1] * (rank - a.ndim), *a.shape[1:]) for a in arrays]
