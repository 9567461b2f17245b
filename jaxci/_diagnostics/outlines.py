"""What the outline of the replicates shows: two heaps, a hard edge, or the tails of a pole."""

import math
from functools import cached_property
from typing import cast

import numpy as np

from jaxci import _normal
from jaxci._arrays import add_up, eps_of, namespace, without_slope
from jaxci._designs.half_samples import MOVES
from jaxci._evaluation.of_plan import OfPlan
from jaxci._mode import fetch
from jaxci._results.flags import in_any
from jaxci._types import Array, Count, Mask, Outputs, Values

_LOOKED_AT, _LEAST = 1024, 100  # replicates
# Ashman's D, the gap between two heaps over their spreads. A uniform law that is cut in two has
# 3.5, and the heaps of a mean with an outlier less. The smaller heap holds the second share.
_APART, _LEAST_HEAP = 5.5, 0.015
# From the last replicate to the 3% quantile is 0.9 of the way from there to the quartile under a
# normal law, and under this share if that is folded within 1.85 errors of its centre.
_EDGE_LEVEL, _HARD_EDGE = 0.03, 0.22
_LEAST_FOR_AN_EDGE = 400  # replicates; of half as many, 4% of normal sets would have one
_WILD = 10  # half-widths between the quartiles; a normal law passes so many once in 10¹¹
# The shares of wild replicates, on each side, from which a plan is asked for a pole, and from which
# a function is taken to have one. The second is that of a denominator 2.5 errors from zero.
_SUSPECT, _SURE = 0.002, 0.005
_SHORTFALL = 7  # the largest of k values of Cauchy's tail is under k over this once in 1,000
# The z₀ that is no sign of a kink: the first number, the second over √n, and the third over √B.
_MOST_BIAS, _SMALL_SAMPLE_BIAS, _NOISE = 0.15, 1.5, 2
_CLIPPED = 4  # times the median, which only a move that all but meets a pole passes


class Outline:
    """Replicates lie along the last axis but one. Failures stand at the estimate."""

    def __init__(self, values: Values, estimate: Outputs) -> None:
        self.xp, self._values = namespace(values), values
        self._estimate = estimate[..., None, :]

    @cached_property
    def _sorted(self) -> Array:
        """Some moves from the estimate, along the last axis, in a scale of their own."""
        xp, moves = self.xp, (self._values[..., :_LOOKED_AT, :] - self._estimate).swapaxes(-1, -2)
        rows = moves.reshape(-1).reshape(moves.shape)  # which lays each out in one run
        return without_slope(xp.sort(xp.where(xp.isfinite(rows), rows, 0), axis=-1))

    def _at(self, level: float) -> Outputs:
        return self._sorted[..., round(level * (self._sorted.shape[-1] - 1))]

    @cached_property
    def _are_varied(self) -> Mask:
        """Ties make gaps and edges of their own."""
        count, steps = self._sorted.shape[-1], self.xp.diff(self._sorted, axis=-1)
        tie = eps_of(steps) ** 0.75 * (self._at(0.75) - self._at(0.25))[..., None]
        return cast(Mask, (steps > tie).sum(axis=-1) > count * 3 // 4) & (count >= _LEAST)

    def has_two_heaps(self) -> Mask:
        """At the cut that leaves the least variance within the two (Otsu 1979)."""
        xp, count = self.xp, self._sorted.shape[-1]
        moves = self._sorted / (self._at(1) - self._at(0))[..., None]
        moves = moves - moves.mean(axis=-1, keepdims=True)
        sizes = np.arange(1.0, count)
        sums = xp.cumsum(moves, axis=-1)[..., :-1]
        is_allowed = np.minimum(sizes, count - sizes) >= max(_LEAST_HEAP * count, 4)
        cut = xp.argmax(sums**2 * (is_allowed / (sizes * (count - sizes))), axis=-1)[..., None]

        means, variances = [], []
        for inside in (np.arange(count) <= cut, np.arange(count) > cut):
            size = inside.sum(axis=-1)
            means.append((moves * inside).sum(axis=-1) / size)
            variances.append((moves**2 * inside).sum(axis=-1) / size - means[-1] ** 2)
        are_apart = 2 * (means[1] - means[0]) ** 2 > _APART**2 * add_up(variances)
        return are_apart & self._are_varied

    def has_hard_edge(self) -> Mask:
        levels = np.array([0, _EDGE_LEVEL, 0.25])
        sides = (map(self._at, each) for each in (levels, 1 - levels))
        size = self.xp.abs
        edges = (size(near - last) < _HARD_EDGE * size(inner - near) for last, near, inner in sides)
        return in_any(edges) & self._are_varied & (self._sorted.shape[-1] >= _LEAST_FOR_AN_EDGE)

    def is_off_centre(self, degrees: Count) -> Mask:
        """Whether they lie further to one side than a smooth statistic's do, in so many units."""
        known = (self._values == self._values).sum(axis=-2)
        below = (self._values < self._estimate).sum(axis=-2) / known
        noise = _NOISE / self._values.shape[-2] ** 0.5
        most = _MOST_BIAS + _SMALL_SAMPLE_BIAS / degrees**0.5 + noise
        is_far = self.xp.abs(below - 0.5) > _normal.cdf(np.asarray(most)) - 0.5
        return is_far & self._are_varied

    @cached_property
    def _wild_share(self) -> Outputs:
        """On the side that has fewer, or 0 unless both tails fall off as slowly as Cauchy's."""
        xp, limit = self.xp, _WILD * (self._at(0.75) - self._at(0.25)) / 2
        moves, counts = self._values - (self._estimate + self._at(0.5)[..., None, :]), []
        for side in (moves, -moves):
            count = (side > limit[..., None, :]).sum(axis=-2)
            if xp is np and not count.any():
                return 0.0 * count
            is_far = (side > (limit * count / _SHORTFALL)[..., None, :]).any(axis=-2)
            counts.append(xp.where(is_far & (limit > 0), count, 0))
        return xp.minimum(*counts) / moves.shape[-2]

    def has_wild_tails(self) -> Mask:
        return self._wild_share * self._values.shape[-2] >= max(_SURE * self._values.shape[-2], 3)

    def pole(self, evaluation: OfPlan) -> Outputs:
        """The standard errors between a denominator and zero, if the replicates cross that.

        A ratio moves by L / (1 + δ) if its denominator gains the share δ, and by −L / (1 − δ) in
        the opposite move. So each pair of moves gives its δ.
        """
        xp, estimate = self.xp, self._estimate[..., 0, :]
        crosses, shape = self._wild_share >= _SUSPECT, estimate.shape
        if xp is np and not crosses.any():
            return np.full(shape, np.inf)
        sides, _ = evaluation.moves(estimate)(np.arange(math.prod(shape[:-1])), MOVES)
        one, other = fetch(sides).reshape(MOVES, 2, *shape).swapaxes(0, 1) - estimate
        gains = xp.nan_to_num(xp.abs((one + other) / (one - other)))
        gains = xp.minimum(gains, _CLIPPED * xp.median(gains, axis=0))
        return without_slope(xp.where(crosses, (gains**2).mean(axis=0) ** -0.5, np.inf))
