"""The coefficients of least squares and of generalised linear models, as built-in statistics."""

from collections import OrderedDict
from collections.abc import Iterator

import numpy as np

from jaxci._arrays import as_matrix
from jaxci._data.checked import Data
from jaxci._data.tables import as_arrays, table_keys
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation, Subject
from jaxci._evaluation.fallback import plain_evaluations
from jaxci._evaluation.planned import evaluation_of
from jaxci._kernels.families import Family
from jaxci._mode import mode
from jaxci._reading import models
from jaxci._reading.proxies import read_call
from jaxci._reductions.glm import Glm
from jaxci._reductions.least_squares import independent_columns, triangle_of
from jaxci._reductions.plan import Plan
from jaxci._reductions.reduction import Reduction
from jaxci._results.output import Output
from jaxci._statistics.builtin import Reducing
from jaxci._types import Array, Arrays, Tree


def _operands(items: Arrays) -> Arrays:
    design, targets = (as_arrays([item])[0] for item in items)
    return as_matrix(design), targets


def _labelled(coefficients: Array, design: object) -> Tree:
    keys = table_keys([design])
    return coefficients if keys is None else OrderedDict(zip(keys, coefficients, strict=True))


class Regression(Reducing):
    """The columns of its design label the first axis of its value."""

    def __init__(self, name: str, reduction: Reduction, doc: str | None = None) -> None:
        super().__init__(name, reduction, doc, items=2)

    def plain(self, *items: object) -> Tree:
        return _labelled(self.formula(*_operands(items)), items[0])  # type: ignore[arg-type]

    def on_proxies(self, *items: object) -> object:
        return read_call(models.regression(self.reduction), self, *items)

    def value_on(self, data: Data) -> Tree:
        self.check(data)
        return self.plain(*data.on_host().widened().items())

    def check(self, data: Data) -> None:
        super().check(data)
        if any(column.ndim > 2 for column in data.columns):
            raise ValueError(f"{self} takes a matrix X with a row for each entry of y.")

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        self.check(data)
        first = data.items([column[:1] for column in data.columns])
        output = Output.of(_labelled(np.zeros(self.reduction.shape_on(_operands(first))), first[0]))
        plan = Plan(lambda columns: [_operands(data.items(columns))], (self.reduction,), (0,))
        evaluation = evaluation_of(plan, Subject(data, design, output))
        if not mode().traced and not data.is_part and np.isnan(evaluation.estimate).all():
            self._refuse_collinear(data.on_host().widened(), design)
        yield evaluation
        yield from plain_evaluations(self.plain, data, design)

    def _refuse_collinear(self, data: Data, design: Design) -> None:
        items = data.items()
        x = as_matrix(as_arrays(items[:1])[0])[design.units[0].row_counts() > 0]
        if not np.isfinite(x).all():
            return
        largest = np.abs(x).max(axis=0)
        independent = independent_columns(triangle_of(x / np.where(largest, largest, 1)))
        if not independent.all():
            name = (table_keys(items[:1]) or range(x.shape[1]))[independent.argmin()]
            raise ValueError(
                f"Column {name!r} of X is zero, or a combination of the columns before it, so "
                f"{self} has no unique solution. Drop it; beside an intercept, leave out one "
                "dummy of each factor."
            )


class GlmRegression(Regression):
    def __init__(self, family: Family) -> None:
        super().__init__(f"stats.glm({family.name!r}, {family.link!r})", Glm(family))
        self._family = family

    def check(self, data: Data) -> None:
        super().check(data)
        y, name = as_arrays(data.items()[1:])[0], self._family.name
        if y.ndim > 1:
            raise ValueError(f"{self} takes a vector y, not one of shape {y.shape}.")
        if mode().traced or name == "gaussian":
            return
        is_outside = (y <= 0) if name == "gamma" else (y < 0) | ((y > 1) & (name == "binomial"))
        if is_outside.any():
            wanted = {"binomial": "from 0 to 1", "poisson": "0 or more", "gamma": "above 0"}[name]
            raise ValueError(
                f"{self} needs a y that is {wanted}, but it holds {y[is_outside.argmax()]}. "
                "Recode it, or take another family."
            )
