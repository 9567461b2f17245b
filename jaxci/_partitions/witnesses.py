"""A few rows from all over the data, which show what the first rows lack if those are sorted."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxci._arrays import as_matrix, is_float
from jaxci._data.checked import Data
from jaxci._data.chunks import Chunk, ChunkReader, together
from jaxci._designs import Segments, codes_of
from jaxci._designs.segments import stable_order
from jaxci._execution import entry_point
from jaxci._types import Arrays, Vector

_MOST_LABELS, _MOST_COMBINATIONS = 256, 1024  # beyond, a column holds numbers or ids, not labels
_OF_A_LABEL, _EVENLY = 4, 256  # rows that are kept of each, and at even steps
_MOST_COLUMNS = 64  # of a matrix, whose extremes are kept
_MOST_ROWS = 2**13  # that are held before they are thinned again


def _labels_in(rows: Data) -> list[Vector]:
    """The codes of each column that holds labels, and of their combinations if those are few."""
    vectors = (column for column in rows.with_exact_integers().columns if column.ndim == 1)
    whole = (x for x in vectors if not is_float(x) or (np.round(x) == x)[x == x].all())
    coded = [codes for codes in map(codes_of, whole) if codes.max() < _MOST_LABELS]
    joint: Vector = np.zeros(rows.sizes[0], np.intp)
    for codes in coded:
        joint = codes_of(joint * _MOST_LABELS + codes)
    return coded + [joint] * bool(joint.max() < _MOST_COMBINATIONS)


def among(rows: Data, of_labels: bool) -> Data:
    """Evenly spaced ones, and each column's extremes. `of_labels` adds some with each label."""
    n = rows.sizes[0]
    chosen: list[Vector] = [np.arange(0, n, -(-n // _EVENLY))]
    for column in () if rows.is_resident else filter(is_float, rows.columns):
        values = as_matrix(column)[:, :_MOST_COLUMNS]
        chosen += [values.argmin(axis=0), values.argmax(axis=0)]
    for codes in _labels_in(rows.on_host()) if of_labels else ():
        is_early = Segments(np.bincount(codes)).within() < _OF_A_LABEL
        chosen.append(np.arange(n)[stable_order(codes)][is_early])
    return together([rows.take([np.unique(np.concatenate(chosen))])])


def merged(*each: Sequence[Data]) -> list[Data]:
    every = [rows for own in each for rows in own]
    is_few = sum(rows.sizes[0] for rows in every) <= _MOST_ROWS
    return every if is_few else [among(together(every), of_labels=True)]


def has_new_label(known: Data, rows: Data) -> bool:
    codes: Arrays = _labels_in(together([known, rows]))
    return any(each.max() > each[: known.sizes[0]].max() for each in codes)


@dataclass(frozen=True)
class Survey:
    """A pass that only finds witnesses, for a statistic that fails on the first rows."""

    reader: ChunkReader

    @entry_point
    def __call__(self, chunks: Iterable[Chunk], first: int) -> list[Data]:
        found: list[Data] = []
        for piece in filter(None, map(self.reader.read, chunks)):
            found = merged(found, [among(self.reader.like_the_first(piece), of_labels=True)])
        return found


@entry_point
def surveys_merged(*each: Sequence[Data]) -> list[Data]:
    return merged(*each)
