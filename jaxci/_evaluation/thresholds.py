"""The slope of a statistic in the estimates that its rows are compared with.

On the data it moves in steps, one for each row that a threshold passes, where autodiff sees no
slope. A secant over many such steps estimates that of its expectation, which holds a density.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import add_up, matmul
from jaxci._types import Arrays, Matrix, Outputs, Vector

# The longest secant spans n^(1/6) standard errors on each side. That is about Hall and Sheather's
# window for a quantile in a tail, so that the two densities in a CVaR cancel, as they should.
_POWER, _SHARES = 1 / 6, np.array([1, 2, 3]) / 3
_LEAST_VARIANCE = 1e-5  # of a mix of standardised thresholds: with less, they repeat each other


def slopes_in_thresholds(
    shifted: Callable[[Vector], Outputs], influence: Arrays, counts: Arrays
) -> Matrix:
    """Outputs × thresholds, given each sample's influence on the thresholds.

    They are moved together as they vary together. A step in one coefficient of a fit alone could
    carry a boundary far beyond the data.
    """
    held = [jnp.where(n[:, None] > 0, rows, 0) for rows, n in zip(influence, counts, strict=True)]
    pairs = zip(held, counts, strict=True)
    covariance = add_up(matmul(rows.T * n, rows) / n.sum() ** 2 for rows, n in pairs)
    error = jnp.sqrt(covariance.ravel()[:: len(covariance) + 1])
    scale = jnp.where(error > 0, error, 1)
    correlation = jnp.nan_to_num(covariance / scale / scale[:, None])
    is_alone = len(error) == 1  # so that NumPy can run it: eigh and a loop must be compiled
    variances, axes = (correlation[0], jnp.eye(1)) if is_alone else jnp.linalg.eigh(correlation)
    is_kept = variances > _LEAST_VARIANCE
    roots = jnp.sqrt(jnp.where(is_kept, variances, 1))
    ways = matmul(axes * (is_kept * roots), axes.T) * scale
    steps = _SHARES * add_up(n.sum() for n in counts) ** _POWER

    def secant(way: Vector) -> Outputs:
        """By least squares, among the steps that leave rows on both sides."""
        up, down = jax.vmap(jax.vmap(shifted))(jnp.stack([steps, -steps])[..., None] * way)
        is_known = jnp.isfinite(up - down)
        rises = jnp.where(is_known, up - down, 0)
        return matmul(steps, rises) / matmul(2 * steps**2, is_known.astype(steps.dtype))

    inverse = matmul(axes * (is_kept / roots), axes.T) / scale
    secants = secant(ways[0])[None] if is_alone else jax.lax.map(secant, ways)
    return jax.lax.stop_gradient(matmul(secants.T, inverse))
