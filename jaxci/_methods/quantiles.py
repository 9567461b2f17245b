"""Intervals for quantiles that need no resampling, and the empirical distribution function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import numpy.typing as npt

from jaxci import _options as options
from jaxci import stats
from jaxci._arrays import namespace
from jaxci._data.preparation import prepare
from jaxci._designs import Design, Groups, Segments, Units
from jaxci._diagnostics.checks import diagnose
from jaxci._diagnostics.evidence import OnData
from jaxci._evaluation.by_counts import ByCounts
from jaxci._execution import Runner, entry_point, interval_method
from jaxci._glossary import with_shared_options, with_shared_options_and_flags
from jaxci._inference.collecting import Collected
from jaxci._inference.draft import Draft
from jaxci._inference.leaving_out import jackknife_draft, leave_each_out
from jaxci._mode import fetch, mode, widen
from jaxci._reductions.sorted_columns import flat
from jaxci._results.flags import flag
from jaxci._results.interval import Interval
from jaxci._results.kinds import ExtremeQuantileResult
from jaxci._results.laws import beta_cdf
from jaxci._results.level import Level
from jaxci._results.status import Status
from jaxci._types import Array, Item, Matrix, Numbers, Operand, Vector

_EXTREMES_IN_A_TAIL = 2  # of a section; with no more, the quantile is one of its last few


@with_shared_options_and_flags
@interval_method
def quantile_interval(
    x: Item,
    p: float | Sequence[float] | Array,
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    nan_policy: options.NanPolicy = "raise",
    by: options.By = None,
) -> Interval:
    """An interval between two order statistics that holds its level for any distribution.

    Parameters
    ----------
    x : array_like or table
        Independent observations along axis 0.
    p : float or list of float
        The quantile's level, strictly between 0 and 1. The estimate is the ⌈np⌉-th smallest value.

    Returns
    -------
    Interval
        Where n is too small to bound the quantile, that end is infinite and flagged.

    References
    ----------
    Thompson (1936). On confidence ranges for the median and other expectation distributions for
    populations of unknown distribution form. *Annals of Mathematical Statistics*.

    Examples
    --------
    >>> result = jaxci.quantile_interval(np.arange(1, 101), 0.5)
    >>> print(result.low, result.estimate, result.high)
    40.0 50.0 61.0
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    levels = np.array(options.probabilities("p", p))
    data = prepare([x], nan_policy=nan_policy)
    groups = Groups.if_any(by, [x], data)
    evaluation = stats.quantile(p).best_evaluation(groups.dropped_from(data) if groups else data)
    assert isinstance(evaluation, ByCounts)
    ((binding, rule),) = evaluation.quantiles()
    table = binding.table
    rows, segments = slice(None), Segments(np.array(data.sizes))
    if groups:
        rows, segments = groups.rows(0, np.arange(len(groups)))  # type: ignore[assignment]
    values = widen(segments.sorted(fetch(table[rows].T))) if groups else binding.sorted.values
    xp, n, one = namespace(table), segments.sizes[:, None], evaluation.output

    def as_outputs(stacked: Array) -> Array:
        return evaluation.plan.g([flat(stacked)])

    def kth(ranks: Array) -> Array:
        """From groups × levels ranks to groups × outputs values."""
        places = segments.starts[:, None] + xp.minimum(xp.maximum(ranks, 1), n).astype(int) - 1
        return as_outputs(xp.stack([column[places] for column in values]))

    def in_each_column(of_levels: Array) -> Array:
        return as_outputs(xp.broadcast_to(of_levels, (len(values), *of_levels.shape)))

    def covariance() -> Array:
        columns = fetch(table[rows].T)
        each = as_outputs(xp.broadcast_to(columns[..., None], (*columns.shape, len(levels))))
        below = 1.0 * (segments.spread(estimate.T) >= each.T)
        return segments.products(below - segments.spread(segments.sum(below) / segments.sizes))

    void = xp.isnan(kth(n + 0 * levels)) | (n < 2)
    estimate = xp.where(void, np.nan, kth(rule.ranks(n)[0][:, : len(levels)]))
    level = level.joined(one.size, covariance)
    tail = level.tail(one.size * len(segments))
    low, high = _rank_below(n, levels, tail), n + 1 - _rank_below(n, 1 - levels, tail)
    unbounded = xp.stack([in_each_column(low < 1), in_each_column(high > n)])
    infinite = np.array([-np.inf, np.inf])[:, None, None]
    ends = xp.where(unbounded, infinite, xp.stack([kth(low), kth(high)]))
    first, last = rule.window(np.maximum(n, 1))
    spread = np.sqrt(levels * (1 - levels) * n) / (last - first)
    error = (kth(last) - kth(first)) * in_each_column(spread)
    too_few = ((unbounded & level.closed[..., None]).any(axis=0) & ~void) | (n < 2)
    flags = diagnose(OnData(evaluation)) | flag(one.side_by_side(too_few), Status.SAMPLE_TOO_SMALL)
    details = {}
    if xp is np:
        limits = np.stack([1 - levels, levels])[level.closed[:, 0]]
        needed = math.ceil(math.log(tail) / math.log(limits.max()))
        has = "" if groups else f"n is {data.sizes[0]:,}, and "
        details[Status.SAMPLE_TOO_SMALL] = f"{has}{needed:,} are needed"
    voided = (xp.where(void, np.nan, each) for each in (estimate, error, ends))
    estimate, error, ends = map(one.side_by_side, voided)
    output, named = (one.of_groups(len(groups)), groups.named) if groups else (one, None)
    draft = Draft(output, level, estimate, error, flags, ends, details, groups=named)
    return draft.result(Interval, "order statistics", segments.sizes if groups else data.sizes[0])


def _rank_below(n: Matrix, p: Vector, tail: Operand) -> Matrix:
    """The highest rank whose value exceeds the p-quantile with probability at most `tail`."""
    sizes, which = np.unique(n[:, 0], return_inverse=True)
    xp, n = namespace(tail), sizes[:, None]
    rank = xp.zeros((len(n), len(p)), int)
    for bit in reversed(range(int(n.max()).bit_length())):
        higher = rank + (1 << bit)
        holds = (higher <= n) & (beta_cdf(n - higher + 1.0, higher * 1.0, 1 - p) <= tail)
        rank = xp.where(holds, higher, rank)
    return rank[which]


@with_shared_options_and_flags
@interval_method
def extreme_quantile(
    x: Item,
    p: float,
    block: int,
    sections: int = 10,
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    nan_policy: options.NanPolicy = "raise",
) -> ExtremeQuantileResult:
    """A quantile near 1 as a central quantile of the maxima of blocks; near 0, of their minima.

    Parameters
    ----------
    x : array_like or table
        Independent observations along axis 0.
    p : float
        The quantile's level.
    block : int
        The rows in a block. A number near 0.5 / min(p, 1 − p) is good.
    sections : int
        The interval is the jackknife's, over this many sections of the blocks.

    Returns
    -------
    ExtremeQuantileResult
        The interval, with the level that was taken of the blocks' extremes.

    Raises
    ------
    ValueError
        If there are fewer blocks than sections.

    References
    ----------
    Heidelberger and Lewis (1984). Quantile estimation in dependent sequences. *Operations
    Research*.

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=100_000)
    >>> result = jaxci.extreme_quantile(x, 0.99, block=50)
    >>> bool(result.low < np.log(100) < result.high)
    True
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    p, block = options.probability("p", p), options.count("block", block)
    sections = options.count("sections", sections, least=2)
    data = prepare([x], nan_policy=nan_policy)
    data.require_numbers()
    blocks, leftover = divmod(data.sizes[0], block)
    if blocks < sections:
        raise ValueError(
            f"{data.sizes[0]:,} rows make {blocks} blocks of {block}, too few for {sections} "
            "sections. Use a smaller block, fewer sections or more data."
        )
    stacks = [c[: blocks * block].reshape(blocks, block, *c.shape[1:]) for c in data.columns]
    extremes = data.with_columns([s.max(axis=1) if p >= 0.5 else s.min(axis=1) for s in stacks])
    block_level = p**block if p >= 0.5 else 1 - (1 - p) ** block
    design = Design.of_units([Units.in_sections(blocks, sections)])
    evaluation = next(stats.quantile(block_level).evaluations(extremes, design))
    too_few = min(block_level, 1 - block_level) * (blocks // sections) <= _EXTREMES_IN_A_TAIL
    left = leave_each_out(evaluation, level, Runner(), sections)
    draft, fields = jackknife_draft(Collected(left, blocks), level, 1)
    # Of the jackknife's flags, it keeps those that do not take the blocks for the rows.
    flags = diagnose(OnData(evaluation)) | flag(too_few, Status.SAMPLE_TOO_SMALL)
    details = {Status.SAMPLE_TOO_SMALL: f"level {block_level:.3g} of {blocks:,} block extremes"}
    draft = replace(draft, flags=flags, details=details)
    fields |= {"block_level": block_level, "leftover": leftover}
    method = "block maxima" if p >= 0.5 else "block minima"
    return draft.result(ExtremeQuantileResult, method, data.sizes[0], **fields)


@with_shared_options
@entry_point
def ecdf(x: Item, *, nan_policy: options.NanPolicy = "raise") -> Callable[[npt.ArrayLike], Numbers]:
    """The empirical distribution function.

    Parameters
    ----------
    x : array_like
        One column of numbers.

    Returns
    -------
    callable
        Gives the share of `x` at or below each of the numbers that it is called with.

    Examples
    --------
    >>> jaxci.ecdf([6, 8, 4, 2])([1, 4, 7])
    array([0.  , 0.5 , 0.75])
    """
    data = prepare([x], nan_policy=nan_policy, least=1)
    data.require_numbers()
    if len(data.columns) > 1 or data.columns[0].ndim > 1:
        raise ValueError("ecdf takes one column of numbers: call it on each column in turn.")
    values = fetch(widen(namespace(*data.columns).sort(data.columns[0])))

    @entry_point
    def distribution(t: npt.ArrayLike) -> Numbers:
        t, points = fetch(t), fetch(values.copy() if mode().traced else values)
        xp = namespace(t)
        share = widen(xp.searchsorted(points, t, side="right")) / len(points)
        return cast(Numbers, xp.where(xp.isnan(t) | xp.isnan(points[-1]), np.nan, share)[()])

    return distribution
