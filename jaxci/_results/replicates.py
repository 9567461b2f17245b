"""From replicates to the ends of an interval. Axis 0 counts replicates, and axis 1 outputs."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import mul

import numpy as np

from jaxci import _normal
from jaxci._arrays import IN_CACHE, SIGNS, add_up, cross_products, namespace, norm, safe_ceil
from jaxci._execution.pool import in_shares
from jaxci._kernels.order_statistics import select
from jaxci._results.flags import Flags, flag
from jaxci._results.status import Status
from jaxci._types import Array, Ends, Outputs, Values

_ROUNDING = 16 * float(np.finfo(np.float64).eps)  # of a statistic that takes a few steps in float64
_DATA_ROUNDINGS = 4  # in the data's own precision, by which a replicate may miss the estimate
_COARSEST_TIE = 1 / 100  # of the spread: moves z₀ by 0.01 at most
_SPREAD_FROM = 32  # replicates, whose upper quartile gives the spread: no wild one moves it
_ONE_REPLICATE = 1 + 1e-9  # beyond an end, with slack for the rounding of B × p
_LEAST_SORTED_AT_ONCE = 32  # outputs; fewer are selected one by one, which takes longer
LEAST_TO_JUDGE = 20  # replicates; with fewer, a share of them says nothing
# Chance rarely leaves under the first share of the replicates beyond the estimate (with the rule of
# three for its Monte Carlo error), or under the second at a bias of this many standard errors. The
# variance of 20 lognormal rows, which is biased but sound, is flagged in none of 1,000 samples.
_RARE_SHARE, _SMALL_SHARE, _FAR_ERRORS = 0.03, 0.1, 3


class Distribution:
    """Values in which NaN is a failure that is left out, and an infinity keeps its rank."""

    def __init__(self, values: Values) -> None:
        self.values, self.xp = values, namespace(values)
        self.all_finite = self.xp is np and bool(np.isfinite(values).all())
        none = np.zeros(values.shape[1], int)
        self.failed = none if self.all_finite else self.xp.isnan(values).sum(axis=0)
        self.has_infinity = none > 0 if self.all_finite else self.xp.isinf(values).any(axis=0)
        self.count = len(values) - self.failed

    @property
    def flags(self) -> Flags:
        failures = flag(self.failed > 0, Status.FAILED_REPLICATES)
        return failures | flag(self.has_infinity, Status.INFINITE_REPLICATES)

    def ranks(self, p: Ends) -> Ends:
        xp = self.xp
        ranks = xp.clip(xp.fmax(safe_ceil(self.count * p), 1), 1, xp.maximum(self.count, 1))
        return ranks.astype(int)

    def quantiles(self, p: Ends) -> Ends:
        """The ⌈Bp⌉-th smallest, for each row of `p`."""
        values, ranks = self.values, self.ranks(p)
        step = max(IN_CACHE // len(values), _LEAST_SORTED_AT_ONCE)
        if namespace(values, ranks) is not np or values.shape[1] <= step:
            return select(values, ranks)
        runs = [slice(first, first + step) for first in range(0, values.shape[1], step)]
        found = in_shares(lambda i: select(values[:, runs[i]], ranks[:, runs[i]]), len(runs), 1)
        return np.concatenate(found, axis=1)

    def is_too_few(self, p: Ends) -> Ends:
        return self.count * self.xp.minimum(p, 1 - p) <= _ONE_REPLICATE

    def quantile_error(self, p: Array, variance: Array | None = None) -> Array:
        """The Monte Carlo error of the quantiles, given B times the variance of their level."""
        xp = self.xp
        spread = xp.sqrt((p * (1 - p) if variance is None else variance) / self.count)
        reach = xp.maximum(2 * spread, 1 / self.count)
        below, above = xp.maximum(p - reach, 0), xp.minimum(p + reach, 1)
        return (self.quantiles(above) - self.quantiles(below)) / (above - below) * spread


class Replicates(Distribution):
    """The replicates of an estimate that was computed with relative precision `eps`."""

    def __init__(self, values: Values, estimate: Outputs, eps: float) -> None:
        super().__init__(values)
        self.estimate, self.eps = estimate, eps

    def _of_pieces(self, function: Callable[[Values], Array]) -> list[Array]:
        """Of each run of the replicates. On the host they stay in the cache, and use all cores."""
        if self.xp is not np:
            return [function(self.values)]
        step = max(2 * IN_CACHE // self.values.shape[1], 1)
        pieces = -(-len(self.values) // step)
        return in_shares(lambda i: function(self.values[i * step :][:step]), pieces)

    def _less(self, piece: Values, centre: Array) -> Values:
        """The deviations from `centre`; 0 for a failure."""
        deviations = piece - centre
        return deviations if self.all_finite else self.xp.where(self.xp.isnan(piece), 0, deviations)

    @cached_property
    def bias(self) -> Array:
        sums = self._of_pieces(lambda piece: self._less(piece, self.estimate).sum(axis=0))
        return add_up(sums) / self.count

    @cached_property
    def standard_error(self) -> Array:
        mean = self.estimate + self.bias
        norms = self._of_pieces(lambda piece: norm([self._less(piece, mean)]))
        whole = norms[0] if len(norms) == 1 else norm([np.stack(norms)])
        spread = self.xp.where(self.count < 2, np.nan, whole / self.xp.sqrt(self.count - 1.0))
        return self.xp.where(self.has_infinity, np.inf, spread)

    @property
    def mse(self) -> Array:
        finite = self.bias**2 + self.standard_error**2 * (1 - 1 / self.count)
        return self.xp.where(self.has_infinity, np.inf, finite)

    @cached_property
    def is_constant(self) -> Array:
        return self.standard_error <= _ROUNDING / 4 * self.xp.abs(self.estimate)

    @cached_property
    def share_below(self) -> Array:
        """Of the estimate. Replicates that equal it but for rounding count half."""
        xp, size = self.xp, self.xp.abs(self.estimate)
        some = xp.abs(self.values[:_SPREAD_FROM] - self.estimate)
        some = xp.where(xp.isfinite(some), some, 0)
        spread = xp.sort(some, axis=0)[len(some) * 3 // 4]
        coarse = xp.where(self.is_constant, np.inf, spread * _COARSEST_TIE)
        rounding = xp.minimum(_DATA_ROUNDINGS * self.eps * size, coarse)
        tie = self.eps**0.5 * spread + rounding + _ROUNDING * size
        low, high = self.estimate - tie, self.estimate + tie
        twice = self._of_pieces(lambda own: (own < low).sum(axis=0) + (own <= high).sum(axis=0))
        return add_up(twice) / (2 * self.count)

    @property
    def are_biased(self) -> Array:
        """Whether the estimate lies further out among them than chance would put it."""
        return (self._share_beyond + 3 / self.count < _RARE_SHARE) | self.are_far_off

    @cached_property
    def are_far_off(self) -> Array:
        far = self.xp.abs(self.bias) > _FAR_ERRORS * self.standard_error
        return far & (self.count >= LEAST_TO_JUDGE) & (self._share_beyond < _SMALL_SHARE)

    @cached_property
    def _share_beyond(self) -> Array:
        return self.xp.minimum(self.share_below, 1 - self.share_below)

    @cached_property
    def bias_correction(self) -> Array:
        return _normal.quantile(self.share_below)

    @property
    def _inner_share(self) -> Array:
        return self.xp.clip(self.share_below, 0.5 / self.count, 1 - 0.5 / self.count)

    @property
    def finite_bias_correction(self) -> Array:
        return _normal.quantile(self._inner_share)

    def variance_of_levels(self, scores: Array, slope: Array) -> Array:
        """B times that of the levels at these normal scores, which have this slope in z₀.

        z₀ comes from the same replicates, so its noise moves the level too.
        """
        xp, share, p = self.xp, self._inner_share, _normal.cdf(scores)
        slope = slope * xp.exp((self.finite_bias_correction**2 - scores**2) / 2)
        shared = xp.minimum(share, p) - share * p
        return p * (1 - p) + slope**2 * share * (1 - share) - 2 * slope * shared

    def corrected_levels(self, z: Array, a: Array) -> tuple[Array, Array, Array]:
        """BCa's two levels, where the correction broke down, and the variance of the levels."""
        xp, z0 = self.xp, self.finite_bias_correction
        shifted = z0 + SIGNS * z
        broken = a * shifted >= 1
        corrected = xp.where(broken, shifted * np.inf, z0 + shifted / (1 - a * shifted))
        variance = self.variance_of_levels(corrected, 1 + (1 - a * shifted) ** -2)
        return _normal.cdf(corrected), broken, variance

    def uncorrected_tails(self, tails: Ends, a: Array) -> Ends:
        """The tails for which BCa would leave out these shares of the replicates."""
        xp, z0 = self.xp, self.finite_bias_correction
        corrected = -SIGNS * _normal.quantile(tails) - z0
        # Past the pole lie the levels that no correction reaches.
        shifted = xp.where(a * corrected > -1, corrected / (1 + a * corrected), corrected * np.inf)
        return xp.where(tails < 1, _normal.cdf(-SIGNS * (shifted - z0)), 1)

    def standard_moment(self, power: int) -> Array:
        error = self.xp.where(self.standard_error > 0, self.standard_error, 1)
        mean = self.estimate + self.bias

        def total(piece: Values) -> Array:
            return reduce(mul, [self._less(piece, mean) / error] * power).sum(axis=0)

        return add_up(self._of_pieces(total)) / self.count

    def normal_error(self, z: Array) -> Array:
        """The Monte Carlo error of the ends of the normal interval."""
        xp, error = self.xp, self.standard_error
        third, fourth = map(self.standard_moment, (3, 4))
        variance = 1 - SIGNS * z * third + z**2 * (fourth - 1) / 4
        return error * xp.sqrt(xp.maximum(variance, 0) / self.count)


def mean_and_error(values: Values, centre: Outputs | None = None) -> tuple[Outputs, Outputs]:
    """The mean of independent replicates, or a `centre` in its place, and its standard error."""
    mean, count = values.mean(axis=-2) if centre is None else centre, values.shape[-2]
    deviations = (values - mean[..., None, :]).swapaxes(0, -2).reshape(count, -1)
    return mean, norm([deviations]).reshape(mean.shape) / math.sqrt(count * (count - 1))


def covariance_of(scores: Sequence[Values]) -> Array:
    """The sums of products of the columns."""
    return add_up(map(cross_products, scores))
