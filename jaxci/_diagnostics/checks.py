"""The one table of checks: each flag's tests and when they apply, its rank and its advice."""

from collections.abc import Callable, Mapping
from functools import cache, reduce
from operator import or_
from typing import Any, NamedTuple

from jaxci._diagnostics import design_sizes, estimate, intervals, rare_events, row_checks, sections
from jaxci._diagnostics.evidence import (
    Differentiated,
    Estimated,
    Jackknifed,
    Linear,
    OnData,
    Probed,
    Resampled,
    Sectioned,
)
from jaxci._diagnostics.intervals import Bootstrapped
from jaxci._docstrings import sharing
from jaxci._results.flags import NO_FLAGS, Flags, flag
from jaxci._results.status import Status
from jaxci._types import Mask


class Check(NamedTuple):
    advice: str
    # Each test applies to one kind of evidence. A flag that has none is set by the arithmetic that
    # meets the trouble, such as a solver or the ends of an interval.
    tests: Mapping[type, Callable[[Any], Mask]] = {}
    supersedes: Status = Status.OK  # flags that have the same cause, and a worse remedy


# What a fault of the statistic also shows in the tails of its replicates, or in their outline.
_OF_THE_TAILS = Status.SKEWED | Status.LOW_EFFECTIVE_SIZE | Status.TOO_FEW_RESAMPLES
_OF_THE_OUTLINE = Status.SKEWED | Status.LOW_EFFECTIVE_SIZE | Status.BIASED | Status.KINK
_OF_THE_OUTLINE |= Status.TWO_HEAPS | Status.ZERO_DENOMINATOR
CHECKS = {
    Status.DEGENERATE: Check(
        "the interval is degenerate: the statistic does not vary, so it has no width. Check for "
        "constant data, or collect more. For 0/1 data, use mean_interval with no method",
        supersedes=Status.SKEWED,
    ),
    Status.NAN_INPUT: Check(
        "the data hold NaN. Drop those rows first",
        {OnData: estimate.has_nan},
        supersedes=Status.NONFINITE,
    ),
    Status.NONFINITE: Check(
        "the estimate, its standard error or an end is NaN or infinite. Check the data for NaN "
        "and infinities, and the statistic for a division by zero or a model that a part of the "
        "rows cannot fit"
    ),
    Status.FAILED_REPLICATES: Check(
        "the statistic failed (gave NaN, or raised) on some resamples, which were left out. If a "
        "rare class or level is missing from them, resample within schemes.Strata(labels). If one "
        "separates a model's outcomes, pool it with another. A label that a resample lacks fails "
        "too: a count or a share needs .reindex(labels, fill_value=0)"
    ),
    Status.INFINITE_REPLICATES: Check(
        "some replicates or pivots are infinite; they keep their rank. If a denominator can "
        "vanish in a resample, use schemes.Strata(labels) or more data"
    ),
    Status.ACCELERATION_UNDEFINED: Check(
        "the acceleration is undefined, as the leave-one-out values are all equal or cannot be "
        'computed, so 0 was used. method="bc" or "percentile" needs none. If the statistic closes '
        "over an array of rows, that is not resampled: pass it as data"
    ),
    Status.INFINITE_BIAS_CORRECTION: Check(
        "the bias correction is infinite, as all replicates lie on one side of the estimate. "
        "Raise n_resamples, unless the result is also BIASED"
    ),
    Status.BCA_BREAKDOWN: Check(
        "the acceleration is too large for this level, so the correction breaks down. Lower the "
        "level, or use bootstrap with no method"
    ),
    Status.TOO_FEW_RESAMPLES: Check(
        "there are too few resamples for this tail: an end of the interval is the most extreme "
        'replicate. Raise n_resamples. For outputs that move together, simultaneous="sup-t" needs '
        'fewer than "bonferroni"'
    ),
    Status.ZERO_GRADIENT: Check(
        "zero gradient, or nearly: the curvature outweighs the slope, so the first-order error "
        'misleads. Pass a transform that straightens the statistic, as in transform="log"; make '
        "an interval for the inner quantity; or use bootstrap with no method",
        {Linear: estimate.hides_its_slope, Differentiated: estimate.has_no_slope},
        supersedes=Status.SKEWED | Status.KINK,
    ),
    Status.NONFINITE_GRADIENT: Check(
        "the gradient is not finite, so there is no linear approximation. Use bootstrap",
        {Differentiated: estimate.has_no_error},
        supersedes=Status.NONFINITE,
    ),
    Status.NO_CONVERGENCE: Check(
        "the solver did not converge: there may be no root or minimum. Drop any column that "
        "separates a model's outcomes, or try another starting point",
        {OnData: estimate.is_separated},
        supersedes=Status.NONFINITE | Status.ZERO_DENOMINATOR | Status.TWO_HEAPS,
    ),
    Status.SINGULAR: Check(
        "the derivative of the equations is zero or singular, so the parameters are not "
        "identified. Drop redundant ones, or smooth the equations (for a quantile, use "
        "stats.quantile)",
        supersedes=Status.NONFINITE,
    ),
    Status.NOT_SMOOTH: Check(
        "the statistic is not smooth, like a quantile or a trimmed mean, so leaving out rows or "
        "short sections misjudges its error or its bias. Use bootstrap or, for a quantile, "
        "quantile_interval",
        {Jackknifed: estimate.is_rough, Bootstrapped: intervals.is_too_rough},
        supersedes=Status.SKEWED,
    ),
    Status.GROWS_WITH_N: Check(
        "the statistic grows with n, like a sum. Use a mean, and scale the result",
        {Estimated: lambda evidence: evidence.grows},
    ),
    Status.SMALL_STRATA: Check(
        "some strata are small, which understates their variance. Use bootstrap with no method, "
        "or with schemes.Rescaled(ids, strata) or expand=True. A stratum of one unit shows no "
        "variance at all: merge it with a similar one",
        {Estimated: design_sizes.has_small_strata, Sectioned: design_sizes.has_uneven_strata},
        supersedes=Status.SKEWED,
    ),
    Status.FEW_CLUSTERS: Check(
        "there are few clusters (under 30), so the interval is likely too narrow. Use bootstrap "
        "with the same scheme, and no method or expand=True. For a treatment of whole clusters, "
        "use schemes.Wild(ids)",
        {Estimated: design_sizes.has_few_clusters},
        supersedes=Status.SKEWED,
    ),
    Status.SAMPLE_TOO_SMALL: Check(
        "the sample (or a group, or each section) is too small for the method or to bound this "
        "quantile, or has too few rows of a class or for a coefficient. Collect more data, use "
        "fewer sections or a lower level, or pool rare classes. For under eight rows, or a share "
        "of few successes or failures, use bootstrap or mean_interval with no method",
        {
            Estimated: estimate.has_thin_tails,
            Linear: design_sizes.has_few_rows,
            Differentiated: estimate.rests_on_few,
            OnData: rare_events.has_rare_events,
            Bootstrapped: intervals.has_few_units,
        },
        supersedes=Status.SKEWED,
    ),
    Status.SKEWED: Check(
        "the skewness, the tails or the bias are too large for this n, so the interval likely "
        "falls short on one side. Use bootstrap with no method, or collect more data",
        {
            Estimated: estimate.has_skewed_effects,
            Linear: estimate.is_bent,
            Jackknifed: estimate.has_large_bias,
            Bootstrapped: intervals.is_off_centre,
        },
    ),
    Status.MAX_SAMPLES: Check(
        "max_samples was reached before the error was met. Raise it, or, if the true value may be "
        "0, give abs_error"
    ),
    Status.LEVEL_CAP: Check(
        "some replications reached max_level, which leaves a small bias. Raise it"
    ),
    Status.BOUNDS_CROSSED: Check(
        'the lower and upper estimators crossed. Raise n_replications, or use upper="independent"'
    ),
    Status.LOW_EFFECTIVE_SIZE: Check(
        "the effective sample size has collapsed, so a few draws carry the weight. Use a wider "
        "proposal, or more samples",
        {Resampled: estimate.has_heavy_effects},
        supersedes=Status.SKEWED,
    ),
    Status.FIXED_ARRAY: Check(
        "the statistic closes over an array with one entry for each row, which is not resampled, "
        "so rows meet the wrong entries. Pass that array as data, unless it is a fixed design and "
        "the rows are its residuals",
        {Probed: lambda evidence: evidence.trials.fixed_array},
        supersedes=_OF_THE_OUTLINE | Status.EXTREME,
    ),
    Status.EXTREME: Check(
        "the statistic rests on the most extreme rows, like a maximum or minimum, and no resample "
        "goes beyond them. For the end of a bounded range, use bootstrap with "
        "schemes.Subsample(rate=1), on independent rows: of clusters, take each one's extreme "
        "first. Otherwise use an inner quantile with quantile_interval, or model the tail with "
        'schemes.Parametric and method="basic"',
        {Probed: lambda evidence: evidence.trials.extreme},
        supersedes=_OF_THE_TAILS | Status.KINK | Status.TWO_HEAPS | Status.BIASED,
    ),
    Status.BIASED: Check(
        "the estimate lies far out among its replicates, so they are biased. For a model's "
        "cross-validated score, use jaxci.validate. If copies of a row change the statistic in "
        "another way (trees, neighbours, distinct values), score each row first, with a model that "
        "was fitted to other rows, and resample the scores; or draw new rows with "
        "schemes.Parametric. For a best, a gap or a distance, bound the inner quantities with "
        'simultaneous="sup-t"',
        {Resampled: estimate.is_biased, Bootstrapped: intervals.is_biased},
        supersedes=_OF_THE_TAILS,
    ),
    Status.KINK: Check(
        "the truth may lie where the statistic folds, as a best, a gap or a square does at a tie "
        "or at zero, and the estimate then errs to one side. Use bootstrap with no method, on a "
        "function that jaxci can read; or bound the inner quantities with "
        'simultaneous="sup-t"',
        {Linear: estimate.outgrows_its_error, Resampled: estimate.has_kink},
        supersedes=_OF_THE_TAILS | Status.BIASED,
    ),
    Status.ZERO_DENOMINATOR: Check(
        "a denominator may be zero, so no finite interval holds the ratio a / b. Collect more "
        "data or, to test a value r, make an interval for a - r * b. A model's coefficient runs as "
        "wild where a rare outcome separates some resamples: pool it, or add a penalty",
        {Resampled: estimate.has_wild_tails, Bootstrapped: intervals.may_divide_by_zero},
        supersedes=_OF_THE_OUTLINE & ~Status.ZERO_DENOMINATOR | Status.EXTREME,
    ),
    Status.TWO_HEAPS: Check(
        "the replicates fall in two heaps, so the output means something else in some resamples. "
        "Give a vector the sign of the estimate's, measure an angle from the estimate, or keep a "
        "rare level with schemes.Strata(labels). One outlying row may also be the cause",
        {Resampled: estimate.has_two_heaps},
        supersedes=_OF_THE_TAILS | Status.BIASED | Status.KINK,
    ),
    Status.DEPENDENT_ROWS: Check(
        "the rows are not independent. If neighbours are alike, use bootstrap with "
        "schemes.Blocks() for a series in time, or schemes.Clusters(ids). For samples that were "
        "each sorted, pass paired=False. For a matrix of pairs, resample np.arange(n), and pick "
        "both its rows and its columns",
        {Estimated: row_checks.are_dependent},
        supersedes=Status.SKEWED,
    ),
    Status.LONG_MEMORY: Check(
        "the series remembers for longer than a section or a block lasts, so the error is too "
        "small. Use sectioning and leave sections out. If that is flagged too, the run is too "
        "short for any: make it ten times as long, and drop its warm-up",
        {Estimated: row_checks.has_long_memory},
        supersedes=Status.SKEWED,
    ),
    Status.BIASED_SECTIONS: Check(
        'the sections are biased, and their mean keeps that bias. Pass center="sample", or use '
        "fewer sections, bootstrap or, for a quantile, quantile_interval",
        {Sectioned: sections.are_biased},
    ),
    Status.ROW_ORDER: Check(
        "the statistic depends on the order of the rows, which is not kept (by Blocks, at every "
        "join), or it sorts or groups them by time, which undoes the blocks. Sort the rows, and "
        "sum up each period, beforehand. Pass lags as columns, as in x[1:], x[:-1], with "
        "schemes.Blocks, or use sectioning; for a whole path, as in a drawdown, use longer "
        "blocks. If position tells groups apart, pass their labels as data. For a "
        "cross-validated score, use jaxci.validate",
        {Probed: lambda evidence: evidence.trials.row_order},
        supersedes=_OF_THE_OUTLINE | Status.DEPENDENT_ROWS,
    ),
    Status.TIES: Check(
        "there are many ties at the threshold, so the statistic moves in leaps that its slope "
        "does not show. Use bootstrap with no method, or quantile_interval",
        {Estimated: estimate.is_tied},
        supersedes=Status.SKEWED,
    ),
    Status.MERGED_COPIES: Check(
        "the statistic counts a row or cluster that is drawn twice as one, which misjudges the "
        "error. Drop duplicates beforehand, not in the statistic. To group rows, use "
        "schemes.Clusters(ids), and group by one column of those ids that is used for nothing "
        "else. Under Multiway, weight each row by one over its group's size beforehand, and use "
        "np.average",
        {Probed: lambda evidence: evidence.trials.merged_copies},
        supersedes=Status.SKEWED,
    ),
    Status.REPEATED_INDEX: Check(
        "a resample repeats labels of the index, which pandas then aligns many to many, and that "
        "changes the value. Call .reset_index() on the data first",
        {Probed: lambda evidence: evidence.trials.repeated_index},
    ),
}
_ENTRIES = (f"{s.name}\n    {c.advice[0].upper()}{c.advice[1:]}." for s, c in CHECKS.items())
sharing("\n".join(["Attributes\n----------", *_ENTRIES]))(Status)


@cache
def _tests_for(evidence: type) -> list[tuple[Status, Callable[[Any], Mask]]]:
    tests = ((status, *each) for status, check in CHECKS.items() for each in check.tests.items())
    return [(status, test) for status, kind, test in tests if issubclass(evidence, kind)]


def diagnose(evidence: OnData | Bootstrapped) -> Flags:
    """Run each test that applies to this evidence. For groups, its masks have a row for each."""
    kind: type = type(evidence)
    found = (flag(test(evidence), status) for status, test in _tests_for(kind))
    return reduce(or_, found, evidence.flags)


def standing(flags: Flags) -> Flags:
    """Without the flags that others supersede."""

    def stands(status: Status) -> Flags:
        own = Flags({status: flags.masks[status]})
        for other in flags.masks:
            if other in CHECKS and status in CHECKS[other].supersedes:
                own = own.without(status, stands(other).any_of(other))
        return own

    return reduce(or_, map(stands, flags.masks), NO_FLAGS)
