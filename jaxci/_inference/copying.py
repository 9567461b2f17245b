"""Writes fractional weights as whole copies of the rows, for a function that takes no weights."""

from dataclasses import replace

import numpy as np

from jaxci._evaluation.gather import ByGathering
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.plain import NeedsEveryRow
from jaxci._inference.candidates import Candidates
from jaxci._mode import mode

_COPIES = 2, 3  # an even and an odd number, which a median treats apart
_ROUNDINGS = 256  # by which a longer sum may differ


def in_whole_copies(candidates: Candidates) -> Candidates | None:
    """If the scheme has such a draw, and repeating every row leaves the value as it is."""
    best = candidates.best
    sampling, *others = best.design.samplings
    # A function that groups by the ids has an evaluation of its own, which needs as many clusters.
    is_plain = type(best) in (ByCalling, ByGathering)
    if sampling.in_copies is None or others or not is_plain or mode().traced:
        return None
    try:
        values = [best.on_copies(times) for times in _COPIES]
    except NeedsEveryRow:
        return None
    if not np.allclose(values, best.estimate, _ROUNDINGS * candidates.data.eps, 0, equal_nan=True):
        return None
    design = replace(best.design, samplings=(replace(sampling, draw=sampling.in_copies),))
    return Candidates(candidates.statistic, candidates.data, design)
