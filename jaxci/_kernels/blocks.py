"""Resamples of a time series, made of runs of consecutive rows."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import Array, namespace, pytree, static, take_rows, widen
from jaxci._kernels.draws import CountedSums, Draw, Summer
from jaxci._kernels.words import Word, index_from_word, lane_count, uniform, word


@pytree
class Runs(Draw):
    n: int = static()
    length: float = static()
    kind: str = static()
    has_indices: ClassVar[bool] = True

    @property
    def most_runs(self) -> int:
        expected = self.n / self.length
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
        if table.shape[1] > 8 * self.length:
            return CountedSums(self, table, self.n)
        xp, table = namespace(table), widen(table)
        level = table.mean(axis=0)
        twice = xp.concatenate([xp.zeros_like(table[:1]), table - level, table - level])
        lanes = 256 if not (wide or traced) and self.most_runs * table.shape[1] <= 2**16 else None
        return RunSums(
            self, xp.cumsum(twice, axis=0), level, self.most_runs * table.shape[1], lanes
        )


@pytree
class RunSums:
    """A run's sum is a difference of two running sums, so a resample costs one step a run."""

    draw: Runs
    running: Array  # over the series laid twice end to end, less its level
    level: Array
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
            sums = self._sum(first, end - begin).sum(axis=1)
        else:
            lanes = lane_count(states)
            start = jnp.zeros((lanes, len(self.level))), jnp.full(lanes, self.draw.n)
            sums = lax.fori_loop(0, self.draw.most_runs, add_run, start)[0]
        return sums + self.draw.n * self.level

    def _sum(self, first: Array, length: Array) -> Array:
        return take_rows(self.running, first + length) - take_rows(self.running, first)
