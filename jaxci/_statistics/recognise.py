"""Turns whatever was passed as the statistic into a Statistic."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxci._data.checked import Data
from jaxci._data.containers import Container
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation
from jaxci._kernels.ranked import Quantiles
from jaxci._mode import mode
from jaxci._reductions.central_moments import spread
from jaxci._reductions.sorted_columns import OfColumns
from jaxci._statistics.builtin import Builtin, OfItemMeans, OfMoments, Reducing
from jaxci._statistics.function import PlainFunction
from jaxci._statistics.statistic import Statistic
from jaxci._types import Function, Kernel


class _NumPyReduction(Statistic):
    """A built-in on a vector. On a matrix it keeps NumPy's meaning, and reduces every axis."""

    def __init__(self, builtin: Builtin, function: Function) -> None:
        self._builtin, self._function = builtin, function

    def plain(self, *items: object) -> object:
        return getattr(jnp, self._builtin.__name__)(*items)

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        data.require_numbers()
        name, column = self._builtin.__name__, data.columns[0]
        if data.places[0].in_table and (data.are_arrays or self._function is not getattr(np, name)):
            raise TypeError(
                f"{name} of NumPy cannot take a table. Use stats.{name} for an interval on each "
                "column, or pass one column."
            )
        # NumPy leaves a frame to pandas, and so a series, whose mean skips NaN.
        skips = not data.are_arrays and not mode().traced and np.isnan(column.min())
        if data.places[0].in_table or skips:
            return PlainFunction(self._function).evaluations(data, design)
        if len(data.columns) == 1 and column.ndim > 1:
            floats = replace(data.with_floats(data.places), containers=(Container(),))
            return PlainFunction(getattr(jnp, name), False).evaluations(floats, design)
        return self._builtin.evaluations(data, design)


_BUILTINS = [
    OfItemMeans("mean"),
    OfMoments("var", spread(0, root=False)),
    OfMoments("std", spread(0, root=True)),
    Reducing("median", OfColumns(Quantiles((0.5,), linear=True))),
]
_FUNCTIONS = [(builtin, getattr(m, builtin.__name__)) for builtin in _BUILTINS for m in (np, jnp)]
_KNOWN = {id(function): _NumPyReduction(builtin, function) for builtin, function in _FUNCTIONS}


def as_statistic(
    statistic: object,
    items: Sequence[object],
    method: str,
    vectorized: bool | None = None,
    kernel: Kernel | None = None,
) -> Statistic:
    if not isinstance(vectorized, bool | np.bool_ | None):
        raise TypeError(f"vectorized must be True, False or None, not {vectorized!r}.")
    if not callable(statistic):
        swapped = any(map(callable, items))
        raise TypeError(
            f"The statistic comes first, then the data as separate arguments: "
            f"jaxci.{method}(np.mean, x) or jaxci.{method}(statistic, x, y). "
            + (
                "These arguments are in SciPy's order."
                if swapped
                else f"The first argument here is a {type(statistic).__name__}."
            )
        )
    if inspect.isfunction(statistic) and statistic.__module__ == "jaxci.stats":
        name = statistic.__name__
        raise TypeError(f"stats.{name} makes a statistic: call it first, as in stats.{name}(0.1).")
    if not isinstance(statistic, Statistic):
        statistic = _KNOWN.get(id(statistic)) or PlainFunction(statistic, vectorized)
    return statistic.on_real_values_only() if kernel == "host" else statistic
