"""The form of the built-in statistics that depend on ranks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import OnCard, as_matrix, is_resident, join, namespace
from jaxci._data.tables import as_arrays
from jaxci._designs import Units, equal_sections
from jaxci._evaluation.evaluators import Doubts, Evaluator
from jaxci._evaluation.form import Findings, HasClosedForm, Request, RestsOnRanks, Subject
from jaxci._evaluation.portable import Maker, Portable
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import FEW_OUTPUTS, Job, Runner, bound, computed, in_place
from jaxci._kernels.order_statistics import ResampledRanks
from jaxci._kernels.ranked import Quantiles, Rule
from jaxci._mode import fetch, mode, widen, widest_int
from jaxci._reductions.sorted_columns import OfColumns, SortedColumns, of_each_row
from jaxci._types import (
    Array,
    Arrays,
    Kernel,
    Mask,
    Matrix,
    Outputs,
    Values,
    Vector,
    pytree,
    static,
)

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


def _sorted(sorting: _Sorting, table: Matrix) -> SortedColumns:
    return sorting.prepare([table], ())[0]


def _ties(columns: SortedColumns, counts: Vector | None) -> Outputs:
    return columns.flat(columns.each(columns.rule.is_tied, counts))


def _on_sections(sorting: _Sorting, table: Matrix, count: int) -> Values:
    parts, width = [], table.shape[1]
    layout = SortedColumns(table.T, None, sorting.rule, sorting.by_column)
    for many, (rows,) in equal_sections([len(table)], count):
        pieces = table.T[:, rows].reshape(width * many, -1)
        parts.append(layout.flat(of_each_row(sorting.rule, pieces).reshape(width, many, -1)))
    return join(parts)


def sorted_doubts(columns: SortedColumns, counts: Vector) -> Doubts:
    rule = columns.rule
    thin = columns.each(lambda column: RestsOnRanks.is_thin(rule.tails(), column.size), counts)
    return Doubts(columns.flat(thin), _ties(columns, counts))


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
        self._table = as_matrix(as_arrays(data.items())[0])
        cost = data.sizes[0] * (output.size + self._table.shape[1])
        super().__init__(subject._replace(findings=Findings(may_curve=False)), cost)
        self.rule, self.frequencies = rule, design.units[0].frequencies
        self._by_column = data.places[0].in_table

    @cached_property
    def sorted(self) -> SortedColumns:
        """For resident data its values are a list of columns, which serve to look up ranks."""
        if isinstance(self._table, OnCard):
            ascending = widen(self._table.sorted())
            values = cast(Array, [ascending[:, i] for i in range(ascending.shape[1])])
        else:
            values = widen(namespace(self._table).sort(self._table.T, axis=1))
        return SortedColumns(values, None, self.rule, self._by_column)

    @cached_property
    def with_order(self) -> SortedColumns:
        if is_resident(self._table):
            return cast(SortedColumns, computed(bound(_sorted), self._sorting, self._table))
        order = namespace(self._table).argsort(self._table.T, axis=1).astype(np.int32)
        return replace(self.sorted, order=order)

    @property
    def _whole(self) -> SortedColumns:
        """For a pass over all the sorted values."""
        in_order = self.frequencies is None and not is_resident(self._table)
        return self.sorted if in_order else self.with_order

    @property
    def _layout(self) -> SortedColumns:
        """Of no values, for what depends only on how the outputs are arranged."""
        return SortedColumns(np.empty((self._table.shape[1], 0)), None, self.rule, self._by_column)

    @property
    def _sorting(self) -> _Sorting:
        return _Sorting(self.rule, self._by_column)

    @property
    def evaluator(self) -> Evaluator:
        return _OfColumns(self.with_order)

    @cached_property
    def portable(self) -> Portable:
        maker = self._sorting
        return Portable([self._table], (0,), lambda sizes: maker)

    def tails(self) -> Outputs:
        return self._layout.for_each_output(self.rule.tails())

    def moves_in_steps(self) -> Mask:
        return self.rule.moves_in_steps

    def is_tied(self) -> Mask:
        return fetch(in_place(bound(_ties), self._whole, self.frequencies))

    def on_copies(self, times: int) -> Outputs:
        # No statistic of ranks grows with n, so repeating the rows is never worth the work.
        if self.frequencies is None and isinstance(self.rule, Quantiles):
            return fetch(self.sorted.value(None))
        return fetch(in_place(bound(SortedColumns.value), self._whole, self.frequencies))

    def is_closed_for(self, units: Units) -> bool:
        return not units.clustered

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        if units.clustered:
            return super().without_each(sample, units, runner)
        without_each = bound(SortedColumns.without_each, rows=units.rows)
        return units.total(in_place(without_each, self.with_order, self.frequencies))

    def on_sections(self, count: int, runner: Runner) -> Values:
        return fetch(in_place(bound(_on_sections, count=count), self._sorting, self._table))

    def influence(self) -> Sequence[Sequence[Values]]:
        influence = bound(SortedColumns.influence, rows=self.data.sizes[0])
        return [[in_place(influence, self.with_order, self.frequencies)]]

    def is_flat(self) -> Mask:
        return False


class QuantileForm(OrderForm):
    """Quantiles have shortcuts: an order statistic of a resample is drawn without the resample."""

    ddof = 0
    rule: Quantiles

    def kernels(self) -> tuple[Kernel, ...]:
        # Order statistics drawn column by column would lose the dependence between columns.
        alone = self.design.is_ordinary and self._table.shape[1] == 1
        if alone and (mode().traced or not np.isnan(self.sorted.values[0][-1])):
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
