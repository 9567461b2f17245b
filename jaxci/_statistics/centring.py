"""Keeps sums of features from losing their digits."""

import jax
import numpy as np

from jaxci._arrays import Array, namespace, size_of


def typical_value(block: Array) -> Array:
    """For each column, one of its values near its mean. Integers less this stay exact."""
    xp = namespace(block)
    some = block[:: max(len(block) // 512, 1)]
    some = xp.where(xp.isfinite(some), some, 0)
    nearest = xp.argmin(xp.abs(some - some.mean(axis=0)), axis=0)
    value = xp.take_along_axis(some, nearest[None], axis=0)[0]
    return value if xp is np else jax.lax.stop_gradient(value)


def centre_of(block: Array, units: int) -> Array:
    """What to subtract before summing. A resample of zeros must still sum to exactly zero."""
    xp, value = namespace(block), typical_value(block)
    if units > 64:
        return xp.where((block[:: max(len(block) // 512, 1)] == 0).mean(axis=0) < 0.5, value, 0)
    return xp.where((xp.abs(block - value) <= xp.abs(value) / 2).all(axis=0), value, 0)


def dominant_rows(deviations: Array) -> Array:
    """The few rows beside which the spread of the others in some column is lost to rounding."""
    some = deviations[:: max(len(deviations) // 8, 1)]
    spread = np.sort(np.abs(np.diff(some, axis=0)), axis=0)[(len(some) - 1) // 2]
    (columns,) = np.nonzero(size_of(deviations) > 1e6 * len(deviations) * spread)
    return np.unique(np.abs(deviations[:, columns]).argmax(axis=0))[:16]
