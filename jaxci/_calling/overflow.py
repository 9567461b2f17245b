"""Finds the columns of integers that a function would overflow."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxci._arrays import as_matrix, is_float
from jaxci._calling.caller import Caller
from jaxci._data.checked import Data, Place
from jaxci._data.nulls import library_of
from jaxci._types import Array, Function, Outputs

_BEYOND_A_FLOAT = 64 - 53  # low bits of an integer that float64 may not hold
_OVERFLOW = 1e-3  # an overflow changes a value by far more than this, and rounding by far less


def _value(caller: Caller, data: Data) -> Outputs | None:
    with contextlib.suppress(Exception):
        return caller.on_data(data)
    return None


def _differ(a: Outputs | None, b: Outputs | None) -> bool:
    return a is not None and b is not None and not np.allclose(a, b, _OVERFLOW, 0, equal_nan=True)


def overflowing(caller: Caller, data: Data) -> list[Place]:
    """Of the columns that the function gets as integers."""
    pairs = zip(data.places, data.columns, strict=True)
    places = [p for p, c in pairs if p.kind in "iu" and (data.own or not is_float(c))]
    if not places or _does_without(caller, data, places):
        return []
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


def _does_without(caller: Caller, data: Data, places: list[Place]) -> bool:
    """Most integers in a table are ids that the function never looks at."""
    rest = data.without(places)
    value = _value(caller, rest) if rest.item_samples == data.item_samples else None
    return value is not None and not _differ(value, caller.estimate)


def _trials(data: Data, whole: dict[Place, Array]) -> Iterator[Data]:
    """The data, in numbers that floats hold too; and a resample whose sums would be larger."""
    shift = _BEYOND_A_FLOAT
    coarse = {p: c >> shift << shift for p, c in whole.items() if p in data.exact_integers}
    yield (data := data.altering(coarse) if coarse else data)
    sizes = {p: np.abs(as_matrix(c) * 1.0).max(axis=1) for p, c in whole.items()}
    place = max(sizes, key=lambda place: sizes[place].max())
    if sizes[place].max() ** 2 * len(sizes[place]) >= 2**63:
        rows, half = list(map(np.arange, data.sizes)), len(sizes[place]) // 2
        rows[place.sample] = np.argpartition(-sizes[place], half)[rows[place.sample] // 2]
        yield data.take(rows)


def _wraps(caller: Caller, data: Data, value: Outputs | None, places: list[Place]) -> bool:
    """Whether floats change the value because of the integers' size, and not their type."""
    if not _differ(value, _value(caller, data.with_floats(places))):
        return False
    columns = data.with_integers("iu").columns
    whole = {p: c for p, c in zip(data.places, columns, strict=True) if c.dtype.kind in "iu"}
    libraries = {library_of(each.source) for each in data.containers}
    unbounded, watched, beyond = None, *_watched_integers()
    if "pyarrow" not in libraries:  # which has no integers without bound
        unbounded = _value(caller, data.altering({p: watched(c) for p, c in whole.items()}))
    if beyond or (unbounded is not None and "polars" not in libraries):
        return bool(beyond)
    small = data.altering({place: column % 2 for place, column in whole.items()})
    if _differ(_value(caller, small), _value(caller, small.with_floats(places))):
        return False
    return unbounded is None or _differ(value, unbounded)


def _watched_integers() -> tuple[Function, list[int]]:
    """Makes arrays of Python's integers, whose arithmetic lists what 64 bits would not hold."""
    beyond: list[int] = []

    class Watched(int):
        pass

    def watching(operation: Function, *operands: object) -> object:
        result = operation(*operands)
        if type(result) is int and abs(result) >= 2**63:
            beyond.append(result)
            raise OverflowError
        return Watched(result) if type(result) is int else result

    for name in ("add", "sub", "mul", "pow", "lshift", "floordiv", "mod"):
        for dunder in (f"__{name}__", f"__r{name}__"):
            setattr(Watched, dunder, lambda a, b, name=dunder: watching(getattr(int, name), a, b))
    return np.frompyfunc(Watched, 1, 1), beyond
