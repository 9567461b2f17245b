"""The formulas of the built-in statistics that are functions of moments."""

import jax.numpy as jnp

from jaxci._evaluation.moment_forms import MomentContext, Recipe
from jaxci._types import Array


def _skewness(c: MomentContext, m1: Array, m2: Array, m3: Array) -> Array:
    variance = c.variance(m1, m2)
    return jnp.where(variance > 0, (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5, jnp.nan)


def _kurtosis(c: MomentContext, m1: Array, m2: Array, m3: Array, m4: Array) -> Array:
    variance, fourth = c.variance(m1, m2), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return jnp.where(variance > 0, fourth / variance**2 - 3, jnp.nan)


def _correlation(c: MomentContext, x: Array, y: Array, xy: Array, xx: Array, yy: Array) -> Array:
    spread = c.variance(x, xx) * c.variance(y, yy)
    return jnp.where(spread > 0, jnp.clip((xy - x * y) / jnp.sqrt(spread), -1, 1), jnp.nan)


def _central(x: Array, power: int) -> Array:
    return ((x - x.mean(axis=0)) ** power).mean(axis=0)


def _covariance(x: Array, y: Array) -> Array:
    return ((x - x.mean(axis=0)) * (y - y.mean(axis=0))).mean(axis=0)


def spread(ddof: int, root: bool) -> Recipe:
    def from_moments(c: MomentContext, m1: Array, m2: Array) -> Array:
        scaled = c.variance(m1, m2) * c.n / (c.n - ddof)
        return jnp.sqrt(scaled) * c.scales[0] if root else scaled * c.scales[0] * c.scales[0]

    from_data = lambda x: (x.std if root else x.var)(axis=0, ddof=ddof)
    return Recipe(((1,), (2,)), from_moments, from_data)


MEAN = Recipe(
    ((1,),), lambda c, m: m, lambda x: x.mean(axis=0), standardised=False, is_the_mean=True
)
_ratio = lambda x, y: x.mean(axis=0) / y.mean(axis=0)
RATIO = Recipe(((1, 0), (0, 1)), lambda c, x, y: x / y, _ratio, standardised=False)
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
