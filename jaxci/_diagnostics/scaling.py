"""Notices a statistic that grows or shrinks with n, which leaving rows out would distort."""

import math

import numpy as np

from jaxci._arrays import eps_of, is_float, namespace
from jaxci._diagnostics.probes import FIRST_VALUES
from jaxci._evaluation.evaluation import Evaluation
from jaxci._mode import fetch
from jaxci._types import Mask

_ROUNDINGS = 100  # of the data's size: an estimate below this is a zero, whose ratios are noise
_COPIES = 2, 4, 8  # three doublings, over which a correction such as n / (n − 1) fades eightfold
_LEAST_FACTOR = 1.3  # at a doubling; √n gives 1.41
_STEADY = 0.2  # the share by which the doublings' effects may differ


def refuse_scaling(evaluation: Evaluation, method: str) -> Mask:
    """Raises in an ordinary call, and says where it grows under a transformation.

    A power of n changes by one steady factor each time the rows are doubled. A correction such
    as n / (n − 1) fades.
    """
    before = fetch(evaluation.estimate)
    xp = namespace(before)
    sizes = [xp.abs(fetch(c[:FIRST_VALUES])).mean() for c in evaluation.data.columns if is_float(c)]
    noise = _ROUNDINGS * eps_of(before) * xp.nan_to_num(xp.asarray([0, *sizes])).max()
    steady, first = xp.abs(before) > noise, None
    for times in _COPIES:
        if xp is np and not steady.any():
            break
        after = fetch(evaluation.on_copies(times))
        change = xp.log(after / before)
        first = change if first is None else first
        steady &= xp.abs(change) > math.log(_LEAST_FACTOR)
        steady &= xp.abs(change / first - 1) < _STEADY
        before = after
    if xp is np and steady.any():
        assert first is not None
        factor = math.exp(first[steady.argmax()])
        raise ValueError(
            f"The statistic {'grows' if factor > 1 else 'shrinks'} with n: repeating every row "
            f"multiplies it by {factor:.2f}, and {method} would distort it. Use a mean in place of "
            "a sum and scale the result; the ordinary bootstrap and delta also take a sum."
        )
    return steady
