"""Finds rows that are taken as independent and are not, and memory that outlasts a section."""

import contextlib
import datetime
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, cast

import numpy as np

from jaxci._arrays import (
    is_float,
    is_resident,
    join,
    largest_magnitude,
    namespace,
    run_sums,
    without_slope,
)
from jaxci._data.checked import Data
from jaxci._data.containers import has_index
from jaxci._designs import Layout, Units
from jaxci._mode import fetch, mode
from jaxci._types import Array, Mask, Matrix, Outputs, Vector

_LEAST_ROWS, MOST_ROWS_IN_TIME = 50, 2**14  # of a series that is looked at
# A correlation of neighbouring rows is harmful from the first number, which leaves a 95% interval
# 91%, and is beyond chance from the second over √n.
_HARMFUL, _CHANCE = 0.15, 2.5
# Rows with no dates may only have been sorted. Their signs must pass these two in the same way,
# and lose half of that correlation between these shares of the series, as no trend or cycle does.
_UNDATED, _UNDATED_CHANCE, _LAGS = 0.2, 4, (1 / 32, 1 / 8)
_LEAST_CROSSINGS = 12  # of their mean, which a few sorted runs or rare events do not reach
_LEAST_SORTED = 8  # rows; two columns of so many both rise by chance once in 10⁹
# The log gaps of a sorted sample change by more than the first. Those of a function of it correlate
# with them by more than the second.
_ROUGH, _ALIKE = 0.3, 0.8
_MOST_BLOCKS = 2048  # of rows, whose sums stand for a longer series
_SOME_MEMORY = 3  # over √n: the correlation of neighbouring blocks from which it is measured


def _correlations(series: Matrix) -> Matrix:
    """Of each column at each lag."""
    xp, n = namespace(series), len(series)
    centred = series - series.mean(axis=0)
    size = largest_magnitude(centred)
    spectrum = xp.abs(cast(Any, xp).fft.rfft(centred / xp.where(size > 0, size, 1), 2 * n, axis=0))
    covariances = cast(Any, xp).fft.irfft(spectrum**2, axis=0)[:n]
    return xp.nan_to_num(covariances / covariances[0])


def _of_neighbours(series: Matrix) -> Vector:
    centred = series - series.mean(axis=0)
    centred = centred / largest_magnitude(centred)
    products = partial(namespace(series).einsum, "ik,ik->k")
    return products(centred[1:], centred[:-1]) / products(centred, centred)


def _in_each_group(test: Callable[[Matrix], Outputs], series: Matrix, layout: Layout) -> Outputs:
    """The test is put only to groups whose neighbouring rows may be alike. Others get 0."""
    if isinstance(layout, Units):
        return test(series)
    groups, found = layout.units, np.zeros((len(layout.units), series.shape[1]))
    centred = layout.centred(series)
    products = centred * np.roll(centred, 1, axis=0)
    products[groups.starts[groups.sizes > 0]] = 0
    are_alike = layout.sum(products) * layout.count**0.5 > 2 * layout.sum(centred * centred)
    for group in np.flatnonzero(are_alike.any(axis=1) & (groups.sizes >= _LEAST_ROWS)):
        found[group] = test(series[groups.starts[group] :][: groups.sizes[group]])
    return found


def follow_each_other(series: Matrix, layout: Layout, given: Data, sample: int) -> Mask:
    """Whether each column of these rows' effects is a series in time."""

    def test(series: Matrix) -> Outputs:
        series = np.asarray(series[:MOST_ROWS_IN_TIME])
        root = len(series) ** 0.5
        found: Array = _of_neighbours(series) > max(_HARMFUL, _CHANCE / root)
        if len(series) < _LEAST_ROWS or not found.any():
            return np.zeros(found.shape, bool)
        if _has_dates(given, sample):
            return found
        first, last = (math.ceil(share * len(series)) for share in _LAGS)
        signs = _correlations(1.0 * (is_above := series > series.mean(axis=0)))
        found &= (is_above[1:] != is_above[:-1]).sum(axis=0) >= _LEAST_CROSSINGS
        fades = np.abs(signs[first + 1 : last + 1]).max(axis=0) < signs[1] / 2
        return cast(Array, found & fades & (signs[1] > max(_UNDATED, _UNDATED_CHANCE / root)))

    if mode().traced or is_resident(series) or not layout.are_rows:
        return False
    return _in_each_group(test, series, layout) > 0


def _has_dates(data: Data, sample: int) -> bool:
    """Whether its rows have dates, in an index or a column. Within groups they may start anew."""
    pairs = zip(data.containers, data.item_samples, strict=False)
    indexes = (each.source.index for each, own in pairs if own == sample and has_index(each.source))
    owned = zip(data.columns, data.samples, strict=True)
    columns = [column for column, own in owned if own == sample and column.ndim == 1]
    for times in (*indexes, *columns):
        are_dates = times.dtype.kind in "mM" or str(times.dtype).startswith("period")
        if are_dates or isinstance(times[0], datetime.date):
            with contextlib.suppress(TypeError):  # a missing date may have no order
                later, earlier = times[1:] >= times[:-1], times[1:] <= times[:-1]
                if max(np.mean(later), np.mean(earlier)) > 3 / 4:
                    return True
    return False


def are_no_rows(data: Data) -> bool:
    """Whether the data are a matrix of pairs, or samples that were sorted apart and then paired."""
    if mode().traced or data.is_resident:
        return False
    pairs = zip(data.places, data.columns, strict=True)
    numbers = [(place, column) for place, column in pairs if is_float(column)]
    if any(_is_of_pairs(column) for _, column in numbers):
        return True
    items = [(p.sample, c) for p, c in numbers if not p.in_table and c.ndim == 1]
    rising = [
        (sample, gaps) for sample, c in items if len(items) > 1 and (gaps := _gaps(c)) is not None
    ]
    return any(
        sample == other and np.corrcoef(one, two)[0, 1] < _ALIKE
        for (sample, one), (other, two) in combinations(rising, 2)
    )


def _is_of_pairs(matrix: Array) -> bool:
    if matrix.shape != (len(matrix),) * 2 or len(matrix) < _LEAST_SORTED:
        return False
    corner, diagonal = matrix[:_LEAST_ROWS, :_LEAST_ROWS], matrix.diagonal()
    is_even = (diagonal == diagonal[0]).all()
    is_even = is_even and (matrix == diagonal[0]).mean() < 1 - 2 / len(matrix)
    return bool(np.allclose(corner, corner.T, atol=0) or is_even)


def _gaps(column: Vector) -> Vector | None:
    """How the gaps of a sorted sample change from row to row. None for a grid, or no such order."""
    for gaps in (np.diff(column[:rows]) for rows in (_LEAST_SORTED, MOST_ROWS_IN_TIME)):
        if not ((gaps >= 0).all() or (gaps <= 0).all()):
            return None
    if np.count_nonzero(gaps) < _LEAST_SORTED - 1:
        return None
    changes = np.diff(np.log(np.abs(gaps) + np.abs(gaps).mean() / 100))
    return changes if changes.std() > _ROUGH else None


def memory_of(runs: Sequence[Matrix], layout: Layout) -> Outputs:
    """For each column, about the rows that are worth one independent row; 0 if they are each.

    Sections of ℓ rows understate the variance by half of this over ℓ. The correlations are summed
    while those of two lags in a row are positive (Geyer 1992).
    """

    def of_series(runs: Sequence[Matrix], rows: int) -> Outputs:
        step = min(-(-rows // _MOST_BLOCKS), len(first := runs[0]))
        every = itertools.chain([first], (runs[number] for number in range(1, len(runs))))
        sums = join([_in_blocks(each, step) for each in every])
        xp, count = namespace(sums), len(sums)
        is_some = _of_neighbours(sums) > _SOME_MEMORY / count**0.5
        if count < _LEAST_ROWS or (xp is np and not is_some.any()):
            return np.zeros(is_some.shape)
        correlations = _correlations(without_slope(sums))[: count // 2 * 2]
        pairs = correlations[::2] + correlations[1::2]
        time = xp.maximum(2 * (pairs * (xp.cumsum(pairs <= 0, axis=0) == 0)).sum(axis=0) - 1, 1)
        return xp.where(is_some, step * (time - 1 / time), 0)

    if isinstance(layout, Units):
        return of_series(runs, layout.rows)
    return _in_each_group(lambda own: of_series([own], len(own)), join(list(runs)), layout)


def _in_blocks(series: Matrix, rows: int) -> Matrix:
    """The sums of so many rows at a time, without those that are left over."""
    count = len(series) // rows
    if is_resident(series):
        return fetch(run_sums(series, np.append(rows * np.arange(count), len(series))))
    return series[: count * rows].reshape(count, rows, series.shape[1]).sum(axis=1)
