"""The built-in statistics, of moments and of ranks. They reduce axis 0, and label a table."""

import pkgutil
import sys
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator
from inspect import Parameter, Signature
from typing import SupportsIndex

import jax
import numpy as np

from jaxci._data.checked import Data
from jaxci._data.tables import as_arrays, table_keys
from jaxci._designs import Design
from jaxci._docstrings import sharing
from jaxci._evaluation.fallback import plain_forms
from jaxci._evaluation.form import Form, Subject
from jaxci._evaluation.moment_forms import Recipe, moments_form, over_a_mask
from jaxci._evaluation.order import OrderForm, QuantileForm
from jaxci._kernels.ranked import Quantiles, Rule
from jaxci._reading import models, ranks
from jaxci._reductions.sorted_columns import OfColumns
from jaxci._results.output import Output
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.marking import reduce_rows
from jaxci._types import Array, Function, Sizes, Tree

_described = sharing("""
    Parameters
    ----------
    x : array_like or table
        Observations along axis 0.
    y : array_like or table
        Observations of the same rows as `x`.

    Returns
    -------
    float, ndarray or dict
        A value for each column, under its name if it has one.

    Raises
    ------
    ValueError, TypeError
        If the data are not numbers, or not as many items as it takes.
""")


class Builtin(Statistic):
    """Of `items` data items. Its value has `own_shape`, and then the items' trailing shape."""

    def __init__(self, name: str, doc: str | None, items: int = 1, own_shape: Sizes = ()) -> None:
        self.__name__, self.__doc__, self._arity, self._own_shape = name, doc, items, own_shape
        self.__signature__ = Signature(
            [Parameter(x, Parameter.POSITIONAL_ONLY) for x in "xy"[:items]]
        )
        _described(self)

    def __repr__(self) -> str:
        return self.__name__

    @abstractmethod
    def formula(self, *arrays: Array) -> Array:
        """The textbook formula along axis 0, which `jit` can trace."""

    @abstractmethod
    def fast_form(self, subject: Subject) -> Form: ...

    def plain(self, *items: object) -> Tree:
        value, keys = self.formula(*as_arrays(items)), table_keys(items)
        if keys is None:
            return value
        return OrderedDict(zip(keys, value.T if self._own_shape else value, strict=True))

    def check(self, data: Data) -> None:
        data.require_numbers()
        if len(items := data.items()) != self._arity:
            wanted = "one data item" if self._arity == 1 else f"{self._arity} data items"
            raise TypeError(
                f"{self} takes {wanted}, but got {len(items)}. Each is an argument of its own; "
                "to compare samples, write a function such as lambda x, y: x.mean() - y.mean()."
            )

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        self.check(data)
        items = data.items()
        shapes = [array.shape[1:] for array in as_arrays(data.items([c[:1] for c in data.columns]))]
        try:
            shape = np.broadcast_shapes(*shapes)
        except ValueError:
            raise ValueError(
                f"{self} needs items whose columns match, not shapes {shapes}."
            ) from None
        if (keys := table_keys(items)) is None:
            output = Output.of_shape(self._own_shape + shape)
        else:
            tree = jax.tree.structure(OrderedDict.fromkeys(keys, 0))
            output = Output(tree, (self._own_shape,) * len(keys))
        yield self.fast_form(Subject(data, design, output))
        yield from plain_forms(self.plain, data, design)


class MomentStatistic(Builtin):
    def __init__(self, name: str, recipe: Recipe, doc: str | None = None) -> None:
        super().__init__(name, doc, items=len(recipe.powers[0]))
        self._recipe = recipe

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """A public one is pickled by its name, as its recipe holds lambdas."""
        if vars(sys.modules["jaxci.stats"]).get(self.__name__.removeprefix("stats.")) is self:
            return pkgutil.resolve_name, (f"jaxci:{self.__name__}",)
        return super().__reduce_ex__(protocol)

    def formula(self, *arrays: Array) -> Array:
        return self._recipe.from_data(*arrays)

    def rule(self) -> Function:
        return models.builtin(over_a_mask, recipe=self._recipe)

    def fast_form(self, subject: Subject) -> Form:
        plain_means = np.array_equal(self._recipe.powers, np.eye(self._arity))
        if len(subject.data.sizes) > 1 and (self._recipe.standardised or not plain_means):
            raise ValueError(f"{self} needs paired items of the same length, not paired=False.")
        return moments_form(subject, self._recipe)


class OrderStatistic(Builtin):
    def __init__(self, name: str, rule: Rule, listed: bool = False, doc: str | None = None) -> None:
        super().__init__(name, doc, own_shape=(len(rule.tails()),) if listed else ())
        self._rule, self._listed = rule, listed

    def formula(self, *arrays: Array) -> Array:
        values = reduce_rows(OfColumns(self._rule), *arrays)
        return values if self._listed else values[0]

    def rule(self) -> Function:
        return models.builtin(ranks.by_rule, rule=self._rule, listed=self._listed)

    def fast_form(self, subject: Subject) -> Form:
        kind = QuantileForm if isinstance(self._rule, Quantiles) else OrderForm
        return kind(subject, self._rule)
