"""The form of the built-in statistics that depend on ranks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, join, namespace
from jaxci._data.tables import as_arrays
from jaxci._designs import Units, equal_sections
from jaxci._execution import FEW_OUTPUTS, Job, Runner
from jaxci._forms.evaluators import Doubts, Evaluator
from jaxci._forms.form import Findings, HasClosedForm, Request, RestsOnRanks, Subject
from jaxci._forms.portable import Maker, Portable
from jaxci._forms.weighted import WeightedForm
from jaxci._kernels.order_statistics import ResampledRanks
from jaxci._kernels.ranked import Quantiles, Rule
from jaxci._kernels.sorted_columns import OfColumns, SortedColumns, of_each_row
from jaxci._mode import fetch, mode, settle, widen, widest_int
from jaxci._types import Array, Arrays, Kernel, Mask, Outputs, Values, Vector, pytree, static

GAMMA_COST = 16  # values that the sampler holds for each gap between ranks


@pytree
class _OfColumns(Evaluator):
    columns: SortedColumns

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return self.at([weights[0] * sizes[0]])

    def at(self, counts: Arrays) -> Array:
        return self.columns.value(counts[0])

    def size_effect(self, counts: Arrays) -> Arrays:
        return [jnp.zeros(())]

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        return self.at(counts), [self.columns.influence(counts[0], len(counts[0]))]

    def doubts(self, counts: Arrays, clusters: Sequence[Array | None]) -> Doubts:
        return sorted_doubts(self.columns, counts[0])


@pytree
class _Sorting(Maker):
    rule: Rule = static()
    by_column: bool = static()

    def prepare(self, columns: Arrays, counts: Arrays) -> tuple[SortedColumns, int]:
        return replace(OfColumns(self.rule).of(*columns), by_column=self.by_column), 0

    def evaluator(self, columns: Arrays, prepared: SortedColumns) -> Evaluator:
        return _OfColumns(prepared)


def sorted_doubts(columns: SortedColumns, counts: Vector) -> Doubts:
    rule = columns.rule
    thin = columns.each(lambda column: RestsOnRanks.is_thin(rule.tails(), column.size), counts)
    return Doubts(columns.flat(thin), columns.flat(columns.each(rule.is_tied, counts)))


def order_statistics(values: Vector, ranks: Vector, request: Request, sample: int = 0) -> Values:
    """Of each resample of these sorted values, from their exact joint law."""
    # A gap of 0 repeats a rank, so the shapes, and the compiled code, are the same at any n.
    order = np.argsort(ranks)
    gaps = np.diff(ranks[order], prepend=0, append=len(values) + 1).astype(widest_int())
    few = len(gaps) <= 2 * FEW_OUTPUTS  # a quantile takes two ranks
    task = ResampledRanks(request.seed, gaps, np.int32(sample))
    places = request.runner.run(Job(task, GAMMA_COST * len(gaps), small_output=few), request.count)
    return fetch(values[places[:, np.argsort(order)]])


class OrderForm(WeightedForm, HasClosedForm, RestsOnRanks):
    name = "order"

    def __init__(self, subject: Subject, rule: Rule) -> None:
        data, design, output, _ = subject
        self._columns = as_matrix(as_arrays(data.items())[0]).T
        cost = data.sizes[0] * (output.size + len(self._columns))
        super().__init__(subject._replace(findings=Findings(may_curve=False)), cost)
        self.rule, self.frequencies = rule, design.units[0].frequencies
        values = namespace(self._columns).sort(self._columns, axis=1)
        self.sorted = SortedColumns(widen(values), None, rule, data.places[0].in_table)

    @cached_property
    def with_order(self) -> SortedColumns:
        order = namespace(self._columns).argsort(self._columns, axis=1).astype(np.int32)
        return replace(self.sorted, order=order)

    @property
    def evaluator(self) -> Evaluator:
        return _OfColumns(self.with_order)

    @cached_property
    def portable(self) -> Portable:
        maker = _Sorting(self.rule, self.sorted.by_column)
        return Portable([self._columns.T], (0,), lambda sizes: maker)

    def tails(self) -> Outputs:
        return self.sorted.for_each_output(self.rule.tails())

    def moves_in_steps(self) -> Mask:
        return self.rule.moves_in_steps

    def is_tied(self) -> Mask:
        columns = self.sorted if self.frequencies is None else self.with_order
        return fetch(columns.flat(columns.each(self.rule.is_tied, self.frequencies)))

    def on_copies(self, times: int) -> Outputs:
        # No statistic of ranks grows with n, so repeating the rows is never worth the work.
        columns = self.sorted if self.frequencies is None else self.with_order
        return fetch(columns.value(self.frequencies))

    def is_closed_for(self, units: Units) -> bool:
        return not units.clustered

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        if units.clustered:
            return super().without_each(sample, units, runner)
        values = self.with_order.without_each(self.frequencies, units.rows)
        return settle(units.total(values))

    def on_sections(self, count: int, runner: Runner) -> Values:
        parts = []
        for many, (rows,) in equal_sections(self.data.sizes, count):
            pieces = self._columns[:, rows].reshape(len(self._columns) * many, -1)
            values = of_each_row(self.rule, pieces).reshape(len(self._columns), many, -1)
            parts.append(self.sorted.flat(values))
        return fetch(join(parts))

    def influence(self) -> Sequence[Sequence[Values]]:
        return [[settle(self.with_order.influence(self.frequencies, self.data.sizes[0]))]]

    def is_flat(self) -> Mask:
        return False


class QuantileForm(OrderForm):
    """Quantiles have shortcuts: an order statistic of a resample is drawn without the resample."""

    ddof = 0
    rule: Quantiles

    def kernels(self) -> tuple[Kernel, ...]:
        # Order statistics drawn column by column would lose the dependence between columns.
        alone = self.design.is_ordinary and len(self._columns) == 1
        if alone and (mode().traced or not np.isnan(self.sorted.values[0, -1])):
            return "order", "weights"
        return super().kernels()

    def replicates(self, request: Request) -> Values:
        if request.kernel != "order":
            return super().replicates(request)
        ranks, share = self.rule.ranks(self.data.sizes[0])
        return self.rule.interpolate(order_statistics(self.sorted.values[0], ranks, request), share)

    def studentized(self, request: Request) -> Array:
        if request.kernel != "order":
            return super().studentized(request)
        rule, n = self.rule, self.data.sizes[0]
        (ranks, share), (low, high) = rule.ranks(n), rule.window(n)
        values = order_statistics(
            self.sorted.values[0], np.concatenate([ranks, low, high]), request
        )
        below, above = values[:, len(ranks) : -len(high)], values[:, -len(high) :]
        errors = rule.standard_errors((above - below) * n / (high - low), n)
        replicates = rule.interpolate(values[:, : len(ranks)], share)
        return namespace(errors).stack([replicates, errors], axis=1)

    def is_closed_for(self, units: Units) -> bool:
        return not units.clustered or units.stratum is None

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        if not (units.clustered and self.is_closed_for(units)):
            return super().without_each(sample, units, runner)
        columns, sizes = self.with_order, units.rows_in_unit()
        xp, small = namespace(columns.values), np.min_scalar_type(units.count)  # which sorts faster
        labels = xp.asarray(units.unit_of_each_row().astype(small))[columns.order]
        pairs = zip(columns.values, labels, strict=True)
        return fetch(columns.flat(xp.stack([self.rule.without_groups(*p, sizes) for p in pairs])))

    def distinct_changes(self) -> tuple[Values, Vector]:
        # A quantile's leave-one-out value depends only on which side of it the row lies.
        rule, n = self.rule, self.data.sizes[0]
        last = np.unique(np.append(rule.ranks(n - 1)[0], n))
        values = self.sorted.flat(self.sorted.each(lambda c: rule.without(c, last), None))
        return values - values[0], np.diff(last, prepend=0)
