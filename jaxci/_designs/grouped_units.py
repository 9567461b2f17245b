"""The units of one sample within each of its groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jaxci._arrays import join, namespace
from jaxci._designs.codes import codes_of
from jaxci._designs.layout import Layout
from jaxci._designs.segments import Segments, stable_order
from jaxci._designs.units import Units
from jaxci._types import Array, Arrays, Matrix, Operand, Vector

_LEAST_NORM = 1e-140  # below this, the squares may have lost terms to underflow
_SOME = 9  # rows of a group, whose median a few outliers do not move


@dataclass(frozen=True)
class GroupedUnits(Layout):
    """The layout of many groups: rows in an order that makes each group, stratum and cluster a run.

    Within a group, strata and units come in the order that they would have in it alone. The
    matrices that it makes lie column by column in memory, where sums over segments are fastest.
    """

    order: Vector | slice  # the rows of the data
    groups: Segments  # of rows
    units: Segments  # the units of each group
    strata: Segments  # of units; with no strata, each group is one
    clusters: Segments | None = None  # of rows
    frequencies: Vector | None = None
    is_stratified: bool = False

    @staticmethod
    def of(rows: Vector | slice, groups: Segments, pooled: Units) -> "GroupedUnits":
        """`pooled` are the units of all rows together. A cluster in two groups becomes two."""
        if pooled.of_row is None:
            frequencies = None if pooled.frequencies is None else pooled.frequencies[rows]
            return GroupedUnits(rows, groups, groups, groups, frequencies=frequencies)
        rows, stratum = np.arange(pooled.rows)[rows], groups.owner
        if pooled.stratum is not None:
            stratum = codes_of(stratum * pooled.n_strata + pooled.to_rows(pooled.stratum)[rows])
            order = stable_order(stratum)
            rows, stratum = rows[order], stratum[order]
        clusters = None
        if pooled.clustered:
            cluster = codes_of(groups.owner * pooled.count + pooled.of_row[rows])
            rows, clusters = rows[stable_order(cluster)], Segments(np.bincount(cluster))
        firsts = clusters.starts if clusters else slice(None)
        units, strata = (Segments(np.bincount(each[firsts])) for each in (groups.owner, stratum))
        return GroupedUnits(rows, groups, units, strata, clusters, None, pooled.stratum is not None)

    @staticmethod
    def of_sections(rows: Vector | slice, groups: Segments, count: int) -> "GroupedUnits":
        """A group of fewer rows has a section for each."""
        units = Segments(np.minimum(groups.sizes, count))
        sizes, extra = map(units.spread, np.divmod(groups.sizes, units.sizes))
        return GroupedUnits(rows, groups, units, units, Segments(sizes + (units.within() < extra)))

    def take(self, chosen: Vector) -> "GroupedUnits":
        """These groups alone, in this order."""
        places = self.groups.members(chosen)
        strata = Segments(self.strata.sizes[self.strata_in_group.members(chosen)])
        return GroupedUnits(
            places if isinstance(self.order, slice) else self.order[places],
            Segments(self.groups.sizes[chosen]),
            Segments(self.units.sizes[chosen]),
            strata,
            self.clusters and Segments(self.clusters.sizes[self.units.members(chosen)]),
            None if self.frequencies is None else self.frequencies[places],
            len(strata) > len(chosen),
        )

    @cached_property
    def strata_in_group(self) -> Segments:
        if not self.is_stratified:
            return Segments(np.ones(len(self.groups), int))
        return Segments(np.bincount(self.units.owner[self.strata.starts]))

    @property
    def rows(self) -> Matrix:
        return self.groups.sizes[:, None]

    @property
    def count(self) -> Matrix:
        return self.units.sizes[:, None]

    @property
    def n_strata(self) -> Matrix:
        return self.strata_in_group.sizes[:, None]

    @cached_property
    def observations(self) -> Matrix:
        if self.frequencies is None:
            return self.rows
        return self.groups.sum(np.asarray(self.frequencies)).astype(int)[:, None]

    @property
    def clustered(self) -> bool:
        return self.clusters is not None

    @property
    def smallest_stratum(self) -> Matrix:
        return self.strata_in_group.min(self.strata.sizes)[:, None]

    def gathered(self, blocks: Arrays) -> Matrix:
        if namespace(*blocks) is not np:
            return join([block[self.order] for block in blocks], axis=1)
        columns = [column for block in blocks for column in np.asarray(block).T]
        out = np.empty((len(columns), self.groups.sizes.sum()))
        for column, row in zip(columns, out, strict=True):
            row[:] = column[self.order]
        return out.T

    def some_of(self, of_rows: Matrix) -> Annotated[Array, "some groups columns"]:
        """Evenly spaced observations of each group."""
        n = self.observations[:, 0]
        places = np.cumsum(n) - n + (2 * np.arange(_SOME)[:, None] + 1) * n // (2 * _SOME)
        if self.frequencies is not None:
            places = np.searchsorted(np.cumsum(self.frequencies), places, side="right")
        return of_rows.T.take(places, axis=1, mode="clip").transpose(1, 2, 0)

    def rows_in_unit(self) -> Vector:
        return self.clusters.sizes if self.clusters else np.ones(self.units.sizes.sum(), int)

    def as_rows(self) -> "GroupedUnits":
        return GroupedUnits(self.order, self.groups, self.groups, self.groups)

    def total(self, of_rows: Matrix) -> Matrix:
        return self.clusters.sum(of_rows.T).T if self.clusters else of_rows

    def spread(self, of_groups: Operand, to_rows: bool = False) -> Array:
        segments = self.groups if to_rows else self.units
        return segments.spread(namespace(of_groups).asarray(of_groups).T).T

    def sum(self, values: Matrix) -> Matrix:
        return self.units.sum(self.counted(values).T).T

    def largest(self, values: Matrix) -> Matrix:
        return np.maximum(self.units.max(values.T), -self.units.min(values.T)).T

    def norm(self, values: Matrix) -> Matrix:
        plain: Matrix = np.sqrt(self.sum(values * values))
        if not ((plain < _LEAST_NORM) | np.isinf(plain)).any():
            return plain
        ((scale, squares, *_),) = self.power_sums(values)
        return np.where(np.isinf(scale), scale, scale * np.sqrt(squares))

    def products(self, values: Matrix) -> Array:
        return self.units.products(self.counted(values, 0.5).T)

    def power_sums(self, values: Matrix) -> list[Arrays]:
        values = self.counted(values, 0)
        scale = self.largest(values)
        scaled = values / self.spread(np.where(scale == 0, 1, scale))
        squares = scaled * scaled
        return [[scale, *map(self.sum, (squares, squares * scaled, squares * squares))]]

    def stratum_total(self, values: Matrix) -> Matrix:
        return self.strata.spread(self.strata.sum(self.counted(values).T)).T

    def peers(self) -> Matrix:
        sizes = self.strata.sizes if self.frequencies is None else self.observations[:, 0]
        return self.strata.spread(sizes * 1.0)[:, None]

    def as_given(self, values: Matrix) -> Vector:
        """An array of objects, with a matrix for each group."""
        if self.is_stratified and not self.clusters:
            values = values[np.lexsort([np.asarray(self.order), self.groups.owner])]
        return np.fromiter(np.split(values, self.units.starts[1:]), object, len(self.units))
