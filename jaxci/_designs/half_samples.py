"""Fixed half-samples: a sign for each unit, which doubles its count or takes it away.

Such a move, or its opposite, varies a mean as much as sampling does. A unit's sign follows from
its place in its group and the group's size, so a group makes the moves that it would make alone.
It is the product of a fixed sign of the place and the move's sign for the place's *bucket*.
"""

import math
from functools import cache
from typing import Annotated, TypeAlias

import numpy as np

from jaxci._arrays import join, matmul, namespace, scattered_rows, segment_sum
from jaxci._designs.layout import Layout
from jaxci._designs.segments import Segments
from jaxci._designs.units import Units
from jaxci._mode import widen
from jaxci._types import Array, Matrix, Vector

_ByMove: TypeAlias = Annotated[Array, "groups columns moves"]

MOVES = 32  # the size of so many is known to an eighth
_BUCKETS = 128  # their totals give the variance of a mean to an eighth too
_ROWS = 32  # of one matrix product: so few that BLAS starts no threads to compete with ours
_PERIOD = 65_521  # of the places' signs: a prime, so that it is in step with no period of the data
_LEAST_PART, _ONE_IN = 1024, 256  # of many plain rows, a part gives the size of the moves


@cache
def _fixed_signs() -> Vector:
    return np.random.default_rng(0).choice(np.array([1, -1], np.int8), _PERIOD)


def place_signs(places: Vector) -> Vector:
    return _fixed_signs().take(places, mode="wrap")


@cache
def _bucket_signs(buckets: int, sample: int) -> Matrix:
    balanced = np.append(np.tile([1, -1], buckets // 2), [0] * (buckets % 2))
    signs = np.random.default_rng(sample).permuted(np.tile(balanced, (MOVES, 1)), axis=1)
    signs = signs * place_signs(np.arange(buckets))
    return np.pad(signs, ((0, 0), (0, _BUCKETS - buckets))).astype(np.int8)


def bucket_signs(units: int, sample: int) -> Annotated[Array, "moves buckets"]:
    """If each of so many units has a bucket of its own, exactly half of them get each sign."""
    return _bucket_signs(min(units, _BUCKETS), sample)


def move_of_rows(units: Units, of_buckets: Vector, of_places: Vector) -> Vector:
    """What each row gains in count. Each stratum keeps its number of units."""
    xp = namespace(of_buckets, of_places, units.frequencies)
    signs = widen(xp.tile(of_buckets, -(-units.count // _BUCKETS))[: units.count] * of_places)
    root = 1 if units.frequencies is None else xp.sqrt(xp.maximum(units.frequencies, 1))[:, None]
    return units.to_rows(units.counted(units.centred(signs[:, None] / root))[:, 0])


def part_of_rows(layout: Layout) -> tuple[Vector | slice, Segments]:
    """Of plain rows: those that stand for each group, and a segment of them for each."""
    sizes = layout.units.sizes
    if sizes.max() <= 2 * _LEAST_PART:
        return slice(None), layout.units
    is_large = sizes > 2 * _LEAST_PART
    parts = Segments(np.where(is_large, np.maximum(_LEAST_PART, sizes // _ONE_IN), sizes))
    places = parts.within()
    places = np.where(parts.spread(is_large), scattered_rows(places, parts.spread(sizes)), places)
    return parts.spread(layout.units.starts) + places, parts


def moves_of_sums(values: Matrix, groups: Segments, sample: int) -> _ByMove:
    """What each move adds to each group's sums of its units' values."""
    places, shape = groups.within(), (values.shape[1], len(groups), _BUCKETS)
    labels = groups.owner * _BUCKETS + (places & _BUCKETS - 1)
    labels = labels + len(groups) * _BUCKETS * np.arange(values.shape[1])[:, None]
    signed = (values.T * place_signs(places)).reshape(-1, 1)
    totals = segment_sum(signed, labels.ravel(), math.prod(shape)).reshape(shape)
    return _signed_sums(totals, np.minimum(groups.sizes, _BUCKETS), sample).swapaxes(0, 1)


def _signed_sums(totals: Array, buckets: Vector, sample: int) -> Array:
    """Of columns × groups × buckets, of which each group uses so many."""
    if buckets.min() == buckets.max():
        signs = widen(bucket_signs(int(buckets[0]), sample)).T.copy()
        rows = totals.reshape(-1, _BUCKETS)
        whole = len(rows) - len(rows) % _ROWS
        in_blocks = matmul(rows[:whole].reshape(-1, _ROWS, _BUCKETS), signs).reshape(-1, MOVES)
        return join([in_blocks, matmul(rows[whole:], signs)]).reshape(len(totals), -1, MOVES)
    found = np.empty((*totals.shape[:2], MOVES))
    for each in np.unique(buckets).tolist():
        alike = buckets == each
        found[:, alike] = _signed_sums(totals[:, alike], buckets[alike], sample)
    return found
