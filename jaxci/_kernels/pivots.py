"""The delta method's standard error on each resample of a function of means, from sums alone.

The table that is summed holds the features, and then the products of each pair of them about the
means of their stratum. A resample's covariance is the sum of those products, less what its own
strata have moved from those means.
"""

from collections.abc import Sequence
from typing import Annotated

import numpy as np

from jaxci._arrays import add_up, join, namespace, split_last_axis
from jaxci._interpreter.duals import jacobian
from jaxci._kernels.draws import Summer, Sums
from jaxci._kernels.sums import FromSums
from jaxci._kernels.tiles import TileSummer
from jaxci._kernels.words import Streams
from jaxci._mode import widen
from jaxci._types import Array, Matrix, Scalar, Values, Vector, pytree, static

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
        xp = namespace(sums)
        moved = widen(sums[:, : self.totals.shape[1]]) - xp.asarray(self.totals)[stratum]
        return products_of_pairs(moved) / xp.maximum(xp.asarray(self.sizes)[stratum] - 1, 1)


@pytree
class InPasses:
    """The sums of a table whose columns are shared out among summers."""

    summers: tuple[Summer, ...]

    @property
    def cost(self) -> int:
        return sum(each.cost for each in self.summers)

    @property
    def lanes(self) -> int | None:
        return min((each.lanes for each in self.summers if each.lanes is not None), default=None)

    def __call__(self, states: Streams) -> Sums:
        return join([widen(each(states)) for each in self.summers], axis=1)


@pytree
class SumsAndMoves:
    """The sums of a table over several strata, and then their moves."""

    summer: TileSummer
    moves: StratumMoves

    @property
    def cost(self) -> int:
        return self.summer.cost

    @property
    def lanes(self) -> int | None:
        return self.summer.lanes

    def __call__(self, states: Streams) -> Sums:
        return self.summer(states, self.moves)


@pytree
class StudentizedFromSums:
    """g and its standard error, from sums: the features, their products, any padding, the moves."""

    from_sums: FromSums
    moves: tuple[StratumMoves | None, ...]  # of a sample of one stratum, whose sums lack them
    widths: tuple[int, ...] = static()

    def __call__(self, sums: Sequence[Sums]) -> Annotated[Array, "lanes 2 outputs"]:
        xp, firsts = namespace(*sums), [s[:, :w] for s, w in zip(sums, self.widths, strict=True)]
        of_all = jacobian(lambda *firsts: self.from_sums(firsts), firsts)
        slopes = split_last_axis(of_all, [(width,) for width in self.widths])
        variance = add_up(map(_variance, sums, slopes, self.moves))
        return xp.stack(xp.broadcast_arrays(self.from_sums(firsts), xp.sqrt(variance)), axis=1)


def _variance(
    sums: Sums, slope: Annotated[Array, "lanes outputs features"], own: StratumMoves | None
) -> Values:
    xp, width = namespace(sums), slope.shape[-1]
    left, right = np.triu_indices(width)
    products = sums[:, width : width + len(left)]
    moves = sums[:, -len(left) :] if own is None else own(0, sums)
    terms = (
        slope[..., left] * slope[..., right] * (1 + (left < right)) * (products - moves)[:, None]
    )
    spread = terms.sum(axis=-1)
    # A resample of one repeated row leaves only rounding error here.
    sizes = xp.sqrt(products[:, None, np.flatnonzero(left == right)])
    return xp.where(spread <= _CANCELLED * (xp.abs(slope) * sizes).sum(axis=-1) ** 2, 0, spread)
