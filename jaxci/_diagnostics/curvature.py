"""Whether a statistic bends so much, over the range of its noise, that its slope misleads.

The statistic is tried at pairs of opposite moves of the size of the sampling error. The part of
the change that both share is what a linear approximation misses. The rest should be about as large
as the slope says, which it is not near a pole or an inflection.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxci._arrays import IN_CACHE, eps_of, matmul, namespace
from jaxci._designs.half_samples import MOVES
from jaxci._diagnostics.shape import fewest_units
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import Moves, apply_g, is_smooth
from jaxci._kernels.sums import Combine
from jaxci._mode import fetch
from jaxci._results.transforms import Scale, Transform
from jaxci._types import Array, Arrays, Function, Mask, Matrix, Operand, Outputs, Vector

# A few pairs are tried first. Only if one bends by this many errors, or their moves miss by this
# factor, are all of them tried.
_FIRST_PAIRS, _FIRST_BEND, _FIRST_MISS = 3, 0.05, 2
_MISS = 3  # the size of all the moves is known to an eighth, so chance never triples it
# The mean bend, in errors, that is flagged. Every smooth statistic bends in a small sample, with no
# fault of its slope, so the second over √n is added. Of 1,000 normal samples of 10 or 100 rows, it
# flags no standard deviation; of 100 rows, it flags 32% of squared means whose truth is 0.
_BEND, _SMALL_SAMPLE_BEND = 0.6, 2.5
# A milder bend skews the error, which a small sample has no coverage to spare for. It is flagged
# from this times √n, as that of a correlation of 20 normal rows mostly is.
_SKEWING = 0.025
_ROUNDINGS = 2**12  # of the estimate, by which a statistic of many steps may be off
_MOST_PARAMETERS = 512  # beyond, the covariance's eigenvectors cost more than the interval


class Bends(NamedTuple):
    hides_slope: Mask = False  # the curvature outweighs it
    skews: Mask = False  # the error, by a milder bend


class Near(NamedTuple):
    """g near a point."""

    combine: Combine
    point: Vector
    sizes: Arrays = ()
    may_curve: bool = True

    def at(self, points: Array) -> Array:
        return apply_g(self.combine, [points], self.sizes)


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

    def suspects(self, sides: Array, promised: Operand) -> Array:
        bends, strays = self.departures(sides, promised, _FIRST_MISS)
        return (bends > _FIRST_BEND).any(axis=0) | strays

    def bends(self, sides: Array, promised: Operand, n: Operand) -> Bends:
        bends, strays = self.departures(sides, promised, _MISS)
        bend = self.xp.minimum(bends, 2).mean(axis=0)
        hides_slope = (bend > _BEND + _SMALL_SAMPLE_BEND / n**0.5) | strays
        return Bends(hides_slope, skews=bend > _SKEWING * n**0.5)


def _judged(
    moves: Moves, estimate: Outputs, error: Outputs, transform: Transform | None, n: Operand
) -> Bends:
    """From the first few pairs, which compile nothing, and then from all where those bend."""
    shape, outputs = estimate.shape, estimate.shape[-1]
    estimate, error = (fetch(each).reshape(-1, outputs) for each in (estimate, error))
    groups, n = np.arange(len(estimate)), np.reshape(n, (-1, 1))
    judge: Function = lambda some: _Judge(estimate[some], error[some], transform)
    if namespace(estimate) is not np:
        return Bends(*(x[0] for x in judge(groups).bends(*moves(groups, MOVES), n)))
    found, step = np.zeros((2, *estimate.shape), bool), max(IN_CACHE // outputs // 4, 1)
    for some in (groups[start : start + step] for start in range(0, len(groups), step)):
        if len(some := some[judge(some).suspects(*moves(some, _FIRST_PAIRS)).any(axis=1)]):
            found[:, some] = judge(some).bends(*moves(some, MOVES), n[some])
    return Bends(*found.reshape(2, *shape))


def of_evaluation(evaluation: Evaluation, error: Outputs, transform: Transform | None) -> Bends:
    if not is_smooth(evaluation) or not evaluation.findings.may_curve:
        return Bends()
    units = fewest_units(evaluation.coarsest)
    return _judged(evaluation.moves(error), evaluation.estimate, error, transform, units)


def of_covariance(
    g: Near, slopes: Matrix, covariance: Matrix, error: Outputs, transform: Transform | None
) -> Bends:
    size, xp = len(covariance), namespace(covariance)
    if not g.may_curve or size > _MOST_PARAMETERS:
        return Bends()
    covariance = covariance if xp is np else jax.lax.stop_gradient(covariance)
    scale = xp.sqrt(xp.maximum(xp.diag(covariance), 0))
    safe = xp.where(scale > 0, scale, 1)
    correlation = xp.nan_to_num(covariance / safe / safe[:, None], posinf=0, neginf=0)
    roots, axes = xp.linalg.eigh(correlation)
    directions = np.random.default_rng(0).normal(size=(MOVES, size))
    directions /= np.sqrt((directions**2).mean(axis=1, keepdims=True))
    shifts = matmul(directions * xp.sqrt(xp.maximum(roots, 0)), axes.T) * scale

    def moved(groups: Vector, moves: int) -> tuple[Array, Array]:
        sides = g.at(g.point + shifts[:moves, None, None] * np.array([1, -1])[:, None, None])
        return sides, (matmul(shifts[:moves], slopes.T) ** 2).mean(axis=0) ** 0.5

    return _judged(moved, g.at(g.point), error, transform, np.inf)
