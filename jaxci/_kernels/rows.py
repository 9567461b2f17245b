"""Drawing units with replacement, within strata that are contiguous runs of units."""

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import ceil_power_of_two, is_tracer, namespace, pytree, static, take_rows, widen
from jaxci._kernels.draws import CountedSums, Guarantees, ListDraw, Summer
from jaxci._kernels.samplers import binomial
from jaxci._kernels.words import (
    Streams,
    Word,
    halves,
    index_from_half,
    index_from_word,
    lane_count,
    word,
)
from jaxci._mode import Mode
from jaxci._types import Array, Indices, Matrix, Sums

TILE = 16_384  # rows that stay in the L2 cache, and few enough for a 32-bit draw
MOST_GATHERED_COLUMNS = 8
_UNROLLED = 4  # words in one step of the loop


@final  # its summer assumes its law
@pytree
class Rows(ListDraw):
    """The ordinary bootstrap. Position j draws from the stratum that holds unit j.

    In a stratum of m ≤ TILE units that starts at unit s, words s, s + 1, … give two draws each:
    their low halves fill the first ⌈m/2⌉ positions and their high halves the rest.
    """

    n: int = static()
    strata: Array | None = None  # their sizes
    large: bool = static(default=False)  # some stratum exceeds TILE

    def guarantees(self) -> Guarantees:
        return Guarantees((self.n, self.n), whole_counts=True, pieces=self.n, keeps_order=False)

    @staticmethod
    def of(sizes: Array) -> "Rows":
        return Rows(int(sizes.sum()), sizes if len(sizes) > 1 else None, bool(sizes.max() > TILE))

    def indices(self, states: Streams) -> Indices:
        states = states[:, None]
        if self.strata is None and not self.large:
            low, high = halves(word(states, jnp.arange((self.n + 1) // 2, dtype=np.int32)))
            drawn = index_from_half(low, self.n), index_from_half(high[:, : self.n // 2], self.n)
            return jnp.concatenate(drawn, axis=1)
        position = jnp.arange(self.n, dtype=np.int32)
        start, size = self._stratum_of_each_position()
        if self.large:
            return start + index_from_word(word(states, position), size)
        second = position - start >= (size + 1) // 2
        low, high = halves(word(states, position - second * ((size + 1) // 2)))
        return start + index_from_half(jnp.where(second, high, low), size)

    def _stratum_of_each_position(self) -> tuple[Array, Array]:
        if self.strata is None:
            return 0, self.n
        sizes = jnp.asarray(self.strata, np.int32)
        stratum = jnp.repeat(jnp.arange(len(sizes)), sizes, total_repeat_length=self.n)
        return (jnp.cumsum(sizes, dtype=np.int32) - sizes)[stratum], sizes[stratum]

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        if table.shape[1] > MOST_GATHERED_COLUMNS:
            return CountedSums(self, table, self.n)
        # Tiles are drawn by a loop of varying length, which reverse mode cannot follow.
        if mode.traced if self.large else mode.accelerator:
            return _GatheredSums(self, table, table.size)
        sizes = np.array([self.n]) if self.strata is None else self.strata
        tiled = TiledSums.of(table, sizes, mode.accelerator)
        return _Differentiable(self, tiled, table.size) if mode.traced else tiled


@pytree
class _GatheredSums:
    """One gather of every draw, which an accelerator fuses with its sum."""

    draw: Rows
    table: Array
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Streams) -> Sums:
        drawn = self.draw.indices(states)
        return jnp.stack([take_rows(column, drawn).sum(axis=1) for column in self.table.T], axis=1)


@pytree
class TiledSums:
    """A loop over draws with the resamples as vector lanes. It stores no resample.

    A stratum larger than TILE is cut into tiles, and its draws are shared among them by
    conditional binomials. That is the same multinomial law, and each gather hits the cache.
    The sizes are values, not shapes, so one compiled loop serves many n.
    """

    table: Array
    tiles: Array  # rows of (first unit, units, units from here to the stratum's end, is first)
    split: bool = static()
    width: int = static()  # words of each stream in one step
    accelerator: bool = static()
    cost: int = static()
    lanes: int | None = static()

    @staticmethod
    def of(table: Array, strata: Array, accelerator: bool) -> "TiledSums":
        n = len(table)
        split = bool(strata.max() > TILE)
        pieces = -(-strata // TILE)
        offset = TILE * (np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces))
        first = np.repeat(np.cumsum(strata) - strata, pieces) + offset
        rest = np.repeat(strata, pieces) - offset
        tiles = np.stack([first, np.minimum(rest, TILE), rest, offset == 0], axis=1)
        rows = max(ceil_power_of_two(n), TILE if n > 1024 else 1024)
        table = _with_zero_rows(table, 1 + (n if n > 2**20 or is_tracer(table) else rows))
        # Fewer, wider streams keep a chunk short at large n, so that Ctrl-C is heard.
        width = 1 if n <= 2**17 or not split else 4 if n <= 2**20 else 16 if n <= 2**24 else 128
        cost, lanes = table[1:].size, None if accelerator else 512 // width
        if accelerator:
            width, cost = TILE // 2 + 512, max(TILE * table.shape[1], n // 128)
        return TiledSums(table, tiles.astype(np.int32), split, width, accelerator, cost, lanes)

    def __call__(self, states: Streams) -> Sums:
        lanes = lane_count(states)
        total = jnp.zeros((lanes, self.table.shape[1]))

        def add_tile(carry: Any, tile: Array) -> tuple[Any, None]:
            total, left = carry
            first, size, rest, is_first = tile
            if not self.split:
                return (total + self._sum(states, first, first, size, size), left), None
            of_tile = word(states, first)
            left = jnp.where(is_first, rest, left)
            draws = binomial(word(of_tile, 0), left, size.astype(left.dtype) / rest)
            sums = self._sum(word(of_tile, 1), 0, first, size, draws.astype(np.int32))
            return (total + sums, left - draws), None

        return lax.scan(add_tile, (total, jnp.zeros(lanes)), self.tiles)[0][0]

    def _sum(self, states: Word, skip: Array, first: Array, size: Array, draws: Array) -> Array:
        """Sum `draws` rows from one tile, using the streams from word `skip` on."""
        lanes, columns = lane_count(states), self.table.shape[1]
        offset = jnp.repeat(jnp.arange(self.width, dtype=np.int32), lanes)
        states = jax.tree.map(lambda part: jnp.tile(part, self.width), states)
        if self.split:
            draws = jnp.tile(draws, self.width)

        def fold(sums: Array) -> Array:
            return sums.reshape(self.width, lanes, columns).sum(axis=0)

        unrolled, zeros = 1 if self.accelerator else _UNROLLED, np.int32(len(self.table) - 1)

        def rows_of(position: Array) -> Iterator[Array]:
            """The two rows that a word draws. Past the last draw, they are the row of zeros."""
            for which, half in enumerate(halves(word(states, skip + position))):
                wanted = 2 * position + which < draws
                start, choices = jnp.where(wanted, first, zeros), jnp.where(wanted, size, 0)
                yield take_rows(self.table, start + index_from_half(half, choices))

        def step(index: Array, sums: Array) -> Array:
            positions = (index * unrolled + each for each in range(unrolled))
            if self.split:
                positions = (position * self.width + offset for position in positions)
            added = reduce(add, (rows for position in positions for rows in rows_of(position)))
            return sums + (fold(added) if self.accelerator else added)

        steps = -(-jnp.max(draws) // (2 * unrolled * self.width))
        empty = jnp.zeros(
            (lanes * (1 if self.accelerator else self.width), columns), self.table.dtype
        )
        sums = widen(lax.fori_loop(np.int32(0), steps, step, empty))
        return sums if self.accelerator else fold(sums)


@pytree
class _Differentiable:
    """The loop's sums, with the derivative of `_GatheredSums`, which draws the same rows."""

    draw: Rows
    tiled: TiledSums
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Streams) -> Sums:
        return _sums(self, states)


@jax.custom_jvp
def _sums(summer: _Differentiable, states: Word) -> Array:
    return summer.tiled(states)


@_sums.defjvp
def _sums_and_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    summer, states = primals
    return _sums(*primals), widen(_GatheredSums(summer.draw, tangents[0].tiled.table, 0)(states))


def _with_zero_rows(table: Array, rows: int) -> Array:
    if namespace(table) is not np:
        return jnp.pad(table, ((0, rows - len(table)), (0, 0)))
    # JAX uses memory that is aligned to 64 bytes as it is, and copies any other.
    size = rows * table.shape[1] * table.itemsize
    memory = np.zeros(size + 64, np.uint8)
    padded = memory[-memory.ctypes.data % 64 :][:size].view(table.dtype).reshape(rows, -1)
    padded[: len(table)] = table
    return padded
