"""The wild bootstrap's t statistics, for every null value at once (Roodman and others 2019).

Let the estimate lie t standard errors from the null. The fit under that null has residuals that are
linear in t, so a resample's statistic is (a + b·t) / √(c + d·t + e·t²).
"""

import math
from typing import Annotated, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import matmul
from jaxci._kernels.words import SeedBits, index_from_word, streams, uniform, word
from jaxci._mode import widen
from jaxci._types import Array, Ids, Matrix, pytree, static

Pivots: TypeAlias = Annotated[Array, "resamples 5 outputs"]  # a, b, c, d and e
ByCluster: TypeAlias = Annotated[Array, "outputs clusters parameters"]

# Equally likely weights, of mean 0 and variance 1.
POINTS = {
    "rademacher": (1.0, -1.0),
    "webb": tuple(sign * math.sqrt(square) for sign in (1, -1) for square in (1, 0.5, 1.5)),
}
_GOLDEN = (1 + math.sqrt(5)) / 2  # Mammen's weights are it and 1 less it, for a third moment of 1
_CHANCE_OF_THE_LOWER = _GOLDEN / math.sqrt(5)  # which gives them a mean of 0


@pytree
class Fits:
    """A linear function of least-squares parameters, in a basis that makes the design orthonormal.

    Where all outputs share their parameters, `scores` holds them once.
    """

    scores: ByCluster  # the design times the residuals
    pulls: ByCluster  # the cluster's part of the design's cross product, times the direction
    directions: Annotated[Array, "outputs parameters"]  # of each output's slope, of length 1

    def along(self, values: ByCluster) -> Annotated[Array, "outputs clusters"]:
        return (values * self.directions[:, None]).sum(axis=2)


@pytree
class RestrictedPivots:
    seed: SeedBits
    fits: Fits
    spreads: Annotated[Array, "outputs"]  # the norm of the scores along each direction
    weights: str = static()
    enumerates: bool = static()

    def _multipliers(self, ids: Ids) -> Annotated[Array, "lanes clusters"]:
        cluster = jnp.arange(self.fits.pulls.shape[1])
        words = word(streams(self.seed, 0, ids)[:, None], cluster)
        if self.weights == "mammen":
            return widen(jnp.where(uniform(words) < _CHANCE_OF_THE_LOWER, 1 - _GOLDEN, _GOLDEN))
        points, base = jnp.asarray(POINTS[self.weights]), len(POINTS[self.weights])
        if self.enumerates:
            return points[ids[:, None] // base ** np.arange(len(cluster)) % base]
        return points[index_from_word(words, base)]

    def __call__(self, ids: Ids) -> Pivots:
        fits, v = self.fits, self._multipliers(ids)

        def refitted(parts: ByCluster) -> tuple[Matrix, Annotated[Array, "outputs lanes clusters"]]:
            """How far the estimate moves, and the scores that are left."""
            moves = matmul(v, parts)
            left = v * fits.along(parts)[:, None] - matmul(moves, fits.pulls.swapaxes(1, 2))
            return fits.along(moves), left

        (a, own), (b, imposed) = refitted(fits.scores), refitted(fits.pulls)
        a, own = a / self.spreads[:, None], own / self.spreads[:, None, None]
        c, d, e = (x.sum(axis=2) for x in (own**2, 2 * own * imposed, imposed**2))
        return jnp.stack([a, b, c, d, e]).transpose(2, 0, 1)
