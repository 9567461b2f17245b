"""Searches for the global minimum of a function of a vector: over a finite set, or a box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import pytree, static
from jaxci._types import Array

Function = Callable[[Array], Array]
_KIEFER_WOLFOWITZ_STEPS = 300


def _values(function: Function, points: Array) -> Array:
    values = lax.map(function, points, batch_size=8 if len(points) % 8 == 0 else None)
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@pytree
class AmongCandidates:
    points: Array

    def __call__(self, function: Function) -> Array:
        # NaN wins an argmin, so a candidate that fails is seen and not skipped.
        return jnp.asarray(self.points)[jnp.argmin(lax.map(function, self.points))]


def _spread_points(count: int, dimensions: int) -> Array:
    """Evenly spread in the unit cube, and in order along the first axis."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    number = np.arange(count)[:, None] + 0.5
    return np.hstack([number / count, number * ratio ** -np.arange(1.0, dimensions) % 1])


@pytree
class InBox:
    """Local searches from the best point of each of several slabs of the box."""

    low: Array
    high: Array
    starts: int = static()
    by_gradient: bool = static()
    by_differences: bool = static()

    def __call__(self, function: Function) -> Array:
        def place(unit: Array) -> Array:
            return jnp.clip(self.low + (self.high - self.low) * unit, self.low, self.high)

        points = jnp.asarray(_spread_points(16 * self.starts, len(self.low)))
        values = _values(lambda unit: function(place(unit)), points)
        best = jnp.argmin(values.reshape(self.starts, 16), axis=1) + 16 * np.arange(self.starts)
        spread = jnp.nanstd(jnp.where(jnp.isfinite(values), values, jnp.nan))
        floor, spread = values.min(), jnp.where(spread > 0, spread, 1)

        def scaled(unit: Array) -> Array:
            return (function(place(unit)) - floor) / spread

        found = [points[best]]
        for wanted, search in ((self.by_gradient, _bfgs), (self.by_differences, _kiefer_wolfowitz)):
            if wanted:
                found.append(lax.map(lambda start, search=search: search(scaled, start), found[0]))
        ends = jnp.concatenate(found)
        return place(ends[jnp.argmin(_values(scaled, ends))])


def _bfgs(function: Function, start: Array) -> Array:
    import optimistix as optx

    # Through a sine, a minimum on a face of the box is an ordinary smooth one.
    def unit(angle: Array) -> Array:
        return (1 + jnp.sin(angle)) / 2

    solver: Any = optx.BFGS(rtol=1e-9, atol=1e-9)
    solution: Any = optx.minimise(
        lambda angle, _: function(unit(angle)) / 8,  # a short first step stays in its basin
        solver,
        jnp.arcsin(2 * start - 1),
        max_steps=300,
        throw=False,
    )
    return unit(solution.value)


def _kiefer_wolfowitz(function: Function, start: Array) -> Array:
    """Projected steps along central differences. Gives the best point that it met."""
    axes = jnp.eye(len(start))

    def step(k: Array, state: Any) -> Any:
        point, best, lowest = state
        width = 0.1 * k ** (-1 / 3)
        ahead, behind = jnp.minimum(point + width * axes, 1), jnp.maximum(point - width * axes, 0)
        tried = jnp.concatenate([ahead, behind, point[None]])
        values = jax.vmap(function)(tried)
        slope = (values[: len(axes)] - values[len(axes) : -1]) / jnp.diag(ahead - behind)
        point = jnp.clip(point - jnp.clip(jnp.nan_to_num(slope) / (2 * k), -width, width), 0, 1)
        values = jnp.where(jnp.isnan(values), jnp.inf, values)
        best = jnp.where(values.min() < lowest, tried[jnp.argmin(values)], best)
        return point, best, jnp.minimum(lowest, values.min())

    state = (start, start, jnp.full((), jnp.inf))
    return lax.fori_loop(1, _KIEFER_WOLFOWITZ_STEPS + 1, step, state)[1]
