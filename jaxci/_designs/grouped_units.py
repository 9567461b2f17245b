"""The units of one sample within each of its groups."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jaxci._arrays import join, namespace
from jaxci._designs.codes import codes_of
from jaxci._designs.segments import Segments, stable_order
from jaxci._designs.units import Units
from jaxci._types import Array, Arrays, Matrix, Vector

_SOME = 9  # rows of a group, whose median a few outliers do not move


@dataclass(frozen=True)
class GroupedUnits:
    """Rows in such an order that each group, stratum and cluster is a run.

    Within a group, strata and units come in the order that they would have in it alone.
    """

    rows: Vector | slice  # of the data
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
        clusters, firsts = None, slice(None)
        if pooled.clustered:
            cluster = codes_of(groups.owner * pooled.count + pooled.of_row[rows])
            rows, clusters = rows[stable_order(cluster)], Segments(np.bincount(cluster))
        units, strata = (
            Segments(np.bincount(each[clusters.starts if clusters else firsts]))
            for each in (groups.owner, stratum)
        )
        return GroupedUnits(rows, groups, units, strata, clusters, None, pooled.stratum is not None)

    @staticmethod
    def of_sections(rows: Vector | slice, groups: Segments, count: int) -> "GroupedUnits":
        """A group of fewer rows has a section for each."""
        units = Segments(np.minimum(groups.sizes, count))
        sizes, extra = map(units.spread, np.divmod(groups.sizes, units.sizes))
        return GroupedUnits(rows, groups, units, units, Segments(sizes + (units.within() < extra)))

    def take(self, chosen: Vector) -> "GroupedUnits":
        """These groups, in ascending order."""
        if len(chosen) == len(self.groups):
            return self
        places = self.groups.members(chosen)
        return GroupedUnits(
            places if isinstance(self.rows, slice) else self.rows[places],
            Segments(self.groups.sizes[chosen]),
            Segments(self.units.sizes[chosen]),
            Segments(self.strata.sizes[self.strata_in_group.members(chosen)]),
            self.clusters and Segments(self.clusters.sizes[self.units.members(chosen)]),
            None if self.frequencies is None else self.frequencies[places],
            self.is_stratified,
        )

    @cached_property
    def strata_in_group(self) -> Segments:
        if not self.is_stratified:
            return Segments(np.ones(len(self.groups), int))
        return Segments(np.bincount(self.units.owner[self.strata.starts]))

    @cached_property
    def observations(self) -> Vector:
        counted = self.frequencies is not None
        return (
            self.groups.sum(np.asarray(self.frequencies)).astype(int)
            if counted
            else self.groups.sizes
        )

    @property
    def independent(self) -> Vector:
        """How many units each group has, each as often as its frequency says."""
        return self.units.sizes if self.clusters else self.observations

    @property
    def pieces(self) -> Vector:
        """How many independent draws make a resample."""
        return np.minimum(self.units.sizes, self.observations)

    @cached_property
    def peers(self) -> Vector:
        """The independent units of each stratum."""
        return self.strata.sizes if self.frequencies is None else self.observations

    @property
    def smallest_stratum(self) -> Vector:
        """Infinite in a group that has only one."""
        runs = self.strata_in_group
        return np.where(runs.sizes > 1, runs.min(self.strata.sizes), np.inf)

    def gathered(self, blocks: Arrays) -> Matrix:
        """A new row for each column of the blocks."""
        if namespace(*blocks) is not np:
            return join([block[self.rows].T for block in blocks])
        blocks = list(map(np.asarray, blocks))
        out = np.empty((sum(block.shape[1] for block in blocks), self.groups.sizes.sum()))
        columns = (column for block in blocks for column in block.T)
        for column, row in zip(columns, out, strict=True):
            row[:] = column[self.rows]
        return out

    def some_of(self, series: Matrix) -> Annotated[Array, "series groups some"]:
        """Evenly spaced observations of each group."""
        n = self.observations[:, None]
        places = (np.cumsum(n, axis=0) - n) + (2 * np.arange(_SOME) + 1) * n // (2 * _SOME)
        if self.frequencies is not None:
            places = np.searchsorted(np.cumsum(self.frequencies), places, side="right")
        return series[:, np.minimum(places, series.shape[1] - 1)]

    def counted(self, series: Matrix, power: float = 1) -> Matrix:
        """Times each unit's frequency. A row that has none may hold anything."""
        if self.frequencies is None:
            return series
        return namespace(series).where(self.frequencies > 0, series * self.frequencies**power, 0)

    def total(self, series: Matrix) -> Matrix:
        """From rows to units."""
        return self.clusters.sum(series) if self.clusters else series

    def centred(self, series: Matrix) -> Matrix:
        """Each unit's value less the mean of its stratum."""
        return series - self.strata.spread(self.strata.sum(self.counted(series)) / self.peers)
