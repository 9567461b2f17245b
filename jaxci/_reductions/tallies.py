"""Totals by class, where there are too many classes to give each a column."""

from dataclasses import dataclass

import numpy as np

from jaxci._arrays import namespace, segment_sum
from jaxci._designs import Units
from jaxci._execution import bound
from jaxci._kernels.sums import sum_from_mean
from jaxci._mode import widen
from jaxci._reductions.reduction import Prepared, Reduction, Sums
from jaxci._types import (
    ByLane,
    Elementwise,
    Matrix,
    Outputs,
    Scalar,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)


@pytree
class _Coded(Prepared):
    codes: Vector
    weights: Vector
    classes: int = static()

    @property
    def cost(self) -> int:
        return len(self.codes) + self.classes

    def value(self, counts: Vector) -> Outputs:
        return self.on_lanes(counts[:, None])[0]

    def on_lanes(self, counts: ByLane) -> Values:
        return segment_sum(counts * self.weights[:, None], self.codes, self.classes).T


def _totals(means: Vector, size: Scalar) -> Outputs:
    return sum_from_mean(means, size[..., None])


@dataclass(frozen=True)
class Tally(Reduction):
    """Its operands are each row's class and its weight. A code out of range is of no class."""

    classes: int
    runs_in_numpy = has_wide_sums = True

    def shape(self, *rows: Sizes) -> Sizes:
        return (self.classes,)

    def as_sums(self, units: Units, *operands: Elementwise) -> Sums:
        def features(codes: Vector, weights: Vector) -> list[Matrix]:
            coded = self.prepare(weights, codes, weights)
            return [(coded.codes[:, None] == np.arange(self.classes)) * coded.weights[:, None]]

        return Sums(features, bound(_totals))

    def prepare(self, counts: Vector, *operands: Elementwise) -> _Coded:
        xp = namespace(*operands)
        codes, weights = operands
        is_outside = (codes < 0) | (codes >= self.classes)  # NaN is not: its weight spoils the sum
        known = xp.where(is_outside | xp.isnan(codes), 0, codes).astype(np.int32)
        return _Coded(known, xp.where(is_outside, 0, widen(weights)), self.classes)
