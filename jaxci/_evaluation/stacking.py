"""Groups of like size as a stack of fixed shape, so that one program serves them all.

Each group is padded to the stack's length with copies of its own rows, whose counts are 0.
"""

from collections.abc import Iterator

import numpy as np

from jaxci._designs import GroupedUnits, Segments, Units
from jaxci._kernels.draws import Draw
from jaxci._kernels.in_groups import PaddedRows
from jaxci._schemes.frequencies import Multinomial
from jaxci._types import Matrix, Vector

# Lengths grow fourfold, as compiling one more takes longer than the padding; beyond, twofold.
_LEAST_LENGTH, _MOST_QUADRUPLED = 32, 2**13
_ROWS_IN_A_STACK = 2**15  # enough to hide a dispatch


def _lengths_for(rows: Vector) -> Vector:
    powers = np.frexp(np.maximum(rows, _LEAST_LENGTH) - 1)[1].astype(int)
    return 1 << np.where(rows <= _MOST_QUADRUPLED, powers | 1, powers)


def cut_into_stacks(rows: Vector, shared: int) -> Iterator[tuple[Vector, int, int]]:
    """The groups of each stack, its room for groups, and its length.

    Each group also holds a copy of so many `shared` values.
    """
    order = np.argsort(rows, kind="stable")
    lengths = _lengths_for(rows[order])
    for length in np.unique(lengths).tolist():
        alike, room = order[lengths == length], max(_ROWS_IN_A_STACK // max(length, shared), 1)
        for groups in np.split(alike, range(room, len(alike), room)):
            yield groups, room, length


def places_in(segments: Segments, groups: Vector, length: int) -> tuple[Matrix, Matrix]:
    """The places of each group's values, over and over, and which are there for the first time."""
    sizes, within = segments.sizes[groups, None], np.arange(length)
    return segments.starts[groups, None] + within % sizes, within < sizes


def stacked_units(layout: GroupedUnits, groups: Vector, length: int) -> tuple[Units, Draw]:
    """Padding has the frequency 0, and goes to the last unit and stratum, which are then free."""
    units, real = places_in(layout.units, groups, length)
    frequencies, of_row, stratum = real * 1.0, None, None
    if layout.clusters:
        rows, held = places_in(layout.groups, groups, length)
        of_row = np.where(held, layout.clusters.owner[rows] - units[:, :1], length - 1)
    own = layout.strata.owner[units]
    if layout.is_stratified:
        stratum = np.where(real, own - own[:, :1], length - 1)
    start = np.where(real, layout.strata.starts[own] - units[:, :1], length - 1).astype(np.int32)
    sizes = (real * layout.strata.sizes[own]).astype(np.int32)
    draw: Draw = PaddedRows(length, start, sizes, layout.is_stratified)
    if layout.frequencies is not None:
        frequencies = frequencies * layout.frequencies[units]
        rest = np.cumsum(frequencies[:, ::-1], axis=1)[:, ::-1]
        shares = frequencies / np.maximum(rest, 1)
        draw = Multinomial(length, shares, rest * (np.arange(length) == 0))
    strata = length if layout.is_stratified else 1
    return Units(length, length, of_row, stratum, strata, frequencies, bool(layout.clusters)), draw
