"""Totals of rows by their segment and their unit, which become buckets once the units are many.

A unit is known by 64 random bits, and its bucket by the first few. How many are kept follows from
all the rows alone, so totals merge to the same cells however the rows were partitioned.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxci._arrays import is_resident, join, segment_sum
from jaxci._designs.buckets import LEAST_BITS_IN_A_STRATUM
from jaxci._designs.codes import MOST_SPARSE
from jaxci._execution import require_room
from jaxci._kernels.words import GAMMA
from jaxci._types import Matrix, OnHost, Vector

ALL_BITS = 64  # so that each unit has a cell of its own
_MOST_VALUES = 2**24  # in all buckets: 134 MB. Beyond, very many segments get fewer buckets each
_RUN = 2**13  # entries, whose temporaries are too small for the system to be asked
_LEAST_PENDING = 2**22  # values that may wait to be added up


class Folding(NamedTuple):
    """When units give way to buckets."""

    most_units: float  # that are kept apart
    bits: int  # that then number the buckets of a segment
    are_rows: bool  # so that no unit comes twice

    def most_cells(self, bits: int, width: int) -> float:
        if bits == ALL_BITS:
            return self.most_units
        most = max(_MOST_VALUES // width, 1 << self.bits)
        return most if bits > LEAST_BITS_IN_A_STRATUM else np.inf


class _Run(NamedTuple):
    """Cells or rows, among which a unit may come again."""

    segment: Vector
    unit: Vector
    sums: Sequence[Vector | float]  # of each centred feature, and then the number of rows


@dataclass(frozen=True)
class Cells:
    folding: Folding
    runs: tuple[_Run, ...] = ()  # after `added_up` there is one, and it has each cell once
    bits: int = ALL_BITS

    def with_rows(
        self, segment: Vector, unit: Vector, blocks: list[Matrix], centre: Vector
    ) -> "Cells":
        if not is_resident(blocks[0]):
            columns = (column for block in blocks for column in block.T)
            sums = [np.subtract(*each, dtype=float) for each in zip(columns, centre, strict=True)]
            return self.merged(replace(self, runs=(_Run(segment, unit, [*sums, 1.0]),)))
        bits, codes, segment, unit = self._numbered(segment, unit, len(centre) + 1)
        totals = np.asarray(segment_sum(join(blocks, axis=1) - centre, codes, len(unit)))
        run = _Run(segment, unit, [*totals.T, np.bincount(codes) * 1.0])
        return self.merged(Cells(self.folding, (run,), bits))

    def renumbered(self, numbers: Vector) -> "Cells":
        """With these numbers for its segments."""
        return replace(self, runs=tuple(x._replace(segment=numbers[x.segment]) for x in self.runs))

    def merged(self, other: "Cells") -> "Cells":
        """Runs wait until they outnumber the cells, so that each is added up only a few times."""
        both = Cells(self.folding, self.runs + other.runs, min(self.bits, other.bits))
        first, *waiting = [len(run.unit) * len(run.sums) for run in both.runs] or [0]
        return both.added_up() if sum(waiting) > max(2 * first, _LEAST_PENDING) else both

    def added_up(self) -> "Cells":
        if not self.runs:
            return self
        segments, units, sums = zip(*self.runs, strict=True)
        bits, codes, segment, unit = self._numbered(join(segments), join(units), len(sums[0]))
        remedy = "Leave the strata out, or take means in place of totals."
        require_room("The totals of all clusters", len(unit), len(sums[0]), remedy)
        totals = np.zeros((len(sums[0]), len(unit)))
        parts = np.split(codes, np.cumsum(list(map(len, units)))[:-1])
        for own, columns in zip(parts, sums, strict=True):
            for total, column in zip(totals, columns, strict=True):
                np.add.at(total, own, column)
        return Cells(self.folding, (_Run(segment, unit, list(totals)),), bits)

    def _numbered(
        self, segment: Vector, unit: Vector, width: int
    ) -> tuple[int, Vector, Vector, Vector]:
        """With as many bits as leave few enough cells: each entry's cell, and each cell's place."""
        bits, folding = self.bits, self.folding
        if bits == ALL_BITS and len(unit) > folding.most_units:
            # If even the buckets are too many, the units need not be sorted to be counted.
            found = _cells_of(segment, unit, folding.bits)
            is_over = folding.are_rows or len(found[1]) > folding.most_units
            if is_over and len(found[1]) <= folding.most_cells(folding.bits, width):
                return folding.bits, *found
        while len((found := _cells_of(segment, unit, bits))[1]) > folding.most_cells(bits, width):
            bits = min(bits - 1, folding.bits)
        return bits, *found

    def table(self) -> tuple[Vector, Vector, OnHost]:
        """The segment, the unit and the totals of each cell, once they are added up."""
        ((segment, unit, sums),) = self.runs
        return segment, unit, np.asarray(sums).T


def _cells_of(segment: Vector, unit: Vector, bits: int) -> tuple[Vector, Vector, Vector]:
    spare = ALL_BITS - bits
    if spare and (int(segment.max()) + 1) << bits <= MOST_SPARSE * len(unit):
        # In place where it can be: Dask's workers give each new array fresh pages from the system.
        keys = np.left_shift(segment, bits, dtype=np.int64)
        for start in range(0, len(keys), _RUN):
            keys[start : start + _RUN] |= (unit[start : start + _RUN] >> spare).view(np.int64)
        is_used = np.zeros(keys.max() + 1, bool)
        is_used[keys] = True
        used = np.flatnonzero(is_used)
        if len(used) < len(is_used):
            number = np.empty(len(is_used), np.int32)
            number[used] = np.arange(len(used), dtype=np.int32)
            for start in range(0, len(keys), _RUN):
                keys[start : start + _RUN] = number[keys[start : start + _RUN]]
        return keys, (used >> bits).astype(np.int32), used.view(np.uint64) << spare
    unit = unit >> spare << spare
    keys = unit + segment.astype(np.uint64) * np.uint64(1 if spare else GAMMA)
    order = keys.argsort()
    keys = keys[order]
    is_first = np.concatenate([[True], keys[1:] != keys[:-1]])
    codes, firsts = np.empty(len(keys), np.intp), order[is_first]
    codes[order] = np.cumsum(is_first) - 1
    return codes, segment[firsts], unit[firsts]
