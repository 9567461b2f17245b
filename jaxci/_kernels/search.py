"""Searches for the global minimum of a function of a vector: over a finite set, or a box."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._types import Arrays, Matrix, Scalar, Vector, pytree, static

_Objective = Callable[[Vector], Scalar]
_POINTS_PER_START, _POINTS_AT_ONCE = 16, 8  # tried in each slab; evaluated together, for memory
_MOST_STEPS = 300  # of a local search: ample for a few dimensions, and it bounds the time
_TOLERANCE = 1e-9  # of the scaled objective: far below the noise of any sample
_FIRST_STEP = 1 / 8  # of the objective's spread: a short first step stays in its basin
_FIRST_WIDTH = 0.1  # of the box: wide enough for differences to see past the objective's jumps


def _values(function: _Objective, points: Matrix) -> Vector:
    together = None if len(points) % _POINTS_AT_ONCE else _POINTS_AT_ONCE
    values = lax.map(function, points, batch_size=together)
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@pytree
class AmongCandidates:
    points: Matrix

    def __call__(self, function: _Objective) -> Vector:
        # NaN wins an argmin, so a candidate that fails is seen and not skipped.
        return jnp.asarray(self.points)[jnp.argmin(lax.map(function, self.points))]


def _spread_points(count: int, dimensions: int) -> Matrix:
    """Evenly spread in the unit cube, and in order along the first axis."""
    ratio = 2.0
    for _ in range(30):  # a fixed point, which these reach to nine digits
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    number = np.arange(count)[:, None] + 0.5
    return np.hstack([number / count, number * ratio ** -np.arange(1.0, dimensions) % 1])


@pytree
class InBox:
    """Local searches from the best point of each of several slabs of the box."""

    low: Vector
    high: Vector
    starts: int = static()
    by_gradient: bool = static()
    by_differences: bool = static()

    def __call__(self, function: _Objective) -> Vector:
        def place(unit: Vector) -> Vector:
            return jnp.clip(self.low + (self.high - self.low) * unit, self.low, self.high)

        points = jnp.asarray(_spread_points(_POINTS_PER_START * self.starts, len(self.low)))
        values = _values(lambda unit: function(place(unit)), points)
        slabs = np.arange(0, len(points), _POINTS_PER_START)
        best = slabs + jnp.argmin(values.reshape(self.starts, -1), axis=1)
        spread = jnp.nanstd(jnp.where(jnp.isfinite(values), values, jnp.nan))
        floor, spread = values.min(), jnp.where(spread > 0, spread, 1)

        def scaled(unit: Vector) -> Scalar:
            return (function(place(unit)) - floor) / spread

        found = [points[best]]
        for wanted, search in ((self.by_gradient, _bfgs), (self.by_differences, _kiefer_wolfowitz)):
            if wanted:
                found.append(lax.map(lambda start, search=search: search(scaled, start), found[0]))
        ends = jnp.concatenate(found)
        return place(ends[jnp.argmin(_values(scaled, ends))])


def _bfgs(function: _Objective, start: Vector) -> Vector:
    import optimistix as optx

    # Through a sine, a minimum on a face of the box is an ordinary smooth one.
    def unit(angle: Vector) -> Vector:
        return (1 + jnp.sin(angle)) / 2

    solver: Any = optx.BFGS(rtol=_TOLERANCE, atol=_TOLERANCE)
    objective: Any = lambda angle, _: function(unit(angle)) * _FIRST_STEP
    angle = jnp.arcsin(2 * start - 1)
    return unit(optx.minimise(objective, solver, angle, max_steps=_MOST_STEPS, throw=False).value)


def _kiefer_wolfowitz(function: _Objective, start: Vector) -> Vector:
    """Projected steps along central differences. Gives the best point that it met."""
    axes = jnp.eye(len(start))

    def step(k: Scalar, state: Arrays) -> Arrays:
        point, best, lowest = state
        width = _FIRST_WIDTH * k ** (-1 / 3)
        ahead, behind = jnp.minimum(point + width * axes, 1), jnp.maximum(point - width * axes, 0)
        tried = jnp.concatenate([ahead, behind, point[None]])
        values = jax.vmap(function)(tried)
        slope = (values[: len(axes)] - values[len(axes) : -1]) / jnp.diag(ahead - behind)
        point = jnp.clip(point - jnp.clip(jnp.nan_to_num(slope) / (2 * k), -width, width), 0, 1)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        best = jnp.where(values.min() < lowest, tried[jnp.argmin(values)], best)
        return point, best, jnp.minimum(lowest, values.min())

    state: Arrays = (start, start, jnp.full((), jnp.inf))
    return cast(Vector, lax.fori_loop(1, _MOST_STEPS + 1, step, state)[1])
