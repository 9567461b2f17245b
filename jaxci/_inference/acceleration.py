"""The units' effects on the statistic, whose skewness over six is the acceleration of BCa."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxci._arrays import eps_of, is_tracer, namespace, without_slope
from jaxci._designs import Layout, Units
from jaxci._diagnostics.shape import Shape
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.of_plan import is_smooth
from jaxci._evaluation.on_counts import OnCounts
from jaxci._evaluation.plain import NeedsEveryRow
from jaxci._execution import Runner
from jaxci._inference.linear import centred_effects
from jaxci._inference.rechecking import left_out
from jaxci._types import Values

_ROUNDINGS = 4  # of the estimate: values that agree but for these have no skewness to speak of
# Beyond its budget, a statistic with no shortcut leaves out random groups of units. The
# acceleration from g groups has a noise of about 0.41 / g, which at 200 moves no end.
LEAST_GROUPS, MOST_GROUPS = 200, 1000
# A function on the host may be a slow fit. It gets this share of the budget, which with the trials
# of the flags stays under a fifth, or else so many calls.
_OF_THE_CALLS, _LEAST_CALLS = 1 / 6, 20


def _are_closed(evaluation: Evaluation) -> list[bool]:
    return [evaluation.leaves_out_at_once(*each) for each in enumerate(evaluation.layouts)]


def is_cheap(evaluation: Evaluation) -> bool:
    """Whether the acceleration costs O(n)."""
    return is_smooth(evaluation) or all(_are_closed(evaluation))


class Effects(NamedTuple):
    """Those of one sample's units on the estimate, about the means of their strata."""

    values: Values
    layout: Layout
    are_own: bool = True  # the units are the sample's, and neither random groups nor kinds of them
    are_grouped: bool = False

    def with_finite_slope(self) -> "Effects":
        """A column of zeros has no shape, whose slope would spoil that of the other outputs."""
        if not is_tracer(self.values):
            return self
        varies = self.layout.spread(self.layout.largest(self.values) > 0)
        values = namespace(self.values).where(varies, self.values, without_slope(self.values))
        return self._replace(values=values)


def shape_of(effects: Sequence[Effects]) -> Shape:
    return Shape.of(part for each in effects for part in each.layout.power_sums(each.values))


def effects_of(evaluation: Evaluation, budget: int, runner: Runner) -> list[Effects]:
    """For each sample, from about `budget` evaluations at most. They are NaN if unknown."""
    pairs = zip(evaluation.layouts, _are_closed(evaluation), strict=True)
    few = min(budget, MOST_GROUPS)
    takes_long = any(np.any(layout.count > few) and not closed for layout, closed in pairs)
    if is_smooth(evaluation) and takes_long and not _is_too_wide(evaluation):
        return list(map(Effects, centred_effects(evaluation), evaluation.layouts))
    try:
        return list(_from_jackknife(evaluation, budget, runner))
    except NeedsEveryRow:
        unknown = np.full((2, evaluation.output.size), np.nan)
        return [Effects(unknown, Units.each_row(2), False, True) for _ in evaluation.layouts]


def _is_too_wide(evaluation: Evaluation) -> bool:
    """Whether groups of units must be left out, as each unit's own effect would cost too much.

    The influence values of later steps on rows take a pass over the rows for each output.
    """
    by_passes = isinstance(evaluation, OnCounts) and evaluation.plan.later is not None
    return evaluation.has_many_outputs or (by_passes and evaluation.output.size > MOST_GROUPS)


def _from_jackknife(evaluation: Evaluation, budget: int, runner: Runner) -> Iterator[Effects]:
    least = LEAST_GROUPS
    if isinstance(evaluation, ByCalling):
        budget = least = max(int(_OF_THE_CALLS * budget / len(evaluation.layouts)), _LEAST_CALLS)
    for sample, layout in enumerate(evaluation.layouts):
        if (found := evaluation.distinct_changes(sample)) is not None:
            (changes, rows), n = found, layout.rows
            centred = (rows[:, None] * changes).sum(axis=0) / n - changes
            kinds = Units(len(rows), len(rows), frequencies=rows)
            yield Effects(centred * (n - 1) / n, kinds, are_own=False)
            continue
        if isinstance(layout, Units):
            is_slow = layout.count > budget and not evaluation.leaves_out_at_once(sample, layout)
            if is_slow or (layout.count > MOST_GROUPS and _is_too_wide(evaluation)):
                layout = layout.in_random_groups(min(max(budget, least), MOST_GROUPS))
        changes = left_out(evaluation, sample, layout, runner, changes=True, is_shown=False)
        peers = layout.peers()
        values = layout.centred(changes) * ((1 - peers) / peers)
        if not evaluation.leaves_out_at_once(sample, layout):
            xp = namespace(values, evaluation.estimate)
            noise = _ROUNDINGS * eps_of(values) * xp.abs(evaluation.estimate)
            values = xp.where(layout.spread(layout.largest(values) <= noise), 0, values)
        are_own = layout is evaluation.layouts[sample]
        yield Effects(values, layout, are_own, are_grouped=not are_own)
