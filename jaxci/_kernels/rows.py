"""Drawing units with replacement, within strata that are contiguous runs of units."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Namespace, namespace, take_rows
from jaxci._kernels.counts import counts_by_loop, counts_in_numpy
from jaxci._kernels.draws import (
    CountedSums,
    Counts,
    Guarantees,
    Indices,
    ListDraw,
    Summer,
    Sums,
)
from jaxci._kernels.tiles import SAME_ROWS_UP_TO, TiledSums, sums_in_tiles
from jaxci._kernels.words import (
    Streams,
    both_indices,
    halves,
    index_from_half,
    index_from_word,
    namespace_of,
    word,
)
from jaxci._mode import Mode, mode, widen
from jaxci._types import Matrix, Vector, pytree, static

# Beyond a few columns, counts times the table are faster. At n = 10⁴, gathering takes 0.6 of their
# time for 2 columns, and 1.4 for 8 and for 32, so on that processor the limit could be lower.
MOST_GATHERED_COLUMNS = 8


def within_strata(
    states: Streams, position: Vector, start: Vector | int, size: Vector | int, large: bool
) -> Indices:
    """The draws of `Rows`, from the first unit and the size of each position's stratum."""
    if large:
        return start + index_from_word(word(states, position), size)
    second = position - start >= (size + 1) // 2
    low, high = halves(word(states, position - second * ((size + 1) // 2)))
    return start + index_from_half(namespace(high).where(second, high, low), size)


@final  # its summer assumes its law
@pytree
class Rows(ListDraw):
    """The ordinary bootstrap. Position j draws from the stratum that holds unit j.

    In a stratum of m units, up to a tile, that starts at unit s, words s, s + 1, … give two draws
    each: their low halves fill the first ⌈m/2⌉ positions and their high halves the rest.
    Its methods take NumPy's streams too.
    """

    n: int = static()
    strata: Vector | None = None  # their sizes
    large: bool = static(default=False)  # some stratum exceeds a tile

    def guarantees(self) -> Guarantees:
        return Guarantees((self.n, self.n), whole_counts=True, pieces=self.n, keeps_order=False)

    @staticmethod
    def of(sizes: Vector) -> "Rows":
        is_large = bool(sizes.max() > SAME_ROWS_UP_TO)
        return Rows(int(sizes.sum()), sizes if len(sizes) > 1 else None, is_large)

    def indices(self, states: Streams) -> Indices:
        states, xp = states[:, None], namespace_of(states)
        if self.is_one_tile:
            words = word(states, xp.arange((self.n + 1) // 2, dtype=np.int32))
            if xp is np:
                first, second = both_indices(words, self.n)
                return np.concatenate([first, second[:, : self.n // 2]], axis=1)
            low, high = halves(words)
            drawn = index_from_half(low, self.n), index_from_half(high[:, : self.n // 2], self.n)
            return xp.concatenate(drawn, axis=1)
        position = xp.arange(self.n, dtype=np.int32)
        return within_strata(states, position, *self._stratum_of_each_position(xp), self.large)

    @property
    def is_one_tile(self) -> bool:
        return self.strata is None and not self.large

    def counts(self, states: Streams) -> Counts:
        if not self.is_one_tile or mode().traced or mode().accelerator:
            return super().counts(states)
        if namespace_of(states) is np:
            return counts_in_numpy(states, self.n).T
        return counts_by_loop(states, np.asarray(self.n, np.int32), self.n + 1)[:-1].T.astype(
            np.int32
        )

    def _stratum_of_each_position(self, xp: Namespace) -> tuple[Vector | int, Vector | int]:
        if self.strata is None:
            return 0, self.n
        if xp is np:
            return np.repeat([np.cumsum(self.strata) - self.strata, self.strata], self.strata, 1)  # type: ignore[return-value]
        sizes = jnp.asarray(self.strata, np.int32)
        stratum = jnp.repeat(jnp.arange(len(sizes)), sizes, total_repeat_length=self.n)
        return (jnp.cumsum(sizes, dtype=np.int32) - sizes)[stratum], sizes[stratum]

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        if table.shape[1] > MOST_GATHERED_COLUMNS:
            return CountedSums(self, table, self.n)
        # Tiles are drawn by a loop of varying length, which reverse mode cannot follow.
        # An accelerator would take small strata one at a time.
        gathers = mode.accelerator and (mode.traced or self.strata is not None)
        if mode.traced if self.large else gathers:
            return GatheredSums(self, table, table.size)
        sizes = np.array([self.n]) if self.strata is None else self.strata
        if mode.traced:
            return _Differentiable(self, TiledSums.of(table, sizes), table.size)
        return sums_in_tiles(table, sizes, sizes, mode)


@pytree
class GatheredSums:
    """One gather of every draw, which an accelerator fuses with its sum."""

    draw: ListDraw
    table: Matrix
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Streams) -> Sums:
        drawn = self.draw.indices(states)
        return jnp.stack([take_rows(column, drawn).sum(axis=1) for column in self.table.T], axis=1)


@pytree
class _Differentiable:
    """The loop's sums, with the derivative of `GatheredSums`, which draws the same rows."""

    draw: Rows
    tiled: TiledSums
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Streams) -> Sums:
        return _sums(self, states)


@jax.custom_jvp
def _sums(summer: _Differentiable, states: Streams) -> Sums:
    return summer.tiled(states)


@_sums.defjvp
def _sums_and_tangent(primals: Any, tangents: Any) -> tuple[Sums, Sums]:
    summer, states = primals
    return _sums(*primals), widen(GatheredSums(summer.draw, tangents[0].tiled.table, 0)(states))
