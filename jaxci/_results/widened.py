"""The default interval: BCa, widened for what a sample of few units cannot know of itself.

Its constants were fitted to `bench.coverage`, whose Pareto law had no part in that.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxci import _normal
from jaxci._arrays import SIGNS, eps_of, namespace, scan, without_slope
from jaxci._mode import fetch, widen, widest_float
from jaxci._results.replicates import Replicates
from jaxci._results.transforms import Scale
from jaxci._types import Array, Arrays, Elementwise, Ends, Mask, Matrix, Operand, Outputs

# A sample of n units shows too little of its law's skewness. So the acceleration gains so many
# times itself and so many times z₀, over n, though no more than at the third number of units.
_MORE_SKEWNESS, _MORE_BIAS, _LEAST_UNITS = 20, 5, 10
_MOST_ACCELERATION, _MOST_BENT_SCORE = 0.6, 3.5  # which bound an end at 15 times Student's
# A variance needs that, and its bias shows it. So an end is also within the first number of times
# Student's, and the second times the square of the bias, in standard errors, that it must undo.
_FARTHEST, _FURTHER_BY_BIAS = 3, 1000
# The replicates' own tails are too thin beyond the level, so from this much past its normal score,
# or past that of 95%, they go on in a straight line.
_PAST_THE_LEVEL, _USUAL_SCORE = 0.15, 1.96
_LAST_REPLICATES = 5  # from which they do so at any level. Only there do those of a share
_FARTHEST_SCORE, _HALVINGS = 8.0, 30  # of the search for a p-value, which it finds to eight digits
_DOUBT = 20  # times the excess kurtosis over n, at which the short side loses all its correction
_CONTINUITY = 0.6  # of a share's step, as that is found a little too small
_NUDGE = 0.01  # of z₀, which shows how the ends move with it


class Widening(NamedTuple):
    """What the interval needs beside the replicates and the acceleration."""

    gain: Outputs  # on the replicates' spread, which divides each stratum's squares by its size
    degrees: Outputs  # of freedom of that spread, were the units' effects normal
    tail_degrees: Outputs  # and given their kurtosis
    concentration: Outputs  # ΣL⁴ / (ΣL²)²
    is_discrete: Outputs  # 1 if the effects have a few values, as a share's and a quantile's do
    # The rest are what a plan shows.
    pole: Outputs  # the standard errors between a denominator and zero
    limits: Ends  # of the statistic's range
    unseen: Ends  # the move on each side from one event of a kind that the data lack
    kink_bias: Ends  # each side's median error at the worst kink in reach, or −∞ if there is none
    kink_spread: Ends  # and what that error gains with each unit of the score

    @staticmethod
    def of(
        gain: Outputs, degrees: Outputs, tail_degrees: Outputs, concentration: Outputs
    ) -> "Widening":
        """With nothing from a plan."""
        zero, zeros = np.zeros(gain.shape), np.zeros((2, *gain.shape))
        everywhere = np.stack([zero - np.inf, zero + np.inf])
        plain = zero, zero + np.inf, everywhere, zeros, zeros - np.inf, zeros
        return Widening(gain, degrees, tail_degrees, concentration, *plain)

    def stacked(self) -> Array:
        """As one array, with the rows of all fields along its last axis but one."""
        rows = [row for field in self for row in field.reshape(-1, *self.gain.shape)]
        return fetch(widen(namespace(*rows).stack(rows, axis=-2)))

    @staticmethod
    def of_stacked(rows: Matrix) -> "Widening":
        singles = Widening._fields.index("limits")
        return Widening(*rows[:singles], *rows[singles:].reshape(-1, 2, rows.shape[1]))

    @property
    def has_kink(self) -> Outputs:
        return (self.kink_bias > -np.inf).any(axis=0)

    def is_unbounded(self, z: Operand) -> Outputs:
        """Whether a denominator's own interval holds zero, as in Fieller's (1954)."""
        return _students(z, self.degrees) > self.pole


def _students(z: Operand, degrees: Elementwise) -> Elementwise:
    """The t with the tail of z, by Wallace's (1959) formula. It errs high under three degrees."""
    xp, scaled = namespace(z, degrees), z * (8 * degrees + 3) / (8 * degrees + 1)
    return xp.sign(z) * xp.sqrt(degrees * xp.expm1(scaled**2 / degrees))


class _Reach(NamedTuple):
    scores: Ends  # normal scores of the replicates' quantiles, counted outwards
    stretch: Ends  # on those quantiles' distances from the median
    students: Ends


class Widened:
    """The ends at any normal score z, for one run."""

    def __init__(
        self, found: Replicates, a: Outputs, widening: Widening, scale: Scale, is_quantile: Mask
    ) -> None:
        """The domain of the `scale` is a range that the statistic is known to have."""
        self.found, self.widening, self.xp = found, widening, (xp := found.xp)
        self.a, self.z0 = xp.nan_to_num(a), found.finite_bias_correction
        self.is_share = (widening.is_discrete > 0) & xp.logical_not(is_quantile)
        self.limits: Array = widening.limits
        if scale.transform is not None:
            domain = without_slope(scale.back(SIGNS * xp.full_like(self.a, np.inf)))
            self.limits = SIGNS * xp.fmin(SIGNS * self.limits, SIGNS * domain)

    def _reach(self, z: Operand, z0: Outputs) -> _Reach:
        xp, own = self.xp, self.widening
        units, is_smooth = own.degrees + 1, 1 - own.is_discrete
        more = (_MORE_SKEWNESS * self.a + _MORE_BIAS * z0) / xp.maximum(units, _LEAST_UNITS)
        more = SIGNS * more * is_smooth
        a = xp.minimum(SIGNS * self.a + xp.maximum(more, more / 2), _MOST_ACCELERATION)
        # The variance of a share follows from the share, so its kurtosis adds no doubt.
        degrees = xp.where((a > 0) & ~self.is_share, own.tail_degrees, own.degrees)
        t = own.gain * _students(z, degrees)

        # To second order this is BCa's w / (1 − aw), but it has no pole.
        w = SIGNS * z0 + t
        bend = 2 * a * xp.minimum(w, _MOST_BENT_SCORE)
        bend = xp.where(bend == 0, eps_of(bend), bend)
        score: Array = SIGNS * z0 + w * xp.expm1(bend) / bend
        farthest = own.gain * _students(xp.maximum(z, _USUAL_SCORE), own.degrees) * self._farthest
        score = xp.minimum(score, farthest)

        # Heavy tails and very few units fake skewness, so there it may not shorten the other side.
        doubt = _DOUBT * xp.maximum(own.concentration - 3 / units, 0)
        doubt = xp.clip(doubt + xp.maximum(_LEAST_UNITS / units - 1, 0), 0, 1) * is_smooth
        score = score + doubt * xp.maximum(t - score, 0)
        last = xp.where(self.is_share, np.inf, xp.maximum(z, _USUAL_SCORE) + _PAST_THE_LEVEL)
        last = xp.minimum(last, self._last_score)
        return _Reach(xp.minimum(score, last), xp.maximum(score / last, 1), t)

    def _ends(self, z: Operand, at_levels: Callable[[Ends], Ends]) -> Ends:
        xp, own, found = self.xp, self.widening, self.found
        reach = self._reach(z, self.z0)
        levels = _normal.cdf(SIGNS * reach.scores)
        if xp is not np or (reach.stretch > 1).any():
            with_median = at_levels(xp.concatenate([levels, xp.full_like(levels[:1], 0.5)]))
            ends = self._stretched(with_median[:2], with_median[2], reach.stretch)
        else:
            ends = at_levels(levels)

        # A share moves in steps of about this size, and a good half of one corrects for that.
        step = xp.sqrt(xp.where(self.is_share, own.concentration, 1)) * found.standard_error
        ends = ends + SIGNS * xp.where(self.is_share & xp.isfinite(step), _CONTINUITY * step, 0)
        distance = SIGNS * (ends - found.estimate)
        events = own.unseen * xp.maximum(z, 0) ** 2  # so many may go unseen, as Wilson's has it
        wider = xp.hypot(xp.maximum(distance, 0), xp.where(events > 0, events, 1))
        wider = xp.where(events > 0, wider, distance)
        wider = xp.maximum(wider, own.kink_bias + own.kink_spread * reach.students / own.gain)
        wider = xp.where(own.is_unbounded(z), np.inf, wider)
        ends = xp.where(wider > distance, found.estimate + SIGNS * wider, ends)
        return xp.clip(ends, self.limits[0], self.limits[1]) + 0.0  # which clears the sign of a 0

    def _stretched(self, ends: Ends, median: Outputs, stretch: Ends) -> Ends:
        """What the stretch adds dies away towards the end of the range."""
        xp, room = self.xp, SIGNS * (self.limits - ends)
        more = SIGNS * (ends - median)
        more = xp.where(xp.isfinite(more), more, 0) * (stretch - 1)
        return ends + SIGNS * more / (1 + more / xp.where(room > 0, room, np.inf))

    @cached_property
    def _last_score(self) -> Array:
        tail = min(_LAST_REPLICATES / len(self.found.values), 1 / 4)
        return -_normal.quantile(np.asarray(tail))

    @cached_property
    def _farthest(self) -> Ends:
        xp, found = self.xp, self.found
        is_known = (found.standard_error > 0) & xp.isfinite(found.standard_error + found.bias)
        bias = xp.where(is_known, found.bias, 0) / xp.where(is_known, found.standard_error, 1)
        return _FARTHEST + _FURTHER_BY_BIAS * xp.maximum(-SIGNS * bias, 0) ** 2

    def ends(self, z: Operand) -> Ends:
        return self._ends(z, self.found.quantiles)

    def error(self, z: Operand) -> Ends:
        """The Monte Carlo error of the ends."""
        reach, moved = (self._reach(z, self.z0 + step) for step in (0, _NUDGE))
        slope = SIGNS * (moved.scores * moved.stretch / reach.stretch - reach.scores) / _NUDGE
        variance = self.found.variance_of_levels(SIGNS * reach.scores, slope)
        levels = _normal.cdf(SIGNS * reach.scores)
        return self.found.quantile_error(levels, variance) * reach.stretch

    def tails_at(self, null: Outputs) -> Ends:
        """The risks at which each end meets the null, by bisection of the score."""
        xp, found = self.xp, self.found
        ordered = xp.sort(found.values, axis=0)
        _ = self._farthest  # is kept, so it must not be made within the scan

        def at_levels(p: Ends) -> Ends:
            return xp.take_along_axis(ordered, found.ranks(p) - 1, axis=0)

        def halve(z: Ends, step: Arrays) -> tuple[Ends, None]:
            holds = SIGNS * (self._ends(z, at_levels) - null) >= 0
            return z + xp.where(holds, -step[0], step[0]), None

        steps = (_FARTHEST_SCORE * 0.5 ** np.arange(1, _HALVINGS + 1)).astype(widest_float())
        return _normal.cdf(-scan(halve, xp.zeros((2, len(null)), widest_float()), [steps], xp)[0])
