"""The built-in statistics that are functions of moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Array, as_matrix, namespace, pytree, static
from jaxci._designs.design import Design
from jaxci._results.output import Output
from jaxci._runtime.data import Data
from jaxci._statistics.builtin import Builtin, as_arrays
from jaxci._statistics.centring import typical_value
from jaxci._statistics.form import Form
from jaxci._statistics.means import MeansForm
from jaxci._statistics.weighted import Arrays


@dataclass(frozen=True)
class Context:
    """What a formula needs besides the moments."""

    n: Array
    scales: Arrays  # that the data were divided by
    eps: float

    def variance(self, m1: Array, m2: Array) -> Array:
        """Zero where only rounding is left, as in a resample of one repeated row."""
        spread = m2 - m1**2
        return jnp.where(spread <= 16 * self.eps * m2, 0, spread)


def _skewness(c: Context, m1: Array, m2: Array, m3: Array) -> Array:
    variance = c.variance(m1, m2)
    return jnp.where(variance > 0, (m3 - 3 * m1 * m2 + 2 * m1**3) / variance**1.5, jnp.nan)


def _kurtosis(c: Context, m1: Array, m2: Array, m3: Array, m4: Array) -> Array:
    variance, fourth = c.variance(m1, m2), m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4
    return jnp.where(variance > 0, fourth / variance**2 - 3, jnp.nan)


def _correlation(c: Context, x: Array, y: Array, xy: Array, xx: Array, yy: Array) -> Array:
    spread = c.variance(x, xx) * c.variance(y, yy)
    return jnp.where(spread > 0, jnp.clip((xy - x * y) / jnp.sqrt(spread), -1, 1), jnp.nan)


def _central(x: Array, power: int) -> Array:
    return ((x - x.mean(axis=0)) ** power).mean(axis=0)


def _covariance(x: Array, y: Array) -> Array:
    return ((x - x.mean(axis=0)) * (y - y.mean(axis=0))).mean(axis=0)


@dataclass(frozen=True)
class Recipe:
    powers: tuple[tuple[int, ...], ...]  # each feature is a product of these powers of the items
    from_moments: Callable[..., Array]
    from_data: Callable[..., Array]
    standardised: bool = True  # the items are shifted and scaled first, so that nothing cancels


def variance_recipe(ddof: int, root: bool) -> Recipe:
    def from_moments(c: Context, m1: Array, m2: Array) -> Array:
        variance = c.variance(m1, m2) * c.n / (c.n - ddof)
        return jnp.sqrt(variance) * c.scales[0] if root else variance * c.scales[0] ** 2

    return Recipe(
        ((1,), (2,)), from_moments, lambda x: (x.std if root else x.var)(axis=0, ddof=ddof)
    )


MEAN = Recipe(((1,),), lambda c, m: m, lambda x: x.mean(axis=0), standardised=False)
RATIO = Recipe(
    ((1, 0), (0, 1)),
    lambda c, x, y: x / y,
    lambda x, y: x.mean(axis=0) / y.mean(axis=0),
    standardised=False,
)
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


@pytree
class FromMoments:
    scales: tuple[Array, ...]
    recipe: Recipe = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    eps: float = static()

    def __call__(self, means: Arrays, sizes: Arrays) -> Array:
        edges = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        moments = map(jnp.reshape, jnp.split(jnp.concatenate(list(means)), edges), self.shapes)
        return self.recipe.from_moments(Context(sizes[0], self.scales, self.eps), *moments).ravel()


def _scale(deviations: Array) -> Array:
    """A power of two near the size of each column, which keeps high powers in range."""
    xp = namespace(deviations)
    size = xp.abs(deviations).max(axis=0)
    size = size if xp is np else jax.lax.stop_gradient(size)
    return xp.ldexp(xp.ones_like(size), xp.frexp(xp.where(xp.isfinite(size), size, 1))[1])


class MomentStatistic(Builtin):
    def __init__(self, name: str, recipe: Recipe, doc: str | None = None) -> None:
        super().__init__(name, doc)
        self.recipe, self._arity = recipe, len(recipe.powers[0])

    def _formula(self, *arrays: Array) -> Array:
        return self.recipe.from_data(*arrays)

    def _fast_form(self, data: Data, design: Design, output: Output) -> Form:
        recipe, samples = self.recipe, len(data.sizes)
        if samples > 1 and recipe.standardised:
            raise ValueError(f"{self} needs paired items of the same length, not paired=False.")
        arrays = as_arrays(data.widened().items())
        pivots: list[Any] = []
        if recipe.standardised:
            pivots = [typical_value(as_matrix(a)).reshape(a.shape[1:]) for a in arrays]
        scales = tuple(_scale(a - pivot) for a, pivot in zip(arrays, pivots, strict=False))

        def features(columns: Arrays) -> list[list[Array]]:
            arrays = as_arrays(data.items(columns))
            if recipe.standardised:
                arrays = [(a - p) / s for a, p, s in zip(arrays, pivots, scales, strict=True)]
            blocks = [as_matrix(_monomial(arrays, powers)) for powers in recipe.powers]
            return [blocks] if samples == 1 else [[block] for block in blocks]

        shapes = tuple(_monomial([a[:1] for a in arrays], p).shape[1:] for p in recipe.powers)
        combine = FromMoments(scales, recipe, shapes, float(np.finfo(data.dtype).eps))
        arguments = None if recipe.standardised else list(map(Output.of_shape, shapes))
        return MeansForm(data, design, output, features, combine, arguments)


def _monomial(arrays: Arrays, powers: tuple[int, ...]) -> Array:
    first, *rest = (
        array for array, power in zip(arrays, powers, strict=True) for _ in range(power)
    )
    return math.prod(rest, start=first)
