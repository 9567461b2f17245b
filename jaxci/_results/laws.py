"""Student's t and the beta law, for NumPy and JAX arrays alike."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxci import _normal, _student
from jaxci._arrays import namespace
from jaxci._types import Arrays, Elementwise, Operand

Degrees: TypeAlias = int | Elementwise | None  # of freedom; None for the normal law

_HALVINGS = 64  # which leave no digit of a float64 in doubt
_LARGEST_LOG = 30.0  # of a quantile of t, or of the odds at one of the beta law
# JAX's incomplete beta function loses its digits beyond so many degrees. A normal law then serves,
# to seven digits (Abramowitz and Stegun, 26.7.8).
_MANY_DEGREES = 1000


def _inverted(rising: Callable[[Elementwise], Elementwise], p: Elementwise) -> Elementwise:
    def halve(_: int, bounds: Arrays) -> Arrays:
        middle = (bounds[0] + bounds[1]) / 2
        below = rising(middle) < p
        return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

    widest: Arrays = jnp.full(p.shape, -_LARGEST_LOG), jnp.full(p.shape, _LARGEST_LOG)
    return jax.lax.fori_loop(0, _HALVINGS, halve, widest)[0]  # type: ignore[no-any-return]


def beta_cdf(a: Operand, b: Operand, x: Operand) -> Elementwise:
    if namespace(a, b, x) is np:
        from scipy.special import betainc

        return np.asarray(betainc(np.asarray(a), np.asarray(b), np.asarray(x)))
    from jax.scipy.special import betainc as traced

    return traced(a, b, x)


def beta_quantile(a: Elementwise, b: Elementwise, p: Operand) -> Elementwise:
    if namespace(a, b, p) is np:
        from scipy.special import betaincinv

        return np.asarray(betaincinv(np.asarray(a), np.asarray(b), np.asarray(p)))
    a, b, p = jax.lax.stop_gradient(jnp.broadcast_arrays(a, b, p))
    return jax.nn.sigmoid(_inverted(lambda u: beta_cdf(a, b, jax.nn.sigmoid(u)), jnp.asarray(p)))


def in_errors(gaps: Elementwise, error: Elementwise) -> Elementwise:
    """An interval of no width holds its one point, and an endless one holds all."""
    xp = namespace(gaps, error)
    return xp.where(((gaps == 0) & (error == 0)) | xp.isinf(error), -np.inf, gaps / error)


def tail_beyond(score: Operand, degrees: Degrees) -> Elementwise:
    """The chance of a larger score."""
    if degrees is None:
        return _normal.cdf(-score)
    if namespace(score, degrees) is np:
        from scipy.special import stdtr

        return np.asarray(stdtr(np.asarray(degrees), -np.asarray(score)))
    half = beta_cdf(degrees / 2, 0.5, degrees / (degrees + score**2)) / 2
    nearly = jnp.sign(score) * (1 - 1 / (4 * degrees)) / jnp.sqrt(score**-2.0 + 1 / (2 * degrees))
    exact = jnp.where(jnp.asarray(score) > 0, half, 1 - half)
    return jnp.where(degrees > _MANY_DEGREES, _normal.cdf(-nearly), exact)


def score_of(tail: Operand, degrees: Degrees) -> Elementwise:
    """The inverse of `tail_beyond`."""
    if degrees is None:
        return -_normal.quantile(tail)
    if isinstance(degrees, int) and isinstance(tail, float):
        is_usual = _student.LEAST_TAIL <= tail <= 0.5 and degrees >= 1
        if is_usual:
            return np.asarray(_student.score_beyond(tail, degrees))
    if namespace(tail, degrees) is np:
        from scipy.special import stdtrit

        if np.ndim(degrees) and not np.ndim(tail):  # many groups share few sizes
            distinct, which = np.unique(degrees, return_inverse=True)
            return -np.asarray(stdtrit(distinct, np.asarray(tail)))[which]
        found = -stdtrit(np.asarray(degrees), np.asarray(tail))
        return np.where(tail == 0, np.inf, found)  # where versions of SciPy differ
    tail = jax.lax.stop_gradient(tail + jnp.zeros(np.shape(degrees)))
    return jnp.sinh(_inverted(lambda u: -tail_beyond(jnp.sinh(u), degrees), -jnp.asarray(tail)))
