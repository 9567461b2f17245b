"""A plan that adds, as features of any rows, which need never be held all at once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxci._arrays import join, some_rows
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import OfPlan
from jaxci._evaluation.plan_of_sums import PlanOfSums
from jaxci._kernels.sums import Combine
from jaxci._reductions.centring import centre_of
from jaxci._types import Arrays, Matrix

_SOME = 4096  # rows, which show where the features lie, and make a fit's basis nearly orthonormal


@dataclass(frozen=True)
class Summing:
    of_rows: OfPlan  # the evaluation on the rows at hand: all, or a stream's first
    sums: PlanOfSums
    blocks: Callable[[int, slice], list[Matrix]]  # the features of some of a sample's rows at hand

    @staticmethod
    def of(evaluation: Evaluation) -> "Summing | None":
        """None unless all its reductions add."""
        if isinstance(evaluation, BySums):
            own = evaluation.blocks
            return Summing(evaluation, evaluation.sums, lambda s, rows: [b[rows] for b in own[s]])
        if not isinstance(evaluation, ByCounts):
            return None
        operands = [binding.operands for binding in evaluation.bindings]
        some = [[np.asarray(some_rows(x, _SOME)) for x in own] for own in operands]
        if (sums := PlanOfSums.of(evaluation.plan, some, evaluation.design, True)) is None:
            return None

        def blocks(sample: int, rows: slice) -> list[Matrix]:
            return sums.of_operands([[x[rows] for x in own] for own in operands])[sample]

        return Summing(evaluation, sums, blocks)

    @property
    def combine(self) -> Combine:
        """It gives NaN where totals have lost their digits, as no slower way is at hand."""
        return self.sums.checked or self.sums.combine

    @cached_property
    def centres(self) -> Arrays:
        """Only a feature that lies far from 0 has one, so that zeros and counts stay exact."""
        some = ([some_rows(block, _SOME) for block in own] for own in self.sums.blocks)
        return [centre_of(join(own, axis=1), slice(None), draws=0) * np.ones(1) for own in some]
