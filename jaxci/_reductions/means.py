"""The means of features of the rows: the reduction that every sum in a function becomes."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import PRODUCTS_IN_A_PASS, join, matmul, namespace, true_divide
from jaxci._designs import Units
from jaxci._kernels.sums import mean_from_sum
from jaxci._mode import mode
from jaxci._reductions.binding import Binding, WithShortcuts
from jaxci._reductions.centring import centre_of
from jaxci._reductions.reduction import Prepared, Sums
from jaxci._types import Array, Arrays, ByLane, Matrix, Outputs, Sizes, Values, Vector, pytree


def masked_mean(weights: Vector, values: Array) -> Array:
    """A weighted mean along axis 0, in which a row of no weight may hold anything."""
    along = weights.reshape(-1, *[1] * (values.ndim - 1))
    return true_divide((along * jnp.where(along != 0, values, 0)).sum(axis=0), weights.sum())


@pytree
class CentredMeans(Prepared):
    table: Matrix  # the features less their centre
    centre: Vector

    @property
    def cost(self) -> int:
        return len(self.table) + len(self.centre)

    def value(self, counts: Vector) -> Outputs:
        return mean_from_sum(self.centre, matmul(counts, self.table), counts.sum())

    @property
    def work(self) -> float:
        return len(self.table) + self.table.size / PRODUCTS_IN_A_PASS

    def on_lanes(self, counts: ByLane) -> Values:
        return mean_from_sum(self.centre, matmul(counts.T, self.table), counts.sum(axis=0)[:, None])

    def influence(self, counts: Vector) -> Values:
        return self.table - matmul(counts, self.table) / counts.sum()


@pytree
class _NotAllFinite(Prepared):
    """Slower than a matrix product, in which 0 × ∞ would spoil every resample."""

    features: Matrix

    def value(self, counts: Vector) -> Outputs:
        return masked_mean(counts, self.features)


@dataclass(frozen=True)
class Means(WithShortcuts):
    """Its operands are matrices, whose columns lie side by side in its value."""

    are_finite: bool = True

    @property
    def runs_in_numpy(self) -> bool:  # type: ignore[override]
        return self.are_finite

    def shape(self, *rows: Sizes) -> Sizes:
        return (sum(columns for (columns,) in rows),)

    def prepare(self, counts: Vector, *operands: Array) -> Prepared:
        features = join(operands, axis=1)
        if not self.are_finite:
            return _NotAllFinite(features)
        centre = centre_of(features, slice(None), draws=0)
        return CentredMeans(namespace(features, centre).subtract(features, centre), centre)

    def as_sums(self, units: Units, *operands: Array) -> Sums:
        return Sums(lambda *blocks: list(blocks))

    def bind(self, units: Units, operands: Arrays) -> Binding:
        are_finite = mode().traced or all(np.isfinite(each.sum(axis=0)).all() for each in operands)
        return Binding(replace(self, are_finite=are_finite), units, operands)
