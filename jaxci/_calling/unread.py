"""Finds the columns of a table that a function never reads, by trying it on altered tables."""

import contextlib
from collections.abc import Iterator
from itertools import chain

import jax
import numpy as np

from jaxci._arrays import is_float
from jaxci._calling.caller import Caller
from jaxci._calling.for_jax import for_calls
from jaxci._calling.meaning import as_own
from jaxci._data.checked import Data, Place
from jaxci._data.containers import with_stray_columns
from jaxci._mode import mode
from jaxci._tracing.isolation import isolation
from jaxci._types import Foreign, Function, Outputs

_ROUNDING = 1e-9  # another layout in memory changes a sum by far less than this
_HUGE = 1e30  # beyond all data, and within float32


def _same(a: Outputs, b: Outputs) -> bool:
    return np.allclose(a, b, _ROUNDING, 0, equal_nan=True)


def unread_columns(function: Function, data: Data, places: list[Place]) -> list[Place]:
    """Those of these columns that the function never reads, whichever kernel then runs it.

    It reads a column if it notices that it is gone or changed, and all if it notices another.
    """
    if not places:
        return []
    data = without_nan(data.on_host())
    function = _abstractly(function) if mode().traced else function
    for reading in chain([as_own(data)], for_calls(data)):
        with contextlib.suppress(Exception):
            caller = Caller(function, reading)
            unread = _Removal(caller, reading).unread([p for p in places if p in reading.places])
            return [place for place in places if place in unread or place not in reading.places]
    return []


def without_nan(data: Data) -> Data:
    """With no NaN, which would hide every change of the value."""
    filled = {}
    for place, column in zip(data.places, data.columns, strict=True):
        if is_float(column) and (holes := np.isnan(column)).any():
            filler = np.append(column[~holes][:1], np.ones(1, column.dtype))[0]
            filled[place] = np.where(holes, filler, column)
    return data.altering(filled)


def _abstractly(function: Function) -> Function:
    """Under a transformation there are no values, but a column that is missing still raises."""

    def call(*items: object) -> float:
        jax.eval_shape(isolation(function)(lambda: (function(*items), None)[1]))
        return 0.0

    return call


class _Removal:
    def __init__(self, caller: Caller, data: Data) -> None:
        self.caller, self.data = caller, data
        self.is_random = not _same(caller.estimate, caller.on(None))

    def _is_same_on(self, objects: list[Foreign]) -> bool:
        with contextlib.suppress(Exception):
            value = self.caller.holding(objects).on(None)
            return self.is_random or _same(self.caller.estimate, value)
        return False

    def unread(self, places: list[Place]) -> list[Place]:
        unread: list[Place] = []
        for item in {place.item for place in places}:
            objects = self.data.objects()
            objects[item] = with_stray_columns(objects[item])
            if self._is_same_on(objects):
                unread += self._spare([place for place in places if place.item == item], unread)
        return unread

    def _changed(self, places: list[Place]) -> Iterator[Data]:
        """A column may be read and yet not matter on these rows, as one that is not the largest."""
        generator, columns = np.random.default_rng(0), self.data.by_place()
        numbers = {p: c for p in places if (c := columns[p[:2]]).dtype.kind in "if"}
        for scale in (_HUGE, -_HUGE, np.nan) if numbers else ():
            new = {p: scale * (1 + generator.random(c.shape)) for p, c in numbers.items()}
            yield self.data.altering(new)

    def _spare(self, places: list[Place], gone: list[Place]) -> list[Place]:
        """By halves, as a function reads few columns of a wide table."""
        rest = self.data.without([*gone, *places])
        trials = chain([rest], self._changed(places))
        has_all_items = rest.item_samples == self.data.item_samples
        if has_all_items and all(self._is_same_on(trial.objects()) for trial in trials):
            return places
        if len(places) == 1:
            return []
        first = self._spare(places[: len(places) // 2], gone)
        return first + self._spare(places[len(places) // 2 :], gone + first)
