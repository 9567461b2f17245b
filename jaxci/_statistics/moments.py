"""The built-in statistics that are functions of moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    Array,
    as_matrix,
    join,
    namespace,
    pytree,
    static,
    typical_size,
    widest_float,
)
from jaxci._designs.design import Design
from jaxci._designs.units import Units
from jaxci._results.output import Output
from jaxci._runtime import context
from jaxci._runtime.data import Data
from jaxci._runtime.runner import Runner
from jaxci._statistics.builtin import Builtin, as_arrays
from jaxci._statistics.centring import constant, typical_rows, typical_value
from jaxci._statistics.form import Form
from jaxci._statistics.means import MeansForm
from jaxci._statistics.weighted import Arrays, Evaluator, WeightedForm
from jaxci._statistics.weighted_means import masked_mean

_FEW_DRAWS = 32  # beyond this, under one resample in 10⁹ lies all on one side of the pivot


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
        return jnp.sqrt(variance) * c.scales[0] if root else variance * c.scales[0] * c.scales[0]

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
    checked: bool = static(default=False)  # one more output says if the moments have cancelled

    def __call__(self, means: Arrays, sizes: Arrays) -> Array:
        edges = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        moments = list(
            map(jnp.reshape, jnp.split(jnp.concatenate(list(means)), edges), self.shapes)
        )
        value = self.recipe.from_moments(Context(sizes[0], self.scales, self.eps), *moments).ravel()
        return jnp.append(value, self._cancel(moments)) if self.checked else value

    def _cancel(self, moments: Arrays) -> Array:
        """Whether the rows' spread is tiny beside their distance from the pivot."""
        by_powers = dict(zip(self.recipe.powers, moments, strict=True))
        limit = self.eps ** (0.7 / max(map(sum, by_powers)))
        found = []
        for powers, moment in by_powers.items():
            if sum(powers) == 2:
                product = _monomial(moments[: len(powers)], powers)
                found.append((jnp.abs(moment - product) < limit * jnp.abs(product)).any())
        return jnp.stack(found).any()


def _power_of_two_near(size: Array) -> Array:
    xp, size = namespace(size), constant(size)
    return xp.ldexp(xp.ones_like(size), xp.frexp(size)[1])


@pytree
class _OwnMoments(Evaluator):
    """Two passes, so that each resample has its own pivot and scale."""

    arrays: tuple[Array, ...]
    recipe: Recipe = static()

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        (w,), scaled, scales = weights, [], []
        for array in self.arrays:
            held = (w != 0).reshape(-1, *[1] * (array.ndim - 1))
            deviations = jnp.where(held, array - constant(masked_mean(w, array)), 0)
            scales.append(_power_of_two_near(jnp.abs(deviations).max(axis=0)))
            scaled.append(deviations / scales[-1])
        moments = (masked_mean(w, _monomial(scaled, powers)) for powers in self.recipe.powers)
        known = Context(sizes[0], scales, float(np.finfo(w.dtype).eps))
        return self.recipe.from_moments(known, *moments).ravel()


class _CentralMomentsForm(MeansForm):
    """Powers about one pivot. Rows that all lie far from it, as a few may, get two passes."""

    combine: FromMoments

    def __init__(self, data: Data, design: Design, output: Output, recipe: Recipe) -> None:
        self._arrays, rows = as_arrays(data.widened().items()), typical_rows(design.units[0])
        xp, pivots, scales = namespace(*self._arrays), [], []
        room = 2.0 ** (100 if widest_float() == np.float64 else 25)  # for a fourth power
        self._out_of_range = False
        for array in self._arrays:
            pivots.append(typical_value(array[rows]))
            typical = typical_size(array[rows] - pivots[-1])
            largest = xp.abs(array - pivots[-1]).max(axis=0)
            scales.append(_power_of_two_near(xp.maximum(typical, constant(largest) / room)))
            if not context.is_traced():
                self._out_of_range |= bool(((typical > 0) & (typical * room < scales[-1])).any())

        def features(columns: Arrays) -> list[list[Array]]:
            parts = zip(as_arrays(data.items(columns)), pivots, scales, strict=True)
            return [_powers(recipe, [(array - pivot) / scale for array, pivot, scale in parts])]

        eps = float(np.finfo(data.dtype).eps)
        combine = FromMoments(tuple(scales), recipe, _shapes(recipe, self._arrays), eps)
        super().__init__(data, design, output, features, combine)
        self._few = self.pieces[0] <= _FEW_DRAWS

    def _careful(self) -> Evaluator:
        return _OwnMoments(tuple(self._arrays), self.combine.recipe)

    def _safely(self, at_risk: bool, compute: Callable[[WeightedForm], Array]) -> Array:
        if self._out_of_range or (at_risk and context.is_traced()):
            return compute(self.careful)
        if not at_risk or not self.is_finite:
            return compute(super())  # type: ignore[arg-type]
        checked = replace(self.combine, checked=True)
        values = compute(MeansForm(self.data, self.design, self.output, self.features, checked))
        return compute(self.careful) if (values[..., -1] == 1).any() else values[..., :-1]

    def replicates(self, kernel: str, seed: Array, count: int, runner: Runner) -> Array:
        return self._safely(self._few, lambda form: form.replicates(kernel, seed, count, runner))

    def studentized(
        self, kernel: str, seed: Array, count: int, runner: Runner
    ) -> tuple[Array, Array]:
        def both(form: WeightedForm) -> Array:
            return join([part[None] for part in form.studentized(kernel, seed, count, runner)])

        replicates, errors = self._safely(self._few, both)
        return replicates, errors

    def without_each(self, sample: int, units: Units, runner: Runner) -> Array:
        at_risk = self._few and (units.clustered or units.observations <= 4)
        return self._safely(at_risk, lambda form: form.without_each(sample, units, runner))

    def leave_out(self, sample: int, units: Units, runner: Runner) -> Array:
        if self._few and units.clustered:
            return self.without_each(sample, units, runner) - self.estimate
        return super().leave_out(sample, units, runner)

    def on_sections(self, count: int, runner: Runner) -> Array:
        affordable = count <= _FEW_DRAWS or not context.is_traced()
        return self._safely(affordable, lambda form: form.on_sections(count, runner))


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
        if recipe.standardised:
            return _CentralMomentsForm(data, design, output, recipe)

        def features(columns: Arrays) -> list[list[Array]]:
            blocks = _powers(recipe, as_arrays(data.items(columns)))
            return [blocks] if samples == 1 else [[block] for block in blocks]

        shapes = _shapes(recipe, as_arrays(data.items([column[:1] for column in data.columns])))
        combine = FromMoments((), recipe, shapes, float(np.finfo(data.dtype).eps))
        arguments = list(map(Output.of_shape, shapes))
        form = MeansForm(data, design, output, features, combine, arguments)
        form.may_curve = recipe is not MEAN
        return form


def _powers(recipe: Recipe, arrays: Arrays) -> list[Array]:
    return [as_matrix(_monomial(arrays, powers)) for powers in recipe.powers]


def _shapes(recipe: Recipe, arrays: Arrays) -> tuple[tuple[int, ...], ...]:
    return tuple(_monomial([a[:1] for a in arrays], p).shape[1:] for p in recipe.powers)


def _monomial(arrays: Arrays, powers: tuple[int, ...]) -> Array:
    first, *rest = (
        array for array, power in zip(arrays, powers, strict=True) for _ in range(power)
    )
    return math.prod(rest, start=first)
