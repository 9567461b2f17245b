"""Sums of units drawn with replacement, a tile of a stratum at a time. No resample is stored."""

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from operator import add
from typing import Annotated, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import (
    OnCard,
    aligned_zeros,
    ceil_power_of_two,
    floor_power_of_two,
    is_tracer,
    namespace,
    pad_rows,
    scan,
    take_rows,
)
from jaxci._kernels.draws import Summer, Sums
from jaxci._kernels.numpy_sums import RUN, lanes_for, nanoseconds_for, tile_sums
from jaxci._kernels.samplers import binomial
from jaxci._kernels.staged_sums import StagedPairs, StagedRows, staged_rows
from jaxci._kernels.words import Streams, halves, index_from_half, lane_count, namespace_of, word
from jaxci._mode import Mode, mode, widen
from jaxci._types import Array, Arrays, Matrix, Scalar, Vector, pytree, static

# Rows that stay in the L2 cache, and few enough for a 32-bit draw. It is part of the random stream.
# At n = 10⁶, tiles of 2¹⁰, 2¹⁴ and 2¹⁸ take 0.50, 0.53 and 0.74 s.
_TILE = 16_384
SAME_ROWS_UP_TO = _TILE  # beyond, the sums have the law of `indices`, but not its very rows
# Words in one step of the loop. A mean at n = B = 10⁴ takes the same with 1 and 4, within the
# noise, and a third longer with 16.
_UNROLLED = RUN
# Streams in one step of the loop on a CPU. That mean takes 113, 108 and 157 ms with 16, 512 and
# 4,096.
VECTOR_LANES = 512
# A table is padded to a power of two, and to `_FEW_ROWS` or a tile at least, so that many n share
# compiled code. Beyond the second, the copy would cost more than compiling.
_FEW_ROWS, _MOST_PADDED_ROWS = 1024, 2**20
# Above these n, a resample takes this many streams at once. So a chunk has fewer resamples and
# stays short, and Ctrl-C is heard.
_WIDTH_ABOVE = {0: 1, 2**17: 4, 2**20: 16, 2**24: 128}
# On an accelerator, one step draws a whole tile: half a word a draw, and ten standard deviations,
# which one tile in 10²² exceeds. A tile that is a whole stratum takes one of a few lengths.
_WHOLE_TILE, _LENGTHS_IN_AN_OCTAVE = _TILE // 2 + 640, 8
# With the sums of all pairs of a tile's rows at hand, one gather serves both draws of a word. On
# Zen 5 with 2,048 lanes, that takes 1.1, 0.85 and 0.7 of the time for 32, 64 and 400 rows. The sums
# take 1.4 MB, and repay their making from so many lanes and draws.
_MOST_PAIR_VALUES, _LEAST_LANES_FOR_PAIRS, _LEAST_DRAWS_FOR_PAIRS = 416**2, 1024, 10**5
_DRAWS_FOR_A_TILE = 4  # in NumPy, that take as long as starting on a tile does
_MOST_PAIRS = 128  # that a resample loads from `StagedPairs`

# The first unit, the units, those to the stratum's end, and in a stratum's first tile its draws.
_Tiles: TypeAlias = Annotated[Array, "tiles 4"]
# From a stratum's number and its sums: further columns, which are added up over the strata too.
OfStratum: TypeAlias = Callable[[Scalar, Sums], Sums]


def _tiles(strata: Vector, draws: Vector) -> _Tiles:
    if len(strata) == 1 and strata[0] <= _TILE:
        return np.array([[0, strata[0], strata[0], draws[0]]], np.int32)
    pieces = -(-strata // _TILE)
    earlier = np.repeat(np.cumsum(pieces) - pieces, pieces)
    offset = _TILE * (np.arange(len(earlier)) - earlier)
    first = np.repeat(np.cumsum(strata) - strata, pieces) + offset
    rest = np.repeat(strata, pieces) - offset
    drawn = np.repeat(draws, pieces) * (offset == 0)
    return np.stack([first, np.minimum(rest, _TILE), rest, drawn], axis=1).astype(np.int32)


def _padded_rows(n: int) -> int:
    return max(ceil_power_of_two(n), _TILE if n > _FEW_ROWS else _FEW_ROWS)


def _over_tiles(
    of_tile: Callable[..., Sums],
    states: Streams,
    tiles: _Tiles,
    split: bool,
    columns: int,
    further: OfStratum | None,
    count: Scalar | None = None,
) -> Sums:
    """If a stratum is `split`, its draws are shared among its tiles by conditional binomials.

    With a `count`, the tiles after so many are padding.
    """
    xp = namespace_of(states)

    def add_tile(carry: Arrays, each: Arrays) -> tuple[Arrays, None]:
        (total, left, *more), (number, (first, size, rest, drawn)) = carry, each
        if split:
            own = word(states, first)
            left = xp.where(drawn > 0, drawn, left)
            draws = binomial(word(own, 0), left, size.astype(left.dtype) / rest)
            sums = of_tile(number, word(own, 1), 0, first, size, draws.astype(np.int32))
            left = left - draws
        else:
            sums = of_tile(number, states, first, first, size, drawn)
        if further is not None:
            (stratum, so_far, added), is_last = more, size == rest
            added = added + xp.where(is_last, further(stratum, so_far + sums), 0)
            more = [stratum + is_last, xp.where(is_last, 0, so_far + sums), added]
        return [total + sums, left, *more], None

    none, zero = xp.zeros((lane_count(states), columns)), xp.zeros((), np.int32)
    more = [] if further is None else [zero, none, xp.zeros_like(further(zero, none))]
    start: Arrays = [none, xp.zeros(len(none)), *more]
    if count is None:
        end = scan(add_tile, start, (xp.arange(len(tiles), dtype=np.int32), tiles), xp)[0]
    else:
        step = lambda number, carry: add_tile(carry, (number, xp.asarray(tiles)[number]))[0]
        end = lax.fori_loop(zero, count, step, start)
    return end[0] if further is None else xp.concatenate([end[0], end[-1]], axis=1)


def sums_in_tiles(table: Matrix, strata: Vector, draws: Vector, mode: Mode) -> "TileSummer":
    """The fastest loop that makes so many `draws` in each stratum."""
    if mode.accelerator:
        return WholeTileSums.of(table, strata, draws)
    if not mode.traced and len(table) <= _MOST_PADDED_ROWS:
        tiles = _tiles(strata, draws)
        sizes, split = tiles[:, 1], len(tiles) > len(strata)
        if rows := staged_rows(np.asarray(table), sizes, sizes if split else draws):
            loads = _MOST_PAIRS if isinstance(rows, StagedPairs) else _padded_rows(len(table))
            cost = loads * table.shape[1]
            return StagedSums(rows, tiles, split, cost, rows.lanes)
    return TiledSums.of(table, strata, draws)


@pytree
class WholeTileSums:
    """The sums of `TiledSums` for an accelerator, which draws a tile for all resamples at once.

    The draws lie along the last axis and are summed as they are made, so none is stored.
    """

    table: Matrix
    tiles: _Tiles
    count: Scalar  # of the tiles; a value, so that one compiled loop serves many n
    split: bool = static()
    words: int = static()
    cost: int = static()
    lanes: int | None = static(default=None)

    @staticmethod
    def of(table: Matrix, strata: Vector, draws: Vector) -> "WholeTileSums":
        tiles, split = _tiles(strata, draws), bool(strata.max() > _TILE)
        words = _WHOLE_TILE if split else -(-int(draws.max()) // 2)
        words += 0 if split else -words % floor_power_of_two(words / _LENGTHS_IN_AN_OCTAVE)
        # Many rows make a chunk shorter, so that Ctrl-C is heard.
        least = _padded_rows(len(table)) // max(_WIDTH_ABOVE.values())
        cost = max(2 * words * table.shape[1], least)
        rows = _padded_rows(len(table))
        table = table.padded() if isinstance(table, OnCard) else with_zero_rows(table, rows)
        room = ceil_power_of_two(len(table) / _TILE + len(strata))
        count = np.asarray(len(tiles), np.int32)
        return WholeTileSums(table, pad_rows(tiles, room), count, split, words, cost)

    def __call__(self, states: Streams, further: OfStratum | None = None) -> Sums:
        given = states, self.tiles, self.split, self.table.shape[1], further, self.count
        return _over_tiles(self._of_tile, *given)

    def _of_tile(
        self, number: Scalar, states: Streams, skip: Scalar, first: Scalar, *amounts: Vector
    ) -> Sums:
        size, draws = amounts
        position, terms = jnp.arange(self.words, dtype=np.int32), []
        for which, half in enumerate(halves(word(states[:, None], skip + position))):
            rows = first + index_from_half(half, size)
            wanted = 2 * position + which < jnp.reshape(draws, (-1, 1))
            columns = range(self.table.shape[1])
            terms.append([jnp.where(wanted, take_rows(self.table, (rows, j)), 0) for j in columns])
        # One reduction for all columns, or XLA would store the rows' numbers for each to read.
        both = list(map(add, *terms))
        zeros = [np.zeros((), self.table.dtype)] * len(both)
        sums = lax.reduce(both, zeros, lambda a, b: list(map(add, a, b)), [1])
        return widen(jnp.stack(sums, axis=1))


@pytree
class StagedSums:
    """The sums of `TiledSums`, sooner, from a table that was laid out on the host."""

    rows: StagedRows
    tiles: _Tiles
    split: bool = static()
    cost: int = static()
    lanes: int | None = static()

    def __call__(self, states: Streams, further: OfStratum | None = None) -> Sums:
        def of_tile(
            number: Scalar, own: Streams, skip: Scalar, first: Scalar, *rest: Vector
        ) -> Sums:
            return self.rows.of_tile(own, skip, first + number, *rest)  # past the rows of zeros

        return _over_tiles(of_tile, states, self.tiles, self.split, self.rows.columns, further)


@pytree
class TiledSums:
    """A loop over draws with the resamples as vector lanes. It stores no resample.

    A stratum larger than _TILE is cut into tiles. That keeps the multinomial law, and each gather
    hits the cache. The sizes are values, not shapes, so one compiled loop serves many n.
    """

    table: Matrix
    tiles: _Tiles
    split: bool = static()
    width: int = static()  # words of each stream in one step
    cost: int = static()
    lanes: int | None = static()

    @staticmethod
    def of(table: Matrix, strata: Vector, draws: Vector | None = None) -> "TiledSums":
        """A stratum has as many `draws` as units, unless they are given."""
        n = len(table)
        split = bool(strata.max() > _TILE)
        tiles, rows = _tiles(strata, strata if draws is None else draws), _padded_rows(n)
        unpadded = n > _MOST_PADDED_ROWS or is_tracer(table)
        table = with_zero_rows(table, 1 + (n if unpadded else rows))
        width = max(w for rows, w in _WIDTH_ABOVE.items() if n > rows) if split else 1
        return TiledSums(table, tiles, split, width, table[1:].size, VECTOR_LANES // width)

    def __call__(self, states: Streams, further: OfStratum | None = None) -> Sums:
        of_tile = lambda number, *given: self.of_tile(*given)
        return _over_tiles(of_tile, states, self.tiles, self.split, self.table.shape[1], further)

    def of_tile(
        self, states: Streams, skip: Scalar | int, first: Scalar, size: Scalar, draws: Vector
    ) -> Sums:
        """Sum `draws` rows from one tile, using the streams from word `skip` on."""
        if isinstance(states, np.ndarray):
            rows = np.asarray(self.table[first : first + size])
            return tile_sums(rows, states, int(skip), int(draws), _UNROLLED, in_pairs=True)
        both = lambda one, other: take_rows(self.table, one) + take_rows(self.table, other)
        return self._summed(both, states, skip, first, size, draws, np.int32(len(self.table) - 1))

    def of_stratum(self, states: Streams, skip: Scalar, first: Scalar, size: Scalar) -> Sums:
        """The same, to the bit, for a tile that is a whole stratum; but sooner if it is small."""
        lanes, columns = lane_count(states), self.table.shape[1]
        room = math.isqrt(_MOST_PAIR_VALUES // columns)
        singly = partial(self.of_tile, states, skip, first, size, size)

        def in_pairs() -> Sums:
            place, stride = jnp.arange(room), size + 1  # after the tile comes a row of zeros
            own = take_rows(self.table, jnp.where(place < size, first + place, len(self.table) - 1))
            put = lambda i, out: lax.dynamic_update_slice_in_dim(out, own[i] + own, i * stride, 0)
            pairs = lax.fori_loop(0, stride, put, jnp.zeros((room**2, columns), own.dtype))
            both = lambda one, other: take_rows(pairs, one * stride + other)
            return self._summed(both, states, skip, np.int32(0), size, size, size)

        if lanes < _LEAST_LANES_FOR_PAIRS or mode().accelerator or namespace_of(states) is np:
            return singly()
        repays = (size < room) & (size * lanes >= _LEAST_DRAWS_FOR_PAIRS)
        return cast(Sums, lax.cond(repays, in_pairs, singly))

    def _summed(
        self,
        both: Callable[[Vector, Vector], Matrix],
        states: Streams,
        skip: Scalar | int,
        first: Scalar | np.int32,
        size: Scalar,
        draws: Vector,
        zeros: Scalar | np.int32,
    ) -> Sums:
        """`both` adds two rows, given their numbers, of which `zeros` is that of a row of zeros."""
        lanes, columns = lane_count(states), self.table.shape[1]
        offset = jnp.repeat(jnp.arange(self.width, dtype=np.int32), lanes)
        states = jax.tree.map(lambda part: jnp.tile(part, self.width), states)
        if self.split:
            draws = jnp.tile(draws, self.width)

        def rows_of(position: Vector) -> Iterator[Vector]:
            """The two rows that a word draws. Past the last draw, they are the row of zeros."""
            for which, half in enumerate(halves(word(states, skip + position))):
                wanted = 2 * position + which < draws
                start, choices = jnp.where(wanted, first, zeros), jnp.where(wanted, size, 0)
                yield start + index_from_half(half, choices)

        def step(index: Scalar, sums: Matrix) -> Matrix:
            positions = (index * _UNROLLED + each for each in range(_UNROLLED))
            if self.split:
                positions = (position * self.width + offset for position in positions)
            return sums + reduce(add, (both(*rows_of(position)) for position in positions))

        steps = -(-jnp.max(draws) // (2 * _UNROLLED * self.width))
        empty = jnp.zeros((len(offset), columns), self.table.dtype)
        sums = widen(lax.fori_loop(np.int32(0), steps, step, empty))
        return sums.reshape(self.width, lanes, columns).sum(axis=0)


TileSummer: TypeAlias = WholeTileSums | StagedSums | TiledSums


def numpy_form(summer: Summer) -> tuple[float, int] | None:
    """The nanoseconds that a resample takes in NumPy, and its chunk size, if it can run there."""
    if not isinstance(summer, StagedSums | TiledSums) or summer.split:
        return None
    if isinstance(summer, StagedSums):
        columns, words = summer.rows.columns, summer.rows.words
    else:
        columns, words = summer.table.shape[1], _UNROLLED
    draws = int(summer.tiles[:, 3].sum()) + _DRAWS_FOR_A_TILE * len(summer.tiles)
    return nanoseconds_for(draws, columns), lanes_for(words)


def with_zero_rows(table: Matrix, rows: int) -> Matrix:
    if namespace(table) is not np:
        return jnp.pad(table, ((0, rows - len(table)), (0, 0)))
    padded = aligned_zeros((rows, table.shape[1]), table.dtype)
    padded[: len(table)] = table
    return padded
