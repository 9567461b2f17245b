"""Draws of fewer units than there are, with replacement and without."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import namespace, take_rows
from jaxci._kernels.draws import CountedSums, Guarantees, Indices, ListDraw, Summer
from jaxci._kernels.rows import MOST_GATHERED_COLUMNS, GatheredSums
from jaxci._kernels.tiles import SAME_ROWS_UP_TO, sums_in_tiles
from jaxci._kernels.words import (
    Streams,
    halves,
    index_from_half,
    index_from_word,
    namespace_of,
    word,
)
from jaxci._mode import Mode, mode
from jaxci._types import Arrays, Elementwise, Function, Matrix, Vector, pytree, static

# Lanes whose marks of the units taken stay in the cache, within these bounds.
_MARKS_IN_CACHE, _LEAST_LANES, _MOST_LANES = 2**22, 8, 256


@pytree
class SomeRows(ListDraw):
    """With replacement, `draws` units from each stratum, from the words that `Rows` would use."""

    n: int = static()
    size: int = static()
    strata: Vector  # their sizes
    draws: Vector
    large: bool = static()

    @staticmethod
    def of(strata: Vector, draws: Vector) -> "SomeRows":
        large = bool(strata.max() > SAME_ROWS_UP_TO)
        return SomeRows(int(strata.sum()), int(draws.sum()), strata, draws, large)

    def guarantees(self) -> Guarantees:
        totals = self.size, self.size
        return Guarantees(totals, whole_counts=True, pieces=self.size, keeps_order=False)

    def indices(self, states: Streams) -> Indices:
        sizes, draws = (jnp.asarray(each, np.int32) for each in (self.strata, self.draws))
        stratum = jnp.repeat(jnp.arange(len(sizes)), draws, total_repeat_length=self.size)
        first, before = ((jnp.cumsum(x, dtype=np.int32) - x)[stratum] for x in (sizes, draws))
        number = jnp.arange(self.size, dtype=np.int32) - before
        if self.large:
            return first + index_from_word(word(states[:, None], first + number), sizes[stratum])
        low, high = halves(word(states[:, None], first + number // 2))
        return first + index_from_half(jnp.where(number % 2, high, low), sizes[stratum])

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        if table.shape[1] > MOST_GATHERED_COLUMNS:
            return CountedSums(self, table, self.n)
        if mode.traced or mode.accelerator or self.large:
            return GatheredSums(self, table, self.size * table.shape[1])
        return sums_in_tiles(table, self.strata, self.draws, mode)


@pytree
class DistinctRows(ListDraw):
    """Without replacement, by Floyd's algorithm (Bentley and Floyd 1987), in O(size) steps.

    Step j picks among the first n − size + j + 1 units, and takes the last of them if its pick has
    been taken. Both forms give the same units.
    """

    n: int = static()
    size: int = static()

    def guarantees(self) -> Guarantees:
        totals = self.size, self.size
        return Guarantees(totals, whole_counts=True, pieces=self.size, keeps_order=False)

    def indices(self, states: Streams) -> Indices:
        xp = namespace_of(states)
        last = xp.arange(self.n - self.size, self.n, dtype=np.int32)
        picks = index_from_word(word(states[None], last[:, None]), last[:, None] + 1)
        return (self._at_once if mode().accelerator or xp is np else self._in_turn)(picks, last).T

    def _in_turn(self, picks: Matrix, last: Vector) -> Matrix:
        """Each lane marks the units that it has taken, a bit for each."""
        lanes, words = picks.shape[1], -(-self.n // 32)
        own = words * jnp.arange(lanes, dtype=np.int32)

        def take(marks: Vector, step: Arrays) -> tuple[Vector, Vector]:
            pick, instead = step
            taken = (take_rows(marks, own + (pick >> 5)) >> (pick & 31)) & 1
            unit = jnp.where(taken, instead, pick)
            safe: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
            places = jnp.asarray(marks).at[own + (unit >> 5)]
            marks = places.add(1 << (unit & 31), unique_indices=True, **safe)
            return marks, unit

        none: Vector = jnp.zeros(lanes * words, np.int32)
        return lax.scan(take, none, (picks, last))[1]

    def _at_once(self, picks: Matrix, last: Vector) -> Matrix:
        """A pick is taken if it repeats one, or is the last unit of a step whose own pick was."""
        xp = namespace(picks)
        order = xp.argsort(picks, axis=0, stable=True)
        again = xp.diff(xp.take_along_axis(picks, order, 0), axis=0, prepend=-1) == 0
        repeats: Elementwise = xp.zeros_like(again)
        if xp is np:
            np.put_along_axis(np.asarray(repeats), np.asarray(order), again, 0)
        else:
            repeats = jnp.put_along_axis(repeats, order, again, 0, inplace=False)
        step = picks - last[0]
        follows = (step >= 0) & (picks < last[:, None])

        def passed_on(taken: Elementwise) -> Elementwise:
            return repeats | (follows & xp.take_along_axis(taken, xp.maximum(step, 0), 0))

        spreads: Function = lambda taken: (passed_on(taken) != taken).any()
        taken = repeats
        while xp is np and spreads(taken):
            taken = passed_on(taken)
        taken = taken if xp is np else lax.while_loop(spreads, passed_on, taken)
        return xp.where(taken, last[:, None], picks)

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        lanes = int(np.clip(_MARKS_IN_CACHE // self.n, _LEAST_LANES, _MOST_LANES))
        if table.shape[1] > MOST_GATHERED_COLUMNS:
            return CountedSums(self, table, self.n)
        return GatheredSums(self, table, self.size, None if mode.accelerator else lanes)
