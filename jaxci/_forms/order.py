"""The form of the built-in statistics that depend on ranks."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, join, namespace
from jaxci._data.tables import as_arrays
from jaxci._designs import Units, equal_sections
from jaxci._execution import FEW_OUTPUTS, Job, Runner
from jaxci._forms.evaluators import Evaluator
from jaxci._forms.form import Findings, HasClosedForm, Request, RestsOnRanks, Subject
from jaxci._forms.weighted import WeightedForm
from jaxci._kernels.order_statistics import ResampledRanks
from jaxci._kernels.ranked import Quantiles, Ranked, Rule
from jaxci._mode import fetch, mode, settle, widen, widest_int
from jaxci._types import Array, Arrays, Kernel, Mask, Outputs, Values, Vector, pytree, static

_GAMMA_COST = 16  # values that the sampler holds for each gap between ranks


def _value(rule: Rule, column: Ranked) -> Array:
    return column.xp.where(column.is_void(), np.nan, rule.value(column))


def _without_each(rule: Rule, column: Ranked) -> Array:
    xp = column.xp
    largest_left = xp.where(xp.isnan(column.values), *column.kth(column.size - np.array([1, 0])))
    return xp.where(xp.isnan(largest_left)[:, None], np.nan, rule.without_each(column))


@pytree
class SortedColumns(Evaluator):
    values: Array  # one sorted column of the data in each row
    order: Array | None  # the row of the data that each value came from
    rule: Rule = static()
    by_column: bool = static()  # outputs run column by column, as for a data frame

    def each(self, function: Callable[[Ranked], Array], counts: Array | None) -> Array:
        """Stack a function of each column along a new axis 0."""
        held = None if counts is None else namespace(counts, self.order).asarray(counts)[self.order]
        if namespace(self.values, held) is not np:
            return jax.vmap(lambda v, c: function(Ranked(v, c)))(self.values, held)
        pairs = zip(self.values, [None] * len(self.values) if held is None else held, strict=True)
        return np.stack([function(Ranked(values, c)) for values, c in pairs])

    def flat(self, stacked: Array) -> Array:
        """From (column, …, the rule's outputs) to (…, all outputs)."""
        moved = namespace(stacked).moveaxis(stacked, 0, -2 if self.by_column else -1)
        return moved.reshape(*moved.shape[:-2], -1)

    def for_each_row(self, function: Callable[[Ranked], Array], counts: Array | None) -> Array:
        """A function with a result for each sorted value, in the order of the data."""
        stacked = self.each(function, counts)
        column = np.arange(len(stacked))[:, None]
        if namespace(stacked) is not np:
            return self.flat(jnp.zeros_like(stacked).at[column, self.order].set(stacked))
        unsorted = np.empty_like(stacked)
        unsorted[column, self.order] = stacked
        return self.flat(unsorted)

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return self.at([weights[0] * sizes[0]])

    def at(self, counts: Sequence[Vector | None]) -> Array:
        return self.flat(self.each(lambda column: _value(self.rule, column), counts[0]))

    def size_effect(self, counts: Arrays) -> Arrays:
        return [jnp.zeros(())]

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        return self.at(counts), [self.for_each_row(self.rule.influence, counts[0])]


def of_each_row(rule: Rule, rows: Array) -> Array:
    """The rule's outputs on each row of a matrix."""
    xp = namespace(rows)
    values = widen(xp.sort(rows, axis=1))
    if not isinstance(rule, Quantiles):
        return SortedColumns(values, None, rule, False).each(lambda c: _value(rule, c), None)
    ranks, share = rule.ranks(rows.shape[1])
    quantiles = rule.interpolate(values[:, ranks.astype(int) - 1], share)
    return xp.where(xp.isnan(values[:, -1:]), np.nan, quantiles)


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
    def evaluator(self) -> SortedColumns:
        order = namespace(self._columns).argsort(self._columns, axis=1).astype(np.int32)
        return SortedColumns(self.sorted.values, order, self.rule, self.sorted.by_column)

    def tails(self) -> Outputs:
        return self.sorted.flat(np.tile(self.rule.tails(), (len(self._columns), 1)))

    def is_tied(self) -> Mask:
        columns = self.sorted if self.frequencies is None else self.evaluator
        return fetch(columns.flat(columns.each(self.rule.is_tied, self.frequencies)))

    def on_copies(self, times: int) -> Outputs:
        # No statistic of ranks grows with n, so repeating the rows is never worth the work.
        columns = self.sorted if self.frequencies is None else self.evaluator
        return fetch(columns.at([self.frequencies]))

    def is_closed_for(self, units: Units) -> bool:
        return not units.clustered

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        if units.clustered:
            return super().without_each(sample, units, runner)
        values = self.evaluator.for_each_row(partial(_without_each, self.rule), self.frequencies)
        return settle(units.total(values))

    def on_sections(self, count: int, runner: Runner) -> Values:
        parts = []
        for many, (rows,) in equal_sections(self.data.sizes, count):
            pieces = self._columns[:, rows].reshape(len(self._columns) * many, -1)
            values = of_each_row(self.rule, pieces).reshape(len(self._columns), many, -1)
            parts.append(self.sorted.flat(values))
        return fetch(join(parts))

    def influence(self) -> Sequence[Iterable[Values]]:
        return [[settle(self.evaluator.for_each_row(self.rule.influence, self.frequencies))]]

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
        return self.rule.interpolate(self._order_statistics(ranks, request), share)

    def studentized(self, request: Request) -> Array:
        if request.kernel != "order":
            return super().studentized(request)
        rule, n = self.rule, self.data.sizes[0]
        (ranks, share), (low, high) = rule.ranks(n), rule.window(n)
        values = self._order_statistics(np.concatenate([ranks, low, high]), request)
        below, above = values[:, len(ranks) : -len(high)], values[:, -len(high) :]
        errors = rule.standard_errors((above - below) * n / (high - low), n)
        replicates = rule.interpolate(values[:, : len(ranks)], share)
        return namespace(errors).stack([replicates, errors], axis=1)

    def _order_statistics(self, ranks: Vector, request: Request) -> Values:
        # A gap of 0 repeats a rank, so the shapes, and the compiled code, are the same at any n.
        order = np.argsort(ranks)
        gaps = np.diff(ranks[order], prepend=0, append=self.data.sizes[0] + 1).astype(widest_int())
        few = len(gaps) <= 2 * FEW_OUTPUTS  # a quantile takes two ranks
        job = Job(ResampledRanks(request.seed, gaps), _GAMMA_COST * len(gaps), small_output=few)
        places = request.runner.run(job, request.count)
        return fetch(self.sorted.values[0][places[:, np.argsort(order)]])

    def is_closed_for(self, units: Units) -> bool:
        return not units.clustered or units.stratum is None

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        if not (units.clustered and self.is_closed_for(units)):
            return super().without_each(sample, units, runner)
        columns, sizes = self.evaluator, units.rows_in_unit()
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
