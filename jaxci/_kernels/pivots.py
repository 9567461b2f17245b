"""The delta method's standard error on each resample of a function of means, from sums alone.

The table that is summed holds the features, and then the products of each pair of them about the
means of their stratum. A resample's covariance is the sum of those products, less what its own
strata have moved from those means.
"""

from collections.abc import Sequence
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._kernels.draws import Summer, Sums
from jaxci._kernels.sums import FromSums
from jaxci._kernels.tiles import TileSummer
from jaxci._kernels.words import Streams
from jaxci._mode import widen
from jaxci._types import Array, Matrix, Scalar, Vector, pytree, static

_CANCELLED = 2.0**-46  # 64 roundings: a variance this small beside its terms is noise


def products_of_pairs(values: Matrix) -> Matrix:
    left, right = np.triu_indices(values.shape[1])
    return values[:, left] * values[:, right]


@pytree
class StratumMoves:
    """The products of what a resample adds to one stratum's sums, over one less than its units."""

    totals: Matrix  # of the features in each stratum of the data
    sizes: Vector

    def __call__(self, stratum: Scalar | int, sums: Sums) -> Sums:
        moved = widen(sums[:, : self.totals.shape[1]]) - jnp.asarray(self.totals)[stratum]
        return products_of_pairs(moved) / jnp.maximum(jnp.asarray(self.sizes)[stratum] - 1, 1)


@pytree
class SumsAndMoves:
    """The sums of a table, and then the moves. Its summers share out the columns."""

    summers: tuple[Summer, ...]
    moves: StratumMoves
    cost: int = static()
    lanes: int | None = static()

    def __call__(self, states: Streams) -> Sums:
        first, *others = self.summers
        if len(self.moves.sizes) > 1:
            assert isinstance(first, TileSummer) and not others
            return first(states, self.moves)
        sums = jnp.concatenate([each(states) for each in self.summers], axis=1)
        return jnp.concatenate([sums, self.moves(0, sums)], axis=1)


@pytree
class StudentizedFromSums:
    """g and its standard error, from sums: the features, their products, any padding, the moves."""

    from_sums: FromSums
    widths: tuple[int, ...] = static()

    def __call__(self, sums: Sequence[Sums]) -> Annotated[Array, "lanes 2 outputs"]:
        def one(sums: Sequence[Vector]) -> Annotated[Array, "2 outputs"]:
            firsts = [own[:width] for own, width in zip(sums, self.widths, strict=True)]
            variance = jnp.zeros(())
            for own, slope in zip(sums, jax.jacfwd(self.from_sums.one)(firsts), strict=True):
                width = slope.shape[1]
                pair = np.zeros((width, width), int)
                pair[np.triu_indices(width)] = np.arange(pairs := width * (width + 1) // 2)
                pair = np.maximum(pair, pair.T)
                products, moves = own[width + pair], own[len(own) - pairs + pair]
                spread = ((slope @ (products - moves)) * slope).sum(axis=1)
                # A resample of one repeated row leaves only rounding error here.
                noise = _CANCELLED * (jnp.abs(slope) @ jnp.sqrt(jnp.diag(products))) ** 2
                variance += jnp.where(spread <= noise, 0, spread)
            return jnp.stack([self.from_sums.one(firsts), jnp.sqrt(variance)])

        return jax.vmap(one)(sums)
