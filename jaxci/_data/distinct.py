"""Finds the distinct rows of some columns, if they are few."""

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, is_resident, namespace, scattered_rows
from jaxci._execution import bound, fetched
from jaxci._types import Arrays, Vector

# So many rows are looked at first. If half of them differ, all the rows are not worth a sort.
_LOOKED_AT = 2048
_AT_ONCE = 2**16  # rows, whose keys are sorted within the cache
_MOST_COMPARED = 8  # kinds; a pass for each of so few is quicker than a sort
_MIXER = np.uint64(0xBF58476D1CE4E5B9)  # SplitMix64's


def _bits(values: Vector) -> Vector:
    return values.view(np.uint64) if values.itemsize == 8 else values.astype(float).view(np.uint64)


def _keys(series: Arrays) -> Vector:
    """Equal for equal rows. Those of 10⁴ different rows coincide once in 10¹¹ data sets."""
    if len(series) == 1:
        return _bits(series[0])
    keys = namespace(*series).zeros(len(series[0]), np.uint64)
    for values in series:
        keys ^= _bits(values)
        for _ in range(2):
            keys ^= keys >> np.uint64(32)
            keys *= _MIXER
    return keys


def _series(columns: Arrays) -> Arrays:
    return [values for column in columns for values in as_matrix(column).T]


def _counted(columns: Arrays, room: int) -> Arrays:
    """A row of each of the first kinds, and their counts, in the order of the keys."""
    keys = _keys(_series(columns))
    _, rows, counts = jnp.unique(keys, return_index=True, return_counts=True, size=room)
    return rows, counts


def distinct_rows_of(columns: Arrays, most: int) -> tuple[Vector, Vector] | None:
    """A row of each kind, and how many there are of it. None if there are over `most` kinds."""
    some = scattered_rows(np.arange(_LOOKED_AT), len(columns[0]))
    series = _series([column[some] for column in columns])
    for width in dict.fromkeys([1, len(series)]):  # one continuous column settles it
        seen = _keys(series[:width])
        if np.count_nonzero(np.diff(np.sort(seen))) >= min(most, _LOOKED_AT // 2):
            return None
    if any(map(is_resident, columns)):
        rows, counts = fetched(bound(_counted, room=most + 1), columns)
        return None if counts[-1] else (rows[counts > 0], counts[counts > 0])
    series = _series(columns)
    kinds, first = np.unique(seen, return_index=True)
    rows, counts = some[first], np.zeros(len(kinds), int)
    for start in range(0, len(series[0]), _AT_ONCE):
        keys = _keys([values[start : start + _AT_ONCE] for values in series])
        if len(kinds) <= _MOST_COMPARED:
            same = [np.count_nonzero(keys == kind) for kind in kinds]
            if sum(same) == len(keys):
                counts += same
                continue
        own, many = np.unique(keys, return_counts=True)
        if len(new := np.setdiff1d(own, kinds, assume_unique=True)):
            places = np.flatnonzero(np.isin(keys, new))
            found = start + places[np.unique(keys[places], return_index=True)[1]]
            at = np.searchsorted(kinds, new)
            kinds, rows = np.insert(kinds, at, new), np.insert(rows, at, found)
            counts = np.insert(counts, at, 0)
        counts[np.searchsorted(kinds, own)] += many
        if len(kinds) > most:
            return None
    return rows, counts
