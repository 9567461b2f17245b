"""Intervals for quantiles that need no resampling, and the empirical distribution function."""

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import numpy.typing as npt

from jaxci import _options as options
from jaxci import stats
from jaxci._arrays import namespace
from jaxci._checks.estimate import input_flags
from jaxci._data.preparation import prepare
from jaxci._designs import Design, Units
from jaxci._execution import Runner, entry_point, interval_method
from jaxci._forms.order import QuantileForm
from jaxci._inference.leaving_out import jackknife_draft
from jaxci._kernels.ranked import Ranked
from jaxci._mode import fetch, mode, widen
from jaxci._results.interval import Draft, Interval
from jaxci._results.kinds import ExtremeQuantileResult
from jaxci._results.level import Level
from jaxci._results.status import Status, flag
from jaxci._types import Array, Item, Numbers

_EXTREMES_IN_A_TAIL = 2  # of a section; with no more, the quantile is one of its last few


@interval_method
def quantile_interval(
    x: Item,
    p: float | Sequence[float] | Array,
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    nan_policy: options.NanPolicy = "raise",
) -> Interval:
    """An interval between two order statistics that holds its level for any distribution.

    Where n is too small to bound the quantile, that end is infinite and flagged.

    >>> result = jaxci.quantile_interval(np.arange(1, 101), 0.5)
    >>> print(result.low, result.estimate, result.high)
    40.0 50.0 61.0
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    levels = np.array(options.probabilities("p", p))
    form = stats.quantile(p).best_form(prepare([x], nan_policy=nan_policy))
    assert isinstance(form, QuantileForm)
    rule, n, tail = form.rule, form.data.sizes[0], level.tail(form.output.size)
    low = np.array([_rank_below(n, each, tail) for each in levels])
    high = np.array([n + 1 - _rank_below(n, 1 - each, tail) for each in levels])
    unbounded = np.stack([low < 1, high > n])

    def of_column(column: Ranked) -> Array:
        xp = column.xp
        found = column.kth(np.stack([low, high]))
        ends = xp.where(unbounded, np.array([[-np.inf], [np.inf]]), found)
        error = rule.sparsity(column) * np.sqrt(levels * (1 - levels) / n)
        rows = xp.stack([*ends, error, (unbounded & level.closed).any(axis=0) + 0 * error])
        return xp.where(column.is_void(), np.nan, rows)

    rows = fetch(form.sorted.flat(form.sorted.each(of_column, None)))
    _, _, error, too_few = rows
    limits = np.stack([1 - levels, levels])[level.closed[:, 0]]
    needed = math.ceil(math.log(tail) / math.log(limits.max()))
    status = input_flags(form) | flag(too_few > 0, Status.SAMPLE_TOO_SMALL)
    details = {Status.SAMPLE_TOO_SMALL: f"n is {n:,}, and {needed:,} are needed"}
    draft = Draft(form.output, level, form.estimate, error, status, rows[:2], details)
    return draft.result(Interval, "order statistics", n)


def _rank_below(n: int, p: float, tail: float) -> int:
    """The highest rank whose value exceeds the p-quantile with probability at most `tail`."""
    from scipy.special import betainc

    chance = lambda k: float(betainc(n - k + 1, k, 1 - p))
    return bisect.bisect_right(range(1, n + 1), tail, key=chance)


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

    The interval leaves out sections of the blocks. A `block` near 0.5 / min(p, 1 − p) is good.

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
    design = Design.of_units([Units.sections(blocks, sections)])
    form = next(stats.quantile(block_level).forms(extremes, design))
    too_few = min(block_level, 1 - block_level) * (blocks // sections) <= _EXTREMES_IN_A_TAIL
    draft, fields = jackknife_draft(form, level, Runner())
    status = draft.status | input_flags(form) | flag(too_few, Status.SAMPLE_TOO_SMALL)
    details = {Status.SAMPLE_TOO_SMALL: f"level {block_level:.3g} of {blocks:,} block extremes"}
    draft = replace(draft, status=status, details=details)
    fields |= {"block_level": block_level, "leftover": leftover}
    method = "block maxima" if p >= 0.5 else "block minima"
    return draft.result(ExtremeQuantileResult, method, data.sizes[0], **fields)


@entry_point
def ecdf(x: Item, *, nan_policy: options.NanPolicy = "raise") -> Callable[[npt.ArrayLike], Numbers]:
    """The function that gives the share of `x` at or below each of its arguments.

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
