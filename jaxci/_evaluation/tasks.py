"""The compiled work on a prepared plan. Each task is written for one group, and serves many."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    add_up,
    as_matrix,
    in_numpy,
    matmul,
    namespace,
    segment_sum,
    take_rows,
)
from jaxci._designs import Resamples, Units
from jaxci._designs.half_samples import MOVES, move_of_rows
from jaxci._evaluation import prepared_plan
from jaxci._evaluation.prepared_plan import Linearised, PreparedPlan
from jaxci._execution import bound, interpreted, on_rows
from jaxci._kernels.draws import Draw
from jaxci._kernels.sums import second_derivative
from jaxci._kernels.words import SeedBits
from jaxci._mode import mode, widen, widest_float
from jaxci._types import (
    Array,
    Arrays,
    ByLane,
    Function,
    Ids,
    Matrix,
    Outputs,
    Scalar,
    Values,
    Vector,
    pytree,
)

_FEW_STRATA = 16  # an accelerator sums so few by one product with their indicators


@pytree
class Context:
    """What a task gets."""

    plan: PreparedPlan
    units: tuple[Units, ...]
    counts: Arrays = ()  # of each row in the data, unless the task resamples
    seed: SeedBits | None = None
    draws: tuple[Draw, ...] = ()
    given: Arrays = ()  # arrays that the task itself needs
    by_unit: Sequence[Arrays] = ()  # and such arrays with a row for each unit of each sample

    @property
    def resamples(self) -> Resamples:
        assert self.seed is not None
        return Resamples(self.seed, self.units, self.draws)

    def counts_with(self, sample: int, of_units: Vector) -> Arrays:
        """With other counts of one sample's units, which may have a first axis for lanes."""
        own, xp = self.units[sample].to_rows(of_units), namespace(of_units)
        others = [xp.broadcast_to(each, own.shape[:-1] + each.shape) for each in self.counts]
        return [*others[:sample], own, *others[sample + 1 :]]

    def held(self, sample: int) -> Vector:
        """The count of each unit in the data."""
        units = self.units[sample]
        return (
            np.ones(units.count, widest_float()) if units.frequencies is None else units.frequencies
        )


def has_divisor(units: Sequence[Units]) -> tuple[bool, ...]:
    """In a few clusters or small strata, a divisor of n would be a real understatement."""
    return tuple(not each.clustered and not each.is_stratified for each in units)


def estimate(context: Context) -> Outputs:
    return context.plan.at(context.counts)


def with_values(context: Context) -> Values:
    """g on the data, at each row of the given values of the reductions."""
    at: Function = lambda *values: context.plan.combine(values, context.counts)
    return on_rows(at if in_numpy(*context.given) else jax.vmap(at), *context.given)


def _linearised(context: Context, scaled: Sequence[bool]) -> Linearised:
    """It may be given each reduction's value and influence in turn, and then solves nothing."""
    found = list(zip(context.given[::2], context.given[1::2], strict=True))
    return context.plan.linearised(context.counts, scaled, found)


def influence(context: Context, for_error: bool) -> Sequence[Values]:
    scaled = [for_error and each for each in has_divisor(context.units)]
    return _linearised(context, scaled).influence


def size_effects(context: Context) -> Arrays:
    if context.plan.columns is None:
        values = [prepared.value(own) for prepared, own in context.plan.each(context.counts)]
        return prepared_plan.size_effects(context.plan.g, values, [n.sum() for n in context.counts])
    return _linearised(context, [False] * len(context.units)).size_effects()


def on_both_sides(context: Context) -> Annotated[Array, "moves 2 outputs"]:
    """The value after each of the first so many half-samples, and after its opposite."""
    *of_buckets, wanted = context.given
    at = context.plan.without_noise(context.counts)

    def sides(move: Scalar | int) -> Array:
        each = zip(context.units, of_buckets, context.by_unit, strict=True)
        gains = [move_of_rows(units, xp.asarray(own)[move], *signs) for units, own, signs in each]
        pairs = list(zip(context.counts, gains, strict=True))
        side: Function = lambda way: at([c + way * g for c, g in pairs])
        return np.stack([side(1), side(-1)]) if xp is np else jax.vmap(side)(jnp.array([1, -1]))

    if (xp := namespace(*context.counts)) is np:
        return np.stack(list(map(sides, range(wanted))))
    add: Function = lambda move, found: found.at[move].set(sides(move))
    none = jnp.zeros((MOVES, 2, *jax.eval_shape(at, context.counts).shape))
    return cast(Array, jax.lax.fori_loop(0, MOVES if wanted is None else wanted, add, none))


def reduced(context: Context, ids: Ids) -> Matrix:
    return context.plan.reduced(context.resamples.row_counts(ids))


def on_resamples(context: Context, ids: Ids) -> Values:
    return context.plan.at_each(context.resamples.row_counts(ids))


def studentized(context: Context, ids: Ids) -> Annotated[Array, "lanes 2 outputs"]:
    """Each resample's value, and the standard error that the delta method gives on it."""
    counts, context = context.resamples.unit_counts(ids), replace(context, seed=None, draws=())
    if in_numpy(ids):
        return cast(Array, interpreted(bound(_studentized), context, counts))
    return _studentized(context, counts)


def _studentized(context: Context, counts: Arrays) -> Annotated[Array, "lanes 2 outputs"]:
    scaled = has_divisor(context.units)

    def linearised(counts: Arrays, of_reductions: Any) -> tuple[Outputs, list[Values]]:
        found = context.plan.linearised(counts, scaled, of_reductions)
        each = enumerate(zip(context.units, found.influence, strict=True))
        return found.value, [
            x + found.size_effects()[s] if u.clustered else x for s, (u, x) in each
        ]

    by_unit = [own.T for own in counts]
    pairs = zip(context.units, by_unit, strict=True)
    by_row = [own if units.of_row is None else take_rows(own, units.of_row) for units, own in pairs]
    found = [p.influence_on_lanes(own) for p, own in context.plan.each(by_row, scaled)]
    values, influence = jax.vmap(linearised, (1, [(0, 2)] * len(found)), (0, 2))(by_row, found)
    variance = add_up(map(_variance, context.units, influence, by_unit, by_row))
    return jnp.stack([values, jnp.sqrt(variance)], axis=1)


def _variance(units: Units, influence: Array, by_unit: ByLane, by_row: ByLane) -> Values:
    """That of each resample, from its counts. The influence is rows × outputs × lanes."""
    stratum = jnp.zeros(units.count, int) if units.stratum is None else units.stratum
    if units.clustered:
        influence = units.total(as_matrix(influence)).reshape(-1, *influence.shape[1:])
        held = by_unit[:, None]
    else:
        held, stratum = by_row[:, None], units.to_rows(stratum)

    def total(terms: Array) -> Array:
        if mode().accelerator and units.n_strata <= _FEW_STRATA:
            sums = matmul(widen(stratum == jnp.arange(units.n_strata)[:, None]), as_matrix(terms))
        else:
            sums = segment_sum(as_matrix(terms), stratum, units.n_strata)
        return sums.reshape(-1, *terms.shape[1:])

    n, influence = total(held), jnp.where(held > 0, influence, 0)
    means = total(held * influence) / jnp.where(n > 0, n, 1)
    squares = total(held * (influence - take_rows(means, stratum)) ** 2)
    return (jnp.sum(squares * n / jnp.maximum(n - 1, 1), axis=0) / by_row.sum(axis=0) ** 2).T


def without_unit(context: Context, ids: Ids, sample: int, reweights: bool) -> Values:
    units, held = context.units[sample], context.held(sample)
    xp = namespace(ids)
    kept = xp.maximum(held[:, None] - (xp.arange(units.count)[:, None] == ids), 0)
    if units.is_stratified and reweights:
        left = replace(units, frequencies=None).stratum_total(kept)
        kept = xp.where(left > 0, kept * units.peers() / left, held[:, None])
    return context.plan.at_each(context.counts_with(sample, kept.T))


def curvatures(context: Context, ids: Ids, sample: int) -> Values:
    if in_numpy(ids):
        return cast(Array, interpreted(bound(curvatures, sample=sample), context, ids))
    units, held = context.units[sample], context.held(sample)

    def towards(unit: Scalar) -> Outputs:
        one = (jnp.arange(units.count) == unit) / jnp.maximum(held, 1)
        way = units.counted(units.centred(one[:, None]))[:, 0]
        at = lambda step: context.plan.at(context.counts_with(sample, held + step * way))
        return second_derivative(at)

    return jax.vmap(towards)(ids)


def on_sections(context: Context, ids: Ids) -> Values:
    """Each unit has its section and its weight there."""
    counts = []
    for sample, (section, weights) in enumerate(context.by_unit):
        inside = section == namespace(ids).minimum(ids, section.max())[:, None]
        counts.append(context.units[sample].to_rows(inside * weights * context.held(sample)))
    return context.plan.at_each(counts)
