"""Whether a statistic joins its rows to an array that it holds, in a way that no shuffle shows.

The mean of `y - held` is the same in any order of y, yet its resamples pair the wrong entries.
"""

import contextlib

import numpy as np

from jaxci._analysis.verification import as_written
from jaxci._arrays import same_but_for_rounding
from jaxci._data.containers import has_index, only_numbers_rows
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.plain import OfFunction
from jaxci._mode import mode
from jaxci._reading.recording import record
from jaxci._tracing.closures import find_arrays, shape_of_found
from jaxci._tracing.reasons import HOST_REQUESTED, Cause, NoRewrite
from jaxci._types import Foreign, Mask, Outputs
from jaxci._unasked import unasked


def joins_a_fixed_array(evaluation: OfFunction) -> Mask:
    if mode().traced:
        return False
    own = as_written(evaluation)
    with contextlib.suppress(Exception), unasked():  # nobody asked about these trials
        # Under `by` or "omit", the array has more rows than the data.
        held = [each for each in find_arrays(own.function) if _rows(each) >= min(own.data.sizes)]
        with contextlib.suppress(Exception):
            if held and isinstance(own, ByCalling) and (found := _reads_labels(own)).any():
                return found
        return bool(held) and _is_read_so(own) and any(map(_varies, held))
    return False


def _rows(array: Foreign) -> int:
    return max(shape_of_found(array), default=0)


def _varies(array: Foreign) -> bool:
    values = np.asarray(array)
    return bool((values != values.flat[0]).any())


def _is_read_so(evaluation: OfFunction) -> bool:
    if evaluation.findings.fallback == HOST_REQUESTED:
        return False
    try:
        record(evaluation.function, evaluation.data, only_sums=True)
    except NoRewrite as reason:
        return reason.fallback.cause is Cause.FIXED_ARRAY
    return False


def _reads_labels(evaluation: ByCalling) -> Outputs:
    """A resample is numbered afresh, so it would look up the entries of other rows."""
    if not any(has_index(x) and only_numbers_rows(x.index) for x in evaluation.data.objects()):
        return np.zeros(evaluation.output.size, bool)
    data = evaluation.data
    shuffled = list(map(np.random.default_rng(0).permutation, data.sizes))
    halves = [np.arange((n + 1) // 2, n) for n in data.sizes]
    whole, half = (evaluation.evaluate(data.only(rows)) for rows in (shuffled, halves))
    # One that makes a series of its own needs the fresh numbers, and fails with the labels.
    follows_labels = same_but_for_rounding(whole, evaluation.estimate) & np.isfinite(half)
    return follows_labels & ~same_but_for_rounding(half, evaluation.caller.on(halves))
