"""Keeps sums of features from losing their digits, to a large mean or to an outlier."""

import jax
import numpy as np

from jaxci._arrays import largest_magnitude, namespace, some_rows
from jaxci._designs import GroupedUnits, Layout, Units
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


def centres_in(features: Array, groups: GroupedUnits) -> Array:
    """What `centre_of` gives, for each group, from a few of its rows."""
    some = groups.some_of(features)
    typical = typical_value(some)
    near = (np.abs(some - typical) <= np.abs(typical) / 2).all(axis=0)
    return np.where(near | (independent_draws(groups) > _MANY_DRAWS), typical, 0)


def independent_draws(layout: Layout) -> Array:
    """How many of them make an ordinary resample."""
    return np.minimum(layout.count, layout.observations)


def centre_of(block: Array, rows: Array | slice, draws: float) -> Array:
    """What to subtract before summing, such that no resample's mean is far smaller than it."""
    if draws > _MANY_DRAWS:
        return typical_value(block[rows])
    xp, first = namespace(block), constant(block[0])
    return xp.where((xp.abs(block - first) <= xp.abs(first) / 2).all(axis=0), first, 0)


def sums_of_the_others(totals: Array, layout: Layout) -> Array:
    """For each unit, the sum without it. The rest of its stratum stands in for it, if it has one.

    The whole less a unit keeps no digits if that unit dwarfs the rest, so for a unit that is larger
    than all others together, those are added up afresh.
    """
    xp, peers = namespace(totals), layout.peers()
    held = 1 if layout.frequencies is None else layout.frequencies[:, None]
    goes = (held > 0) & (peers > 1)

    def less_each(values: Array) -> Array:
        own = xp.where(goes & xp.isfinite(values), values, 0)
        rest = layout.spread(layout.sum(values)) - own
        if not layout.is_stratified:
            return rest
        return rest + xp.where(goes, (layout.stratum_total(values) - own) / (peers - goes), 0)

    huge = np.finfo(totals.dtype).max / 4
    sizes = xp.where(xp.isfinite(totals), xp.abs(totals), huge)
    is_largest = (sizes > layout.spread(layout.sum(sizes)) / 2) & (held == 1)
    apart = less_each(xp.where(is_largest, 0, totals))
    return xp.where(is_largest & goes, apart, less_each(totals))


def dominant_units(totals: Array, floor: Array, layout: Layout) -> Array | None:
    """Those beside which the other units and `floor` are lost in some column. None if none is."""
    xp, largest = namespace(totals), layout.largest(totals)
    if xp is np and isinstance(layout, Units):
        some = some_rows(totals, _SOME)  # whose sum is a cheap lower bound for that over all
        if (largest <= DWARFS * (floor + np.abs(some).sum(axis=0) - largest_magnitude(some))).all():
            return None
    sizes = xp.abs(totals)
    limit = DWARFS * (floor + layout.sum(sizes) - largest)
    if xp is np and (largest <= limit).all():
        return None
    return (sizes > layout.spread(limit)).any(axis=1)


def narrowed(table: Array) -> Array:
    """In float32, unless a power of an outlier would overflow it, or a column underflow."""
    if mode().traced:
        return table
    largest = largest_magnitude(table)
    fits = (
        (largest < _MOST_IN_FLOAT32) & ((largest == 0) | (largest > 1 / _MOST_IN_FLOAT32))
    ).all()
    return table.astype(np.float32) if fits else table
