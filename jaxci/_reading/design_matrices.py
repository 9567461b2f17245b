"""The design of a formula, as a feature of each row. The library that parsed it builds it."""

import re
import sys
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxci._data.containers import has_index
from jaxci._reading.fits import by_row
from jaxci._reading.frames import column_of
from jaxci._reading.graph import as_numbers
from jaxci._reading.tape import Call, Value
from jaxci._tracing.reasons import Cause, FallbackReason
from jaxci._types import Array, Foreign, Matrix, OnHost

_TRIAL_ROWS = 256  # on which a formula must give what it gives among all rows
_ROUNDING = 1e-9  # of an entry, or of the largest in its column
_ACROSS_ROWS = FallbackReason("with a formula that looks at all rows", Cause.FORMULA)


@dataclass(frozen=True, eq=False)
class Side:
    """One side of a formula, with the levels that its factors have in the data."""

    spec: Foreign  # patsy's `DesignInfo`, or formulaic's `ModelSpec`
    formula: str

    @staticmethod
    def of(matrix: Foreign, formula: str) -> "Side":
        return Side(getattr(matrix, "design_info", None) or matrix.model_spec, formula)

    @property
    def _is_of_patsy(self) -> bool:
        return hasattr(self.spec, "factor_infos")

    @property
    def has_state(self) -> bool:
        """Whether it has a transform that learns from the data, such as `center` or `bs`."""
        if self._is_of_patsy:
            return any(each.state.get("transforms") for each in self.spec.factor_infos.values())
        return bool(self.spec.transform_state)

    def names_in(self, frame: Foreign) -> list[Hashable]:
        """The columns that it may read."""
        words = {name: rf"(?<!\w){re.escape(str(name))}(?!\w)" for name in frame.columns}
        return [name for name, word in words.items() if re.search(word, self.formula)]

    def __call__(self, frame: Foreign, mask: Foreign = None, **fixed: Foreign) -> OnHost:
        """A row that holds a missing value is NaN, and one outside the mask is zero."""
        frame = frame.reset_index(drop=True).assign(**fixed)
        kept = frame if mask is None else frame[as_numbers(mask) == 1]
        if self._is_of_patsy:
            build = sys.modules["patsy"].build_design_matrices
            (matrix,) = build([self.spec], kept, return_type="dataframe")
        else:
            matrix = self.spec.get_model_matrix(kept)
        if len(matrix) < len(frame):
            matrix = matrix.reindex(kept.index).reindex(frame.index, fill_value=0)
        return np.asarray(matrix, float)


def _agree(one: OnHost, other: OnHost) -> bool:
    floor = _ROUNDING * np.nan_to_num(abs(other)).max(axis=0)
    return one.shape == other.shape and np.allclose(one, other, _ROUNDING, floor, equal_nan=True)


def _trials(frame: Value) -> list[OnHost]:
    """Two sets of rows, of which at least one lacks any extreme."""
    rows = np.arange(frame.shape[0])
    rows = rows if frame.mask is None else rows[as_numbers(frame.mask.example) == 1]
    some = np.random.default_rng(0).choice(rows, min(len(rows), 2 * _TRIAL_ROWS), replace=False)
    return np.array_split(some, 2)


def _frame(like: OnHost, columns: dict[Hashable, Any]) -> Foreign:
    arrays = {name: column.array for name, column in columns.items()}
    return sys.modules["pandas"].DataFrame(arrays, range(len(like)))


def _plus(matrix: Matrix, slopes: Matrix, column: Array) -> Matrix:
    return matrix + slopes * column[:, None]


def matrix_of(call: Call, side: Side, frame: Foreign, is_tried: bool = False) -> Value:
    """If it `is_tried`, the formula is known to work on each row alone."""
    if not isinstance(frame, Value) or frame.rows is None or not has_index(frame.example):
        call.refuse("on something other than a pandas frame of the rows")
    if side.has_state:
        call.refuse(_ACROSS_ROWS)
    tape, names = call.tape, side.names_in(frame.example)
    tape.names.update(names)
    mask = frame.mask if frame.mask is not None and frame.mask.is_native else None
    base, estimated = frame, {}
    if not frame.is_native:
        given = {name: column_of(call, frame, name) for name in names}
        known = {name: column for name, column in given.items() if column.is_native}
        estimated = {str(name): column for name, column in given.items() if name not in known}
        step = tape.native(_frame, tape.ones(frame.rows), known)
        base = Value(step, frame.example[list(known)], frame.rows)

    def at(one: str | None) -> Value:
        """With one estimated column at 1, and the others at 0."""
        fixed = {k: np.asarray(x.example).dtype.type(k == one) for k, x in estimated.items()}
        example = side(base.example, mask and mask.example, **fixed)
        return Value(tape.native(side, base, mask, **fixed), example, frame.rows, frame.mask)

    whole = origin = at(None)
    slopes = {name: by_row(call, np.subtract, at(name), origin) for name in estimated}
    for name, own in slopes.items():
        if np.nan_to_num(own.example).any():
            whole = by_row(call, _plus, whole, own, estimated[name])
    for rows in () if is_tried and not estimated else _trials(frame):
        noise = np.random.default_rng(0).normal(size=(len(estimated), len(rows))).round(1)
        each = zip(estimated.items(), noise, strict=True)
        other = {k: z.astype(np.asarray(x.example).dtype) for (k, x), z in each}
        moves = (slopes[k].example[rows] * z[:, None] for k, z in other.items())
        if not _agree(side(base.example.iloc[rows], **other), sum(moves, origin.example[rows])):
            call.refuse("with a curve in an estimated column" if estimated else _ACROSS_ROWS)
    return whole
