"""The built-in statistics that are one reduction of the rows: of ranks, or a least-squares fit."""

from collections import OrderedDict
from collections.abc import Iterator

import numpy as np

from jaxci._analysis.rewritten import rewritten_form
from jaxci._arrays import as_matrix
from jaxci._calling.traces import trace_on
from jaxci._data.checked import Data
from jaxci._data.tables import as_arrays, table_keys
from jaxci._designs import Design
from jaxci._evaluation.fallback import plain_forms
from jaxci._evaluation.form import Form, Subject
from jaxci._mode import mode
from jaxci._reading import models, ranks
from jaxci._reductions.least_squares import LeastSquares, independent_columns, triangle_of
from jaxci._reductions.reduction import Reduction
from jaxci._statistics.builtin import Builtin
from jaxci._tracing.marking import reduce_rows
from jaxci._types import Array, Function, Tree


class _OneSummary(Builtin):
    def fast_form(self, subject: Subject) -> Form:
        return self._rewritten(subject.data, subject.design)

    def _rewritten(self, data: Data, design: Design) -> Form:
        return rewritten_form(self.plain, data, design, trace_on(self.plain, data))

    def check(self, data: Data) -> None:
        super().check(data)
        if len(data.sizes) > 1:
            raise ValueError(f"{self} needs paired items of the same length, not paired=False.")

    def value_on(self, data: Data) -> Tree:
        self.check(data)
        return self.plain(*data.on_host().widened().items())


class RankStatistic(_OneSummary):
    def __init__(self, name: str, reduction: Reduction, items: int, doc: str) -> None:
        super().__init__(name, doc, items)
        self._summary = reduction

    def formula(self, *arrays: Array) -> Array:
        return reduce_rows(self._summary, *arrays)[()]

    def rule(self) -> Function:
        return models.builtin(ranks.summary_of, reduction=self._summary)


class Regression(_OneSummary):
    def __init__(self, name: str, doc: str) -> None:
        super().__init__(name, doc, items=2)

    def formula(self, *arrays: Array) -> Array:
        return reduce_rows(LeastSquares(), as_matrix(arrays[0]), arrays[1])

    def plain(self, *items: object) -> Tree:
        value, keys = self.formula(*(as_arrays([item])[0] for item in items)), table_keys(items[:1])
        return value if keys is None else OrderedDict(zip(keys, value, strict=True))

    def rule(self) -> Function:
        return models.ols

    def check(self, data: Data) -> None:
        super().check(data)
        if any(column.ndim > 2 for column in data.columns):
            raise ValueError(f"{self} takes a matrix X with a row for each entry of y.")

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        self.check(data)
        form = self._rewritten(data, design)
        if not mode().traced and np.isnan(form.estimate).all():
            self._refuse_collinear(data.on_host().widened(), design)
        yield form
        yield from plain_forms(self.plain, data, design)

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
