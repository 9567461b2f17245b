"""Notices a share of so few successes, or failures, that its resamples misjudge the error."""

from collections.abc import Callable

import numpy as np

from jaxci._arrays import namespace
from jaxci._evaluation.form import Form
from jaxci._evaluation.means import MeansForm
from jaxci._mode import fetch
from jaxci._results.status import Status, flag
from jaxci._types import Array, Flags, Matrix, Values, Vector

_LEAST_EVENTS = 5  # the usual rule; none at all make a degenerate interval, which says the same
_ROUNDING = 1e-6  # of a share, in float32


def _are_rare(means: Array, n: Array) -> Array:
    events = namespace(means).minimum(means, 1 - means) * n
    return (events > 0.5) & (events < _LEAST_EVENTS - 0.5)


def rare_in_groups(
    means: Matrix, n: Vector, are_binary: Callable[[int], Array], estimate: Values
) -> Values:
    """Where an output is the mean of a feature of 0s and 1s. Each group has a row."""
    rare, xp = _are_rare(means, n[:, None]), namespace(means, estimate)
    found = xp.zeros(estimate.shape, bool)
    for feature in np.flatnonzero(rare.any(axis=0)).tolist():
        is_share = xp.isclose(estimate, means[:, feature, None], _ROUNDING, 0)
        found = found | (is_share & (rare[:, feature] & are_binary(feature))[:, None])
    return flag(found, Status.SAMPLE_TOO_SMALL)


def rare_event_flags(form: Form) -> Flags:
    units = form.design.units[0]
    if not isinstance(form, MeansForm) or len(form.means) > 1 or units.clustered:
        return 0
    means, n = form.means[0], form.sizes[0]
    if namespace(means) is np and not _are_rare(means, n).any():
        return 0
    xp, estimate = namespace(means), fetch(form.estimate)
    binary = xp.concatenate([((b == 0) | (b == 1)).all(axis=0) for b in form.blocks[0]])
    shares = xp.where(binary & _are_rare(means, n), means, np.nan)
    return flag(
        xp.isclose(estimate[:, None], shares, _ROUNDING, 0).any(axis=1), Status.SAMPLE_TOO_SMALL
    )
