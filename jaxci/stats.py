"""Built-in statistics. Each reduces axis 0, is callable on data, and takes a fast kernel."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._kernels.deviations import MedianDeviation
from jaxci._kernels.rank_sums import Gini, Spearman
from jaxci._kernels.ranked import Quantiles, TailMean, TrimmedMean
from jaxci._statistics import recipes
from jaxci._statistics.builtin import MomentStatistic, OrderStatistic
from jaxci._statistics.statistic import Statistic
from jaxci._statistics.summarised import RankStatistic, Regression
from jaxci._types import Array

_Definition: TypeAlias = Literal["inverted_cdf", "linear"]

_Side: TypeAlias = Literal["upper", "lower"]

__all__ = [
    "corr", "cov", "gini", "iqr", "kurtosis", "mad", "mean", "median", "ols", "quantile", "ratio",
    "skewness", "spearman", "std", "tail_mean", "trimmed_mean", "var",
]  # fmt: skip

mean = MomentStatistic("stats.mean", recipes.MEAN, "The mean.")
var = MomentStatistic(
    "stats.var", recipes.spread(1, root=False), "The variance, with divisor n − 1."
)
std = MomentStatistic("stats.std", recipes.spread(1, root=True), "The square root of `var`.")
skewness = MomentStatistic("stats.skewness", recipes.SKEWNESS, "m₃ / m₂^1.5, with divisor n.")
kurtosis = MomentStatistic("stats.kurtosis", recipes.KURTOSIS, "m₄ / m₂² − 3, with divisor n.")
ratio = MomentStatistic("stats.ratio", recipes.RATIO, "The mean of x over the mean of y.")
cov = MomentStatistic("stats.cov", recipes.COVARIANCE, "The covariance, with divisor n − 1.")
corr = MomentStatistic("stats.corr", recipes.CORRELATION, "Pearson's correlation.")
median = OrderStatistic("stats.median", Quantiles((0.5,), True), doc="The median, as NumPy's.")
_QUARTILES = Quantiles((0.25, 0.75), linear=True, spread=True)
iqr = OrderStatistic("stats.iqr", _QUARTILES, doc="The interquartile range, as SciPy's.")
mad = OrderStatistic("stats.mad", MedianDeviation(), doc="The median absolute deviation, unscaled.")
spearman = RankStatistic("stats.spearman", Spearman(), 2, "Spearman's ρ, with mid-ranks for ties.")
gini = RankStatistic("stats.gini", Gini(), 1, "Gini's coefficient, Σ|xᵢ − xⱼ| / (2n²x̄).")
ols = Regression("stats.ols", "The least-squares coefficients of y on X. It adds no intercept.")


def quantile(p: float | Sequence[float] | Array, method: _Definition = "inverted_cdf") -> Statistic:
    """The ⌈np⌉-th smallest value or, with `method="linear"`, NumPy's default. `p` may be a list.

    >>> stats.quantile([0.5, 0.9])([6, 8, 4, 2])
    array([4., 8.])
    """
    linear = options.choice("method", method, _Definition) == "linear"
    rule = Quantiles(options.probabilities("p", p, closed=True), linear)
    return OrderStatistic(f"stats.quantile({p})", rule, listed=np.ndim(p) > 0)


def trimmed_mean(fraction: float) -> Statistic:
    """The mean after ⌊n · fraction⌋ values are cut from each end, as in SciPy.

    >>> print(stats.trimmed_mean(0.2)([1, 2, 3, 4, 100]))
    3.0
    """
    if not 0 <= options.real("fraction", fraction) < 0.5:
        raise ValueError(
            f"fraction is cut from each end, so it must lie in [0, 0.5), not {fraction}."
        )
    return OrderStatistic(f"stats.trimmed_mean({fraction})", TrimmedMean(float(fraction)))


def tail_mean(p: float | Sequence[float] | Array, side: _Side = "upper") -> Statistic:
    """The mean of the values at or above the p-quantile (`side="lower"`: at or below).

    >>> print(stats.tail_mean(0.8)([1, 2, 3, 4, 100]))
    52.0
    """
    upper = options.choice("side", side, _Side) == "upper"
    rule = TailMean(options.probabilities("p", p, closed=True), upper)
    return OrderStatistic(f"stats.tail_mean({p})", rule, listed=np.ndim(p) > 0)
