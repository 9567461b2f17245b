"""The form of a statistic that is a function of weights on the rows."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import namespace
from jaxci._designs import Resamples, Units
from jaxci._evaluation.evaluators import Evaluator
from jaxci._evaluation.form import HasInfluence, Request, Subject
from jaxci._evaluation.portable import Portable
from jaxci._execution import FEW_OUTPUTS, Job, Runner, bound, computed, safe_jit
from jaxci._mode import fetch, widen, widest_float
from jaxci._types import Array, Arrays, Ids, Kernel, Outputs, Values, pytree, static

CURVATURE_COST = 4  # values held for each one of the function's: it, two slopes and a curvature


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
class OnResamples:
    evaluator: Evaluator
    resamples: Resamples

    def __call__(self, ids: Ids) -> Array:
        return self.evaluator.at_each(self.resamples.row_counts(ids))


@pytree
class Studentized:
    evaluator: Evaluator
    resamples: Resamples
    ddof: int = static()

    def __call__(self, ids: Ids) -> Array:
        def one(counts: Arrays) -> Array:
            units = self.resamples.units
            by_row = list(map(Units.to_rows, units, counts))
            value, influence = self.evaluator.with_influence(by_row)
            if any(each.clustered for each in units):
                influence = list(map(jnp.add, influence, self.evaluator.size_effect(by_row)))
            variance = sum(
                (unit_scores(rows, u, self.ddof, c) ** 2).sum(axis=0)
                for rows, u, c in zip(influence, units, counts, strict=True)
            )
            return jnp.stack([value, jnp.sqrt(variance)])

        return jax.vmap(one)(self.resamples.unit_counts(ids))


@pytree
class WithoutUnit:
    evaluator: Evaluator
    counts: Arrays
    units: Units
    sample: int = static()

    def __call__(self, ids: Ids) -> Array:
        units = self.units

        def one(unit: Array) -> Arrays:
            held = jnp.ones(units.count) if units.frequencies is None else units.frequencies
            kept = jnp.maximum(held - (jnp.arange(units.count) == unit), 0)
            if units.stratum is not None:
                left = units.peers(kept)[:, 0]
                kept = jnp.where(left > 0, kept * units.peers()[:, 0] / left, held)
            counts = list(self.counts)
            counts[self.sample] = units.to_rows(kept)
            return counts

        return self.evaluator.at_each(jax.vmap(one)(ids))


@pytree
class _OnSection:
    evaluator: Evaluator
    section_of_row: Arrays

    def __call__(self, ids: Ids) -> Array:
        ids = jnp.minimum(ids, self.section_of_row[0][-1])[:, None]
        return self.evaluator.at_each([widen(of == ids) for of in self.section_of_row])


def second_derivative(function: Callable[[Array], Array]) -> Array:
    """Of a function of one number, at 0."""
    zero, one = jnp.zeros(()), jnp.ones(())
    return cast(Array, jax.jvp(lambda t: jax.jvp(function, (t,), (one,))[1], (zero,), (one,))[1])


@pytree
class _RowCurvature:
    evaluator: Evaluator
    weights: Arrays
    sizes: Arrays
    sample: int = static()

    def __call__(self, ids: Ids) -> Array:
        def towards(row: Array, step: Array) -> Array:
            weights = list(self.weights)
            old = weights[self.sample]
            weights[self.sample] = old + step * ((jnp.arange(len(old)) == row) - old)
            return self.evaluator.value(weights, self.sizes)

        return jax.vmap(lambda row: second_derivative(lambda step: towards(row, step)))(ids)


class WeightedForm(HasInfluence):
    """Does everything by calling an evaluator on counts. `cost` is one call's, as in `Job`."""

    name: ClassVar[Kernel] = "weights"

    def __init__(self, subject: Subject, cost: int) -> None:
        super().__init__(subject)
        self.cost = cost

    @property
    @abstractmethod
    def evaluator(self) -> Evaluator: ...

    @property
    def for_error(self) -> Evaluator:
        """The one whose influence values give the standard error."""
        return self.evaluator.with_customary_divisor(self.design.units)

    @cached_property
    def portable(self) -> Portable | None:
        return None

    def kernels(self) -> tuple[Kernel, ...]:
        return () if self.design.sampler else ("weights",)

    @cached_property
    def counts(self) -> Arrays:
        return tuple(widen(units.row_counts()) for units in self.design.units)

    @cached_property
    def sizes(self) -> Arrays:
        return tuple(np.asarray(units.observations, widest_float()) for units in self.design.units)

    def on_copies(self, times: int) -> Outputs:
        return self.at([times * counts for counts in self.counts])

    def on_rows(self, rows: Arrays) -> Outputs:
        pairs = zip(rows, self.data.sizes, strict=True)
        return self.at([np.bincount(chosen, minlength=n) * 1.0 for chosen, n in pairs])

    def at(self, counts: Arrays) -> Array:
        return fetch(value_at(self.evaluator, counts))

    def run(
        self, task: Any, cost: int, count: int, runner: Runner, unit: str = "resamples"
    ) -> Array:
        """The rows of a task that holds this form's `evaluator`."""
        job = Job(task, cost, small_output=self.output.size <= FEW_OUTPUTS)
        rows = runner.run(job, count, unit)
        if (thorough := self.evaluator.more_thorough()) is not None and np.isnan(rows).any():
            return runner.run(replace(job, task=replace(task, evaluator=thorough)), count, unit)
        return rows

    def replicates(self, request: Request) -> Values:
        task = OnResamples(self.evaluator, self.design.resamples(request.seed))
        return self.run(task, self.cost, request.count, request.runner)

    def studentized(self, request: Request) -> Array:
        task = Studentized(self.for_error, self.design.resamples(request.seed), self.ddof)
        return self.run(task, self.influence_cost, request.count, request.runner)

    @property
    def influence_cost(self) -> int:
        return self.cost * (1 + self.output.size)

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        task = WithoutUnit(self.evaluator, self.counts, units, sample)
        return self.run(task, self.cost, units.count, runner, "leave-out sets")

    def on_sections(self, count: int, runner: Runner) -> Values:
        of_row = tuple(Units.sections(rows, count).unit_of_each_row() for rows in self.data.sizes)
        return self.run(_OnSection(self.evaluator, of_row), self.cost, count, runner, "sections")

    def influence(self) -> Sequence[Sequence[Values]]:
        return self.influence_by(self.evaluator)

    def influence_by(self, evaluator: Evaluator) -> Sequence[Sequence[Values]]:
        self.require_room_for_influence()
        return [[rows] for rows in computed(bound(_influence), evaluator, self.counts)]

    def size_effect(self, sample: int) -> Array:
        return fetch(_size_effect(self.evaluator, self.counts)[sample])

    def curvature(self, sample: int, runner: Runner) -> Values:
        """The second derivative of T towards each row."""
        weights = tuple(counts / n for counts, n in zip(self.counts, self.sizes, strict=True))
        task = _RowCurvature(self.evaluator, weights, self.sizes, sample)
        return runner.run(Job(task, CURVATURE_COST * self.cost), self.data.sizes[sample])


class EvaluatorForm(WeightedForm):
    """The weighted form of a statistic that has no shortcuts."""

    def __init__(self, evaluator: Evaluator, subject: Subject, cost: int) -> None:
        super().__init__(subject, cost)
        self._evaluator = evaluator

    @property
    def evaluator(self) -> Evaluator:
        return self._evaluator


@safe_jit
def value_at(evaluator: Evaluator, counts: Arrays) -> Array:
    return evaluator.at(counts)


def _influence(evaluator: Evaluator, counts: Arrays) -> Arrays:
    return evaluator.with_influence(counts)[1]


@safe_jit
def _size_effect(evaluator: Evaluator, counts: Arrays) -> Arrays:
    return evaluator.size_effect(counts)
