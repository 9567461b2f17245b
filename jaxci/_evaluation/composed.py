"""The form of a function of summaries: quantiles, ranks and fits, and sums beside them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import is_resident, join, namespace
from jaxci._designs import Units
from jaxci._evaluation.evaluators import Doubts, Evaluator
from jaxci._evaluation.form import HasClosedForm, Request, RestsOnRanks, Subject
from jaxci._evaluation.order import sorted_doubts
from jaxci._evaluation.order_law import OrderLaw, order_law
from jaxci._evaluation.portable import Maker
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Runner, bound, compiled, computed, in_place, map_rows
from jaxci._kernels.ranked import Quantiles
from jaxci._mode import fetch, mode
from jaxci._reductions.reduction import Prepared
from jaxci._reductions.sorted_columns import OfColumns, SortedColumns
from jaxci._tracing import primitives
from jaxci._tracing.rewrite import Reweighted, RowSummaries
from jaxci._types import Array, Arrays, Kernel, Mask, Outputs, Sizes, Values, Vector, pytree, static

_STRAIGHT = primitives.REARRANGING | {"add", "sub", "neg", "reshape", "convert_element_type"}
_NUDGE = 2.0**-10  # of a summary's size: float32 notices it, and it leaves no domain


@pytree
class _Composed(Evaluator):
    rest: Reweighted  # of the columns, if it has sums, and of the summaries' values
    columns: Arrays
    summaries: tuple[Prepared, ...]
    samples: tuple[int, ...] = static()  # of each summary
    shapes: tuple[Sizes, ...] = static()
    around: Arrays | None = None  # counts, around which each summary is taken to be linear
    for_error: bool = static(default=False)

    def combine(self, counts: Arrays, sizes: Arrays, values: Arrays) -> Outputs:
        return self.rest(counts, sizes, [*self.columns, *map(jnp.reshape, values, self.shapes)])

    def values(self, counts: Arrays) -> list[Array]:
        pairs = list(zip(self.summaries, self.samples, strict=True))
        if (around := self.around) is None:
            return [summary.value(counts[s]) for summary, s in pairs]
        slopes = ((each.slope(around[s], self.for_error), each, s) for each, s in pairs)
        return [each.value(around[s]) + slope(counts[s] - around[s]) for slope, each, s in slopes]

    def value(self, weights: Arrays, sizes: Arrays) -> Outputs:
        counts = list(map(jnp.multiply, weights, sizes))
        return self.combine(counts, sizes, self.values(counts))

    def at(self, counts: Arrays) -> Outputs:
        return self.combine(counts, [c.sum() for c in counts], self.values(counts))

    def at_each(self, counts: Arrays) -> Values:
        pairs = zip(self.summaries, self.samples, strict=True)
        values = [summary.on_lanes(counts[s].T) for summary, s in pairs]
        return jax.vmap(self.combine)(counts, [c.sum(axis=1) for c in counts], values)

    def near(self, counts: Arrays) -> "_Composed":
        return replace(self, around=counts)

    def for_curvature(self, counts: Arrays) -> Evaluator:
        return self if all(each.bends for each in self.summaries) else self.near(counts)

    def size_effect(self, counts: Arrays) -> Arrays:
        return Evaluator.size_effect(self.near(counts), counts)

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        return self.at(counts), Evaluator.with_influence(self.near(counts), counts)[1]

    def with_customary_divisor(self, units: Sequence[Units]) -> Evaluator:
        return replace(self, for_error=all(not u.clustered and u.stratum is None for u in units))

    def doubts(self, counts: Arrays, clusters: Sequence[Array | None]) -> Doubts:
        values, sizes, found = self.values(counts), [c.sum() for c in counts], []
        for summary, s in zip(self.summaries, self.samples, strict=True):
            own = (
                sorted_doubts(summary, counts[s])
                if isinstance(summary, SortedColumns)
                else Doubts()
            )
            found.append(own._replace(few=summary.rests_on_few(counts[s], clusters[s])))
        before = self.combine(counts, sizes, values)

        def reached(*marks: Mask) -> Mask:
            if all(each is False for each in marks):
                return False
            marked = join(
                [jnp.broadcast_to(m, v.shape) for m, v in zip(marks, values, strict=True)]
            )
            if len(before) == 1:
                return marked.any(keepdims=True)
            both = _nudged(join(values), marked)
            return _differ(*_on_rows_of(self, counts, sizes, both))

        return Doubts(*map(reached, *found))


def _nudged(values: Vector, marked: Vector) -> Values:
    """As they are, and with the marked ones moved by unlike steps, which nothing cancels."""
    xp = namespace(values, marked)
    steps = _NUDGE * np.sqrt(np.arange(len(values)) + 2) * xp.where(values, abs(values), 1)
    return xp.stack([values, values + marked * steps])


def _differ(before: Outputs, after: Outputs) -> Outputs:
    return (after != before) & ~namespace(before).isnan(before)


def _on_rows_of(rest: _Composed, counts: Arrays, sizes: Arrays, flat: Values) -> Values:
    """For the values of all summaries side by side in each row."""
    edges = np.cumsum(list(map(math.prod, rest.shapes)))[:-1]
    return jax.vmap(lambda row: rest.combine(counts, sizes, jnp.split(row, edges)))(flat)


def _at_own_sizes(rest: _Composed, flat: Values) -> Values:
    return jax.vmap(lambda row: _on_rows_of(rest, (), [row[-1]], row[None, :-1])[0])(flat)


def _of_one_summary(rest: _Composed, sizes: Arrays, value: Vector) -> Outputs:
    return rest.combine((), sizes, [value])


class ComposedForm(WeightedForm):
    """All summaries of a sample get the same counts."""

    def __init__(self, subject: Subject, evaluator: _Composed, values: list[Array] | None) -> None:
        """`values` are those of the summaries on the data, if they are known already."""
        own = max(summary.cost for summary in evaluator.summaries)
        cost = own + (evaluator.rest.program.code.cost if evaluator.columns else 0)
        super().__init__(subject, max(cost, sum(subject.data.sizes)) + subject.output.size)
        self._evaluator, self._known = evaluator, values
        self._rest = replace(evaluator, summaries=())  # so that it compiles once for any n

    @property
    def evaluator(self) -> _Composed:
        return self._evaluator

    def influence_for_error(self) -> Sequence[Sequence[Values]]:
        return self.influence_by(self.for_error)

    def at(self, counts: Arrays) -> Array:
        return self.from_values(join(self._values_at(counts))[None], counts)[0]

    def _values_at(self, counts: Arrays) -> list[Array]:
        return cast(list[Array], in_place(bound(_Composed.values), self.evaluator, counts))

    def from_values(self, flat: Values, counts: Arrays, sizes: Arrays | None = None) -> Values:
        sizes = [c.sum() for c in counts] if sizes is None else sizes
        rest = Partial(_on_rows_of, self._rest, counts if self._rest.columns else (), sizes)
        few = len(flat) <= 2 or self._rest.columns
        return fetch(compiled(rest, flat) if few else map_rows(rest, flat))

    def from_values_and_sizes(self, flat: Values) -> Values:
        """For one sample and no sums, with its size in a last column."""
        return map_rows(Partial(_at_own_sizes, self._rest), flat)

    def only_summary(self) -> tuple[Prepared, Vector, Callable[[Vector], Outputs]] | None:
        """If the statistic is a function of one summary alone: it, its value, and the function."""
        if len(self.evaluator.summaries) > 1 or self._rest.columns:
            return None
        rest = Partial(_of_one_summary, self._rest, self.sizes)
        return self.evaluator.summaries[0], self._values[0], rest

    @cached_property
    def _values(self) -> list[Array]:
        return self._known or self._values_at(self.counts)

    @cached_property
    def estimate(self) -> Outputs:
        return self.from_values(join(self._values)[None], self.counts)[0]

    def _reaches(self, chosen: Mapping[int, Array]) -> Array:
        """Which outputs move with the entries that are true for some of the summaries."""
        values, nowhere = join(self._values), (np.zeros(len(each), bool) for each in self._values)
        marked = join([chosen.get(i, none) for i, none in enumerate(nowhere)])
        xp = namespace(values, marked)
        if xp is np and not marked.any():
            return np.zeros(self.output.size, bool)
        if self.output.size == 1:
            return marked.any(keepdims=True)
        return _differ(*self.from_values(_nudged(values, marked), self.counts))

    def rests_on_few(self) -> Mask:
        if mode().traced:
            return False
        few, samples = {}, self.evaluator.samples
        for i, summary in enumerate(self.evaluator.summaries):
            units = self.design.samplings[samples[i]].coarsest
            cluster = units.of_row if units.clustered else None
            found = in_place(
                bound(type(summary).rests_on_few), summary, self.counts[samples[i]], cluster
            )
            few[i] = np.broadcast_to(found, len(self._values[i]))
        return self._reaches(few)


class SteppedForm(ComposedForm, HasClosedForm, RestsOnRanks):
    """Some of its summaries rest on quantiles."""

    @cached_property
    def _sorted(self) -> dict[int, SortedColumns]:
        numbered = enumerate(self.evaluator.summaries)
        return {i: each for i, each in numbered if isinstance(each, SortedColumns)}

    @property
    def _has_only_sorted(self) -> bool:
        return len(self._sorted) == len(self.evaluator.summaries) and not self._rest.columns

    def _of_sample(self, sample: int) -> dict[int, SortedColumns]:
        return {i: each for i, each in self._sorted.items() if self.evaluator.samples[i] == sample}

    def one_column(self) -> tuple[Vector, list[Quantiles]] | None:
        """If it is a function of quantiles of the whole of one column: that, and their rules."""
        every = list(self._sorted.values())
        is_whole = len(self.data.sizes) == 1 and all(each.inside is None for each in every)
        if not is_whole or "order" not in self.kernels():
            return None
        column = np.empty(self.data.sizes[0])
        column[every[0].order] = every[0].values
        return column, [cast(Quantiles, each.rule) for each in every]

    def kernels(self) -> tuple[Kernel, ...]:
        own, reference = super().kernels(), self.findings.reference
        # A resample that takes another branch must be handed to the function, as rows.
        if not own or not self._has_only_sorted or (reference is not None and reference.has_guards):
            return own
        return own if None in self._order_laws else ("order", *own)

    @cached_property
    def _order_laws(self) -> list[OrderLaw | None]:
        samplings = enumerate(self.design.samplings)
        return [order_law(self._of_sample(sample), sample, each) for sample, each in samplings]

    def for_pivots(self, kernel: Kernel) -> Kernel:
        return "weights"

    def replicates(self, request: Request) -> Values:
        if request.kernel != "order":
            return super().replicates(request)
        values = {i: each for law in self._order_laws if law for i, each in law(request).items()}
        return self.from_values(join([values[i] for i in sorted(values)], axis=1), self.counts)

    def is_closed_for(self, units: Units) -> bool:
        return self._has_only_sorted and not units.clustered

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        if not self.is_closed_for(units):
            return super().without_each(sample, units, runner)
        xp, own = namespace(*self._values), self._of_sample(sample)
        values = [xp.broadcast_to(each, (units.rows, len(each))) for each in self._values]
        for i, each in own.items():
            values[i] = each.without_each(units.frequencies, units.rows)
        sizes = [n - (s == sample) for s, n in enumerate(self.sizes)]
        return fetch(units.total(self.from_values(join(values, axis=1), self.counts, sizes)))

    def tails(self) -> Outputs:
        shares, total = {}, sum(self.design.observations)
        for i, each in self._sorted.items():
            tails, sample = each.for_each_output(each.rule.tails()), self.evaluator.samples[i]
            rows = np.asarray(self.sizes[sample])
            if each.inside is not None and not mode().traced:
                sizes = (self.counts[sample][each.order] * each.inside).sum(axis=1)
                rows = np.tile(sizes, len(each.rule.tails()))
            shares[i] = np.where(tails < self.OUTER_TAIL, tails * rows / total, tails)
        least = np.full(self.output.size, 0.5)
        for share in np.unique(np.concatenate(list(shares.values())))[::-1]:
            reached = self._reaches({i: each == share for i, each in shares.items()})
            least = namespace(reached).where(reached, share, least)  # type: ignore[assignment]
        return least

    def moves_in_steps(self) -> Mask:
        stepped = (i for i, each in self._sorted.items() if each.rule.moves_in_steps)
        return self._reaches({i: np.ones(len(self._values[i]), bool) for i in stepped})

    def is_tied(self) -> Mask:
        tied = {}
        for i, each in self._sorted.items():
            counts = self.counts[self.evaluator.samples[i]]
            tied[i] = fetch(each.flat(each.each(each.rule.is_tied, counts)))
        return self._reaches(tied)

    def is_flat(self) -> Mask:
        return False


@pytree
class Composing(Maker):
    found: RowSummaries
    rest: Reweighted

    def prepare(self, columns: Arrays, counts: Arrays) -> tuple[_Composed, int]:
        return _on_columns(self.found, columns), 0

    def evaluator(self, columns: Arrays, prepared: _Composed) -> _Composed:
        return replace(prepared, rest=self.rest, columns=tuple(columns) if self.rest.sums else ())


def _summarised(found: RowSummaries, features: list[Arrays]) -> _Composed:
    """Without the rest of the function, which is the same for any rows."""
    pairs = list(zip(found.summaries, features, strict=True))
    prepared = tuple(summary.of(*own) for summary, own in pairs)
    shapes = tuple(summary.shape(*(each.shape[1:] for each in own)) for summary, own in pairs)
    return _Composed(cast(Reweighted, None), (), prepared, found.samples, shapes)


def _on_columns(found: RowSummaries, columns: Arrays) -> _Composed:
    return _summarised(found, found(columns))


def _with_values(
    found: RowSummaries, columns: Arrays, units: Sequence[Units]
) -> tuple[_Composed, list[Array]]:
    summarised = _on_columns(found, columns)
    return summarised, summarised.values(
        [jnp.ones(u.rows) if u.frequencies is None else u.frequencies for u in units]
    )


def composed_form(subject: Subject, found: RowSummaries, rest: Reweighted) -> ComposedForm:
    columns = subject.data.widened().columns
    has_quantiles = any(isinstance(each, OfColumns) for each in found.summaries)
    if any(map(is_resident, columns)) and not has_quantiles:
        summarised, values = computed(bound(_with_values), found, columns, subject.design.units)
    else:
        # They are sorted only once, so on the host, which compiles nothing.
        columns = tuple(map(fetch, columns))
        features = compiled(found, columns) if found.program.code.ops else found(columns)
        summarised, values = _summarised(found, jax.tree.map(fetch, features)), None
    evaluator, prepared = (
        Composing(found, rest).evaluator(columns, summarised),
        summarised.summaries,
    )
    may_curve = any(each.bends for each in prepared) or not rest.program.code.names <= _STRAIGHT
    findings = replace(subject.findings, may_curve=may_curve)
    kind = (
        SteppedForm if any(isinstance(each, SortedColumns) for each in prepared) else ComposedForm
    )
    return kind(subject._replace(findings=findings), evaluator, values)
