"""Numbers the distinct labels of some rows."""

from typing import Any

import numpy as np

from jaxci._types import Array

MOST_SPARSE = 4  # integers below this many times n are counted in a table, and need no sort


def codes_of(values: Array) -> Array:
    """0, 1, … in order of first appearance, so that a label's type does not matter."""
    if values.dtype == object:
        seen: dict[Any, int] = {}
        return np.array([seen.setdefault(value, len(seen)) for value in values.tolist()])
    whole = values.dtype.kind in "iu"
    if whole and values.min() >= 0 and values.max() < MOST_SPARSE * len(values):
        inverse = values.astype(np.intp, copy=False)
    else:
        inverse = np.unique(values, return_inverse=True)[1]
    first = np.full(inverse.max() + 1, len(values))
    np.minimum.at(first, inverse, np.arange(len(values)))
    present = np.flatnonzero(first < len(values))
    number = np.empty(len(first), np.intp)
    number[present[np.argsort(first[present])]] = np.arange(len(present))
    return number[inverse]
