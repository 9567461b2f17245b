"""Keeps sums of features from losing their digits, to a large mean or to an outlier."""

import jax
import numpy as np

from jaxci._arrays import largest_magnitude, namespace, some_rows
from jaxci._designs import GroupedUnits, Units
from jaxci._mode import mode
from jaxci._types import Array

_MOST_IN_FLOAT32 = 2.0**100  # so that a sum of 2²⁷ such values still fits

_SOME = 128  # rows, whose median no outlier moves
_MANY_DRAWS = 64  # so that every resample has units on both sides of the median
DWARFS = 1024  # the ratio from which a difference loses digits that matter: 10 of its 53 bits


def typical_rows(units: Units) -> Array | slice:
    """An index of some rows that stand for the units, however large or frequent each is."""
    if units.frequencies is not None:
        ends = np.cumsum(units.frequencies)
        return np.asarray(np.searchsorted(ends, (np.arange(_SOME) + 0.5) / _SOME * ends[-1]))
    if not units.clustered or units.count <= _MANY_DRAWS:
        return slice(None, None, max(units.rows // _SOME, 1))
    one_of_each = units.a_row_of_each()
    return some_rows(one_of_each[one_of_each >= 0], _SOME)


def constant(value: Array) -> Array:
    """The value if it is finite and otherwise 0, with no gradient."""
    xp = namespace(value)
    value = xp.where(xp.isfinite(value), value, 0)
    return value if xp is np else jax.lax.stop_gradient(value)


def typical_value(some: Array) -> Array:
    """The median of each column. It is one of its values, so integers less this stay exact."""
    return constant(namespace(some).sort(some, axis=0)[len(some) // 2])


def centres_in(features: Array, nest: GroupedUnits) -> Array:
    """As `centre_of`, for each row of `features` in each group, from a few of its values."""
    some = nest.some_of(features)
    typical = constant(np.sort(some, axis=-1)[..., some.shape[-1] // 2])
    near = (np.abs(some - typical[..., None]) <= np.abs(typical[..., None]) / 2).all(axis=-1)
    return np.where(near | (nest.pieces > _MANY_DRAWS), typical, 0)


def centre_of(block: Array, rows: Array | slice, draws: float) -> Array:
    """What to subtract before summing, such that no resample's mean is far smaller than it."""
    if draws > _MANY_DRAWS:
        return typical_value(block[rows])
    xp, first = namespace(block), constant(block[0])
    return xp.where((xp.abs(block - first) <= xp.abs(first) / 2).all(axis=0), first, 0)


def sums_of_the_others(totals: Array, units: Units) -> Array:
    """For each unit, the sum without it. The rest of its stratum stands in for it, if it has one.

    The whole less a unit keeps no digits if that unit dwarfs the rest. Only the largest in a
    column can, so for it the others are added up.
    """
    xp, peers = namespace(totals), units.peers()
    held = 1 if units.frequencies is None else units.frequencies[:, None]
    goes = (held > 0) & (peers > 1)

    def less_each(values: Array) -> Array:
        own = xp.where(goes & xp.isfinite(values), values, 0)
        rest = units.sum(values) - own
        if units.stratum is None:
            return rest
        return rest + xp.where(goes, (units.stratum_total(values) - own) / (peers - goes), 0)

    largest = np.arange(len(totals))[:, None] == xp.argmax(xp.abs(totals), axis=0)
    apart = less_each(xp.where(largest, 0, totals))
    return xp.where(largest & goes & (held == 1), apart, less_each(totals))


def dominant_units(totals: Array, floor: Array) -> Array | None:
    """Those beside which the other units and `floor` are lost in some column. None if none is."""
    xp, largest = namespace(totals), largest_magnitude(totals)
    some = some_rows(totals, _SOME)
    # The sum over some units is a cheap lower bound for that over all.
    rest = floor + xp.abs(some).sum(axis=0) - largest_magnitude(some)
    if xp is np and (largest <= DWARFS * rest).all():
        return None
    sizes = xp.abs(totals)
    dominant = (sizes > DWARFS * (floor + sizes.sum(axis=0) - largest)).any(axis=1)
    return None if xp is np and not dominant.any() else dominant


def narrowed(table: Array) -> Array:
    """In float32, unless a power of an outlier would overflow it."""
    fits = not mode().traced and largest_magnitude(table).max() < _MOST_IN_FLOAT32
    return table.astype(np.float32) if fits else table
