"""What a way of drawing resamples must state, and must offer to the kernels."""

from abc import ABC, abstractmethod
from typing import Annotated, NamedTuple, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import matmul
from jaxci._kernels.words import Streams
from jaxci._mode import Mode
from jaxci._types import Array, ByLane, Matrix, pytree, static

Counts: TypeAlias = Annotated[Array, "lanes units"]  # how often each holds each unit
Indices: TypeAlias = Annotated[Array, "lanes draws"]  # the units that each holds
Sums: TypeAlias = Annotated[Array, "lanes columns"]

RARE_DEVIATIONS = 8  # standard deviations, which a normal total exceeds once in 10¹⁵ resamples


class Summer(Protocol):
    """Gives the column sums of a table on each resample."""

    def __call__(self, states: Streams) -> Sums: ...

    @property
    def cost(self) -> int:
        """Array elements touched for one resample."""

    @property
    def lanes(self) -> int | None:
        """The chunk size it is tuned for, if it stores nothing for each row."""


class Guarantees(NamedTuple):
    """What holds for every resample of a draw. Kernels rely on it, so nothing has a default."""

    totals: tuple[int, int]  # the least and the most that its counts add up to
    whole_counts: bool  # so that it can be written out as rows
    pieces: float  # how many independent draws make it, roughly
    keeps_order: bool  # neighbouring rows mostly stay neighbours


class Draw(ABC):
    """A law for resampling `n` units, as a pytree. Methods take one stream for each resample."""

    n: int

    @abstractmethod
    def guarantees(self) -> Guarantees: ...

    @abstractmethod
    def counts(self, states: Streams) -> Counts: ...

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        """A way to sum `table` that equals `counts` times it. A draw may know a faster one."""
        return CountedSums(self, table, self.n)


class ListDraw(Draw):
    """A draw of a list of units. A list of a fixed length also serves the gather kernel."""

    @abstractmethod
    def indices(self, states: Streams) -> Indices: ...

    def counts(self, states: Streams) -> Counts:
        drawn = self.indices(states)
        if isinstance(drawn, np.ndarray):
            return counted_by_lane(drawn.T.astype(np.intp), self.n)
        cells = drawn + self.n * jnp.arange(len(drawn), dtype=np.int32)[:, None]
        counts = jnp.zeros(len(drawn) * self.n, np.int32).at[cells.ravel()]
        added = counts.add(1, mode="promise_in_bounds", wrap_negative_indices=False)
        return added.reshape(len(drawn), self.n)


def counted_by_lane(drawn: ByLane, n: int) -> Counts:
    """From a NumPy array of the units that each lane holds, which is overwritten."""
    lanes = drawn.shape[1]
    drawn *= lanes
    drawn += np.arange(lanes)
    return np.bincount(drawn.ravel("K"), minlength=n * lanes).reshape(n, lanes).T


@pytree
class CountedSums:
    """Counts times the table: a matrix product, the fastest way for many columns."""

    draw: Draw
    table: Matrix
    cost: int = static()
    lanes: int | None = static(default=None)

    def __call__(self, states: Streams) -> Sums:
        return matmul(self.draw.counts(states).astype(self.table.dtype), self.table)
