"""Turns whatever was passed as the statistic into a Statistic."""

import inspect
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np

from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._forms.form import Form
from jaxci._kernels.ranked import Quantiles
from jaxci._statistics import recipes
from jaxci._statistics.builtin import Builtin, MomentStatistic, OrderStatistic
from jaxci._statistics.function import PlainFunction
from jaxci._statistics.statistic import Statistic


class _NumPyReduction(Statistic):
    """A built-in on a vector. On a matrix it keeps NumPy's meaning, and reduces every axis."""

    def __init__(self, builtin: Builtin) -> None:
        self._builtin, self._function = builtin, getattr(jnp, builtin.__name__)

    def plain(self, *items: object) -> object:
        return self._function(*items)

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        data.require_numbers()
        if data.places[0].in_table:
            name = self._function.__name__
            raise TypeError(
                f"{name} of NumPy cannot take a table. Use stats.{name} for an interval on each "
                "column, or pass one column."
            )
        matrix = len(data.columns) == 1 and data.columns[0].ndim > 1
        return (PlainFunction(self._function) if matrix else self._builtin).forms(data, design)


_BUILTINS = [
    MomentStatistic("mean", recipes.MEAN),
    MomentStatistic("var", recipes.spread(0, root=False)),
    MomentStatistic("std", recipes.spread(0, root=True)),
    OrderStatistic("median", Quantiles((0.5,), linear=True)),
]
_KNOWN = {id(getattr(m, b.__name__)): _NumPyReduction(b) for b in _BUILTINS for m in (np, jnp)}


def as_statistic(statistic: object, items: Sequence[object], method: str) -> Statistic:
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
    if isinstance(statistic, Statistic):
        return statistic
    return _KNOWN.get(id(statistic)) or PlainFunction(statistic)
