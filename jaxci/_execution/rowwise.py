"""Applies compiled code to any number of rows."""

from collections.abc import Callable

import numpy as np

from jaxci._arrays import ceil_power_of_two, floor_power_of_two, namespace, pad_rows, settle
from jaxci._execution.compiling import compiled
from jaxci._mode import mode
from jaxci._types import Array

_VALUES_AT_ONCE = 2**17  # 1 MB, so that a step stays in the cache
_FEW_ROWS, _MANY_ROWS = 1024, 2**14  # steps are padded to these at least, so few shapes compile


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """A compiled row-wise function on any number of rows, padded so that few shapes compile."""
    if namespace(*arrays) is not np or mode().traced:
        return settle(compiled(function, *arrays))
    rows, out = len(arrays[0]), np.empty(0)
    most = floor_power_of_two(_VALUES_AT_ONCE / arrays[0][0].size)
    step = min(_FEW_ROWS if rows <= _FEW_ROWS else max(ceil_power_of_two(rows), _MANY_ROWS), most)
    for start in range(0, rows, step):
        chunk = [pad_rows(array[start : start + step], step) for array in arrays]
        values = np.asarray(compiled(function, *chunk))
        out = np.empty((rows, *values.shape[1:])) if start == 0 else out
        out[start : start + step] = values[: rows - start]
    return out
