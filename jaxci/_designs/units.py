"""How the rows of one sample form independent units."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from jaxci._arrays import (
    IN_CACHE,
    cross_products,
    join,
    largest_magnitude,
    norm,
    run_sums,
    scaled_power_sums,
    segment_sum,
)
from jaxci._designs.codes import codes_of
from jaxci._designs.layout import Layout
from jaxci._designs.segments import Segments
from jaxci._mode import fetch
from jaxci._types import Array, Arrays, Matrix, Operand, Vector, pytree, static

_LEAST_GROUPS_IN_A_STRATUM = 4  # on average; with fewer, groups are drawn across the strata
_LEAST_PART = 1024  # units, so that the sums of the parts of many outputs are few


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
class Units(Layout):
    """The layout of an ordinary call, which is one group. Kernels take it too."""

    rows: int = static()
    count: int = static()
    of_row: Array | None = None  # each row's unit, unless it is the row's own number
    stratum: Array | None = None  # each unit's stratum, if there are several
    n_strata: int = static(default=1)
    frequencies: Array | None = None  # how many observations each row stands for
    clustered: bool = static(default=False)
    stand_for: Array | None = None  # the rows behind each unit, if it has only their totals

    @staticmethod
    def each_row(rows: int) -> "Units":
        return Units(rows, rows)

    @staticmethod
    def in_sections(rows: int, count: int) -> "Units":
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
    def is_stratified(self) -> bool:
        return self.stratum is not None

    @property
    def smallest_stratum(self) -> int:
        return int((self.stratum_sizes() if self.frequencies is None else self.peers()).min())

    @property
    def units(self) -> Segments:
        return Segments(np.array([self.count]))

    @property
    def strata(self) -> Segments:
        return Segments(self.stratum_sizes())

    @property
    def observations(self) -> int:
        return self.rows if self.frequencies is None else int(self.frequencies.sum())

    def row_counts(self) -> Array:
        return np.ones(self.rows) if self.frequencies is None else self.to_rows(self.frequencies)

    def unit_of_each_row(self) -> Array:
        return np.arange(self.rows) if self.of_row is None else self.of_row

    def a_row_of_each(self) -> Array:
        """Any one of each unit's rows, or −1 if it has none."""
        rows = np.full(self.count, -1)
        rows[self.unit_of_each_row()] = np.arange(self.rows)
        return rows

    def rows_in_unit(self) -> Array:
        return np.bincount(self.unit_of_each_row(), minlength=self.count)

    def sizes_behind(self) -> Array:
        return self.rows_in_unit() if self.stand_for is None else self.stand_for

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

    def gathered(self, blocks: Arrays) -> Matrix:
        return join(blocks, axis=1)

    def total(self, of_rows: Matrix) -> Matrix:
        return of_rows if self.of_row is None else segment_sum(of_rows, self.of_row, self.count)

    def to_rows(self, values: Array) -> Array:
        """Give each row its unit's entry, along the last axis."""
        return values if self.of_row is None else values[..., self.of_row]

    def as_rows(self) -> "Units":
        return Units.each_row(self.rows)

    def spread(self, of_groups: Operand, to_rows: bool = False) -> Array:
        return cast(Array, of_groups)

    def sum(self, values: Matrix) -> Vector:
        return self.counted(values).sum(axis=0)

    def largest(self, values: Matrix) -> Vector:
        return largest_magnitude(values)

    def norm(self, values: Matrix) -> Vector:
        return norm([self.counted(values, 0.5)])

    def products(self, values: Matrix) -> Matrix:
        return cross_products(self.counted(values, 0.5))

    def power_sums(self, values: Matrix) -> list[Arrays]:
        """On the host the parts are short, so that their powers stay in the cache."""
        if not isinstance(values, np.ndarray):
            return [scaled_power_sums(values, self.frequencies)]
        step, many = max(IN_CACHE // values.shape[1], _LEAST_PART), self.frequencies
        parts = (slice(start, start + step) for start in range(0, len(values), step))
        return [scaled_power_sums(values[p], None if many is None else many[p]) for p in parts]

    def stratum_total(self, values: Matrix) -> Matrix:
        if self.stratum is None:
            return self.counted(values).sum(axis=0, keepdims=True)
        return segment_sum(self.counted(values), self.stratum, self.n_strata)[self.stratum]

    def peers(self) -> Matrix:
        if self.stratum is None and self.frequencies is None:
            return np.full((1, 1), float(self.count))
        return self.stratum_total(np.ones((self.count, 1)))

    def as_given(self, values: Matrix) -> Matrix:
        return values if self.clustered or self.of_row is None else fetch(values)[self.of_row]

    def section_sums(self, of_rows: Matrix, count: int) -> tuple[Array, Array]:
        if not self.are_rows:
            return super().section_sums(of_rows, count)
        edges = section_edges(self.rows, count)
        return run_sums(of_rows, edges), np.diff(edges)[:, None].astype(of_rows.dtype)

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
