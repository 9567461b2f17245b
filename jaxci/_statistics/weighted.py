"""The form of a statistic that is a function of weights on the rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Array, namespace, pytree, static, widen, widest_float
from jaxci._designs.design import Design, Resamples
from jaxci._designs.units import Units
from jaxci._results.output import Output
from jaxci._runtime import context
from jaxci._runtime.data import Data
from jaxci._runtime.runner import Job, Runner
from jaxci._statistics.form import MOST_JACKKNIFE_GROUPS, Form
from jaxci._tracing.steps import Obstacle

Arrays = Sequence[Array]


class Evaluator:
    """T(w), as a pytree. Arguments have one entry for each independent sample."""

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        """`weights` sum to 1. `sizes` are the numbers of observations, for n − 1 and the like."""
        raise NotImplementedError

    def more_thorough(self) -> "Evaluator | None":
        """One that is slower to compile, to try where this one gives NaN."""
        return None

    def at(self, counts: Arrays) -> Array:
        return self.normalised(counts, [c.sum() for c in counts])

    def normalised(self, weights: Arrays, sizes: Arrays) -> Array:
        return self.value([w / w.sum() for w in weights], sizes)

    def growth(self, counts: Arrays) -> Arrays:
        """For each sample, n times the slope in n, which matters where clusters make n random."""
        sizes = [c.sum() for c in counts]
        slopes = jax.jacfwd(lambda sizes: self.normalised(counts, sizes))(sizes)
        return [n * slope for n, slope in zip(sizes, slopes, strict=True)]

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        sizes = [c.sum() for c in counts]
        weights = [c / n for c, n in zip(counts, sizes, strict=True)]
        value, pull_back = jax.vjp(lambda w: self.normalised(w, sizes), weights)
        return value, [rows.T for rows in jax.vmap(pull_back)(jnp.eye(len(value)))[0]]


@pytree
class OfWeights(Evaluator):
    function: Callable[[Arrays, Arrays, Arrays], Array]  # of weights, sizes and columns
    columns: tuple[Array, ...]

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return self.function(weights, sizes, self.columns)


@pytree
class OfCounts(Evaluator):
    """Whole counts reach the function as they are, so that whole sums stay whole."""

    function: Callable[[Arrays, Arrays, Arrays], Array]  # of counts, sizes and columns
    columns: tuple[Array, ...]

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return self.function(list(map(jnp.multiply, weights, sizes)), sizes, self.columns)

    def at(self, counts: Arrays) -> Array:
        return self.function(counts, [c.sum() for c in counts], self.columns)


def unit_scores(influence: Array, units: Units, ddof: int, counts: Array | None = None) -> Array:
    """A matrix S whose SᵀS is this sample's share of the delta method's covariance.

    `counts` says how often a resample holds each unit.
    """
    xp = namespace(influence, counts)
    held = units.frequencies if counts is None else counts
    size = units.rows if held is None else units.to_rows(held).sum()
    peers = units.peers(counts)
    # A root divides by n. In a few clusters or small strata that would be a real understatement.
    lost = 1 if units.clustered or units.n_strata > 1 else ddof
    scale = xp.sqrt(peers / xp.maximum(peers - lost, 1)) / size
    scores = units.centred(units.total(influence), counts) * scale
    if held is None:
        return scores
    return xp.where(held[:, None] > 0, scores * xp.sqrt(held)[:, None], 0)


@pytree
class _Replicates:
    evaluator: Evaluator
    resamples: Resamples

    def __call__(self, ids: Array) -> Array:
        return jax.vmap(self.evaluator.at)(self.resamples.row_counts(ids))


@pytree
class _Studentized:
    evaluator: Evaluator
    resamples: Resamples
    ddof: int = static()

    def __call__(self, ids: Array) -> Array:
        def one(counts: Arrays) -> Array:
            units = self.resamples.units
            by_row = list(map(Units.to_rows, units, counts))
            value, influence = self.evaluator.with_influence(by_row)
            if any(each.clustered for each in units):
                influence = list(map(jnp.add, influence, self.evaluator.growth(by_row)))
            variance = sum(
                (unit_scores(rows, u, self.ddof, c) ** 2).sum(axis=0)
                for rows, u, c in zip(influence, units, counts, strict=True)
            )
            return jnp.stack([value, jnp.sqrt(variance)])

        return jax.vmap(one)(self.resamples.unit_counts(ids))


@pytree
class _LeftOut:
    evaluator: Evaluator
    counts: tuple[Array, ...]
    units: Units
    sample: int = static()

    def __call__(self, ids: Array) -> Array:
        units = self.units

        def one(unit: Array) -> Array:
            held = jnp.ones(units.count) if units.frequencies is None else units.frequencies
            kept = jnp.maximum(held - (jnp.arange(units.count) == unit), 0)
            if units.stratum is not None:
                left = units.peers(kept)[:, 0]
                kept = jnp.where(left > 0, kept * units.peers()[:, 0] / left, held)
            counts = list(self.counts)
            counts[self.sample] = units.to_rows(kept)
            return self.evaluator.at(counts)

        return jax.vmap(one)(ids)


@pytree
class _OnSection:
    evaluator: Evaluator
    section_of_row: tuple[Array, ...]

    def __call__(self, ids: Array) -> Array:
        ids = jnp.minimum(ids, self.section_of_row[0][-1])[:, None]
        return jax.vmap(self.evaluator.at)([widen(of == ids) for of in self.section_of_row])


def second_derivative(function: Callable[[Array], Array]) -> Array:
    """Of a function of one number, at 0."""
    zero, one = jnp.zeros(()), jnp.ones(())
    return jax.jvp(lambda t: jax.jvp(function, (t,), (one,))[1], (zero,), (one,))[1]


@pytree
class _RowCurvature:
    evaluator: Evaluator
    weights: tuple[Array, ...]
    sizes: tuple[Array, ...]
    sample: int = static()

    def __call__(self, ids: Array) -> Array:
        def towards(row: Array, step: Array) -> Array:
            weights = list(self.weights)
            old = weights[self.sample]
            weights[self.sample] = old + step * ((jnp.arange(len(old)) == row) - old)
            return self.evaluator.value(weights, self.sizes)

        return jax.vmap(lambda row: second_derivative(lambda step: towards(row, step)))(ids)


class WeightedForm(Form):
    evaluator: Evaluator
    twice_differentiable = True
    _jumps = False

    def __init__(self, data: Data, design: Design, output: Output, cost: int) -> None:
        super().__init__(data, design, output)
        self.cost = cost
        self.kernels = () if design.sampler else ("weights",)

    @staticmethod
    def of(
        evaluator: Evaluator,
        data: Data,
        design: Design,
        output: Output,
        cost: int,
        obstacle: Obstacle | None = None,
    ) -> "WeightedForm":
        form = WeightedForm(data, design, output, cost)
        form.evaluator, form.linear_time_acceleration = evaluator, obstacle is None
        form.note(obstacle)
        return form

    def note(self, obstacle: Obstacle | None) -> None:
        if obstacle is not None:
            self.obstacle, self._jumps = obstacle

    @cached_property
    def counts(self) -> tuple[Array, ...]:
        return tuple(widen(units.row_counts()) for units in self.design.units)

    @cached_property
    def sizes(self) -> tuple[Array, ...]:
        return tuple(np.asarray(units.observations, widest_float()) for units in self.design.units)

    def repeated(self, times: int) -> Array:
        return self.at([times * counts for counts in self.counts])

    def at(self, counts: Arrays) -> Array:
        return context.fetch(_at(self.evaluator, counts))

    def run(
        self, task: Any, cost: int, count: int, runner: Runner, unit: str = "resamples"
    ) -> Array:
        """The rows of a task that holds this form's `evaluator`."""
        job = Job(task, cost, repeat=self.output.size <= 16)
        rows = runner.run(job, count, unit)
        if (thorough := self.evaluator.more_thorough()) is not None and np.isnan(rows).any():
            return runner.run(replace(job, task=replace(task, evaluator=thorough)), count, unit)
        return rows

    def replicates(self, kernel: str, seed: Array, count: int, runner: Runner) -> Array:
        task = _Replicates(self.evaluator, self.design.resamples(seed))
        return self.run(task, self.cost, count, runner)

    def studentized(
        self, kernel: str, seed: Array, count: int, runner: Runner
    ) -> tuple[Array, Array]:
        task = _Studentized(self.evaluator, self.design.resamples(seed), self.ddof)
        both = self.run(task, self.influence_cost, count, runner)
        return both[:, 0], both[:, 1]

    @property
    def influence_cost(self) -> int:
        return self.cost * (1 + self.output.size)

    def without_each(self, sample: int, units: Units, runner: Runner) -> Array:
        task = _LeftOut(self.evaluator, self.counts, units, sample)
        return self.run(task, self.cost, units.count, runner, "leave-out sets")

    def on_sections(self, count: int, runner: Runner) -> Array:
        of_row = tuple(Units.sections(rows, count).of_row for rows in self.data.sizes)
        return self.run(_OnSection(self.evaluator, of_row), self.cost, count, runner, "sections")

    @property
    def may_jump(self) -> bool:  # type: ignore[override]
        return self._jumps or not self.twice_differentiable

    def is_rough(self, changes: Array) -> Array:
        return self._jumps and self.output.size == 1

    def reweights_strata(self, units: Units) -> bool:
        return True

    def influence(self) -> Arrays:
        return [context.settle(rows) for rows in _influence(self.evaluator, self.counts)]

    def growth(self, sample: int) -> Array:
        return context.settle(_growth(self.evaluator, self.counts)[sample])

    def curvature(self, sample: int, runner: Runner) -> Array:
        """The second derivative of T towards each row."""
        weights = tuple(counts / n for counts, n in zip(self.counts, self.sizes, strict=True))
        task = _RowCurvature(self.evaluator, weights, self.sizes, sample)
        return runner.run(Job(task, 4 * self.cost), self.data.sizes[sample])

    def jackknife_scores(self, budget: int, runner: Runner) -> list[tuple[Array, Array | None]]:
        small = min(budget, MOST_JACKKNIFE_GROUPS)
        affordable = (u.count <= small or self.has_closed_form(u) for u in self.design.units)
        if self.obstacle or all(affordable):
            return super().jackknife_scores(budget, runner)
        scores = []
        for sample, (rows, units) in enumerate(
            zip(self.influence(), self.design.units, strict=True)
        ):
            totals = units.total(rows + self.growth(sample) if units.clustered else rows)
            scores.append((units.centred(totals) / units.observations, units.frequencies))
        return scores


@context.jit
def _at(evaluator: Evaluator, counts: Arrays) -> Array:
    return evaluator.at(counts)


@context.jit
def _influence(evaluator: Evaluator, counts: Arrays) -> Arrays:
    return evaluator.with_influence(counts)[1]


@context.jit
def _growth(evaluator: Evaluator, counts: Arrays) -> Arrays:
    return evaluator.growth(counts)
