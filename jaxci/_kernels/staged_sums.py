"""Sums of drawn rows on a CPU, in two stages: a step stores the rows' numbers, then adds the rows.

Apart, each loop gets the code that suits it. The first is vectorised even without AVX-512. The
second loads all columns of a row at once, and checks no bounds, as its numbers have 16 bits and
its table a row for each.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Annotated, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import aligned_zeros, ceil_power_of_two, take_rows
from jaxci._kernels.draws import Sums
from jaxci._kernels.numpy_sums import RUN, tile_sums
from jaxci._kernels.words import Streams, halves, index_from_half, lane_count, word
from jaxci._mode import widen
from jaxci._types import Array, Matrix, OnHost, Scalar, Vector, pytree, static

_Halves: TypeAlias = Sequence[Annotated[Array, "words lanes"]]  # for the low and the high one

_WINDOW = 2**16  # the rows that 16 bits can number
# The words in a step, for each width that a table is padded to. With under 16, jax 0.10.2 joins
# the stages again. With fewer than these for several columns, the compiler loads each column alone.
_WORDS, _WORDS_OF_PAIRS = {1: 16, 4: 32, 8: 16}, {1: 17, 4: 64, 8: 32}
# Words of all lanes in a step, whose numbers then stay in the L1 cache. Pairs have so few steps
# that more lanes are worth a miss.
_IN_A_STEP, _PAIRS_IN_A_STEP = 2048, 8192
_MOST_PADDING = 2  # times the words that are needed; beyond, shorter steps are faster
_LEAST_DRAWS = 384  # in each of several tiles, for each column, to repay a copy of the window


@pytree
class StagedRows:
    """A table in which a row of zeros follows each tile."""

    table: Matrix
    columns: int = static()
    words: int = static()
    lanes: int = static()

    def own_rows(self, first: int, size: int) -> OnHost:
        return np.asarray(self.table[first : first + size])

    def numbers(self, drawn: _Halves, starts: _Halves, size: Scalar) -> _Halves:
        """The rows to add, in 16 bits."""
        low, high = (each.astype(np.uint32) for each in drawn)
        packed = lax.optimization_barrier(low | high << 16)  # or each half would make the word anew
        return [starts[0] + packed.astype(np.uint16), starts[1] + (packed >> 16).astype(np.uint16)]

    def of_tile(
        self, states: Streams, skip: Scalar | int, first: Scalar, size: Scalar, draws: Vector
    ) -> Sums:
        if isinstance(states, np.ndarray):
            own, in_pairs = self.own_rows(int(first), int(size)), isinstance(self, StagedPairs)
            return tile_sums(
                own[:, : self.columns], states, int(skip), int(draws), self.words, in_pairs
            )
        size = size.astype(np.uint16)

        def step(index: Scalar, sums: Sums) -> Sums:
            position = index * self.words + jnp.arange(self.words, dtype=np.int32)[:, None]
            # Past the last draw there is no choice but the row of zeros.
            choices = [jnp.where(2 * position + which < draws, size, 0) for which in (0, 1)]
            drawn = list(map(index_from_half, halves(word(states[None], skip + position)), choices))
            starts = [size - each for each in choices]
            numbers = lax.optimization_barrier(self.numbers(drawn, starts, size))
            window = lax.dynamic_slice_in_dim(
                self.table, first, _WINDOW, allow_negative_indices=False
            )
            rows = [take_rows(window, row.astype(np.int32)) for each in numbers for row in each]
            runs = (reduce(add, rows[i : i + RUN]) for i in range(0, len(rows), RUN))
            return sums + reduce(add, runs)

        empty = jnp.zeros((lane_count(states), self.table.shape[1]), self.table.dtype)
        sums = lax.fori_loop(np.int32(0), -(-jnp.max(draws) // (2 * self.words)), step, empty)
        return widen(sums[:, : self.columns])


@pytree
class StagedPairs(StagedRows):
    """The sums of all pairs of one tile's rows and its zeros: one load serves both of a word's."""

    def own_rows(self, first: int, size: int) -> OnHost:
        return np.asarray(self.table[size * (size + 1) :][:size])

    def numbers(self, drawn: _Halves, starts: _Halves, size: Scalar) -> _Halves:
        low, high = (each.astype(np.uint16) + at for each, at in zip(drawn, starts, strict=True))
        return [low * (size + 1) + high]


def staged_rows(table: Matrix, sizes: Vector, draws: Vector) -> StagedRows | None:
    """For tiles of these sizes, unless their draws are too few to fill its steps."""
    (n, columns), tiles = table.shape, len(sizes)
    width = min(each for each in _WORDS if each >= columns)
    in_pairs = tiles == 1 and (n + 1) ** 2 <= _WINDOW
    words = (_WORDS_OF_PAIRS if in_pairs else _WORDS)[width]
    if 2 * words * (-(-draws // (2 * words))).sum() > _MOST_PADDING * draws.sum():
        return None
    if tiles > 1 and draws.mean() < _LEAST_DRAWS * width:
        return None
    rows = _WINDOW + (tiles > 1) * max(ceil_power_of_two(n + tiles), _WINDOW)
    padded = aligned_zeros((rows, width), table.dtype)
    if in_pairs:
        own = np.zeros((n + 1, width), table.dtype)
        own[:n, :columns] = table
        padded[: (n + 1) ** 2] = (np.tile(own, n + 1) + own.ravel()).reshape(-1, width)
        return StagedPairs(padded, columns, words, ceil_power_of_two(_PAIRS_IN_A_STEP / words))
    for tile, (first, size) in enumerate(zip(np.cumsum(sizes) - sizes, sizes, strict=True)):
        padded[first + tile : first + tile + size, :columns] = table[first : first + size]
    return StagedRows(padded, columns, words, _IN_A_STEP // words)
