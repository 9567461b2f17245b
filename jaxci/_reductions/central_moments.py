"""Variances, correlations and other functions of central moments, at any offset and scale.

They add, as sums of powers about one pivot. Rows that all lie far from it, as the few of a small
resample may, would lose their digits that way, and get two passes instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    as_matrix,
    eps_of,
    flat_after,
    join,
    largest_magnitude,
    namespace,
    split_last_axis,
    typical_magnitude,
)
from jaxci._designs import GroupedUnits, Units
from jaxci._mode import mode, widest_float
from jaxci._reductions.centring import constant, typical_rows, typical_value
from jaxci._reductions.means import masked_mean
from jaxci._reductions.reduction import Prepared, Reduction, Sums
from jaxci._types import Array, Arrays, Matrix, Outputs, Scalar, Sizes, Vector, pytree, static

_VARIANCE_ROUNDINGS = 16  # m₂ − m₁² this small beside m₂ is what a constant resample leaves
_MOST_LOST = 0.7  # of the digits of the highest moment, before two passes are worth their time
_ROOM_64, _ROOM_32 = 2.0**100, 2.0**25  # of a scaled value, so that its fourth power is in range
_FEW_DRAWS = 32  # beyond this, under one resample in 10⁹ lies all on one side of the pivot


@dataclass(frozen=True)
class MomentContext:
    """What a formula needs besides the moments."""

    n: Array
    scales: Arrays  # that the data were divided by
    eps: float

    def variance(self, m1: Array, m2: Array) -> Array:
        """Zero where only rounding is left, as in a resample of one repeated row."""
        spread = m2 - m1**2
        return namespace(spread).where(spread <= _VARIANCE_ROUNDINGS * self.eps * m2, 0, spread)


@dataclass(frozen=True)
class Recipe:
    powers: tuple[tuple[int, ...], ...]  # of the items in each feature; the items come first
    from_moments: Callable[..., Array]  # of a context, and the means of the features
    from_data: Callable[..., Array]

    def features(self, arrays: Arrays) -> list[Array]:
        return [_monomial(arrays, powers) for powers in self.powers]


def _monomial(arrays: Arrays, powers: tuple[int, ...]) -> Array:
    first, *rest = (x for x, power in zip(arrays, powers, strict=True) for _ in range(power))
    return math.prod(rest, start=first)


def _power_of_two_near(size: Array) -> Array:
    xp, size = namespace(size), constant(size)
    return xp.ldexp(xp.ones_like(size), xp.frexp(size)[1])


@pytree
class _FromMoments:
    scales: Arrays
    recipe: Recipe = static()
    shapes: tuple[Sizes, ...] = static()
    eps: float = static()
    checked: bool = static(default=False)  # it gives NaN if the moments have cancelled

    def __call__(self, means: Vector, size: Scalar) -> Outputs:
        rank = max(map(len, self.shapes))
        moments = split_last_axis(means, [(1,) * (rank - len(s)) + s for s in self.shapes])
        known = MomentContext(size[..., *[None] * rank], self.scales, self.eps)
        value = flat_after(self.recipe.from_moments(known, *moments), rank)
        if not self.checked:
            return value
        return namespace(value).where(self._cancel(moments, rank), np.nan, value)

    def _cancel(self, moments: Arrays, rank: int) -> Array:
        """Whether the rows' spread is tiny beside their distance from the pivot."""
        by_powers = dict(zip(self.recipe.powers, moments, strict=True))
        limit = self.eps ** (_MOST_LOST / max(map(sum, by_powers)))
        found = []
        for powers, moment in by_powers.items():
            if sum(powers) == 2:
                product = _monomial(moments[: len(powers)], powers)
                found.append(flat_after(abs(moment - product) < limit * abs(product), rank))
        return join(found, axis=-1).any(axis=-1, keepdims=True)


@pytree
class _TwoPasses(Prepared):
    """Each resample has its own pivot and scale."""

    arrays: Arrays
    recipe: Recipe = static()

    @property
    def cost(self) -> int:
        return len(self.recipe.powers) * max(array.size for array in self.arrays)

    def value(self, counts: Vector) -> Outputs:
        scaled, scales = [], []
        for array in self.arrays:
            held = (counts != 0).reshape(-1, *[1] * (array.ndim - 1))
            deviations = jnp.where(held, array - constant(masked_mean(counts, array)), 0)
            scales.append(_power_of_two_near(jnp.abs(deviations).max(axis=0)))
            scaled.append(deviations / scales[-1])
        moments = (masked_mean(counts, each) for each in self.recipe.features(scaled))
        known = MomentContext(counts.sum(), scales, eps_of(counts))
        return self.recipe.from_moments(known, *moments).ravel()


@dataclass(frozen=True)
class CentralMoments(Reduction):
    recipe: Recipe
    eps: float  # of the data, below which a spread is only their rounding
    bends = True

    def shape(self, *rows: Sizes) -> Sizes:
        return np.broadcast_shapes(*rows)

    def prepare(self, counts: Vector, *operands: Array) -> Prepared:
        return _TwoPasses(operands, self.recipe)

    def as_sums(self, units: Units, *operands: Array) -> Sums:
        xp, rows = namespace(*operands), typical_rows(units)
        room = _ROOM_64 if widest_float() == np.float64 else _ROOM_32
        pivots, scales, is_in_range = [], [], True
        for array in operands:
            pivots.append(typical_value(array[rows]))
            typical = typical_magnitude(array[rows] - pivots[-1])
            largest = largest_magnitude(array - pivots[-1])
            scales.append(_power_of_two_near(xp.maximum(typical, constant(largest) / room)))
            if not mode().traced:
                is_in_range &= not ((typical > 0) & (typical * room < scales[-1])).any()

        def about(pivots: Arrays, arrays: Arrays) -> list[Matrix]:
            parts = zip(arrays, pivots, scales, strict=True)
            scaled = [(array - pivot) / scale for array, pivot, scale in parts]
            return list(map(as_matrix, self.recipe.features(scaled)))

        def in_groups(groups: GroupedUnits) -> Matrix:
            columns = [groups.gathered([as_matrix(array)]) for array in operands]
            own = [groups.spread(typical_value(groups.some_of(c)), to_rows=True) for c in columns]
            shaped = ([*map(_shaped_like, each, operands)] for each in (own, columns))
            return join([block.T for block in about(*shaped)]).T

        shapes = tuple(each.shape[1:] for each in self.recipe.features([a[:1] for a in operands]))
        finish = _FromMoments(tuple(scales), self.recipe, shapes, self.eps)
        checked = replace(finish, checked=True) if is_in_range else None
        risky_up_to = _FEW_DRAWS if is_in_range else np.inf
        return Sums(lambda *arrays: about(pivots, arrays), finish, risky_up_to, checked, in_groups)


def _shaped_like(matrix: Matrix, array: Array) -> Array:
    return matrix.reshape(-1, *array.shape[1:])


def _skewness(c: MomentContext, m1: Array, m2: Array, m3: Array) -> Array:
    variance = c.variance(m1, m2)
    xp, third = namespace(variance), m3 - 3 * m1 * m2 + 2 * m1**2 * m1
    return xp.where(variance > 0, third / (variance * xp.sqrt(variance)), np.nan)


def _kurtosis(c: MomentContext, m1: Array, m2: Array, m3: Array, m4: Array) -> Array:
    variance, fourth = c.variance(m1, m2), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * (m1**2) ** 2
    return namespace(variance).where(variance > 0, fourth / variance**2 - 3, np.nan)


def _correlation(c: MomentContext, x: Array, y: Array, xy: Array, xx: Array, yy: Array) -> Array:
    spread = c.variance(x, xx) * c.variance(y, yy)
    xp = namespace(spread)
    return xp.where(
        spread > 0, xp.minimum(xp.maximum((xy - x * y) / xp.sqrt(spread), -1), 1), np.nan
    )


def _central(x: Array, power: int) -> Array:
    return ((x - x.mean(axis=0)) ** power).mean(axis=0)


def _covariance(x: Array, y: Array) -> Array:
    return ((x - x.mean(axis=0)) * (y - y.mean(axis=0))).mean(axis=0)


def spread(ddof: int, root: bool) -> Recipe:
    def from_moments(c: MomentContext, m1: Array, m2: Array) -> Array:
        scaled = c.variance(m1, m2) * c.n / (c.n - ddof)
        return (
            namespace(scaled).sqrt(scaled) * c.scales[0]
            if root
            else scaled * c.scales[0] * c.scales[0]
        )

    from_data = lambda x: (x.std if root else x.var)(axis=0, ddof=ddof)
    return Recipe(((1,), (2,)), from_moments, from_data)


SKEWNESS = Recipe(((1,), (2,), (3,)), _skewness, lambda x: _central(x, 3) / _central(x, 2) ** 1.5)
KURTOSIS = Recipe(
    ((1,), (2,), (3,), (4,)), _kurtosis, lambda x: _central(x, 4) / _central(x, 2) ** 2 - 3
)
COVARIANCE = Recipe(
    ((1, 0), (0, 1), (1, 1)),
    lambda c, x, y, xy: (xy - x * y) * c.n / (c.n - 1) * c.scales[0] * c.scales[1],
    lambda x, y: _covariance(x, y) * len(x) / (len(x) - 1),
)
CORRELATION = Recipe(
    ((1, 0), (0, 1), (1, 1), (2, 0), (0, 2)),
    _correlation,
    lambda x, y: _covariance(x, y) / _central(x, 2) ** 0.5 / _central(y, 2) ** 0.5,
)
