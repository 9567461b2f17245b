"""Notices a statistic that grows or shrinks with n, which leaving rows out would distort."""

import math

import numpy as np

from jaxci._arrays import fetch, is_float, namespace
from jaxci._forms.form import Form
from jaxci._results.status import Status, flag
from jaxci._types import Array


def refuse_scaling(form: Form, method: str) -> Array:
    """Raises in an ordinary call, and gives status flags under a transformation.

    A power of n changes by one steady factor each time the rows are doubled. A correction such
    as n / (n − 1) fades.
    """
    before = fetch(form.estimate)
    xp = namespace(before)
    sizes = [xp.abs(fetch(c[:1000])).mean() for c in form.data.columns if is_float(c)]
    noise = 100 * np.finfo(before.dtype).eps * xp.nan_to_num(xp.asarray([0, *sizes])).max()
    steady, first = xp.abs(before) > noise, None
    for times in (2, 4, 8):
        if xp is np and not steady.any():
            break
        after = fetch(form.on_copies(times))
        change = xp.log(after / before)
        first = change if first is None else first
        steady &= (xp.abs(change) > math.log(1.3)) & (xp.abs(change / first - 1) < 0.2)
        before = after
    if xp is np and steady.any():
        assert first is not None
        factor = math.exp(first[steady.argmax()])
        raise ValueError(
            f"The statistic {'grows' if factor > 1 else 'shrinks'} with n: repeating every row "
            f"multiplies it by {factor:.2f}, and {method} would distort it. Use a mean in place of "
            "a sum and scale the result; bootstrap and delta also take a sum."
        )
    return flag(steady, Status.GROWS_WITH_N)
