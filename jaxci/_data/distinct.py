"""Finds the distinct rows of some columns, if they are few."""

import numpy as np

from jaxci._arrays import IN_CACHE, as_matrix
from jaxci._types import Arrays, Vector

# So many rows are looked at first. If half of them differ, all the rows are not worth a sort.
_LOOKED_AT = 2048
_STRIDE = 2654435761  # Knuth's prime: rows taken by it are in no step with a period of the data
_MIXER = np.uint64(0xBF58476D1CE4E5B9)  # SplitMix64's


def _bits(values: Vector) -> Vector:
    return values.view(np.uint64) if values.itemsize == 8 else values.astype(float).view(np.uint64)


def _keys(series: Arrays) -> Vector:
    """Equal for equal rows. Those of 10⁴ different rows coincide once in 10¹¹ data sets."""
    if len(series) == 1:
        return _bits(series[0])
    keys = np.zeros(len(series[0]), np.uint64)
    for start in range(0, len(keys), IN_CACHE):
        part = keys[start : start + IN_CACHE]
        for values in series:
            part ^= _bits(values[start : start + IN_CACHE])
            for _ in range(2):
                part ^= part >> np.uint64(32)
                part *= _MIXER
    return keys


def distinct_rows_of(columns: Arrays, most: int) -> tuple[Vector, Vector] | None:
    """A row of each kind, and how many there are of it. None if there are over `most` kinds."""
    series = [values for column in columns for values in as_matrix(np.asarray(column)).T]
    some = np.arange(_LOOKED_AT) * _STRIDE % len(series[0])
    for width in dict.fromkeys([1, len(series)]):  # one continuous column settles it
        seen = _keys([values[some] for values in series[:width]])
        if np.count_nonzero(np.diff(np.sort(seen))) >= min(most, _LOOKED_AT // 2):
            return None
    keys = _keys(series)
    kinds, counts = np.unique(keys, return_counts=True)
    if len(kinds) > most:
        return None
    rows = np.full(len(kinds), -1)
    rows[np.searchsorted(kinds, seen)] = some
    if (rows < 0).any():
        rare = np.flatnonzero(np.isin(keys, kinds[rows < 0]))
        rows[np.searchsorted(kinds, keys[rare])] = rare
    return rows, counts
