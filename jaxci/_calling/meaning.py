"""Decides what a function means: on which objects it runs, and so what its estimate is.

They are the caller's own, unless it fails on those as a function for another kind of array does.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxci._arrays import is_float
from jaxci._calling.adapters import adaptations, is_final, telling_error
from jaxci._calling.caller import Caller
from jaxci._calling.for_jax import counting_rows, for_calls
from jaxci._calling.history import KeepsState
from jaxci._calling.overflow import overflowing
from jaxci._data.checked import Data
from jaxci._data.columns import refuse_ragged
from jaxci._data.containers import Container, Listed, has_index, only_numbers_rows
from jaxci._mode import mode
from jaxci._types import Arrays, Function, Outputs

_ROUNDING = 1e-9  # of a value or of the data: another order of summation moves it far less


class Meaning(NamedTuple):
    function: Function  # for the readers, whose tracers need no adapter
    data: Data  # as the function gets them
    caller: Caller  # which holds the estimate


def as_own(data: Data) -> Data:
    return replace(data.with_exact_integers(), own=True)


def meaning_of(function: Function, data: Data, rows: Arrays | None, gets_own: bool) -> Meaning:
    """From a real call, on these rows or on all. Raises what the function raises."""
    errors: list[Exception] = []
    for adapted, given in _attempts(function, data, gets_own, errors):
        try:
            caller = _first_call(adapted, given, rows)
        except KeepsState:
            raise
        except Exception as error:
            errors.append(error)
        else:
            break
    else:
        raise _explained(errors, data)
    meaning = Meaning(function, given, caller)
    if not mode().traced and (wrapped := overflowing(caller, given)):
        given = given.with_floats(wrapped)
        meaning = Meaning(function, given, _first_call(adapted, given, rows))
    if gets_own and not errors:
        _require_the_same_on_lists(meaning)
    return _with_len_of_frames(meaning, rows) if gets_own and not given.own else meaning


def _first_call(function: Function, data: Data, rows: Arrays | None) -> Caller:
    return Caller(function, data.as_passed(), rows)


def _attempts(
    function: Function, data: Data, gets_own: bool, errors: list[Exception]
) -> Iterator[tuple[Function, Data]]:
    """Each is made only if the `errors` so far leave hope for it."""
    if gets_own:
        yield function, as_own(data)
        if is_final(errors[0]):
            return
        for column, place in zip(data.columns, data.places, strict=True):
            if isinstance(data.containers[place.item].source, Listed):
                refuse_ragged(column, place.name, errors[0])
        if (listed := _as_lists(data)) is not None:
            yield function, listed
    for adapted in adaptations(function):
        for given in for_calls(data):
            if adapted is not function or not gets_own or _differs_from_own(given, data):
                yield adapted, given
                # Floats are no indices, so an IndexError may yet go away with the integers.
                if is_final(errors[-1]) and not isinstance(errors[-1], IndexError):
                    return
        if is_final(errors[-1]):
            return


def _differs_from_own(given: Data, data: Data) -> bool:
    return not data.are_floats or given.places != data.places


def _explained(errors: list[Exception], data: Data) -> Exception:
    """The function's own error, unless a column that holds no numbers is its cause."""
    error = telling_error(errors)
    wanted = [key for each in errors if isinstance(each, KeyError) for key in each.args[:1]]
    for place, message in data.non_numeric().items():
        is_cause = not place.in_table or place.key in wanted
        if is_cause and (data.are_floats or isinstance(error, TypeError | ValueError)):
            raise TypeError(f"The statistic failed ({error}), and {message}") from error
        if data.are_floats:  # in the caller's own kind of table, text is no cause
            error.add_note(f"If the statistic uses it: {message}")
    return error


def _same(a: Outputs, b: Outputs, data: Data) -> Outputs:
    close = np.isclose(a, b, _ROUNDING, 0, equal_nan=True)
    if close.all():
        return close
    sizes = (np.nanmax(np.abs(c), initial=0) for c in data.on_host().columns if is_float(c))
    noise = data.eps * max(sizes, default=0) * sum(data.sizes) ** 0.5
    return np.isclose(a, b, _ROUNDING, noise, equal_nan=True)


def _as_lists(data: Data) -> Data | None:
    """With lists where the caller passed lists, which otherwise arrive as arrays."""
    if not any(container.has_list for container in data.containers):
        return None
    return replace(as_own(data), containers=tuple(map(Container.as_lists, data.containers)))


def _require_the_same_on_lists(meaning: Meaning) -> None:
    _, data, caller = meaning
    if (listed := _as_lists(data)) is None:
        return
    value = caller.holding(listed.on_host().objects()).quietly_on(caller.rows)
    differs = np.isfinite(value) & ~_same(value, caller.estimate, data)
    if differs.any() and caller.repeats():
        first = differs.argmax()
        raise ValueError(
            f"The statistic gives {value[first]:.6g} on your lists, but "
            f"{caller.estimate[first]:.6g} on arrays of the same numbers: `+`, `*` and `==`, for "
            "example, mean something else for a list. Pass np.array(x) in place of each list x. "
            "For the first value, also use x.tolist() in the function, or join by np.concatenate."
        )


def _with_len_of_frames(meaning: Meaning, rows: Arrays | None) -> Meaning:
    """A frame that arrives as a dict must still count its rows, if the function asks."""
    function, data, caller = meaning
    frames = [i for i, each in enumerate(data.containers) if each.is_table and not each.members]
    if frames:
        counting = caller.adapted(partial(counting_rows, caller.function, frames))
        value = counting.quietly_on(rows)
        if np.isfinite(value).any() and not _same(value, caller.estimate, data).all():
            caller = _first_call(counting.function, data, rows)
            return Meaning(partial(counting_rows, function, frames), data, caller)
    return meaning


def with_labels_as_data(caller: Caller, data: Data) -> Data:
    """With its unnamed integer indexes named, so that they go with their rows, if they are read.

    Otherwise a resample is numbered afresh, which keeps pandas from aligning repeated labels.
    """
    items = jax.tree.leaves(data.objects()) if data.own else ()
    if not any(has_index(item) and only_numbers_rows(item.index) for item in items):
        return data
    named = replace(data, containers=tuple(map(Container.with_named_index, data.containers)))
    labelled, every = caller.holding(named.objects()), list(map(np.arange, data.sizes))
    shuffled = list(map(np.random.default_rng(0).permutation, every))
    fresh, kept = caller.quietly_on(shuffled), labelled.quietly_on(shuffled)
    if _same(fresh, kept, data).all():
        return data
    own = caller.quietly_on(None)
    holds_fresh, holds_kept = _same(fresh, own, data), _same(kept, own, data)
    follows_labels = (holds_kept & ~holds_fresh).any() and not (holds_fresh & ~holds_kept).any()
    reads_them = follows_labels or not _same(caller.quietly_on(every), own, data).all()
    if not reads_them or not _same(labelled.quietly_on(None), own, data).all():
        return data
    # One that looks up a label, as `s[0]` does, or makes a series of its own, needs the fresh
    # numbers. With the labels, it fails on one half of the rows, or where they repeat.
    halves = zip(*(np.split(rows, [(len(rows) + 1) // 2]) for rows in every), strict=True)
    trials = [*map(list, halves), [rows[::2].repeat(2) for rows in shuffled]]
    return named if all(np.isfinite(labelled.quietly_on(each)).any() for each in trials) else data
