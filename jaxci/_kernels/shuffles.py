"""Random arrangements of units, within strata that are runs of them, for permutation tests.

A CPU goes through the units once, with the permutations as lanes. An accelerator sorts random
keys instead, which has the same law but another stream.
"""

from typing import Annotated, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import take_rows
from jaxci._kernels.rows import SAME_ROWS_UP_TO
from jaxci._kernels.words import (
    SeedBits,
    Streams,
    halves,
    index_from_half,
    index_from_word,
    streams,
    word,
)
from jaxci._types import Array, Arrays, Ids, Matrix, Vector, pytree, static

Arranged: TypeAlias = Annotated[Array, "lanes units"]


def _by_sorting(states: Streams, start: Vector) -> Arranged:
    position = jnp.arange(len(start), dtype=np.int32)
    keys = jnp.broadcast_arrays(start, *halves(word(states[:, None], position)), position)
    return lax.sort(keys, num_keys=3)[-1]


@pytree
class Shuffled:
    """The unit that comes to each position (Fisher and Yates, from the inside out)."""

    seed: SeedBits
    start: Vector  # of each unit's stratum
    by_sorting: bool = static()

    def __call__(self, ids: Ids) -> Arranged:
        states, lane = streams(self.seed, 0, ids), jnp.arange(len(ids))
        if self.by_sorting:
            return _by_sorting(states, self.start)

        def place(units: Matrix, step: Arrays) -> tuple[Matrix, None]:
            unit, start = step
            other = start + index_from_word(word(states, unit), unit - start + 1)
            units = jnp.asarray(units).at[unit].set(units[other, lane])
            return units.at[other, lane].set(unit, unique_indices=True), None

        steps = jnp.arange(len(self.start), dtype=np.int32), jnp.asarray(self.start, np.int32)
        none: Matrix = jnp.zeros((len(self.start), len(ids)), np.int32)
        return lax.scan(place, none, steps)[0].T


@pytree
class Dealt:
    """The sample of each unit: it takes one of the places that are left, each as likely."""

    seed: SeedBits
    start: Vector  # of each unit's stratum
    samples: Vector  # that the units are in
    left: Vector  # the units from each to the end of its stratum
    places: Matrix  # at a stratum's first unit, those in the first sample, the first two, and so on
    by_sorting: bool = static()

    def __call__(self, ids: Ids) -> Arranged:
        states, count = streams(self.seed, 0, ids), len(self.left)
        if self.by_sorting:
            return take_rows(self.samples, _by_sorting(states, self.start))

        def deal(free: Matrix, step: Arrays) -> tuple[Matrix, Vector]:
            drawn, more = step
            free = free + more[:, None]
            beyond = drawn >= free
            return free - ~beyond, beyond.sum(axis=0, dtype=np.int32)

        left, position = jnp.asarray(self.left)[:, None], jnp.arange(count)[:, None]
        if count > SAME_ROWS_UP_TO:
            drawn = index_from_word(word(states, position), left)
        else:
            both = jnp.concatenate(halves(word(states, position[: (count + 1) // 2])))
            drawn = index_from_half(both[:count], left)
        none: Matrix = jnp.zeros((self.places.shape[1], len(ids)), np.int32)
        return lax.scan(deal, none, (drawn, self.places))[1].T


@pytree
class Tossed:
    """0 or 1 for each unit."""

    seed: SeedBits
    units: int = static()

    def __call__(self, ids: Ids) -> Arranged:
        words = word(streams(self.seed, 0, ids)[:, None], jnp.arange(-(-self.units // 64)))
        bits = jnp.stack(halves(words), axis=2).astype(np.uint32)[..., None] >> np.arange(
            32, dtype=np.uint32
        )
        return (bits & 1).reshape(len(ids), -1)[:, : self.units].astype(np.int32)


@pytree
class Enumerated:
    """Every arrangement in turn."""

    table: Matrix

    def __call__(self, ids: Ids) -> Arranged:
        return take_rows(self.table, jnp.minimum(ids, len(self.table) - 1)).astype(np.int32)
