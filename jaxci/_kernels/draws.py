"""What every way of drawing a resample offers to the kernels."""

from typing import ClassVar, Protocol

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Array, matmul, pytree, static
from jaxci._kernels.words import Word


class Summer(Protocol):
    """Gives the column sums of a table on each resample."""

    def __call__(self, states: Word) -> Array: ...

    @property
    def cost(self) -> int:
        """Array elements touched for one resample."""

    @property
    def lanes(self) -> int | None:
        """The chunk size it is tuned for, if it stores nothing for each row."""


class Draw:
    """A law for resampling `n` units. Methods take one stream state for each resample."""

    n: int
    has_indices: ClassVar[bool] = False  # a resample is a list of exactly n units
    whole_counts: ClassVar[bool] = True
    fixed_total: ClassVar[bool] = True

    @property
    def pieces(self) -> float:
        """How many independent draws make a resample, roughly."""
        return self.n

    def indices(self, states: Word) -> Array:
        raise NotImplementedError

    def counts(self, states: Word) -> Array:
        """How often each resample holds each unit."""
        drawn = self.indices(states)
        lanes = len(drawn)
        cells = drawn + self.n * jnp.arange(lanes, dtype=np.int32)[:, None]
        counts = jnp.zeros(lanes * self.n, np.int32).at[cells.ravel()]
        return counts.add(1, mode="promise_in_bounds", wrap_negative_indices=False).reshape(
            lanes, self.n
        )

    def summer(self, table: Array, wide: bool, traced: bool) -> Summer:
        """The fastest way to sum `table`, on an accelerator (`wide`) or a CPU."""
        return CountedSums(self, table, self.n)


@pytree
class CountedSums:
    """Counts times the table: a matrix product, the fastest way for many columns."""

    draw: Draw
    table: Array
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Word) -> Array:
        return matmul(self.draw.counts(states).astype(self.table.dtype), self.table)
