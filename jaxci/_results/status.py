"""Status flags, and the one warning that reports them."""

import contextlib
import contextvars
import enum
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import FrameType

import numpy as np

from jaxci._arrays import namespace
from jaxci._docstrings import sharing
from jaxci._types import Array, Mask, Outputs

_MOST_NAMED = 3  # outputs in a warning, which must stay readable


class IntervalWarning(UserWarning):
    """An interval may be unreliable. The message names the cause and the remedy.

    Filter by this category to silence the warnings, or to make errors of them. Either way the
    result's `status` holds the flags.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jaxci.IntervalWarning):
    ...     result = jaxci.bootstrap(np.mean, [3.0] * 8, rng=0)
    """


class Status(enum.IntFlag):
    """What went wrong with an output, if anything. Flags combine with `|`.

    Each flag is listed with the advice that its warning usually gives.

    Attributes
    ----------
    OK
        No flag is set.

    Examples
    --------
    >>> result = jax.jit(lambda x: jaxci.bootstrap(np.mean, x, rng=0))(jnp.full(8, 3.0))
    >>> bool(result.status & jaxci.Status.DEGENERATE)
    True
    """

    # Pickled results hold these values, so they never change.
    OK = 0
    DEGENERATE = 1 << 0
    NAN_INPUT = 1 << 1
    NONFINITE = 1 << 2
    FAILED_REPLICATES = 1 << 3
    INFINITE_REPLICATES = 1 << 4
    ACCELERATION_UNDEFINED = 1 << 5
    INFINITE_BIAS_CORRECTION = 1 << 6
    BCA_BREAKDOWN = 1 << 7
    TOO_FEW_RESAMPLES = 1 << 8
    ZERO_GRADIENT = 1 << 9
    NONFINITE_GRADIENT = 1 << 10
    NO_CONVERGENCE = 1 << 11
    SINGULAR = 1 << 12
    NOT_SMOOTH = 1 << 13
    GROWS_WITH_N = 1 << 14
    SMALL_STRATA = 1 << 15
    FEW_CLUSTERS = 1 << 16
    SAMPLE_TOO_SMALL = 1 << 17
    SKEWED = 1 << 18
    MAX_SAMPLES = 1 << 19
    LEVEL_CAP = 1 << 20
    BOUNDS_CROSSED = 1 << 21
    LOW_EFFECTIVE_SIZE = 1 << 22
    FIXED_ARRAY = 1 << 23
    EXTREME = 1 << 24
    BIASED = 1 << 25
    ROW_ORDER = 1 << 26
    TIES = 1 << 27
    MERGED_COPIES = 1 << 28
    BIASED_SECTIONS = 1 << 29
    REPEATED_INDEX = 1 << 30


class Advice(str):
    """A detail of a flag that takes the place of its usual advice."""


_ADVICE = {
    Status.DEGENERATE: "the interval is degenerate: the statistic does not vary, so it has no "
    "width. Check for constant data, or collect more. For 0/1 data, use mean_interval with "
    'method="wilson" or "exact"',
    Status.NAN_INPUT: "the data hold NaN. Drop those rows first",
    Status.NONFINITE: "the estimate, its standard error or an end is NaN or infinite. Check the "
    "data for NaN and infinities, and the statistic for a division by zero",
    Status.FAILED_REPLICATES: "the statistic failed (gave NaN) on some resamples, which were left "
    "out. If a rare class is missing from them, resample within schemes.Strata(labels). A label "
    "that a resample lacks fails too: a count or a share needs .reindex(labels, fill_value=0)",
    Status.INFINITE_REPLICATES: "some replicates or pivots are infinite; they keep their rank. If "
    "a denominator can vanish in a resample, use schemes.Strata(labels) or more data",
    Status.ACCELERATION_UNDEFINED: "the acceleration is undefined, as the leave-one-out values are "
    'all equal or cannot be computed, so 0 was used. method="bc" or "percentile" needs none. If '
    "the statistic closes over an array of rows, that is not resampled: pass it as data",
    Status.INFINITE_BIAS_CORRECTION: "the bias correction is infinite, as all replicates lie on "
    "one side of the estimate. Raise n_resamples, unless the result is also BIASED",
    Status.BCA_BREAKDOWN: "the acceleration is too large for this level, so the correction breaks "
    'down. Lower the level, or use method="percentile"',
    Status.TOO_FEW_RESAMPLES: "there are too few resamples for this tail: an end of the interval "
    "is the most extreme replicate. Raise n_resamples. For outputs that move together, "
    'simultaneous="sup-t" needs fewer than "bonferroni"',
    Status.ZERO_GRADIENT: "zero gradient, or nearly: the curvature outweighs the slope, so the "
    "first-order error misleads. Pass a transform that straightens the statistic, as in "
    'transform="log"; make an interval for the inner quantity; or, if the data are skewed, use '
    "bootstrap",
    Status.NONFINITE_GRADIENT: "the gradient is not finite, so there is no linear approximation. "
    "Use bootstrap",
    Status.NO_CONVERGENCE: "the solver did not converge: there may be no root or minimum. Try "
    "another starting point",
    Status.SINGULAR: "the derivative of the equations is zero or singular, so the parameters are "
    "not identified. Drop redundant ones, or smooth the equations (for a quantile, use "
    "stats.quantile)",
    Status.NOT_SMOOTH: "the statistic is not smooth, like a quantile or a trimmed mean, so "
    "leaving out rows or short sections misjudges its error or its bias. Use bootstrap or, for a "
    "quantile, quantile_interval",
    Status.GROWS_WITH_N: "the statistic grows with n, like a sum. Use a mean, and scale the result",
    Status.SMALL_STRATA: "some strata are small, which understates their variance (a stratum of "
    "one unit shows none). Use bootstrap with schemes.Rescaled(ids, strata) or expand=True, or "
    "merge similar strata",
    Status.FEW_CLUSTERS: "there are few clusters (under 30), so the interval is likely too narrow. "
    "If they are crossed, keep Multiway and use bootstrap with expand=True. If not, use bootstrap "
    "with schemes.Wild(ids) for means and regressions, or schemes.Rescaled(ids, strata) within "
    "strata; otherwise expand=True, or the jackknife, with its t interval",
    Status.SAMPLE_TOO_SMALL: "the sample (or a group, or each section) is too small for the method "
    "or to bound this quantile, or has too few rows of a class or for a coefficient. Collect more "
    "data, use fewer sections or a lower level, or pool rare classes. For a share of few successes "
    'or failures, use mean_interval with method="wilson" or "exact". For under eight rows or '
    'very few clusters, use bootstrap with method="normal" and expand=True',
    Status.SKEWED: "the skewness, the tails or the bias are too large for this n, so the interval "
    "likely falls short on one side. Collect more data or, if delta takes the statistic, use "
    'bootstrap with method="studentized"; for a correlation or a regression, "percentile". For 0/1 '
    'data, use mean_interval with method="wilson"',
    Status.MAX_SAMPLES: "max_samples was reached before the error was met. Raise it, or, if the "
    "true value may be 0, give abs_error",
    Status.LEVEL_CAP: "some replications reached max_level, which leaves a small bias. Raise it",
    Status.BOUNDS_CROSSED: "the lower and upper estimators crossed. Raise n_replications, or use "
    'upper="independent"',
    Status.LOW_EFFECTIVE_SIZE: "the effective sample size has collapsed, so a few draws carry the "
    "weight. Use a wider proposal, or more samples",
    Status.FIXED_ARRAY: "the statistic closes over an array with one entry for each row, which is "
    "not resampled, so rows meet the wrong entries. Pass that array as data, unless it is a fixed "
    "design and the rows are its residuals",
    Status.EXTREME: "the statistic rests on the most extreme rows, like a maximum or minimum, and "
    "no resample goes beyond them. For the end of a bounded range, use bootstrap with "
    "schemes.Subsample(rate=1), on independent rows: of clusters, take each one's extreme first. "
    "Otherwise use an inner quantile with quantile_interval, or model "
    'the tail with schemes.Parametric and method="basic"',
    Status.BIASED: "the estimate lies far out among its replicates, so they are biased. If "
    "repeated rows change the statistic (distinct values, neighbours), score each row first and "
    "resample the scores, or draw new rows from a model with schemes.Parametric. At a kink or an "
    "optimum, make an interval for the inner quantity",
    Status.BIASED_SECTIONS: "the sections are biased, and their mean keeps that bias. Pass "
    'center="sample", or use fewer sections, bootstrap or, for a quantile, quantile_interval',
    Status.ROW_ORDER: "the statistic depends on the order of the rows, which is not kept (by "
    "Blocks, at every join), or it sorts or groups them by time, which undoes the blocks. Sort the "
    "rows, and sum up each period, beforehand. Pass lags as columns, as in x[1:], x[:-1], with "
    "schemes.Blocks, or use sectioning; for a whole path, as in a drawdown, use longer blocks. If "
    "position tells groups apart, pass their labels as data",
    Status.TIES: "there are many ties at the threshold, so the statistic moves in leaps that its "
    'slope does not show. Use bootstrap with method="percentile", or quantile_interval',
    Status.MERGED_COPIES: "the statistic counts a row or cluster that is drawn twice as one, which "
    "misjudges the error. Drop duplicates beforehand, not in the statistic. To group rows, use "
    "schemes.Clusters(ids), and group by one column of those ids that is used for nothing else. "
    "Under Multiway, weight each row by one over its group's size beforehand, and use np.average",
    Status.REPEATED_INDEX: "a resample repeats labels of the index, which pandas then aligns many "
    "to many, and that changes the value. Call .reset_index() on the data first",
}
_ENTRIES = (
    f"{cause.name}\n    {advice[0].upper()}{advice[1:]}." for cause, advice in _ADVICE.items()
)
sharing("\n".join(["Attributes\n----------", *_ENTRIES]))(Status)

_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """No warnings from results that are only a step on the way to the one the caller gets."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def flag(condition: Mask, status: Status) -> Outputs:
    xp = namespace(condition)
    return xp.where(condition, np.int32(status), np.int32(0))


def gradient_flags(estimate: Outputs, error: Outputs, is_flat: Mask) -> Outputs:
    """Why a standard error from the gradient cannot be trusted, if it cannot."""
    xp = namespace(estimate, error)
    vanishes = flag((error == 0) & is_flat, Status.ZERO_GRADIENT)
    return vanishes | flag(xp.isfinite(estimate) & ~xp.isfinite(error), Status.NONFINITE_GRADIENT)


def report(
    status: Array,
    name_of: Callable[[int], str],
    details: Mapping[Status, str],
    of_groups: bool = False,
) -> None:
    """Give one warning for all the flags that are set, on outputs or on groups."""
    if _muted.get():
        return
    lines = [f"Flagged groups: {np.count_nonzero(status):,} of {len(status):,}."] * of_groups
    for cause, advice in _ADVICE.items():
        hit = np.flatnonzero(status & cause.value)
        if len(hit):
            names = ", ".join(map(name_of, hit[:_MOST_NAMED].tolist()))
            others = len(hit) - _MOST_NAMED
            more = f" and {others:,} more" if others > 0 else ""
            where = f" for {'group' if of_groups else 'output'} {names}{more}"
            detail = f" ({details[cause]})" if cause in details else ""
            if isinstance(details.get(cause), Advice):
                detail, advice = "", details[cause]
            lines.append(f"{cause.name}{where * (of_groups or len(status) > 1)}{detail}: {advice}.")
    warn("\n".join(lines))


def warn(message: str) -> None:
    """Warn at the caller's line, however deep inside the package we are."""
    package, level = str(Path(__file__).parents[1]), 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IntervalWarning, stacklevel=level)
