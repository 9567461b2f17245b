"""Finds out whether a function's value depends on its earlier calls, and makes it forget them."""

import copy
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._tracing.reasons import IS_RANDOM, Cause, FallbackReason
from jaxci._tracing.state import Change, Reach, undo
from jaxci._types import Function, Outputs

_SAME = 1e-12  # a fit that starts from its last answer may end a few roundings away
_MOST_NAMED = 3  # variables, in a message


def _same(a: Outputs, b: Outputs) -> bool:
    return np.allclose(a, b, _SAME, 0, equal_nan=True)


def _is_a_key(value: object) -> bool:
    if not isinstance(value, jax.Array):
        return False
    is_bare = value.dtype == np.uint32 and value.shape == (2,)
    return is_bare or jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def changed_state(reach: Reach) -> list[Change]:
    """A JAX key that is split at each call is a random generator, and not state."""
    return [change for change in reach.changes() if not _is_a_key(change.value)]


def _names(changes: list[Change]) -> str:
    names = list(dict.fromkeys(f"`{change.name}`" for change in changes))
    return ", ".join(names[:_MOST_NAMED]) + " and more" * (len(names) > _MOST_NAMED)


class KeepsState(ValueError):
    """The function's value depends on its earlier calls, in a way that jaxci cannot undo."""

    def __init__(self, changes: list[Change]) -> None:
        super().__init__(
            f"The statistic's value depends on its earlier calls, which change {_names(changes)}. "
            "Make it start afresh at each call. For random numbers, draw from a "
            "np.random.Generator, and do not count seeds."
        )


@dataclass(frozen=True)
class Forgetful:
    """A function whose state is put back after each call."""

    function: Function
    fallback: FallbackReason

    def __call__(self, *items: object, **options: object) -> object:
        reach = Reach(self.function)
        try:
            return copy.deepcopy(self.function(*items, **options))  # it may be part of the state
        finally:
            # No trial shows what matters to a random function, so its records are spared.
            forget(reach, keeps_records=self.fallback.cause is Cause.RANDOM)


def forget(start: Reach, keeps_records: bool = False) -> None:
    """Put back what has changed; if it `keeps_records`, all but lists and counters."""
    changes = changed_state(start)
    is_a_record: Function = lambda change: isinstance(change.owner, list) or _counts(change)
    undo([each for each in changes if not (keeps_records and is_a_record(each))])


def _counts(change: Change) -> bool:
    return type(change.value) is type(change.old.get(change.key)) is int


def without_history(
    function: Function, start: Reach, first: Outputs, value_on: Callable[[int | None], Outputs]
) -> Function:
    """The function, or a forgetful one if what its `first` call has changed matters.

    `start` is from before that call. `value_on` calls it on a numbered resample, or on the data.
    """
    changes = changed_state(start)
    second, third, as_left = value_on(0), value_on(None), Reach(function)

    def afresh(*resamples: int) -> Outputs:
        forget(start)
        return [value_on(each) for each in resamples][-1]

    fresh = afresh(0)
    if _same(second, fresh) and _same(third, first):
        forget(as_left)
        return function
    is_random, after_other_data = not _same(afresh(0), fresh), afresh(1, 0)
    forget(start)
    if is_random:
        return Forgetful(function, IS_RANDOM)
    # A count of calls may be a seed, whose noise a fresh start would take out of the replicates.
    if any(map(_counts, changes)) and _same(after_other_data, second) and not _same(second, fresh):
        raise KeepsState(changes)
    reason = f"depends on what its earlier calls leave in {_names(changes)}"
    return Forgetful(function, FallbackReason(reason, Cause.STATE))
