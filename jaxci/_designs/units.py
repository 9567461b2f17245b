"""How the rows of one sample form independent units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from jaxci._arrays import namespace, segment_sum
from jaxci._designs.codes import codes_of
from jaxci._types import Array, pytree, static

_LEAST_GROUPS_IN_A_STRATUM = 4  # on average; with fewer, groups are drawn across the strata


def section_edges(rows: int, count: int) -> Array:
    """Where contiguous sections begin and end. The first `rows % count` have one more row."""
    number = np.arange(count + 1)
    return number * (rows // count) + np.minimum(number, rows % count)


def equal_sections(sizes: Sequence[int], count: int) -> Iterator[tuple[int, list[slice]]]:
    """Runs of sections of one shape: how many there are, and the rows they span in each sample."""
    cuts = sorted({0, count, *(rows % count for rows in sizes)})
    edges = [section_edges(rows, count).tolist() for rows in sizes]
    for first, last in pairwise(cuts):
        yield last - first, [slice(edge[first], edge[last]) for edge in edges]


@pytree
class Units:
    """Rows or clusters, numbered so that each stratum is a run of units."""

    rows: int = static()
    count: int = static()
    of_row: Array | None = None  # each row's unit, unless it is the row's own number
    stratum: Array | None = None  # each unit's stratum, if there are several
    n_strata: int = static(default=1)
    frequencies: Array | None = None  # how many observations each row stands for
    clustered: bool = static(default=False)

    @staticmethod
    def each_row(rows: int) -> "Units":
        return Units(rows, rows)

    @staticmethod
    def sections(rows: int, count: int) -> "Units":
        sizes = np.diff(section_edges(rows, count))
        return Units(rows, count, np.repeat(np.arange(count), sizes), clustered=True)

    def crossed_with(self, other: "Units") -> "Units":
        """The clusters of rows that share their unit in both."""
        cells = codes_of(self.unit_of_each_row() * other.count + other.unit_of_each_row())
        return Units(self.rows, int(cells.max()) + 1, cells, clustered=True)

    def with_empty_ones(self, sizes: Array) -> "Units":
        """With units that have no rows, until the strata have these sizes."""
        missing = sizes - self.stratum_sizes()
        if not missing.any():
            return self
        number, stratum = np.arange(self.count), None
        if self.stratum is not None:
            number += (np.cumsum(missing) - missing)[self.stratum]
            stratum = np.repeat(np.arange(self.n_strata), sizes)
        of_row = self.to_rows(number)
        return replace(self, count=int(sizes.sum()), of_row=of_row, stratum=stratum, clustered=True)

    @property
    def degrees(self) -> int:
        """Of freedom: the units less the strata, but fewer than the units that have any rows."""
        return min(self.count - self.n_strata, int(np.count_nonzero(self.rows_in_unit())) - 1)

    @property
    def are_rows(self) -> bool:
        """Whether these are the ordinary independent, equally weighted rows."""
        return self.of_row is None and self.frequencies is None and self.stratum is None

    @property
    def observations(self) -> int:
        return self.rows if self.frequencies is None else int(self.frequencies.sum())

    def row_counts(self) -> Array:
        return np.ones(self.rows) if self.frequencies is None else self.frequencies

    def unit_of_each_row(self) -> Array:
        return np.arange(self.rows) if self.of_row is None else self.of_row

    def a_row_of_each(self) -> Array:
        """Any one of each unit's rows, or −1 if it has none."""
        rows = np.full(self.count, -1)
        rows[self.unit_of_each_row()] = np.arange(self.rows)
        return rows

    def rows_in_unit(self) -> Array:
        return np.bincount(self.unit_of_each_row(), minlength=self.count)

    def members(self) -> Callable[[Array], Array]:
        """From a list of units to their rows, one whole unit after another."""
        order, sizes = np.argsort(self.unit_of_each_row(), kind="stable"), self.rows_in_unit()
        ends = np.cumsum(sizes)

        def rows(units: Array) -> Array:
            shifts: Array = np.repeat(ends[units] - np.cumsum(sizes[units]), sizes[units])
            return order[shifts + np.arange(len(shifts))]

        return rows

    def shuffled(self, generator: np.random.Generator) -> Array:
        """The units in a random order that keeps each stratum's place."""
        order = generator.permutation(self.count)
        if self.stratum is None:
            return order
        return order[np.argsort(self.stratum[order], kind="stable")]

    def stratum_sizes(self) -> Array:
        return np.array([self.count]) if self.stratum is None else np.bincount(self.stratum)

    def total(self, values: Array) -> Array:
        """Sum the rows of a matrix within each unit."""
        return values if self.of_row is None else segment_sum(values, self.of_row, self.count)

    def to_rows(self, values: Array) -> Array:
        """Give each row its unit's entry, along the last axis."""
        return values if self.of_row is None else values[..., self.of_row]

    def stratum_total(self, values: Array, counts: Array | None = None) -> Array:
        """For each unit, the sum over its stratum, each unit counted `counts` times.

        With one stratum the result has one row, which broadcasts.
        """
        counts = self.frequencies if counts is None else counts
        if counts is not None:
            held = counts[:, None]
            values = namespace(values, held).where(held != 0, values * held, 0)
        if self.stratum is None:
            return values.sum(axis=0, keepdims=True)
        return segment_sum(values, self.stratum, self.n_strata)[self.stratum]

    def peers(self, counts: Array | None = None) -> Array:
        """For each unit, the number of units in its stratum, as a column."""
        if counts is None and self.stratum is None and self.frequencies is None:
            return np.full((1, 1), float(self.count))
        return self.stratum_total(np.ones((self.count, 1)), counts)

    def centred(self, values: Array, counts: Array | None = None) -> Array:
        """Each unit's value less the mean of its stratum."""
        return values - self.stratum_total(values, counts) / self.peers(counts)

    def sum(self, values: Array) -> Array:
        """Sum over units, each as often as its frequency says."""
        weighted = values if self.frequencies is None else values * self.frequencies[:, None]
        return weighted.sum(axis=0)

    def in_random_groups(self, most: int) -> "Units":
        """About `most` random groups of units, within strata if those are few."""
        if self.count <= most or self.frequencies is not None:
            return self
        few = self.n_strata <= most // _LEAST_GROUPS_IN_A_STRATUM
        units = self if few else replace(self, stratum=None, n_strata=1)
        sizes = units.stratum_sizes()
        groups = np.minimum(np.maximum(sizes * most // self.count, 2), sizes)
        shuffle = np.random.default_rng(0).permutation
        firsts = np.cumsum(groups) - groups
        each = zip(firsts, sizes, groups, strict=True)
        group = np.concatenate([first + shuffle(n) % g for first, n, g in each])
        stratum = None if units.stratum is None else np.repeat(np.arange(len(groups)), groups)
        of_row = group[self.unit_of_each_row()]
        return Units(self.rows, int(groups.sum()), of_row, stratum, units.n_strata, clustered=True)
