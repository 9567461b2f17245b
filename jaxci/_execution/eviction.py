"""Bounds the code that JAX keeps for jaxci's programs, and for the user's functions that it calls.

JAX traces and compiles anew for each number of rows, and would keep more of both than a process has
memory and memory maps for. It can only drop them all at once. After a fork, it can compile nothing.
"""

import contextvars
import itertools
from functools import partial

import jax

from jaxci._execution import threads
from jaxci._jax_internals import BEFORE_COMPILING
from jaxci._types import Foreign, Function

# They take a minute or two. Each holds about 1 MB, and 16 of a process's 65,530 memory maps.
MOST_COMPILATIONS = 512
_made = contextvars.ContextVar[list[int] | None]("made", default=None)
_numbers = itertools.count(1)


def _note(event: str, duration_secs: float, **kwargs: str | int) -> None:
    if event == BEFORE_COMPILING and (made := _made.get()) is not None:
        if threads.is_forked():
            raise threads.ForkedError
        made.append(next(_numbers))


jax.monitoring.register_event_duration_secs_listener(_note)


def counted(function: Function, /, *arguments: object, **options: object) -> Foreign:
    """Call a function that may make JAX compile."""
    if threads.is_forked():
        call: Function = lambda: jax.block_until_ready(function(*arguments, **options))
        return threads.unless_stalled(partial(_counting, call))
    return _counting(function, *arguments, **options)


def _counting(function: Function, /, *arguments: object, **options: object) -> Foreign:
    made: list[int] = []
    token = _made.set(made)
    try:
        return function(*arguments, **options)
    finally:
        _made.reset(token)
        if any(number % MOST_COMPILATIONS == 0 for number in made):
            jax.clear_caches()
