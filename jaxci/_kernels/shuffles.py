"""Random arrangements of units, within strata that are runs of them, for permutation tests.

A CPU goes through the units once, with the permutations as lanes. An accelerator ranks random
keys instead, which has the same law but another stream.
"""

from collections.abc import Callable
from functools import reduce
from itertools import chain
from operator import or_
from typing import Annotated, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import as_matrix, ceil_power_of_two, take_rows
from jaxci._kernels.draws import Sums
from jaxci._kernels.tiles import SAME_ROWS_UP_TO, with_zero_rows
from jaxci._kernels.words import (
    Limbs,
    SeedBits,
    Streams,
    halves,
    index_from_half,
    index_from_word,
    streams,
    word,
)
from jaxci._mode import widest_int
from jaxci._types import (
    Array,
    Arrays,
    Elementwise,
    Function,
    Ids,
    Matrix,
    Scalar,
    Vector,
    pytree,
    static,
)

Arranged: TypeAlias = Annotated[Array, "lanes units"]
T = TypeVar("T")
U = TypeVar("U")

_RUN = 8  # units in one step of the loop; two means take 57, 45 and 42 ms with 4, 8 and 16
_LEAST_UNITS = 64  # of a padded deal: fewer take no less time than a call does


def _by_sorting(states: Streams, start: Vector) -> Arranged:
    position = jnp.arange(len(start), dtype=np.int32)
    words = word(states[:, None], position)
    if isinstance(words, Limbs):
        return lax.sort(jnp.broadcast_arrays(start, *halves(words), position), num_keys=3)[-1]
    # One key, which a radix sort takes: the stratum's number, and random bits in the rest.
    stratum = (jnp.cumsum(start == position) - 1).astype(np.uint64)
    spare = lax.clz(stratum[-1])
    keys = stratum << spare | words >> (64 - spare)
    return lax.sort_key_val(keys, jnp.broadcast_to(position, keys.shape))[1]


def _by_cuts(states: Streams, units: int, places: Vector) -> Arranged:
    """How many cuts lie at or below each unit's key, if each cut has its `places` keys below it.

    A stream's words are distinct and uniform, so interpolation finds the cuts in about twenty
    passes. Those store nothing, where a sort would move every key several times.
    """
    keys: Function = lambda: word(states[:, None, None], jnp.arange(units, dtype=np.int32))
    wanted = jnp.broadcast_to(places.astype(np.uint64), (len(states), len(places)))

    def narrow(bounds: Arrays) -> Arrays:
        low, below_low, high, below_high = bounds
        cut = low + (high - low) // (below_high - below_low) * (wanted - below_low)
        below = (keys() < cut[..., None]).sum(axis=-1, dtype=np.int32).astype(np.uint64)
        raised, lowered = (cut, below, high, below_high), (low, below_low, cut, below)
        return tuple(jnp.where(below <= wanted, *two) for two in zip(raised, lowered, strict=True))

    zero = jnp.zeros_like(wanted)
    start: Arrays = zero, zero, ~zero, zero + units
    cuts = lax.while_loop(lambda bounds: (bounds[1] < wanted).any(), narrow, start)[0]
    return jnp.sum(keys() >= cuts[..., None], axis=1, dtype=np.int32)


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
    """The sample of each unit: it takes one of the places that are left, each as likely.

    For each of the first sample, the first two and so on, a lane keeps the places left in them.
    Below that number, in the same integer, a bit says for each unit of a run if it took one: XLA
    fuses the steps of a run only if they give one array.
    """

    seed: SeedBits
    start: Vector  # of each unit's stratum
    samples: Vector  # that the units are in
    left: Vector  # the units from each to the end of its stratum
    places: Matrix  # at a stratum's first unit, those in the first sample, the first two, and so on
    by_sorting: bool = static()
    by_cuts: bool = static(default=False)  # which spare the sort if there is one stratum

    def padded(self) -> "Dealt":
        """The same deals, padded with idle units to a length that many sizes share."""
        count = len(self.left)
        if self.by_sorting or count > SAME_ROWS_UP_TO:
            return self
        length = max(ceil_power_of_two(count), _LEAST_UNITS)
        more: Function = lambda each: with_zero_rows(as_matrix(each), length)
        start, samples, left = (more(each)[:, 0] for each in (self.start, self.samples, self.left))
        return Dealt(self.seed, start, samples, left, more(self.places), False)

    def _scan(
        self, ids: Ids, use: Callable[[T, Arrays, Scalar], tuple[T, U]], first: T
    ) -> tuple[T, U]:
        """`use` gets, for each unit of a run, whether it went to the first samples or later."""
        states, count = streams(self.seed, 0, ids), len(self.left)
        # Without 64-bit integers there is no room for the bits, so each has its own array.
        shift = _RUN if widest_int() == np.int64 else 0

        def deal(carry: tuple[Matrix, T], step: Arrays) -> tuple[tuple[Matrix, T], U]:
            run, left, more = step
            free, taken = carry[0] >> shift, []
            if count > SAME_ROWS_UP_TO:
                words = (word(states, _RUN * run + i) for i in range(_RUN))
                drawn = [index_from_word(each, left[i]) for i, each in enumerate(words)]
            else:
                words = (word(states, _RUN // 2 * run + i) for i in range(_RUN // 2))
                drawn = list(map(index_from_half, chain(*map(halves, words)), left))
            for own, added in zip(drawn, more, strict=True):
                taken.append(own < (free := free + added[:, None]))
                free = free - taken[-1]
            if shift:
                bits = (jnp.where(t, 1 << i, 0) for i, t in enumerate(taken))
                free = reduce(or_, bits, free << shift)
                taken = [free >> i & 1 > 0 for i in range(_RUN)]
            kept, out = use(carry[1], taken, run)
            return (free, kept), out

        steps = jnp.arange(-(-count // _RUN)), _in_runs(self.left), _in_runs(self.places)
        none: Matrix = jnp.zeros((self.places.shape[1], len(ids)), widest_int())
        (_, last), each = lax.scan(deal, (none, first), steps)
        return last, each

    def __call__(self, ids: Ids) -> Arranged:
        if self.by_cuts and widest_int() == np.int64:
            return _by_cuts(streams(self.seed, 0, ids), len(self.left), self.places[0])
        if self.by_sorting:
            return take_rows(self.samples, _by_sorting(streams(self.seed, 0, ids), self.start))
        passed = lambda _, taken, run: (None, (~jnp.stack(taken)).sum(axis=1, dtype=np.int32))
        return self._scan(ids, passed, None)[1].reshape(-1, len(ids))[: len(self.left)].T

    def sums(self, tables: Arrays, ids: Ids) -> list[Sums]:
        """Of each sample's table over the units that it gets. No arrangement is stored."""
        padded = list(map(_in_runs, tables))

        def add(sums: list[Matrix], taken: Arrays, run: Scalar) -> tuple[list[Matrix], None]:
            for i, among in enumerate(taken):
                own = [among[0], *(among[1:] & ~among[:-1]), ~among[-1]]
                each = zip(sums, own, padded, strict=True)
                sums = [
                    total + jnp.where(mask, table[run, i, :, None], 0)
                    for total, mask, table in each
                ]
            return sums, None

        none: list[Matrix] = [jnp.zeros((table.shape[1], len(ids))) for table in tables]
        return [each.T for each in self._scan(ids, add, none)[0]]


def _in_runs(values: Elementwise) -> Elementwise:
    widths = [(0, -len(values) % _RUN), *[(0, 0)] * (values.ndim - 1)]
    return jnp.pad(values, widths).reshape(-1, _RUN, *values.shape[1:])


@pytree
class Tossed:
    """0 or 1 for each unit."""

    seed: SeedBits
    units: int = static()

    def __call__(self, ids: Ids) -> Arranged:
        words = word(streams(self.seed, 0, ids)[:, None], jnp.arange(-(-self.units // 64)))
        both = jnp.stack(halves(words), axis=2).astype(np.uint32)
        bits = both[..., None] >> np.arange(32, dtype=np.uint32)
        return (bits & 1).reshape(len(ids), -1)[:, : self.units].astype(np.int32)


@pytree
class Enumerated:
    """Every arrangement in turn."""

    table: Matrix

    def __call__(self, ids: Ids) -> Arranged:
        return take_rows(self.table, jnp.minimum(ids, len(self.table) - 1)).astype(np.int32)
