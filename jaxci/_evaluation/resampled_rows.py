"""The rows that a resample, a leave-out set or a section holds, as lists on the host."""

from collections.abc import Callable, Iterator

import numpy as np
from jax.tree_util import Partial

from jaxci._designs import Design, Resamples, Units
from jaxci._execution import compiled
from jaxci._kernels.rows import Rows
from jaxci._kernels.some_rows import DistinctRows
from jaxci._kernels.words import SeedBits
from jaxci._types import Arrays, Vector

# Resamples are drawn again so many at once, which is one size to compile, within so many rows.
_MOST_AT_ONCE, _MOST_ROWS_AT_ONCE = 16, 2**22


def listed(counts: Vector) -> Vector:
    """Each unit's number, as often as its count says."""
    return np.repeat(np.arange(len(counts)), counts.astype(int))


def resamples_of(design: Design, seed: SeedBits, ids: Vector) -> Iterator[Arrays]:
    resamples = design.resamples(seed)
    step = int(np.clip(_MOST_ROWS_AT_ONCE // sum(u.count for u in design.units), 1, _MOST_AT_ONCE))
    draw = Partial(Resamples.rows if design.has_rows else Resamples.unit_counts, resamples)
    lists_rows = design.has_rows
    members = [np.asarray if lists_rows or u.of_row is None else u.members() for u in design.units]
    # What NumPy can draw compiles nothing.
    in_numpy = all(isinstance(each, Rows | DistinctRows) for each in design.draws)
    for some in np.split(ids, range(step, len(ids), step)):
        drawn = draw(some) if in_numpy else compiled(draw, np.resize(some, step))
        for each in zip(*(np.asarray(part)[: len(some)] for part in drawn), strict=True):
            units = each if design.has_rows else map(listed, each)
            yield [rows_in(own) for rows_in, own in zip(members, units, strict=True)]


def rows_without(design: Design, sample: int, units: Units) -> Callable[[int], Arrays]:
    """From the number of one of these units to the rows that are left without it."""
    rows = [listed(each.row_counts()) for each in design.units]
    every, unit_of = rows[sample], units.unit_of_each_row()[rows[sample]]
    place = np.full(units.count, -1)  # of a row of the unit; one of frequency 0 has none
    place[unit_of] = np.arange(len(every))

    def without(unit: int) -> Arrays:
        left, gone = every, place[unit]
        if units.clustered:
            left = every[unit_of != unit]
        elif gone >= 0:
            left = np.concatenate([every[:gone], every[gone + 1 :]])
        return [*rows[:sample], left, *rows[sample + 1 :]]

    return without


def sections(design: Design, count: int) -> list[Arrays]:
    """Each section's rows in each sample."""

    def of_sample(units: Units) -> Arrays:
        if units.are_rows:
            return np.array_split(np.arange(units.rows), count)
        section = units.to_rows(units.sections(count)[0])
        return np.split(np.argsort(section, kind="stable"), np.cumsum(np.bincount(section))[:-1])

    return list(zip(*map(of_sample, design.units), strict=True))
