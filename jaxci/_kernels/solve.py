"""Roots of weighted estimating equations, by optimistix, differentiated implicitly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import pytree, static
from jaxci._types import Array


@pytree
class Equations:
    row_function: Callable[..., list[Array]]  # of θ and one row: ψ, or a loss
    columns: tuple[Array, ...]
    minimise: bool = static()
    thorough: bool = static()  # a damped search follows where Newton's method fails

    def _of_rows(self, theta: Array) -> Array:
        return jax.vmap(lambda *row: self.row_function(theta, *row)[0], out_axes=1)(*self.columns)

    def psi(self, theta: Array) -> Array:
        """ψ with a row for each observation."""
        return jax.jacfwd(self._of_rows)(theta)[0] if self.minimise else self._of_rows(theta).T

    def mean(self, theta: Array, weights: Array) -> Array:
        """The weighted mean of the row function."""
        return jnp.where(weights != 0, self._of_rows(theta) * weights, 0).sum(axis=1)

    def mean_psi(self, theta: Array, weights: Array) -> Array:
        if self.minimise:
            return jax.grad(lambda t: self.mean(t, weights)[0])(theta)
        return self.mean(theta, weights)

    def slope(self, theta: Array, weights: Array) -> Array:
        return jax.jacfwd(self.mean_psi)(theta, weights)


@pytree
class Frame:
    """Coordinates in which the equations are near the identity, whatever the data's units."""

    start: Array
    scale: Array
    inverse: Array


def _is_singular(matrix: Array) -> Array:
    """Judged after scaling rows and columns, so that the units of θ do not matter."""
    matrix = matrix / jnp.abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / jnp.abs(matrix).max(axis=0, keepdims=True)
    condition = jnp.abs(jnp.linalg.inv(matrix)).sum(axis=1).max()
    return ~(condition * np.finfo(matrix.dtype).eps < 1e-2)


def _frame_at(equations: Equations, theta: Array, weights: Array) -> Frame:
    slope = equations.slope(theta, weights)
    inverse = jnp.where(_is_singular(slope), jnp.eye(len(theta)), jnp.linalg.inv(slope))
    steps = jnp.where(weights[:, None] != 0, equations.psi(theta) @ inverse.T, 0)
    # The floor keeps the tolerance above the rounding of θ itself.
    floor = 1e3 * np.finfo(theta.dtype).eps / _tolerance(theta) * jnp.abs(theta)
    scale = jnp.maximum(jnp.sqrt(weights @ (steps - weights @ steps) ** 2), floor)
    return Frame(theta, jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1), inverse)


def _tolerance(theta: Array) -> float:
    return 1e-6 if theta.dtype == np.float64 else 1e-3


def search(equations: Equations, frame: Frame, weights: Array) -> Array:
    """The solution nearest the frame's start, or NaN if none is found."""
    import optimistix as optx

    tolerance = _tolerance(frame.start)

    def residual(u: Array, _: Any) -> Array:
        return (
            frame.inverse @ equations.mean_psi(frame.start + frame.scale * u, weights) / frame.scale
        )

    def newton(u: Array) -> Array:
        solver: Any = optx.Newton(rtol=0, atol=tolerance)
        solution: Any = optx.root_find(residual, solver, u, max_steps=40, throw=False)
        found: Array = solution.result == optx.RESULTS.successful
        if equations.minimise:
            hessian = equations.slope(frame.start + frame.scale * solution.value, weights)
            found &= jnp.isfinite(jnp.linalg.cholesky(hessian)).all()
        return jnp.where(found, solution.value, jnp.nan)

    def damped(u: Array) -> Array:
        if not equations.minimise:
            least_squares: Any = optx.LevenbergMarquardt(rtol=0, atol=tolerance)
            return optx.least_squares(residual, least_squares, u, max_steps=200, throw=False).value
        unit = jnp.mean(frame.scale**2 / jnp.abs(jnp.diag(frame.inverse)))
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)

        def loss(u: Array, _: Any) -> Array:
            return equations.mean(frame.start + frame.scale * u, weights)[0] / unit

        bfgs: Any = optx.BFGS(rtol=0, atol=tolerance)
        return optx.minimise(loss, bfgs, u, max_steps=500, throw=False).value

    def chord_step(_: Array, state: Any) -> Any:
        u, left = state
        ahead = residual(u - left, None)
        gains = jnp.abs(ahead).max() < jnp.abs(left).max() / 2
        return jnp.where(gains, u - left, u), jnp.where(gains, ahead, left)

    # The frame's own slope is nearly right, and steps along it cost a fraction of Newton's.
    origin = jnp.zeros_like(frame.start)
    origin = lax.fori_loop(0, 5, chord_step, (origin, residual(origin, None)))[0]
    if not equations.thorough:
        return frame.start + frame.scale * newton(origin)
    # A loop, not a cond: under vmap it runs only if some resample of the chunk needs it.
    u, _ = lax.while_loop(
        lambda state: ~jnp.isfinite(state[0]).all() & ~state[1],
        lambda state: (newton(damped(origin)), jnp.ones((), bool)),
        (newton(origin), ~jnp.isfinite(frame.start).all()),
    )
    return frame.start + frame.scale * u


def solve(equations: Equations, frame: Frame, weights: Array) -> Array:
    """`search`, with derivatives of any order by the implicit function theorem."""
    return lax.custom_root(
        lambda theta: equations.mean_psi(theta, weights),
        frame.start,
        lambda *_: search(equations, frame, weights),
        lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y),
    )


def solve_from_afar(
    equations: Equations, start: Array, weights: Array
) -> tuple[Frame, Array, Array]:
    """The frame at the solution, whether the search failed, and whether the slope is singular."""

    def closer(_: Array, frame: Frame) -> Frame:
        return _frame_at(equations, search(equations, frame, weights), weights)

    # The second pass has the solution's own scale for its tolerance.
    frame = lax.fori_loop(0, 2, closer, _frame_at(equations, start, weights))
    failed = ~jnp.isfinite(frame.start).all()
    singular = jnp.where(
        failed,
        _is_singular(equations.slope(start, weights)),
        _is_degenerate(equations, frame.start, weights),
    )
    return replace(frame, start=jnp.where(singular, jnp.nan, frame.start)), failed, singular


def _is_degenerate(equations: Equations, theta: Array, weights: Array) -> Array:
    """Whether the derivative is singular at θ, or is vanishing as θ nears the root."""
    slope = equations.slope(theta, weights)
    closer = theta - jnp.linalg.solve(slope, equations.mean_psi(theta, weights))
    drift = jnp.trace(jnp.linalg.solve(slope, equations.slope(closer, weights))) - len(theta)
    return _is_singular(slope) | ~(jnp.abs(drift) < 0.25)


def has_jump(equations: Equations, frame: Frame, weights: Array) -> Array:
    """Whether some row's ψ jumps within a few standard errors of the root.

    Over a short step, a continuous ψ changes by what its slope predicts, even across a kink.
    """
    steps = 256
    pattern = 1 + jnp.sqrt(jnp.arange(len(frame.start)) + 0.5) % 1
    stride = frame.scale * pattern * min(8 / len(weights) ** 0.5, 1) / steps

    def at(step: Array) -> tuple[Array, Array]:
        return jax.jvp(equations.psi, (frame.start + (step - steps / 2) * stride,), (stride,))

    def advance(before: Any, step: Array) -> tuple[Any, Array]:
        after = at(step)
        unexplained = jnp.abs(after[0] - before[0]) - 2 * (jnp.abs(after[1]) + jnp.abs(before[1]))
        return after, jnp.nan_to_num(unexplained).max(axis=0)

    jumps = lax.scan(advance, at(jnp.zeros(())), jnp.arange(1.0, steps))[1].max(axis=0)
    return (jumps > 0.1 * jnp.sqrt(weights @ equations.psi(frame.start) ** 2)).any()
