"""Resamples of a time series, made of runs of consecutive rows."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import Array, namespace, pytree, static, take_rows, typical_size, widen
from jaxci._kernels.draws import CountedSums, Draw, Summer
from jaxci._kernels.words import Word, index_from_word, lane_count, uniform, word


@pytree
class Runs(Draw):
    n: int = static()
    length: float = static()
    kind: str = static()
    has_indices: ClassVar[bool] = True

    @property
    def pieces(self) -> float:
        return self.n / self.length

    @property
    def most_runs(self) -> int:
        expected = self.pieces
        if self.kind != "stationary":
            return math.ceil(expected)
        # The count is binomial, and exceeds this with a probability below 10⁻²⁰.
        return min(self.n, math.ceil(expected + 10 * math.sqrt(expected) + 35))

    def run(self, states: Word, number: Array) -> tuple[Array, Array]:
        """A run's first row and its length."""
        choices = self.n - int(self.length) + 1 if self.kind == "moving" else self.n
        first = index_from_word(word(states, 2 * number), choices)
        if self.kind != "stationary" or self.length == 1:
            return first, jnp.full(first.shape, int(self.length))
        failures = jnp.log(uniform(word(states, 2 * number + 1))) / math.log1p(-1 / self.length)
        return first, 1 + jnp.minimum(failures, self.n).astype(int)

    def runs(self, states: Word) -> tuple[Array, Array, Array]:
        """Each run's first row, and the positions of the resample where it begins and ends."""
        first, lengths = self.run(states[:, None], jnp.arange(self.most_runs))
        ends = jnp.cumsum(lengths, axis=1)
        begin, end = (jnp.minimum(x, self.n).astype(np.int32) for x in (ends - lengths, ends))
        return first, begin, end

    def indices(self, states: Word) -> Array:
        first, begin, _ = self.runs(states)
        position = jnp.arange(self.n, dtype=np.int32)
        if self.kind == "stationary":
            lane = jnp.arange(len(first))[:, None]
            jumps = jnp.diff(first - begin, axis=1, prepend=np.int32(0))
            shift = (
                jnp.zeros((len(first), self.n), np.int32).at[lane, begin].add(jumps, mode="drop")
            )
            rows = position + jnp.cumsum(shift, axis=1, dtype=np.int32)
        else:
            rows = position + jnp.repeat(first - begin, int(self.length), axis=1)[:, : self.n]
        return jnp.where(rows >= self.n, rows - self.n, rows)

    def summer(self, table: Array, wide: bool, traced: bool) -> Summer:
        # Past an outlier, a running sum has no digits left for the other rows.
        if table.shape[1] > 8 * self.length or traced or _has_outliers(table):
            return CountedSums(self, table, self.n)
        xp, table = namespace(table), widen(table)
        running = xp.cumsum(xp.concatenate([xp.zeros_like(table[:1]), table, table]), axis=0)
        lanes = 256 if not wide and self.most_runs * table.shape[1] <= 2**16 else None
        return RunSums(self, running, self.most_runs * table.shape[1], lanes)


def _has_outliers(table: Array) -> bool:
    xp, typical = namespace(table), typical_size(table[:: max(len(table) // 512, 1)])
    sizes = xp.abs(table)
    typical = xp.where(typical > 0, typical, xp.where(sizes > 0, sizes, np.inf).min(axis=0))
    return not (sizes.mean(axis=0) <= 1e3 * typical).all()


@pytree
class RunSums:
    """A run's sum is a difference of two running sums, so a resample costs one step a run."""

    draw: Runs
    running: Array  # over the series laid twice end to end
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Word) -> Array:
        def add_run(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, left = state
            first, length = self.draw.run(states, number)
            length = jnp.minimum(length, left)
            return total + self._sum(first, length), left - length

        if self.lanes is None:
            first, begin, end = self.draw.runs(states)
            return self._sum(first, end - begin).sum(axis=1)
        lanes = lane_count(states)
        start = jnp.zeros((lanes, self.running.shape[1])), jnp.full(lanes, self.draw.n)
        return lax.fori_loop(0, self.draw.most_runs, add_run, start)[0]

    def _sum(self, first: Array, length: Array) -> Array:
        return take_rows(self.running, first + length) - take_rows(self.running, first)
