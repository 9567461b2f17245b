"""The built-in statistics. They reduce axis 0, and label the columns of a table."""

import functools
import inspect
import pkgutil
import sys
from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import replace
from inspect import Parameter, Signature
from typing import ParamSpec, SupportsIndex

import jax
import numpy as np

from jaxci._arrays import as_matrix, eps_of, flat_after, side_by_side, split_last_axis
from jaxci._data.checked import Data
from jaxci._data.tables import as_arrays, table_keys
from jaxci._designs import Design
from jaxci._docstrings import sharing
from jaxci._evaluation.evaluation import Evaluation, Subject
from jaxci._evaluation.fallback import plain_evaluations
from jaxci._evaluation.planned import evaluation_of
from jaxci._execution import bound
from jaxci._glossary import with_shared_options
from jaxci._reading import models, ranks
from jaxci._reading.formulas import Over
from jaxci._reading.proxies import read_call
from jaxci._reductions.central_moments import CentralMoments, MomentContext, Recipe
from jaxci._reductions.means import Means
from jaxci._reductions.plan import Picked, Plan
from jaxci._reductions.reduction import Reduction
from jaxci._reductions.sorted_columns import OfColumns
from jaxci._results.output import Output
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.marking import reduce_rows
from jaxci._types import Array, Arrays, Function, Outputs, Sizes, Tree

P = ParamSpec("P")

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
    """A statistic of so many data `items`, whose trailing axes broadcast."""

    sorts = False  # which needs no more digits than the data have

    def __init__(self, name: str, doc: str | None, items: int) -> None:
        self.__name__, self.__doc__, self._arity = name, doc, items
        parameters = [Parameter(x, Parameter.POSITIONAL_ONLY) for x in "xy"[:items]]
        self.__signature__ = Signature(parameters)
        _described(self)

    def __repr__(self) -> str:
        return self.__name__

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        """A public one is pickled by its name, as it may hold lambdas."""
        if vars(sys.modules["jaxci.stats"]).get(self.__name__.removeprefix("stats.")) is self:
            return pkgutil.resolve_name, (f"jaxci:{self.__name__}",)
        return super().__reduce_ex__(protocol)

    @abstractmethod
    def formula(self, *arrays: Array) -> Array:
        """The textbook formula along axis 0, which `jit` can trace."""

    @abstractmethod
    def among(self, over: Over, *arrays: Array) -> Array:
        """The same over a mask, for a function that is being read."""

    @abstractmethod
    def plan(self, data: Data, rows: list[Sizes]) -> tuple[Plan, Sizes]:
        """Its plan and the shape of its value, from the shape of a row of each item."""

    def plain(self, *items: object) -> Tree:
        value, keys = self.formula(*as_arrays(items))[()], table_keys(items)
        return value if keys is None else OrderedDict(zip(keys, value.T, strict=True))

    def on_proxies(self, *items: object) -> object:
        return read_call(models.builtin(self.among), self, *items)

    def check(self, data: Data) -> None:
        data.require_numbers()
        if len(items := data.items()) != self._arity:
            wanted = "one data item" if self._arity == 1 else f"{self._arity} data items"
            raise TypeError(
                f"{self} takes {wanted}, but got {len(items)}. Each is an argument of its own; "
                "to compare samples, write a function such as lambda x, y: x.mean() - y.mean()."
            )

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        self.check(data)
        items = data.items([column[:1] for column in data.columns])
        rows, keys = [array.shape[1:] for array in as_arrays(items)], table_keys(items)
        try:
            np.broadcast_shapes(*rows)
        except ValueError:
            raise ValueError(
                f"{self} needs items whose columns match, not shapes {rows}."
            ) from None
        plan, shape = self.plan(data, rows)
        output = Output.of_shape(shape)
        if keys is not None:
            tree = jax.tree.structure(OrderedDict.fromkeys(keys, 0))
            output = Output(tree, (shape[:-1],) * len(keys))
            if len(shape) > 1:  # each column's values lie together
                plan = replace(plan, g=Picked(np.arange(output.size).reshape(shape).T.ravel()))
        yield evaluation_of(plan, Subject(data, design, output), widens=not self.sorts)
        yield from plain_evaluations(self.plain, data, design)


class Reducing(Builtin):
    """It is one reduction, whose operands are the items."""

    def __init__(
        self, name: str, reduction: Reduction, doc: str | None = None, items: int = 1
    ) -> None:
        super().__init__(name, doc, items)
        self.reduction, self.sorts = reduction, isinstance(reduction, OfColumns)

    def formula(self, *arrays: Array) -> Array:
        return reduce_rows(self.reduction, *arrays)

    def among(self, over: Over, *arrays: Array) -> Array:
        return ranks.reduced(over, *arrays, reduction=self.reduction)

    def check(self, data: Data) -> None:
        super().check(data)
        if len(data.sizes) > 1:
            raise ValueError(f"{self} needs paired items of the same length, not paired=False.")

    def plan(self, data: Data, rows: list[Sizes]) -> tuple[Plan, Sizes]:
        steps = lambda columns: [as_arrays(data.items(columns))]
        return Plan(steps, (self.reduction,), (0,)), self.reduction.shape(*rows)


class OfMoments(Reducing):
    """Inside a function it is written out in sums, which then add with the function's own."""

    def __init__(self, name: str, recipe: Recipe, doc: str | None = None) -> None:
        super().__init__(name, CentralMoments(recipe, 0), doc, items=len(recipe.powers[0]))
        self._recipe = recipe

    def formula(self, *arrays: Array) -> Array:
        return self._recipe.from_data(*arrays)

    def among(self, over: Over, *arrays: Array) -> Array:
        features = self._recipe.features(list(map(over.centred, arrays)))
        moments = [0.0] * len(arrays) + list(map(over.mean, features[len(arrays) :]))
        known = MomentContext(over.count, [np.ones(())] * len(arrays), eps_of(arrays[0]))
        return self._recipe.from_moments(known, *moments)

    def plan(self, data: Data, rows: list[Sizes]) -> tuple[Plan, Sizes]:
        plan, shape = super().plan(data, rows)
        return replace(plan, reductions=(CentralMoments(self._recipe, data.eps),)), shape


def _of_shaped_means(
    means: Arrays, sizes: Arrays, g: Function, shapes: tuple[Sizes, ...]
) -> Outputs:
    return flat_after(g(*split_last_axis(side_by_side(means), shapes)), len(shapes[0]))


class OfItemMeans(Builtin):
    """It is the mean of one item or, given a g, a function of the means of two."""

    def __init__(self, name: str, g: Function | None = None, doc: str | None = None) -> None:
        super().__init__(name, doc, items=1 if g is None else 2)
        self._g = g

    def _of(self, *means: Array) -> Array:
        return means[0] if self._g is None else self._g(*means)

    def formula(self, *arrays: Array) -> Array:
        return self._of(*(array.mean(axis=0) for array in arrays))

    def among(self, over: Over, *arrays: Array) -> Array:
        return self._of(*map(over.mean, arrays))

    def plan(self, data: Data, rows: list[Sizes]) -> tuple[Plan, Sizes]:
        def steps(columns: Arrays) -> list[Arrays]:
            blocks = list(map(as_matrix, as_arrays(data.items(columns))))
            return [blocks] if len(data.sizes) == 1 else [[block] for block in blocks]

        samples, arguments = tuple(range(len(data.sizes))), list(map(Output.of_shape, rows))
        plan = Plan(steps, (Means(),) * len(samples), samples, arguments=arguments)
        if self._g is not None:
            g = bound(_of_shaped_means, g=self._g, shapes=tuple(rows))
            plan = replace(plan, g=g, is_linear=False)
        return plan, np.broadcast_shapes(*rows)


def exported(make: Callable[P, Reduction], items: int = 1) -> Callable[P, Statistic]:
    """A function of `jaxci.stats`, from one that checks its options and makes a reduction."""

    @functools.wraps(make)
    def statistic(*args: P.args, **options: P.kwargs) -> Statistic:
        given = [*map(str, args), *(f"{name}={value!r}" for name, value in options.items())]
        name = f"stats.{make.__name__}({', '.join(given)})"
        return Reducing(name, make(*args, **options), items=items)

    signature = inspect.signature(make).replace(return_annotation=Statistic)
    vars(statistic).update(__signature__=signature)
    statistic.__module__ = "jaxci.stats"
    return with_shared_options(statistic)
