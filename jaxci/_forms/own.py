"""Finds how a function wants its data: as the caller's own objects, or as dicts of floats."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace

import jax
import numpy as np

from jaxci._arrays import as_matrix, is_float
from jaxci._data.checked import Data, Place
from jaxci._data.containers import with_stray_column
from jaxci._data.nulls import library_of
from jaxci._forms.calling import Caller
from jaxci._mode import mode
from jaxci._types import Array, Arrays, Foreign, Function, Outputs

_BEYOND_A_FLOAT = 64 - 53  # low bits of an integer that float64 may not hold
_OVERFLOW = 1e-3  # an overflow changes a value by far more than this, and rounding by far less
_ROUNDING = 1e-9  # another layout in memory changes a sum by far less than this


def as_own(data: Data) -> Data:
    return replace(data.with_exact_integers(), own=True)


def on_own_objects(function: Function, data: Data, rows: Arrays | None) -> tuple[Data, Caller]:
    """Raises what the function raises. Integers that it would overflow become floats."""
    data = as_own(data)
    caller = Caller(function, data.on_host(), rows)
    if mode().traced or not (wrapped := _overflowing(caller, data)):
        return data, caller
    return data.with_floats(wrapped), Caller(function, data.with_floats(wrapped), rows)


def with_exact_integers(function: Function, data: Data) -> Data:
    """As dicts of floats, but integers that those would round stay whole, unless they overflow."""
    whole = data.with_exact_integers()
    if not data.exact_integers:
        return data
    try:
        caller = Caller(function, whole)
    except Exception:
        return data
    return whole.with_floats(_overflowing(caller, whole, data.exact_integers))


def _value(caller: Caller, data: Data) -> Outputs | None:
    with contextlib.suppress(Exception):
        return caller.on_data(data)
    return None


def _differ(a: Outputs | None, b: Outputs | None, by: float = _OVERFLOW) -> bool:
    return a is not None and b is not None and not np.allclose(a, b, by, 0, equal_nan=True)


def _overflowing(caller: Caller, data: Data, among: Collection[Place] = ()) -> list[Place]:
    places = list(among) or [place for place in data.places if place.kind in "iu"]
    whole = dict(zip(data.places, data.with_integers("iu").columns, strict=True))
    whole = {place: whole[place] for place in places if not is_float(whole[place])}
    for trial in _trials(data, whole) if whole else ():
        value = caller.estimate if trial is data else _value(caller, trial)
        as_floats = _value(caller, trial.with_floats(whole))
        if as_floats is not None and not _differ(value, as_floats):
            continue
        if wrapped := [place for place in whole if _wraps(caller, trial, value, [place])]:
            # The product of two columns may wrap only if both are integers.
            return list(whole) if as_floats is not None and not data.exact_integers else wrapped
        if _wraps(caller, trial, value, list(whole)):
            return list(whole)
    return []


def _trials(data: Data, whole: dict[Place, Array]) -> Iterator[Data]:
    """The data, in numbers that floats hold too; and a resample whose sums would be larger."""
    shift = _BEYOND_A_FLOAT
    coarse = {p: c >> shift << shift for p, c in whole.items() if p in data.exact_integers}
    yield (data := data.altering(coarse) if coarse else data)
    sizes = {p: np.abs(as_matrix(c) * 1.0).max(axis=1) for p, c in whole.items()}
    place = max(sizes, key=lambda place: sizes[place].max())
    if sizes[place].max() ** 2 * len(sizes[place]) >= 2**63:
        rows = list(map(np.arange, data.sizes))
        rows[place.sample] = np.argsort(-sizes[place])[rows[place.sample] // 2]
        yield data.take(rows)


def _wraps(caller: Caller, data: Data, value: Outputs | None, places: list[Place]) -> bool:
    """Whether floats change the value because of the integers' size, and not their type."""
    if not _differ(value, _value(caller, data.with_floats(places))):
        return False
    whole = data.with_integers("iu")
    pairs = [(p, c) for p, c in zip(data.places, whole.columns, strict=True) if p.kind in "iu"]
    small = data.altering({place: column % 2 for place, column in pairs})
    if _differ(_value(caller, small), _value(caller, small.with_floats(places))):
        return False
    if any(library_of(each.source) == "pyarrow" for each in data.containers):
        return True  # it has no integers without bound
    unbounded = _value(caller, data.altering({place: c.astype(object) for place, c in pairs}))
    return unbounded is None or _differ(value, unbounded)


def unread_columns(function: Function, data: Data, places: list[Place]) -> list[Place]:
    """Those of these columns that the function never reads, whichever kernel then runs it.

    It reads a column if it cannot do without it, and all if it notices one more.
    """
    if not places:
        return []
    data = _filled(data.on_host(), places)
    function = _abstractly(function) if mode().traced else function
    for reading in _readings(data):
        with contextlib.suppress(Exception):
            caller = Caller(function, reading)
            unread = _Removal(caller, reading).unread([p for p in places if p in reading.places])
            return [place for place in places if place in unread or place not in reading.places]
    return []


def _readings(data: Data) -> Iterator[Data]:
    yield as_own(data)
    with contextlib.suppress(TypeError, ValueError):
        yield data.numeric_part()
        yield data.numeric_part().with_integers()
    yield data
    yield data.with_integers()


def _filled(data: Data, places: list[Place]) -> Data:
    """With no NaN, which would hide every change of the value."""
    filled = {}
    for place, column in zip(data.places, data.columns, strict=True):
        if is_float(column) and (holes := np.isnan(column)).any():
            filled[place] = np.where(
                holes, np.ones(1, column.dtype) if holes.all() else column[~holes][0], column
            )
    return data.altering(filled)


def _abstractly(function: Function) -> Function:
    """Under a transformation there are no values, but a column that is missing still raises."""

    def call(*items: object) -> float:
        jax.eval_shape(lambda: (function(*items), None)[1])
        return 0.0

    return call


class _Removal:
    def __init__(self, caller: Caller, data: Data) -> None:
        self.caller, self.data = caller, data
        self.is_random = _differ(caller.estimate, caller.on(None), _ROUNDING)

    def _is_same_on(self, objects: list[Foreign]) -> bool:
        with contextlib.suppress(Exception):
            value = self.caller.holding(objects).on(None)
            return self.is_random or not _differ(self.caller.estimate, value, _ROUNDING)
        return False

    def unread(self, places: list[Place]) -> list[Place]:
        unread: list[Place] = []
        for item in {place.item for place in places}:
            objects = self.data.objects()
            objects[item] = with_stray_column(objects[item])
            if self._is_same_on(objects):
                unread += self._spare([place for place in places if place.item == item], unread)
        return unread

    def _spare(self, places: list[Place], gone: list[Place]) -> list[Place]:
        """By halves, as a function reads few columns of a wide table."""
        rest = self.data.without([*gone, *places])
        if rest.item_samples == self.data.item_samples and self._is_same_on(rest.objects()):
            return places
        if len(places) == 1:
            return []
        first = self._spare(places[: len(places) // 2], gone)
        return first + self._spare(places[len(places) // 2 :], gone + first)
