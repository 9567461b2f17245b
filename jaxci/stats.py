"""Built-in statistics. Each reduces axis 0, is callable on data, and takes a fast kernel.

Pass one as the statistic of any method, or call it inside a function of your own.
"""

import operator
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._glossary import with_shared_options
from jaxci._kernels.deviations import MedianDeviation
from jaxci._kernels.families import LINKS, Family, FamilyName, LinkName
from jaxci._kernels.ranked import Quantiles, TailMean, TrimmedMean
from jaxci._reductions import central_moments
from jaxci._reductions.least_squares import LeastSquares
from jaxci._reductions.rank_sums import Gini, Spearman
from jaxci._reductions.reduction import Reduction
from jaxci._reductions.sorted_columns import OfColumns
from jaxci._reductions.weighted_quantile import weighted_quantile as _weighted_quantile
from jaxci._statistics.builtin import OfItemMeans, OfMoments, Reducing, exported
from jaxci._statistics.regression import GlmRegression, Regression
from jaxci._statistics.statistic import Statistic
from jaxci._types import Array

_Definition: TypeAlias = Literal["inverted_cdf", "linear"]
_Side: TypeAlias = Literal["upper", "lower"]

__all__ = [
    "corr", "cov", "gini", "glm", "iqr", "kurtosis", "mad", "mean", "median", "ols", "quantile",
    "ratio", "skewness", "spearman", "std", "tail_mean", "trimmed_mean", "var", "weighted_quantile",
]  # fmt: skip

mean = OfItemMeans(
    "stats.mean",
    doc="""The mean.

    Examples
    --------
    >>> stats.mean([[1, 10], [3, 30]])
    array([ 2., 20.])
    """,
)
var = OfMoments(
    "stats.var",
    central_moments.spread(1, root=False),
    doc="""The variance, with divisor n − 1.

    Examples
    --------
    >>> print(f"{stats.var([1, 2, 6]):.1f}")
    7.0
    """,
)
std = OfMoments(
    "stats.std",
    central_moments.spread(1, root=True),
    doc="""The standard deviation, with divisor n − 1.

    Examples
    --------
    >>> print(f"{stats.std([1, 3, 5]):.1f}")
    2.0
    """,
)
skewness = OfMoments(
    "stats.skewness",
    central_moments.SKEWNESS,
    doc="""The skewness, m₃ / m₂^1.5, with divisor n.

    Examples
    --------
    >>> print(f"{stats.skewness([0, 0, 0, 0, 1]):.1f}")
    1.5
    """,
)
kurtosis = OfMoments(
    "stats.kurtosis",
    central_moments.KURTOSIS,
    doc="""The excess kurtosis, m₄ / m₂² − 3, with divisor n.

    Examples
    --------
    >>> print(f"{stats.kurtosis([0, 0, 1, 1]):.1f}")
    -2.0
    """,
)
ratio = OfItemMeans(
    "stats.ratio",
    operator.truediv,
    doc="""The mean of `x` over the mean of `y`.

    Examples
    --------
    >>> print(f"{stats.ratio([1, 2, 6], [1, 2, 3]):.1f}")
    1.5
    """,
)
cov = OfMoments(
    "stats.cov",
    central_moments.COVARIANCE,
    doc="""The covariance, with divisor n − 1.

    Examples
    --------
    >>> print(f"{stats.cov([1, 2, 6], [1, 2, 3]):.1f}")
    2.5
    """,
)
corr = OfMoments(
    "stats.corr",
    central_moments.CORRELATION,
    doc="""Pearson's correlation.

    Examples
    --------
    >>> print(f"{stats.corr([1, 3, 2], [1, 2, 3]):.1f}")
    0.5
    """,
)
median = Reducing(
    "stats.median",
    OfColumns(Quantiles((0.5,), linear=True)),
    doc="""The median, which interpolates as NumPy's does.

    Examples
    --------
    >>> print(stats.median([1, 2, 4, 100]))
    3.0
    """,
)
iqr = Reducing(
    "stats.iqr",
    OfColumns(Quantiles((0.25, 0.75), linear=True, spread=True)),
    doc="""The interquartile range, which interpolates as SciPy's does.

    Examples
    --------
    >>> print(stats.iqr([1, 2, 3, 4, 100]))
    2.0
    """,
)
mad = Reducing(
    "stats.mad",
    OfColumns(MedianDeviation()),
    doc="""The median absolute deviation from the median, unscaled.

    Examples
    --------
    >>> print(stats.mad([1, 2, 3, 4, 100]))
    1.0
    """,
)
spearman = Reducing(
    "stats.spearman",
    Spearman(),
    items=2,
    doc="""Spearman's ρ, with mid-ranks for ties.

    References
    ----------
    Spearman (1904). The proof and measurement of association between two things. *American Journal
    of Psychology*.

    Examples
    --------
    >>> print(f"{stats.spearman([1, 100, 2], [1, 2, 3]):.1f}")
    0.5
    """,
)
gini = Reducing(
    "stats.gini",
    Gini(),
    doc="""Gini's coefficient: the sum of the distances of all n² pairs, over 2n²x̄.

    References
    ----------
    Gini (1912). *Variabilità e mutabilità*.

    Examples
    --------
    >>> print(f"{stats.gini([0, 0, 0, 1]):.2f}")
    0.75
    """,
)
ols = Regression(
    "stats.ols",
    LeastSquares(),
    doc="""The least-squares coefficients of `y` on the columns of `x`. It adds no intercept.

    Parameters
    ----------
    x : array_like or table
        The design, with a row for each entry of `y`. A table's columns label the coefficients.

    Raises
    ------
    ValueError
        In a method, if a column of `x` is a combination of others.

    References
    ----------
    White (1980). A heteroskedasticity-consistent covariance matrix estimator and a direct test for
    heteroskedasticity. *Econometrica*.

    Examples
    --------
    >>> stats.ols([[1, 0], [1, 1], [1, 2]], [3, 5, 7]).round(6)
    array([3., 2.])
    """,
)


@with_shared_options
def glm(family: FamilyName, link: LinkName | None = None) -> Statistic:
    """The statistic that is the coefficients of a generalised linear model. It adds no intercept.

    It takes a design `x` and a response `y`, as `ols` does. If the likelihood has no maximum, as
    when a column separates the classes, the value is NaN and flagged.

    Parameters
    ----------
    family : {"binomial", "poisson", "gamma", "gaussian"}
        The law of `y`.
    link : {"logit", "probit", "cloglog", "log", "identity", "inverse"}
        By default the canonical one of each family: "logit", "log", "inverse" and "identity".

    Returns
    -------
    callable
        A statistic of two data items. `delta` gives its sandwich error.

    References
    ----------
    Nelder and Wedderburn (1972). Generalized linear models. *Journal of the Royal Statistical
    Society A*.

    Examples
    --------
    >>> np.exp(stats.glm("poisson")([[1, 0], [1, 0], [1, 1], [1, 1]], [1, 3, 5, 7])).round(6)
    array([2., 3.])
    """
    links = LINKS[options.choice("family", family, FamilyName)]
    if link is not None and options.choice("link", link, LinkName) not in links:
        raise ValueError(f"The {family} family takes one of the links {links}, not {link!r}.")
    return GlmRegression(Family(family, link or links[0]))


@exported
def quantile(p: float | Sequence[float] | Array, method: _Definition = "inverted_cdf") -> Reduction:
    """The statistic that is a quantile of each column.

    Parameters
    ----------
    p : float or list of float
        Its level, from 0 to 1. A list gives the value a first axis.
    method : {"inverted_cdf", "linear"}
        The ⌈np⌉-th smallest value, or NumPy's default, which interpolates.

    Returns
    -------
    callable
        A statistic of one data item.

    References
    ----------
    Hyndman and Fan (1996). Sample quantiles in statistical packages. *The American Statistician*.

    Examples
    --------
    >>> stats.quantile([0.5, 0.9])([6, 8, 4, 2])
    array([4., 8.])
    """
    linear = options.choice("method", method, _Definition) == "linear"
    rule = Quantiles(options.probabilities("p", p, closed=True), linear)
    return OfColumns(rule, listed=np.ndim(p) > 0)


@exported
def trimmed_mean(fraction: float) -> Reduction:
    """The statistic that is each column's mean without its outermost values, as in SciPy.

    Parameters
    ----------
    fraction : float
        ⌊n · fraction⌋ values are cut from each end. It is at least 0, and below 0.5.

    Returns
    -------
    callable
        A statistic of one data item.

    Examples
    --------
    >>> print(stats.trimmed_mean(0.2)([1, 2, 3, 4, 100]))
    3.0
    """
    if not 0 <= options.real("fraction", fraction) < 0.5:
        raise ValueError(
            f"fraction is cut from each end, so it must lie in [0, 0.5), not {fraction}."
        )
    return OfColumns(TrimmedMean(float(fraction)))


@exported
def tail_mean(p: float | Sequence[float] | Array, side: _Side = "upper") -> Reduction:
    """The statistic that is each column's mean at or beyond a quantile: the expected shortfall.

    Parameters
    ----------
    p : float or list of float
        The level of the quantile, which is the ⌈np⌉-th smallest value.
    side : {"upper", "lower"}
        Whether it takes the values at or above the quantile, or those at or below.

    Returns
    -------
    callable
        A statistic of one data item.

    Examples
    --------
    >>> print(stats.tail_mean(0.8)([1, 2, 3, 4, 100]))
    52.0
    """
    upper = options.choice("side", side, _Side) == "upper"
    rule = TailMean(options.probabilities("p", p, closed=True), upper)
    return OfColumns(rule, listed=np.ndim(p) > 0)


weighted_quantile = exported(_weighted_quantile, items=2)
