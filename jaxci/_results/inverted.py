"""Pivots that change with the null value, whose interval is found by inverting the test."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import eps_of, namespace
from jaxci._execution import safe_jit
from jaxci._kernels.restricted import Pivots
from jaxci._mode import fetch
from jaxci._results.replicates import Distribution
from jaxci._types import Arrays, Elementwise, Ends, Matrix, Operand, Outputs, Scalar, Vector

_WAYS = 1, -1  # in which t grows towards the low and the high end
# In standard errors. Further out rounding would decide, so an end that is not nearer is infinite.
_FARTHEST = {np.dtype(np.float64): 1e6, np.dtype(np.float32): 1e2}
_HALVINGS = 44  # which leave an end in doubt by 10⁻¹² standard errors
# A power of the precision. Equal weights on all clusters give the data's own t, but for this.
_TIE = 0.6


def pivots_at(parts: Elementwise, t: Operand) -> Elementwise:
    """From their five numbers, along axis 0."""
    xp, (a, b, c, d, e) = namespace(parts, t), parts
    move = a + b * t
    return xp.where(move == 0, 0, move / xp.sqrt(xp.maximum(c + t * (d + t * e), 0)))


def _reached(parts: Elementwise, t: Operand, way: Operand) -> Elementwise:
    xp = namespace(parts, t)
    return xp.less_equal(way * (t - pivots_at(parts, t)), eps_of(parts) ** _TIE * (1 + xp.abs(t)))


class Inverted(Distribution):
    """Its values are the pivots with the estimate as the null."""

    def __init__(self, pivots: Pivots) -> None:
        self.parts = pivots.swapaxes(0, 1)
        super().__init__(pivots_at(self.parts, 0))

    def quantiles(self, p: Ends) -> Ends:
        """The t of the low and the high end: each is the p-quantile of the pivots at that t."""
        ranks = self.ranks(p)
        needed = self.xp.stack([self.count - ranks[0] + 1, ranks[1]])
        return self.xp.where(self.count > 0, fetch(_searched(self.parts, needed)), np.nan)

    def reached(self, t: Outputs) -> Ends:
        """How many pivots are at least t, and at most t."""
        farthest = _FARTHEST[self.parts.dtype]
        near = self.xp.clip(t, -farthest, farthest)
        return _reached(self.parts, near, np.reshape(_WAYS, (2, 1, 1))).sum(axis=1)


@safe_jit
def _searched(parts: Elementwise, needed: Ends) -> Ends:
    def of_one_output(given: Arrays) -> Vector:
        return jax.vmap(partial(_outermost, given[0]))(given[1], jnp.array(_WAYS, parts.dtype))

    return lax.map(of_one_output, (parts.transpose(2, 0, 1), needed.T)).T  # type: ignore[no-any-return]


def _outermost(parts: Matrix, needed: Scalar, way: Scalar) -> Scalar:
    """The t that so many pivots still reach."""
    fixed, limit = lax.stop_gradient(parts), math.asinh(_FARTHEST[parts.dtype])

    def holds(place: Operand) -> Scalar:
        return _reached(fixed, way * jnp.sinh(place), way).sum(dtype=np.int32) >= needed

    def halve(_: int, bounds: Arrays) -> Arrays:
        inside = holds(middle := (bounds[0] + bounds[1]) / 2)
        return jnp.where(inside, middle, bounds[0]), jnp.where(inside, bounds[1], middle)

    widest: Arrays = jnp.asarray(-limit), jnp.asarray(limit)
    inner, outer = lax.fori_loop(0, _HALVINGS, halve, widest)
    t, beyond = way * jnp.sinh(inner), way * jnp.sinh(outer)
    # The end is where one pivot crosses t, and that pivot alone gives it its derivative.
    last = jnp.argmax(_reached(fixed, t, way) & ~_reached(fixed, beyond, way))
    pivot, slope = jax.value_and_grad(pivots_at, 1)(parts[:, last], t)
    moved = (pivot - lax.stop_gradient(pivot)) / lax.stop_gradient(1 - slope)
    return jnp.where(outer == limit, way * np.inf, t + jnp.where(jnp.isfinite(moved), moved, 0))
