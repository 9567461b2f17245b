"""The form of the built-in statistics that depend on ranks."""

from collections.abc import Callable
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Array, as_matrix, join, namespace, pytree, static, widen, widest_int
from jaxci._designs.design import Design
from jaxci._designs.units import Units, equal_sections
from jaxci._kernels.order import ResampledRanks
from jaxci._kernels.ranked import Quantiles, Ranked, Rule
from jaxci._results.output import Output
from jaxci._results.status import Status, flag
from jaxci._runtime import context
from jaxci._runtime.data import Data
from jaxci._runtime.runner import Job, Runner
from jaxci._statistics.builtin import Builtin, as_arrays
from jaxci._statistics.form import Form
from jaxci._statistics.weighted import Arrays, Evaluator, WeightedForm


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

    def at(self, counts: Arrays) -> Array:
        return self.flat(self.each(lambda column: _value(self.rule, column), counts[0]))

    def growth(self, counts: Arrays) -> Arrays:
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


class OrderForm(WeightedForm):
    name = "order"
    linear_time_acceleration = True
    twice_differentiable = may_curve = False

    def __init__(self, data: Data, design: Design, output: Output, rule: Rule) -> None:
        self._columns = as_matrix(as_arrays(data.items())[0]).T
        super().__init__(data, design, output, data.sizes[0] * (output.size + len(self._columns)))
        self.rule, self.frequencies = rule, design.units[0].frequencies
        values = namespace(self._columns).sort(self._columns, axis=1)
        self.sorted = SortedColumns(widen(values), None, rule, data.places[0].in_table)
        if isinstance(rule, Quantiles):
            self.ddof = 0
            # Order statistics drawn column by column would lose the dependence between columns.
            complete = context.is_traced() or not np.isnan(values[0, -1])
            if design.is_ordinary and len(values) == 1 and complete:
                self.kernels = ("order", "weights")

    @cached_property
    def evaluator(self) -> SortedColumns:  # type: ignore[override]
        order = namespace(self._columns).argsort(self._columns, axis=1).astype(np.int32)
        return SortedColumns(self.sorted.values, order, self.rule, self.sorted.by_column)

    @property
    def tails(self) -> Array:
        p = np.array(getattr(self.rule, "p", [0.5]))[: self.output.size // len(self._columns)]
        return self.sorted.flat(np.tile(np.minimum(p, 1 - p), (len(self._columns), 1)))

    def tie_flags(self) -> Array:
        columns = self.sorted if self.frequencies is None else self.evaluator
        tied = columns.flat(columns.each(self.rule.is_tied, self.frequencies))
        return flag(context.fetch(tied), Status.TIES)

    def repeated(self, times: int) -> Array:
        # No statistic of ranks grows with n, so repeating the rows is never worth the work.
        columns = self.sorted if self.frequencies is None else self.evaluator
        return context.fetch(columns.at([self.frequencies]))

    def replicates(self, kernel: str, seed: Array, count: int, runner: Runner) -> Array:
        if kernel == "weights":
            return super().replicates(kernel, seed, count, runner)
        assert isinstance(self.rule, Quantiles)
        ranks, share = self.rule.ranks(self.data.sizes[0])
        return self.rule.interpolate(self._order_statistics(ranks, seed, count, runner), share)

    def studentized(
        self, kernel: str, seed: Array, count: int, runner: Runner
    ) -> tuple[Array, Array]:
        if kernel != "order":
            return super().studentized(kernel, seed, count, runner)
        rule, n = self.rule, self.data.sizes[0]
        assert isinstance(rule, Quantiles)
        (ranks, share), (low, high) = rule.ranks(n), rule.window(n)
        values = self._order_statistics(np.concatenate([ranks, low, high]), seed, count, runner)
        below, above = namespace(values).split(values[:, len(ranks) :], 2, axis=1)
        errors = rule.standard_errors((above - below) * n / (high - low), n)
        return rule.interpolate(values[:, : len(ranks)], share), errors

    def _order_statistics(self, ranks: Array, seed: Array, count: int, runner: Runner) -> Array:
        # A gap of 0 repeats a rank, so the shapes, and the compiled code, are the same at any n.
        order = np.argsort(ranks)
        gaps = np.diff(ranks[order], prepend=0, append=self.data.sizes[0] + 1).astype(widest_int())
        job = Job(ResampledRanks(seed, gaps), 16 * len(gaps), repeat=len(gaps) <= 32)
        return context.fetch(self.sorted.values[0][runner.run(job, count)[:, np.argsort(order)]])

    def has_closed_form(self, units: Units) -> bool:
        return not units.clustered or (isinstance(self.rule, Quantiles) and units.stratum is None)

    def reweights_strata(self, units: Units) -> bool:
        return units.clustered

    def without_each(self, sample: int, units: Units, runner: Runner) -> Array:
        if not self.has_closed_form(units):
            return super().without_each(sample, units, runner)
        rule, columns = self.rule, self.evaluator
        if units.clustered:
            assert isinstance(rule, Quantiles)
            xp, sizes = namespace(columns.values), units.rows_in_unit()
            labels = units.unit_of_each_row().astype(
                np.min_scalar_type(units.count)
            )  # sorts faster
            pairs = zip(columns.values, xp.asarray(labels)[columns.order], strict=True)
            values = columns.flat(xp.stack([rule.without_groups(*pair, sizes) for pair in pairs]))
            return context.fetch(values)
        values = columns.for_each_row(partial(_without_each, rule), self.frequencies)
        return context.settle(units.total(values))

    def on_sections(self, count: int, runner: Runner) -> Array:
        parts = []
        for many, (rows,) in equal_sections(self.data.sizes, count):
            pieces = self._columns[:, rows].reshape(len(self._columns) * many, -1)
            values = of_each_row(self.rule, pieces).reshape(len(self._columns), many, -1)
            parts.append(self.sorted.flat(values))
        return context.fetch(join(parts))

    def influence(self) -> Arrays:
        return [context.settle(self.evaluator.for_each_row(self.rule.influence, self.frequencies))]

    def is_flat(self) -> Array:
        return False

    def is_rough(self, changes: Array) -> Array:
        return isinstance(self.rule, Quantiles)

    def jackknife_scores(self, budget: int, runner: Runner) -> list[tuple[Array, Array | None]]:
        rule, n = self.rule, self.data.sizes[0]
        if not (isinstance(rule, Quantiles) and self.design.is_ordinary):
            return super().jackknife_scores(budget, runner)
        # A quantile's leave-one-out value depends only on which side of it the row lies.
        last = np.unique(np.append(rule.ranks(n - 1)[0], n))
        rows = np.diff(last, prepend=0)
        values = self.sorted.flat(self.sorted.each(lambda c: rule.without(c, last), None))
        changes = values - values[0]
        return [(((rows[:, None] * changes).sum(axis=0) / n - changes) * (n - 1) / n, rows)]


class OrderStatistic(Builtin):
    def __init__(self, name: str, rule: Rule, listed: bool = False, doc: str | None = None) -> None:
        super().__init__(name, doc)
        self.rule = rule
        self._own_shape = (len(getattr(rule, "p", ())),) if listed else ()

    def _formula(self, *arrays: Array) -> Array:
        (x,) = arrays
        return of_each_row(self.rule, as_matrix(x).T).T.reshape(self._own_shape + x.shape[1:])

    def _fast_form(self, data: Data, design: Design, output: Output) -> Form:
        return OrderForm(data, design, output, self.rule)
