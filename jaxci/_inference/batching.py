"""Which batches the groups of a call can go in, given the choice that was made on all rows."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxci._designs import GroupedUnits
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.each_group import EachGroup
from jaxci._evaluation.groups_by_order import GroupsByOrder
from jaxci._evaluation.in_batches import Batch
from jaxci._evaluation.of_plan import OfPlan, is_smooth
from jaxci._evaluation.summed_groups import SummedGroups
from jaxci._inference.acceleration import LEAST_GROUPS, MOST_GROUPS
from jaxci._inference.choice import Choice, Need
from jaxci._kernels.tiles import SAME_ROWS_UP_TO
from jaxci._types import Matrix, Vector

_MOST_LEFT_OUT = 2048  # units; leaving each out by counts then takes as long as a call of its own
_MOST_MEANS = 256  # with more, a table for each group costs more than its influence values do


class Way(NamedTuple):
    kind: Callable[[Any, Sequence[GroupedUnits]], Batch]
    pooled: OfPlan
    suits: Vector  # for each group


def _most_units(layouts: Sequence[GroupedUnits]) -> Vector:
    return np.max([layout.units.sizes for layout in layouts], axis=0)


def ways(choice: Choice, layouts: Sequence[GroupedUnits], need: Need) -> Iterator[Way]:
    """Fastest first. A large group suits none, as an ordinary call has quicker kernels."""
    pooled, units = choice.evaluation, _most_units(layouts)
    resamples, every = need.work == "resamples", np.ones(len(units), bool)
    if isinstance(pooled, BySums):
        suits = units <= SAME_ROWS_UP_TO if resamples else every
        if sum(map(len, pooled.means)) <= _MOST_MEANS:
            yield Way(SummedGroups, pooled, suits)
        pooled = pooled.exact
        is_quadratic = need.work in ("leave-outs", "curvatures")
        yield Way(EachGroup, pooled, units <= _MOST_LEFT_OUT if is_quadratic else suits)
    elif isinstance(pooled, ByCounts) and resamples and choice.kernel == "order":
        yield Way(GroupsByOrder, pooled, units <= _MOST_LEFT_OUT if choice.pivots else every)
    elif isinstance(pooled, ByCounts):
        suits, leaves_out = every, resamples or need.work == "leave-outs"
        if leaves_out and any(pooled.leaves_out_at_once(*each) for each in enumerate(layouts)):
            suits = units <= _MOST_LEFT_OUT
        elif resamples and not is_smooth(pooled):  # beyond, its acceleration takes random groups
            suits = units <= max(need.count, LEAST_GROUPS)
        yield Way(EachGroup, pooled, suits)


def kinds_of_group(layouts: Sequence[GroupedUnits], need: Need) -> Vector:
    """A number that groups share if a method takes the same steps on each of them alone."""
    traits = [layout.n_strata[:, 0] > 1 for layout in layouts]
    if need.work == "resamples":
        traits.append(_most_units(layouts) > min(need.count, MOST_GROUPS))
    return sum(trait * 2**place for place, trait in enumerate(traits))  # type: ignore[return-value]


def sizes_taken(layouts: Sequence[GroupedUnits], need: Need) -> list[Matrix]:
    """For each of the samples that the statistic is taken on, its sizes in each group."""
    sizes = np.array([layout.observations[:, 0] for layout in layouts])
    if need.work == "sections":
        return [sizes, sizes // need.count, -(-sizes // need.count)]
    if need.work == "leave-outs":
        return [sizes, sizes - [layout.units.max(layout.rows_in_unit()) for layout in layouts]]
    if need.work == "resamples" and any(layout.clustered for layout in layouts):
        return [sizes, -(-sizes // 2), 2 * sizes]
    return [sizes]
