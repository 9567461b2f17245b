"""Evaluates a plan of quantiles on many groups at once, by the order kernel."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax

from jaxci._designs import GroupedUnits, Layout
from jaxci._evaluation import numpy_jobs
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.each_group import EachGroup
from jaxci._evaluation.evaluation import Request
from jaxci._evaluation.in_batches import in_blocks, padded
from jaxci._execution import Runner, bound
from jaxci._kernels.in_groups import in_own_group
from jaxci._reductions.order_law import Run
from jaxci._results.flags import NO_FLAGS, Flags
from jaxci._types import Array, Arrays, Function, Values

_ORDER_LANES = 128  # a gamma variate is drawn again until every lane has one, so few are quicker


class GroupsByOrder(EachGroup):
    """It resamples by the order kernel, which needs no padding, and compiles once for all sizes."""

    def __init__(self, pooled: ByCounts, layouts: Sequence[GroupedUnits]) -> None:
        super().__init__(pooled, layouts)
        assert pooled.order is not None
        self.order = pooled.order.in_groups(layouts)
        for law in self.order.laws.values():
            self.unsure |= (law.sizes == 0).any(axis=1)

    @cached_property
    def values(self) -> Arrays:
        return self.order.picks(self.order.on_data()[:, 0])

    @property
    def flags(self) -> Flags:
        return NO_FLAGS

    def ask(self, question: str) -> Sequence[Any]:
        return self.order.sizes_of_parts() if question == "size" else super().ask(question)

    def _drawing(self, request: Request) -> Run:
        def run(task: Function, cost: int) -> Array:
            work = bound(in_own_group, jax.tree.map(padded, task))
            return in_blocks(
                work,
                (self.groups, request.count),
                _ORDER_LANES,
                cost,
                request.runner,
                numpy_jobs.of_ranks(cost),
            )

        return run

    def replicates(self, request: Request) -> Values:
        return self.order.replicates(request.seed, self._drawing(request))

    def studentized(self, request: Request) -> Array:
        return self.order.studentized(request.seed, self._drawing(request))

    def without_each(self, sample: int, layout: Layout, runner: Runner) -> Values:
        law = self.order.laws[sample]
        return self.order.without(sample, layout.units.owner, law.column, law.part_of_row)
