"""Bounds the code that JAX compiles for a user's function, when jaxci calls it on real arrays.

JAX compiles each operation anew for each number of rows, and keeps more of them than a process has
memory maps for. It can only drop all its compiled code at once. After a fork, it can compile none.
"""

import contextvars
import itertools
from functools import partial

import jax

from jaxci._execution import threads
from jaxci._types import Foreign, Function

_MOST_COMPILATIONS = 512  # they take half a minute to make, and hold about 300 MB
_EVENT = "/jax/core/compile/jaxpr_to_mlir_module_duration"  # just before a compilation
_made = contextvars.ContextVar[list[int] | None]("made", default=None)
_numbers = itertools.count(1)


def _note(event: str, duration_secs: float, **kwargs: str | int) -> None:
    if event == _EVENT and (made := _made.get()) is not None:
        if threads.is_forked():
            raise threads.ForkedError
        made.append(next(_numbers))


jax.monitoring.register_event_duration_secs_listener(_note)


def eagerly(function: Function, *arguments: object, **options: object) -> Foreign:
    if threads.is_forked():
        call: Function = lambda: jax.block_until_ready(function(*arguments, **options))
        return threads.unless_stalled(partial(_counting, call))
    return _counting(function, *arguments, **options)


def _counting(function: Function, *arguments: object, **options: object) -> Foreign:
    made: list[int] = []
    token = _made.set(made)
    try:
        return function(*arguments, **options)
    finally:
        _made.reset(token)
        if any(number % _MOST_COMPILATIONS == 0 for number in made):
            jax.clear_caches()
