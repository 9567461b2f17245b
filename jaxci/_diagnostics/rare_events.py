"""Notices a share of so few successes, or failures, that its resamples misjudge the error."""

import numpy as np

from jaxci._arrays import namespace
from jaxci._diagnostics.evidence import OnData
from jaxci._evaluation.on_sums import OnSums
from jaxci._mode import fetch
from jaxci._types import Mask

_LEAST_EVENTS = 5  # the usual rule; none at all make a degenerate interval, which says the same
_ROUNDING = 1e-6  # of a share, in float32


def has_rare_events(evidence: OnData) -> Mask:
    """Where an output is the mean of a feature of 0s and 1s, and one of those is rare."""
    evaluation, (layout, *others) = evidence.evaluation, evidence.evaluation.layouts
    applies = evidence.resamples_counts and not others and not layout.clustered
    if not applies or not isinstance(evaluation, OnSums):
        return False
    (means,), xp = evaluation.means, namespace(*evaluation.means)
    events = xp.minimum(means, 1 - means) * evaluation.sizes[0]
    rare = (events > 0.5) & (events < _LEAST_EVENTS - 0.5)
    if xp is np and not rare.any():
        return False
    features = evaluation.features(0)
    others_held = layout.sum(((features != 0) & (features != 1)) * 1.0)
    shares = xp.where(rare & (others_held == 0), means, np.nan)[..., None, :]
    return xp.isclose(fetch(evaluation.estimate)[..., None], shares, _ROUNDING, 0).any(axis=-1)
