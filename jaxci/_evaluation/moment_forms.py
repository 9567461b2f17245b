"""The forms of the built-in statistics that are functions of moments."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, eps_of, is_resident, join, namespace, typical_magnitude
from jaxci._data.tables import as_arrays
from jaxci._designs import GroupedUnits, Units
from jaxci._evaluation.centring import constant, typical_rows, typical_value
from jaxci._evaluation.evaluators import Evaluator, masked_mean
from jaxci._evaluation.form import Findings, Request, Subject
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.portable import Maker, Portable
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Runner
from jaxci._mode import fetch, mode, widest_float
from jaxci._reading.formulas import Over
from jaxci._results.output import Output
from jaxci._types import Array, Arrays, Matrix, Outputs, Values, Vector, pytree, static

_VARIANCE_ROUNDINGS = 16  # m₂ − m₁² this small beside m₂ is what a constant resample leaves
_MOST_LOST = 0.7  # of the digits of the highest moment, before two passes are worth their time
_ROOM_64, _ROOM_32 = 2.0**100, 2.0**25  # of a scaled value, so that its fourth power is in range
_FEWEST_TO_LEAVE = 4  # rows: without one of so few, the rest may all lie far from the pivot

_MOST_DIVIDED = 2**20  # units at once; more go in pieces, which spares an array of their length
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
        return jnp.where(spread <= _VARIANCE_ROUNDINGS * self.eps * m2, 0, spread)


@dataclass(frozen=True)
class Recipe:
    powers: tuple[tuple[int, ...], ...]  # each feature is a product of these powers of the items
    from_moments: Callable[..., Array]
    from_data: Callable[..., Array]
    standardised: bool = True  # the items are shifted and scaled first, so that nothing cancels
    is_the_mean: bool = False  # which needs neither a formula nor a check of its curvature


@pytree
class _FromMoments:
    scales: Arrays
    recipe: Recipe = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    eps: float = static()
    checked: bool = static(default=False)  # one more output says if the moments have cancelled

    def __call__(self, means: Arrays, sizes: Arrays) -> Array:
        edges = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        parts = jnp.split(jnp.concatenate(list(means)), edges)
        moments = list(map(jnp.reshape, parts, self.shapes))
        known = MomentContext(sizes[0], self.scales, self.eps)
        value = self.recipe.from_moments(known, *moments).ravel()
        return jnp.append(value, self._cancel(moments)) if self.checked else value

    def _cancel(self, moments: Arrays) -> Array:
        """Whether the rows' spread is tiny beside their distance from the pivot."""
        by_powers = dict(zip(self.recipe.powers, moments, strict=True))
        limit = self.eps ** (_MOST_LOST / max(map(sum, by_powers)))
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

    arrays: Arrays
    recipe: Recipe = static()

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        (w,), scaled, scales = weights, [], []
        for array in self.arrays:
            held = (w != 0).reshape(-1, *[1] * (array.ndim - 1))
            deviations = jnp.where(held, array - constant(masked_mean(w, array)), 0)
            scales.append(_power_of_two_near(jnp.abs(deviations).max(axis=0)))
            scaled.append(deviations / scales[-1])
        moments = (masked_mean(w, _monomial(scaled, powers)) for powers in self.recipe.powers)
        known = MomentContext(sizes[0], scales, eps_of(w))
        return self.recipe.from_moments(known, *moments).ravel()


@pytree
class _OwnMomentsMaker(Maker):
    recipe: Recipe = static()

    def evaluator(self, columns: Arrays, prepared: None) -> Evaluator:
        return _OwnMoments(columns, self.recipe)


class _CentralMomentsForm(MeansForm):
    """Powers about one pivot. Rows that all lie far from it, as a few may, get two passes."""

    combine: _FromMoments

    def __init__(self, subject: Subject, recipe: Recipe) -> None:
        data, design, _, _ = subject
        self._arrays, rows = as_arrays(data.widened().items()), typical_rows(design.units[0])
        xp, pivots, scales = namespace(*self._arrays), [], []
        room = _ROOM_64 if widest_float() == np.float64 else _ROOM_32
        self._out_of_range = False
        for array in self._arrays:
            pivots.append(typical_value(array[rows]))
            typical = typical_magnitude(array[rows] - pivots[-1])
            largest = xp.abs(array - pivots[-1]).max(axis=0)
            scales.append(_power_of_two_near(xp.maximum(typical, constant(largest) / room)))
            if not mode().traced:
                self._out_of_range |= bool(((typical > 0) & (typical * room < scales[-1])).any())

        def features(columns: Arrays) -> list[list[Array]]:
            parts = zip(as_arrays(data.items(columns)), pivots, scales, strict=True)
            return [_powers(recipe, [(array - pivot) / scale for array, pivot, scale in parts])]

        combine = _FromMoments(tuple(scales), recipe, _shapes(recipe, self._arrays), data.eps)
        super().__init__(subject, features, combine)
        self._few = self.pieces[0] <= _FEW_DRAWS

    def careful_evaluator(self) -> Evaluator:
        return _OwnMoments(tuple(self._arrays), self.combine.recipe)

    @cached_property
    def portable(self) -> Portable:
        maker = _OwnMomentsMaker(self.combine.recipe)
        return Portable(self._arrays, (0,) * len(self._arrays), lambda sizes: maker)

    def features_in(self, sample: int, nest: GroupedUnits) -> Matrix:
        """About each group's own pivot."""
        scaled = []
        for array, scale in zip(self._arrays, self.combine.scales, strict=True):
            columns = nest.gathered([as_matrix(array)])
            columns -= nest.groups.spread(typical_value(nest.some_of(columns).T).T)
            scaled.append(columns.T.reshape(-1, *array.shape[1:]) / scale)
        return join([block.T for block in _powers(self.combine.recipe, scaled)])

    def keeps_digits_in(self, pieces: Vector) -> Vector:
        return (pieces > _FEW_DRAWS) & (not self._out_of_range)

    def _safely(self, at_risk: bool, compute: Callable[[WeightedForm], Array]) -> Array:
        if self._out_of_range or (at_risk and mode().traced):
            return compute(self.careful)
        if not at_risk or not self.is_finite:
            return compute(super())  # type: ignore[arg-type]
        checked = replace(self.combine, checked=True)
        values = compute(MeansForm(self.subject, self.features, checked))
        return compute(self.careful) if (values[..., -1] == 1).any() else values[..., :-1]

    def replicates(self, request: Request) -> Array:
        return self._safely(self._few, lambda form: form.replicates(request))

    def studentized(self, request: Request) -> Array:
        return self._safely(self._few, lambda form: form.studentized(request))

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        at_risk = self._few and (units.clustered or units.observations <= _FEWEST_TO_LEAVE)
        return self._safely(at_risk, lambda form: form.without_each(sample, units, runner))

    def changes(self, sample: int, units: Units, runner: Runner) -> Values:
        if self._few and units.clustered:
            return self.without_each(sample, units, runner) - self.estimate
        return super().changes(sample, units, runner)

    def on_sections(self, count: int, runner: Runner) -> Values:
        affordable = count <= _FEW_DRAWS or not mode().traced
        return self._safely(affordable, lambda form: form.on_sections(count, runner))


class _PlainMeansForm(MeansForm):
    """The means themselves. With no g to compile and call, a small call is quicker."""

    is_its_means = True

    def on_copies(self, times: int) -> Outputs:
        return fetch(self.means[0])

    def changes_by(self, sample: int, totals: Matrix, removed: Vector) -> Values:
        if is_resident(totals) or (len(totals) > _MOST_DIVIDED and not mode().traced):
            return super().changes_by(sample, totals, removed)
        return totals / (removed - self.sizes[0])[:, None]


def moments_form(subject: Subject, recipe: Recipe) -> MeansForm:
    if recipe.standardised:
        return _CentralMomentsForm(subject, recipe)
    data = subject.data

    def features(columns: Arrays) -> list[list[Array]]:
        blocks = _powers(recipe, as_arrays(data.items(columns)))
        return [blocks] if len(data.sizes) == 1 else [[block] for block in blocks]

    shapes = _shapes(recipe, as_arrays(data.items([column[:1] for column in data.columns])))
    combine = _FromMoments((), recipe, shapes, data.eps)
    arguments = list(map(Output.of_shape, shapes))
    findings = Findings(may_curve=not recipe.is_the_mean)
    kind = _PlainMeansForm if recipe.is_the_mean else MeansForm
    return kind(subject._replace(findings=findings), features, combine, arguments)


def over_a_mask(over: Over, *arrays: Array, recipe: Recipe) -> Array:
    """The statistic as a formula for a function that is being read."""
    items = list(map(over.centred, arrays)) if recipe.standardised else arrays
    moments = (over.mean(_monomial(items, powers)) for powers in recipe.powers)
    known = MomentContext(over.count, [np.ones(())] * len(arrays), eps_of(arrays[0]))
    return recipe.from_moments(known, *moments)


def _powers(recipe: Recipe, arrays: Arrays) -> list[Array]:
    return [as_matrix(_monomial(arrays, powers)) for powers in recipe.powers]


def _shapes(recipe: Recipe, arrays: Arrays) -> tuple[tuple[int, ...], ...]:
    return tuple(_monomial([a[:1] for a in arrays], p).shape[1:] for p in recipe.powers)


def _monomial(arrays: Arrays, powers: tuple[int, ...]) -> Array:
    first, *rest = (x for x, power in zip(arrays, powers, strict=True) for _ in range(power))
    return math.prod(rest, start=first)
