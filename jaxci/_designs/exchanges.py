"""What a permutation test exchanges: units among samples, items in a row, or an item's rows.

An *arrangement* is a vector of small integers. From it follow the rows of the widened data that
each sample then has, and for some kinds the counts of those rows.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import namespace
from jaxci._data.checked import Data
from jaxci._data.pooling import each_on_its_own, pooled
from jaxci._designs.segments import Segments
from jaxci._designs.units import Units
from jaxci._kernels.shuffles import Arranged, Dealt, Shuffled, Tossed
from jaxci._kernels.words import SeedBits
from jaxci._mode import widen
from jaxci._types import Arrays, Function, Ids, Matrix, Sizes, Vector, pytree, static

_LARGEST_LOG = 90  # of a number of arrangements that is worth working out


class Exchange(ABC):
    """A pytree."""

    keeps_sizes = True  # of the samples, so that their rows can be gathered

    @abstractmethod
    def widened(self, data: Data) -> Data:
        """With every row that an item may come to hold."""

    @property
    @abstractmethod
    def observed(self) -> Vector: ...

    @abstractmethod
    def total(self) -> float:
        """The number of arrangements."""

    @abstractmethod
    def every(self) -> Matrix: ...

    @abstractmethod
    def drawn(self, seed: SeedBits, by_sorting: bool) -> Callable[[Ids], Arranged]: ...

    @abstractmethod
    def rows(self, arrangement: Vector) -> Arrays:
        """In each sample of the widened data."""


class Counted(Exchange):
    @abstractmethod
    def counts(self, arranged: Arranged) -> Arrays: ...


def _multinomials(parts: Matrix) -> float:
    """The product of the multinomial coefficients of the rows."""
    sizes, many = np.unique(parts, axis=0, return_counts=True)
    pairs = list(zip(sizes.tolist(), many.tolist(), strict=True))
    log_ways: Function = lambda row: (
        math.lgamma(sum(row) + 1) - sum(math.lgamma(n + 1) for n in row)
    )
    log = sum(m * log_ways(row) for row, m in pairs)
    if log > _LARGEST_LOG:
        return math.inf
    ways = (math.prod(map(math.comb, itertools.accumulate(row), row)) ** m for row, m in pairs)
    return math.prod(ways)


def _side_by_side(tables: list[Matrix]) -> Matrix:
    """Each row of each table beside each of the others'."""
    return reduce(lambda a, b: np.hstack([a.repeat(len(b), 0), np.tile(b, (len(a), 1))]), tables)


def _table(rows: Iterator[tuple[int, ...]], width: int) -> Matrix:
    flat = np.fromiter(itertools.chain.from_iterable(rows), np.min_scalar_type(width))
    return flat.reshape(-1, width)


def _deals(sizes: list[int], first: int = 0) -> Matrix:
    """All ways to give so many units to each sample."""
    count, rest = sum(sizes), None if len(sizes) == 1 else _deals(sizes[1:], first + 1)
    if rest is None or not 0 < sizes[0] < count:
        return np.full((1, count), first, np.int16) if rest is None or sizes[0] else rest
    chosen = np.array(list(itertools.combinations(range(count), sizes[0])))
    others = np.ones((len(chosen), count), bool)
    np.put_along_axis(others, chosen, False, 1)
    table = np.full((len(chosen) * len(rest), count), first, np.int16)
    table[others.repeat(len(rest), 0)] = np.tile(rest, (len(chosen), 1)).ravel()
    return table


@pytree
class AmongSamples(Counted):
    """Its arrangement is the sample of each unit of all samples together."""

    units: Units
    sample_of_unit: Vector
    sizes: Sizes = static()
    keeps_sizes: bool = static()

    @staticmethod
    def of(units: Units, sizes: Sizes) -> "AmongSamples":
        of_row, sample = units.unit_of_each_row(), np.repeat(np.arange(len(sizes)), sizes)
        sample_of_unit = np.empty(units.count, np.int32)
        sample_of_unit[of_row] = sample
        if (sample_of_unit[of_row] != sample).any():
            raise ValueError(
                "A cluster has rows in more than one sample, so it cannot move whole. If ids "
                "restart in each sample, pass a list with a Clusters for each; if the clusters were"
                " split between the samples, pass them as Strata."
            )
        return AmongSamples(units, sample_of_unit, sizes, _are_alike_in_strata(units))

    def widened(self, data: Data) -> Data:
        return pooled(data, [range(len(self.sizes))] * len(self.sizes))

    @property
    def observed(self) -> Vector:
        return self.sample_of_unit

    def _parts(self) -> Matrix:
        """The units that each sample has in each stratum."""
        strata, samples = Segments(self.units.stratum_sizes()), len(self.sizes)
        cells = strata.owner * samples + self.sample_of_unit
        return np.bincount(cells, minlength=len(strata) * samples).reshape(-1, samples)

    def total(self) -> float:
        return _multinomials(self._parts())

    def every(self) -> Matrix:
        return _side_by_side(list(map(_deals, self._parts().tolist())))

    def drawn(self, seed: SeedBits, by_sorting: bool) -> Dealt:
        strata = Segments(self.units.stratum_sizes())
        places = np.zeros((self.units.count, len(self.sizes) - 1), np.int32)
        places[strata.starts] = np.cumsum(self._parts(), axis=1)[:, :-1]
        left = (strata.spread(strata.sizes) - strata.within()).astype(np.int32)
        start = strata.spread(strata.starts)
        by_cuts = by_sorting and len(strata) == 1
        return Dealt(seed, start, self.sample_of_unit, left, places, by_sorting, by_cuts)

    def counts(self, arranged: Arranged) -> Arrays:
        return [widen(self.units.to_rows(arranged) == sample) for sample in range(len(self.sizes))]

    def rows(self, arrangement: Vector) -> Arrays:
        of_row = self.units.to_rows(arrangement)
        if namespace(of_row) is np:
            return [np.flatnonzero(of_row == sample) for sample in range(len(self.sizes))]
        return [jnp.flatnonzero(of_row == s, size=n) for s, n in enumerate(self.sizes)]


@pytree
class Swaps(Counted):
    """Of two paired items, or of the sign of one. Its arrangement is 1 for a unit that swaps."""

    units: Units

    def widened(self, data: Data) -> Data:
        alone = len(data.containers) == 1
        if alone:
            data.require_numbers()
        return pooled(data, [(0, 0)] if alone else [(0, 1), (1, 0)], negated=alone)

    @property
    def observed(self) -> Vector:
        return np.zeros(self.units.count, np.int32)

    def total(self) -> float:
        return _multinomials(np.ones((self.units.count, 2), int))

    def every(self) -> Matrix:
        return _side_by_side([np.array([[0], [1]], np.uint8)] * self.units.count)

    def drawn(self, seed: SeedBits, by_sorting: bool) -> Tossed:
        return Tossed(seed, self.units.count)

    def counts(self, arranged: Arranged) -> Arrays:
        swapped = widen(self.units.to_rows(arranged))
        return [namespace(swapped).concatenate([1 - swapped, swapped], axis=1)]

    def rows(self, arrangement: Vector) -> Arrays:
        return [np.arange(self.units.rows) + self.units.rows * self.units.to_rows(arrangement)]


@pytree
class Reorderings(Exchange):
    """Its arrangement says which slot comes to each. A slot is one item's rows of one unit."""

    strata: Vector  # the sizes of the runs of slots that are shuffled
    members: Vector  # the rows of each slot in turn
    firsts: Vector  # each slot's place among those
    sizes: Vector
    slots: Matrix  # for each item, each row's slot
    offsets: Vector  # each row's place in its slot
    pools: bool = static()  # the slots of a stratum belong to different items

    @staticmethod
    def within_rows(units: Units, items: int) -> "Reorderings":
        members, runs, offsets = _by_unit(units)
        members = (members + units.rows * np.arange(items)[:, None]).ravel()
        firsts = (runs.starts[:, None] + units.rows * np.arange(items)).ravel()
        slots = units.unit_of_each_row() * items + np.arange(items)[:, None]
        strata, sizes = np.full(units.count, items), runs.sizes.repeat(items)
        return Reorderings(strata, members, firsts, sizes, slots, offsets, True)

    @staticmethod
    def within_items(units: Units, data: Data) -> "Reorderings":
        members, runs, offsets = _by_unit(units)
        items, alike = len(data.containers), _are_alike_in_strata(units)
        stays = [not alike and _varies_in_clusters(data, item, units) for item in range(items)]
        if sum(stays) > 1 or all(stays):
            raise ValueError(
                "Clusters of unequal size can swap only what is the same in all their rows, such "
                "as a treatment. Pass that as one data item, and all else together as one other."
            )
        singly = np.ones(units.count, int)
        strata = np.concatenate([singly if fixed else units.stratum_sizes() for fixed in stays])
        slots = units.unit_of_each_row() + units.count * np.arange(items)[:, None]
        firsts, sizes = np.tile(runs.starts, items), np.tile(runs.sizes, items)
        return Reorderings(strata, members, firsts, sizes, slots, offsets, False)

    def widened(self, data: Data) -> Data:
        items = range(len(self.slots))
        return each_on_its_own(pooled(data, [items] * len(items)) if self.pools else data)

    @property
    def observed(self) -> Vector:
        return np.arange(len(self.sizes))

    def total(self) -> float:
        sizes, many = np.unique(self.strata, return_counts=True)
        pairs = list(zip(sizes.tolist(), many.tolist(), strict=True))
        if sum(m * math.lgamma(n + 1) for n, m in pairs) > _LARGEST_LOG:
            return math.inf
        return float(math.prod(math.factorial(n) ** m for n, m in pairs))

    def every(self) -> Matrix:
        runs, small = Segments(self.strata), np.min_scalar_type(len(self.sizes))
        tables = (_table(itertools.permutations(range(n)), n) for n in self.strata.tolist())
        pairs = zip(tables, runs.starts, strict=True)
        return _side_by_side([(table + first).astype(small) for table, first in pairs])

    def drawn(self, seed: SeedBits, by_sorting: bool) -> Shuffled:
        runs = Segments(self.strata)
        return Shuffled(seed, runs.spread(runs.starts), by_sorting)

    def rows(self, arrangement: Vector) -> Arrays:
        own = self if namespace(arrangement) is np else jax.tree.map(jnp.asarray, self)
        slots = arrangement[own.slots]
        within = namespace(slots).minimum(own.offsets, own.sizes[slots] - 1)
        return list(own.members[own.firsts[slots] + within])


def _by_unit(units: Units) -> tuple[Vector, Segments, Vector]:
    """The rows one unit after another, their runs, and each row's place in its run."""
    members, runs = units.members()(np.arange(units.count)), Segments(units.rows_in_unit())
    return members, runs, runs.within()[np.argsort(members)]


def _are_alike_in_strata(units: Units) -> bool:
    strata, sizes = Segments(units.stratum_sizes()), units.rows_in_unit()
    return bool((strata.max(sizes) == strata.min(sizes)).all())


def _varies_in_clusters(data: Data, item: int, units: Units) -> bool:
    a_row = units.a_row_of_each()
    pairs = zip(data.on_host().columns, data.places, strict=True)
    return any((c != c[a_row[units.unit_of_each_row()]]).any() for c, p in pairs if p.item == item)
