"""Finds rows with labels that the first rows lack, such as a group that appears late."""

import numpy as np

from jaxci._arrays import is_float
from jaxci._data.checked import Data
from jaxci._data.chunks import together
from jaxci._designs import codes_of
from jaxci._types import Vector

_MOST_LABELS, _MOST_COMBINATIONS = 256, 4096  # beyond, a column holds numbers or ids, not labels


def unlike(known: Data, rows: Data) -> Data | None:
    """One of the rows for each new label, and for each new combination if those are few."""
    both, first = together([known, rows.on_host()]), known.sizes[0]
    vectors = (column for column in both.columns if column.ndim == 1)
    whole = (x for x in vectors if not is_float(x) or (np.round(x) == x)[x == x].all())
    coded = [codes for codes in map(codes_of, whole) if codes.max() < _MOST_LABELS]
    joint: Vector = np.zeros(both.sizes[0], np.intp)
    for codes in coded:
        joint = codes_of(joint * _MOST_LABELS + codes)
    coded += [joint] * bool(joint.max() < _MOST_COMBINATIONS)
    found = np.unique([row for codes in coded for row in np.unique(codes, return_index=True)[1]])
    return both.take([found[found >= first]]) if (found >= first).any() else None


def with_more(known: Data | None, rows: Data | None) -> Data | None:
    if known is None or rows is None:
        return known or rows
    more = unlike(known, rows)
    return known if more is None else together([known, more])
