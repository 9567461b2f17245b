"""Roots of weighted estimating equations, differentiated implicitly.

Damped Newton steps settle the resamples, and most data. Where they do not find the data's own
solution from the user's start, optimistix searches.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import eps_of
from jaxci._kernels.newton import VANISHED, Equated, newton
from jaxci._types import Arrays, Matrix, Scalar, Vector, pytree, static

# On a step, in the rows' own spread of θ. Newton's method squares it, so the root is right to the
# last digits. The scale's floor keeps that tolerance this many roundings of θ above zero.
_TOLERANCE_64, _TOLERANCE_32, _FLOOR_ROUNDINGS = 1e-6, 1e-3, 1e3
_MOST_LOST = 1e-2  # the relative error of an inverse beyond which its matrix counts as singular
# Steps along the frame's slope, then the limits of each search. They only bound a failure's time.
_CHORD_STEPS, _DAMPED_STEPS, _BFGS_STEPS = 5, 200, 500
_MOST_DRIFT = 0.25  # of the slope in one more step: 0 at a simple root, 1/2 or more at a double one
# A jump is sought in this many steps over this many standard errors, and counts if it is this
# share of ψ's spread.
_JUMP_STEPS, _JUMP_ERRORS, _LEAST_JUMP = 256, 8, 0.1


@pytree
class Equations:
    row_function: Callable[..., Arrays]  # of θ and one row: ψ, or a loss
    columns: Arrays
    minimise: bool = static()
    thorough: bool = static()  # from afar, another search follows where Newton's method fails

    def _of_rows(self, theta: Vector) -> Matrix:
        return jax.vmap(lambda *row: self.row_function(theta, *row)[0], out_axes=1)(*self.columns)

    def psi(self, theta: Vector) -> Matrix:
        """ψ with a row for each observation."""
        rows: Matrix = (jax.jacfwd(self._of_rows) if self.minimise else self._of_rows)(theta)
        return rows[0] if self.minimise else rows.T

    def mean(self, theta: Vector, weights: Vector) -> Vector:
        """The weighted mean of the row function."""
        return jnp.where(weights != 0, self._of_rows(theta) * weights, 0).sum(axis=1)

    def mean_psi(self, theta: Vector, weights: Vector) -> Vector:
        if self.minimise:
            return cast(Vector, jax.grad(lambda t: self.mean(t, weights)[0])(theta))
        return self.mean(theta, weights)

    def slope(self, theta: Vector, weights: Vector) -> Matrix:
        return cast(Matrix, jax.jacfwd(self.mean_psi)(theta, weights))


@pytree
class Frame:
    """Coordinates in which the equations are near the identity, whatever the data's units."""

    start: Vector
    scale: Vector
    inverse: Matrix


def _is_singular(matrix: Matrix) -> Scalar:
    """Judged after scaling rows and columns, so that the units of θ do not matter."""
    matrix = matrix / jnp.abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / jnp.abs(matrix).max(axis=0, keepdims=True)
    condition = jnp.abs(jnp.linalg.inv(matrix)).sum(axis=1).max()
    return ~(condition * eps_of(matrix) < _MOST_LOST)


def _frame_at(equations: Equations, theta: Vector, weights: Vector) -> Frame:
    slope = equations.slope(theta, weights)
    inverse = jnp.where(_is_singular(slope), jnp.eye(len(theta)), jnp.linalg.inv(slope))
    steps = jnp.where(weights[:, None] != 0, equations.psi(theta) @ inverse.T, 0)
    # The floor keeps the tolerance above the rounding of θ itself.
    floor = _FLOOR_ROUNDINGS * eps_of(theta) / _tolerance(theta) * jnp.abs(theta)
    scale = jnp.maximum(jnp.sqrt(weights @ (steps - weights @ steps) ** 2), floor)
    return Frame(theta, jnp.where(jnp.isfinite(scale) & (scale > 0), scale, 1), inverse)


def _tolerance(theta: Vector) -> float:
    return _TOLERANCE_64 if theta.dtype == np.float64 else _TOLERANCE_32


def _residual(equations: Equations, frame: Frame, weights: Vector, u: Vector) -> Vector:
    theta = frame.start + frame.scale * u
    return frame.inverse @ equations.mean_psi(theta, weights) / frame.scale


def _equated(equations: Equations, frame: Frame, weights: Vector, u: Vector) -> Equated:
    residual = partial(_residual, equations, frame, weights)
    slope, value = jax.jacfwd(lambda u: (residual(u),) * 2, has_aux=True)(u)
    if not equations.minimise:
        return Equated(value, slope)
    # Where the loss is not convex, Newton's step may lead uphill, but the frame's does not.
    root = jnp.linalg.cholesky(slope * frame.scale[:, None] / frame.scale @ frame.inverse)
    slope = jnp.where(jnp.isfinite(root).all(), slope, jnp.eye(len(u)))
    return Equated(value, slope, equations.mean(frame.start + frame.scale * u, weights)[0])


def _chord_steps(equations: Equations, frame: Frame, weights: Vector) -> Vector:
    """The frame's own slope is nearly right, and steps along it cost a fraction of Newton's."""
    residual = partial(_residual, equations, frame, weights)

    def step(_: Scalar, state: Arrays) -> Arrays:
        u, left = state
        ahead = residual(u - left)
        gains = jnp.abs(ahead).max() < jnp.abs(left).max() / 2
        return jnp.where(gains, u - left, u), jnp.where(gains, ahead, left)

    origin = jnp.zeros_like(frame.start)
    return cast(Vector, lax.fori_loop(0, _CHORD_STEPS, step, (origin, residual(origin)))[0])


def _newton(
    equations: Equations, frame: Frame, weights: Matrix, starts: Matrix, is_near: bool
) -> Matrix:
    """Only if the frame `is_near` the solution does a slope far below its own mean failure."""
    system = lambda given, u: jax.vmap(partial(_equated, equations, frame))(given[0], u)
    least_slope = eps_of(starts) ** VANISHED * is_near
    return newton(system, [weights], starts, _tolerance(starts), least_slope)


def on_lanes(equations: Equations, frame: Frame, weights: Matrix) -> Matrix:
    """The solutions near the frame's start, for a row of weights in each lane, or NaN."""
    starts = jax.vmap(partial(_chord_steps, equations, frame))(weights)
    return frame.start + frame.scale * _newton(equations, frame, weights, starts, True)


def _from_afar(equations: Equations, frame: Frame, weights: Vector) -> Vector:
    """The solution nearest the frame's start, or NaN if none is found."""
    tolerance = _tolerance(frame.start)

    def residual(u: Vector, _: object) -> Vector:
        return _residual(equations, frame, weights, u)

    def plain(u: Vector) -> Vector:
        u = _newton(equations, frame, weights[None], u[None], False)[0]
        if not equations.minimise:
            return u
        hessian = equations.slope(frame.start + frame.scale * u, weights)
        return jnp.where(jnp.isfinite(jnp.linalg.cholesky(hessian)).all(), u, jnp.nan)

    def damped(u: Vector) -> Vector:
        import optimistix as optx

        if not equations.minimise:
            solver: Any = optx.LevenbergMarquardt(rtol=0, atol=tolerance)
            limits: dict[str, Any] = {"max_steps": _DAMPED_STEPS, "throw": False}
            return optx.least_squares(residual, solver, u, **limits).value
        unit = jnp.mean(frame.scale**2 / jnp.abs(jnp.diag(frame.inverse)))
        unit = jnp.where(jnp.isfinite(unit) & (unit > 0), unit, 1)

        def loss(u: Vector, _: object) -> Any:
            return equations.mean(frame.start + frame.scale * u, weights)[0] / unit

        bfgs: Any = optx.BFGS(rtol=0, atol=tolerance)
        return optx.minimise(loss, bfgs, u, max_steps=_BFGS_STEPS, throw=False).value

    origin = _chord_steps(equations, frame, weights)
    if not equations.thorough:
        return frame.start + frame.scale * plain(origin)
    # A loop, not a cond: under vmap it runs only if some resample of the chunk needs it.
    u, _ = lax.while_loop(
        lambda state: ~jnp.isfinite(state[0]).all() & ~state[1],
        lambda state: (plain(damped(origin)), jnp.ones((), bool)),
        (plain(origin), ~jnp.isfinite(frame.start).all()),
    )
    return frame.start + frame.scale * u


def solve(equations: Equations, frame: Frame, weights: Vector) -> Vector:
    """One lane's solution, with derivatives of any order by the implicit function theorem."""
    residual = partial(equations.mean_psi, weights=weights)
    invert = lambda linear, y: jnp.linalg.solve(jax.jacfwd(linear)(y), y)
    find = lambda *_: on_lanes(equations, frame, weights[None])[0]
    return cast(Vector, lax.custom_root(residual, frame.start, find, invert))


def solve_from_afar(equations: Equations, start: Vector, weights: Vector) -> tuple[Frame, Arrays]:
    """The frame at the solution, whether the search failed, and whether the slope is singular."""

    def closer(_: Scalar, frame: Frame) -> Frame:
        return _frame_at(equations, _from_afar(equations, frame, weights), weights)

    # The second pass has the solution's own scale for its tolerance.
    frame = lax.fori_loop(0, 2, closer, _frame_at(equations, start, weights))
    failed = ~jnp.isfinite(frame.start).all()
    at_start = _is_singular(equations.slope(start, weights))
    singular = jnp.where(failed, at_start, _is_degenerate(equations, frame.start, weights))
    return replace(frame, start=jnp.where(singular, jnp.nan, frame.start)), (failed, singular)


def _is_degenerate(equations: Equations, theta: Vector, weights: Vector) -> Scalar:
    """Whether the derivative is singular at θ, or is vanishing as θ nears the root."""
    slope = equations.slope(theta, weights)
    closer = theta - jnp.linalg.solve(slope, equations.mean_psi(theta, weights))
    drift = jnp.trace(jnp.linalg.solve(slope, equations.slope(closer, weights))) - len(theta)
    return _is_singular(slope) | ~(jnp.abs(drift) < _MOST_DRIFT)


def has_jump(equations: Equations, frame: Frame, weights: Vector) -> Scalar:
    """Whether some row's ψ jumps within a few standard errors of the root.

    Over a short step, a continuous ψ changes by what its slope predicts, even across a kink.
    """
    pattern = 1 + jnp.sqrt(jnp.arange(len(frame.start)) + 0.5) % 1
    stride = frame.scale * pattern * min(_JUMP_ERRORS / len(weights) ** 0.5, 1) / _JUMP_STEPS

    def at(step: Scalar) -> Arrays:
        return jax.jvp(equations.psi, (frame.start + (step - _JUMP_STEPS / 2) * stride,), (stride,))

    def advance(before: Arrays, step: Scalar) -> tuple[Arrays, Vector]:
        after = at(step)
        unexplained = jnp.abs(after[0] - before[0]) - 2 * (jnp.abs(after[1]) + jnp.abs(before[1]))
        return after, jnp.nan_to_num(unexplained).max(axis=0)

    jumps = lax.scan(advance, at(jnp.zeros(())), jnp.arange(1.0, _JUMP_STEPS))[1].max(axis=0)
    return jnp.any(jumps > _LEAST_JUMP * jnp.sqrt(weights @ equations.psi(frame.start) ** 2))
