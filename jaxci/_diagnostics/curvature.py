"""Whether a statistic bends so much, over the range of its noise, that its slope misleads.

The statistic is tried at pairs of opposite moves of the size of the sampling error. The part of
the change that both share is what a linear approximation misses. The rest should be about as large
as the slope says, which it is not near a pole or an inflection.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import (
    IN_CACHE,
    add_up,
    eps_of,
    join,
    matmul,
    namespace,
    norm,
    scattered_rows,
    true_divide,
)
from jaxci._designs import Units
from jaxci._evaluation.evaluators import Evaluator
from jaxci._evaluation.form import Form
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.weighted import WeightedForm, value_at
from jaxci._execution import Job, Runner, compiled
from jaxci._kernels.sums import Combine
from jaxci._mode import fetch, widen, widest_float
from jaxci._results.status import Status, flag
from jaxci._results.transforms import Scale, Transform
from jaxci._types import (
    Array,
    Arrays,
    Flags,
    Matrix,
    Operand,
    Outputs,
    Scalar,
    Values,
    Vector,
    pytree,
    static,
)

_OfPairs: TypeAlias = Callable[[int], Any]  # from a number of pairs
# From some groups and a number of pairs: pairs × 2 × groups × outputs values, and the size of the
# moves that the slope predicts.
Moves: TypeAlias = Callable[[Vector, int], tuple[Array, Operand]]

# A few pairs are tried first. Only if one bends by this many errors, or their moves miss by this
# factor, are all of them tried.
_FIRST_PAIRS, _FIRST_BEND, _FIRST_MISS = 3, 0.05, 2
PAIRS, _MISS = 32, 3  # the size of so many moves is known to an eighth, so chance never triples it
# The mean bend, in errors, that is flagged. Every smooth statistic bends in a small sample, with no
# fault of its slope, so the second over √n is added. Of 1,000 normal samples of 10 or 100 rows, it
# flags no standard deviation; of 100 rows, it flags 32% of squared means whose truth is 0.
_BEND, _SMALL_SAMPLE_BEND = 0.6, 2.5
# A milder bend skews the error, which a small sample has no coverage to spare for. It is flagged
# from this times √n, as that of a correlation of 20 normal rows mostly is.
_SKEWING = 0.025
# Among many groups, that first look would pass too few. This one misses 0.5% of those that bend.
_GROUP_PAIRS, _GROUP_BEND = 8, 0.3
_ROUNDINGS = 2**12  # of the estimate, by which a statistic of many steps may be off
_RUN = 1024  # of signs that are drawn independently; longer samples reuse them
_PART = 256  # of many plain rows, one in this many gives the size of the moves
_MOST_PARAMETERS = 512  # beyond, the covariance's eigenvectors cost more than the interval


@pytree
class Near:
    """g near a point."""

    combine: Combine
    means: Arrays
    sizes: Arrays
    may_curve: bool = static(default=True)

    def value(self, means: Arrays | None = None) -> Array:
        return fetch(compiled(self.combine, tuple(means or self.means), self.sizes))

    def pair(self, shifts: Arrays) -> list[Array]:
        """g on both sides. It runs the code that gave the estimate."""
        sides = ([m + way * s for m, s in zip(self.means, shifts, strict=True)] for way in (1, -1))
        return list(map(self.value, sides))

    def pairs(self, shifts: Arrays) -> Array:
        moved = [m + jnp.concatenate([s, -s]) for m, s in zip(self.means, shifts, strict=True)]
        values = jax.vmap(lambda means: self.combine(means, self.sizes))(moved)
        return values.reshape(2, len(shifts[0]), -1).swapaxes(0, 1)


class _Judge:
    """Compares the statistic's moves with its slope, on the scale where the interval is made."""

    def __init__(self, estimate: Array, error: Array, transform: Transform | None) -> None:
        self.scale = Scale(transform, fetch(estimate), fetch(error))
        self.xp, self.given_error = namespace(self.scale.estimate), self.scale.error
        self.slope = self.scale.slope(self.scale.estimate)

    def departures(self, sides: Array, promised: Operand, factor: float) -> tuple[Array, Array]:
        """Each pair's bend, in errors, and whether the moves miss their size by this factor."""
        xp, estimate, error = self.xp, self.scale.centre, self.given_error * self.slope
        usable = xp.isfinite(estimate) & xp.isfinite(error) & (error > 0)
        up, down = (self.scale.to(fetch(sides)) - estimate).swapaxes(0, 1) / error
        slack = _ROUNDINGS * eps_of(estimate) * xp.abs(self.scale.estimate) / self.given_error
        finite, wanted = xp.isfinite(up + down), promised / self.given_error
        bends = xp.where(finite, xp.maximum(abs(up + down) / 2 - slack, 0), 1)  # outside g's domain
        size = xp.sqrt((((up - down) / 2) ** 2).mean(axis=0))
        strays = (size - slack > factor * wanted + 1) | (factor * (size + slack) < wanted)
        return xp.where(usable, bends, 0), strays & usable & finite.all(axis=0)

    def suspects(self, sides: Array, promised: Operand, bend: float = _FIRST_BEND) -> Array:
        bends, strays = self.departures(sides, promised, _FIRST_MISS)
        return (bends > bend).any(axis=0) | strays

    def flags(self, sides: Array, promised: Operand, n: Operand) -> Outputs:
        bends, strays = self.departures(sides, promised, _MISS)
        bend = self.xp.minimum(bends, 2).mean(axis=0)
        bent = bend > _BEND + _SMALL_SAMPLE_BEND / n**0.5
        return flag(bent | strays, Status.ZERO_GRADIENT) | flag(
            bend > _SKEWING * n**0.5, Status.SKEWED
        )


def _flags(sides: _OfPairs, promised: _OfPairs, judge: _Judge, n: float) -> Flags:
    """From the first few pairs, which compile nothing, and then from all.

    For a number of pairs, `sides` gives their values, and `promised` the root mean square move
    that the slope predicts.
    """
    if judge.xp is np and not judge.suspects(sides(_FIRST_PAIRS), promised(_FIRST_PAIRS)).any():
        return 0
    return judge.flags(sides(PAIRS), promised(PAIRS), n)


def of_groups(
    moves: Moves, estimate: Values, error: Values, n: Vector, transform: Transform | None
) -> Values:
    """For a row of outputs in each group."""
    status, step = np.zeros(estimate.shape, np.int32), max(IN_CACHE // estimate.shape[1] // 4, 1)
    for some in np.split(np.arange(len(n)), range(step, len(n), step)):
        judge = _Judge(estimate[some], error[some], transform)
        some = some[judge.suspects(*moves(some, _GROUP_PAIRS), _GROUP_BEND).any(axis=1)]
        if len(some):
            judge = _Judge(estimate[some], error[some], transform)
            status[some] = judge.flags(*moves(some, PAIRS), n[some, None])
    return status


def _around(g: Near, shifts: _OfPairs, jacobians: Arrays | None, judge: _Judge, n: float) -> Flags:
    shifts = cache(shifts)

    def sides(pairs: int) -> Array:
        if pairs == _FIRST_PAIRS:
            return np.array([g.pair(each) for each in zip(*shifts(pairs), strict=True)])
        return fetch(compiled(Partial(Near.pairs, g), shifts(pairs)))

    def promised(pairs: int) -> Operand:
        if jacobians is None:
            return np.nan
        moves = [matmul(s, slopes.T) for s, slopes in zip(shifts(pairs), jacobians, strict=True)]
        return fetch(norm([add_up(moves)])) / math.sqrt(pairs)

    return _flags(sides, promised, judge, n)


def of_covariance(
    g: Near,
    slopes: Matrix,
    covariance: Matrix,
    value: Array,
    error: Array,
    transform: Transform | None,
) -> Flags:
    size, xp = len(covariance), namespace(covariance)
    if not g.may_curve or size > _MOST_PARAMETERS:
        return 0
    covariance = covariance if xp is np else jax.lax.stop_gradient(covariance)
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), 0))
    safe = xp.where(scale > 0, scale, 1)
    correlation = xp.nan_to_num(covariance / safe / safe[:, None], posinf=0, neginf=0)
    roots, axes = xp.linalg.eigh(correlation)
    directions = np.random.default_rng(0).normal(size=(PAIRS, size))
    directions /= np.sqrt((directions**2).mean(axis=1, keepdims=True))
    shifts = matmul(directions * xp.sqrt(xp.maximum(roots, 0)), axes.T) * scale
    return _around(
        g, lambda pairs: [shifts[:pairs]], [slopes], _Judge(value, error, transform), np.inf
    )


@lru_cache(32)  # bounded, as each n has its own
def _signs(count: int, sample: int) -> tuple[Array, Array]:
    """Two matrices, the outer product of whose rows gives half of `count` units +1, and half −1."""
    generator, run = np.random.default_rng(sample), min(count, _RUN)
    balanced = np.append(np.tile([1.0, -1.0], run // 2), [0] * (run % 2))
    within = generator.permuted(np.tile(balanced, (PAIRS, 1)), axis=1)
    return generator.choice([1.0, -1.0], (PAIRS, -(-count // run))), within


def _half_sample(units: Units, between: Array, within: Array) -> Array:
    """What each row gains in count. Taking it or its opposite varies a mean as sampling does."""
    signs = (between[:, None] * within).reshape(-1, 1)[: units.count]
    if units.frequencies is not None:
        return signs[:, 0] * units.frequencies**0.5
    return units.to_rows((signs if units.stratum is None else units.centred(signs))[:, 0])


@pytree
class _Pairs:
    evaluator: Evaluator
    counts: Arrays
    units: tuple[Units, ...]
    signs: tuple[tuple[Array, Array], ...]

    def sides(self, pair: Scalar | int) -> list[list[Array]]:
        xp, moves = namespace(pair), []
        for units, signs in zip(self.units, self.signs, strict=True):
            moves.append(widen(_half_sample(units, *(xp.asarray(s)[pair] for s in signs))))
        return [[c + way * m for c, m in zip(self.counts, moves, strict=True)] for way in (1, -1)]

    def __call__(self, ids: Array) -> Array:
        def one(pair: Array) -> Array:
            return jnp.stack(list(map(self.evaluator.at, self.sides(pair))))

        return jax.vmap(one)(ids % PAIRS)


def of_form(form: Form, error: Array, transform: Transform | None) -> Flags:
    if not isinstance(form, WeightedForm) or form.findings.fallback or not form.findings.may_curve:
        return 0
    samplings, judge = form.design.samplings, _Judge(form.estimate, error, transform)
    every = tuple(each.coarsest for each in samplings)
    n = min(units.count if units.clustered else units.observations for units in every)
    if isinstance(form, MeansForm):
        g = Near(form.combine, form.means, form.sizes)
        shifts = lambda pairs: [_shifts(form, s, pairs) for s in range(len(every))]
        return _around(g, shifts, form.slopes, judge, n)
    signs = tuple(_signs(units.count, sample) for sample, units in enumerate(every))
    task = _Pairs(form.evaluator.for_curvature(form.counts), form.counts, every, signs)
    at = partial(value_at, task.evaluator)

    def sides(pairs: int) -> Array:
        if pairs == _FIRST_PAIRS:
            return np.array([list(map(at, task.sides(pair))) for pair in range(pairs)])
        return Runner().run(Job(task, 2 * form.cost), pairs)

    # The size of a few moves is too noisy to compare with the error.
    # And those of one factor among several fall short of it.
    is_crossed = any(each.factors for each in samplings)
    promised = lambda pairs: error if pairs == PAIRS and not is_crossed else np.nan
    return _flags(sides, promised, judge, n)


def _shifts(form: MeansForm, sample: int, pairs: int) -> Array:
    """The moves of one sample's means. Of many plain rows, a part gives their size."""
    units, n = form.design.samplings[sample].coarsest, form.sizes[sample]
    if units.are_rows and units.rows > 2 * _RUN:
        part = max(_RUN, units.rows // _PART)
        rows = scattered_rows(part, units.rows)
        table = join([block[rows] for block in form.blocks[sample]], axis=1) - form.means[sample]
        units, n = Units.each_row(part), (n * part) ** 0.5
    else:
        table = form.tables[sample] - form.offsets[sample]
    if units.clustered:  # whose rows move together
        table, units = units.total(table), replace(units, rows=units.count, of_row=None)
    xp = namespace(table)
    between, within = (xp.asarray(s, widest_float()) for s in _signs(units.count, sample))
    if xp is not np:
        return matmul(jax.vmap(Partial(_half_sample, units))(between, within)[:pairs], table) / n
    moves = [_half_sample(units, between[i], within[i]) @ table for i in range(pairs)]
    return true_divide(np.stack(moves), n)
