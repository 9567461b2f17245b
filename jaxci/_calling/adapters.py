"""Gives a function that is written for JAX the arrays that it needs, once NumPy's have failed."""

import copy
import dis
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxci._calling.history import Forgetful
from jaxci._execution.eviction import counted
from jaxci._execution.threads import ForkedError
from jaxci._results.output import Output, flatten_value
from jaxci._tracing.reasons import AS_PLAIN
from jaxci._tracing.state import is_a_library
from jaxci._types import Function, Outputs
from jaxci._unasked import unasked

T = TypeVar("T")
# With these, no other kind of array is the remedy. JAX would even hide an index out of range.
_FINAL_ERRORS = IndexError, ArithmeticError, MemoryError, OSError, RecursionError, Warning


def on_jax_arrays(function: Function, *items: object) -> object:
    return function(*jax.tree.map(jnp.asarray, items))


def in_32_bits(function: Function, *items: object) -> object:
    """For a function whose own float32 parts, such as a model's weights, cannot meet float64."""
    with jax.enable_x64(False):
        return on_jax_arrays(function, *items)


def adaptations(function: Function) -> Iterator[Function]:
    """The function itself, and then with each adapter."""
    yield function
    yield partial(on_jax_arrays, function)
    yield partial(in_32_bits, function)


def is_final(error: Exception) -> bool:
    """Whether an error is the function's answer, and no sign that it wants other arrays."""
    is_deliberate = _is_raised_by_the_user(error) and not isinstance(error, TypeError)
    return is_deliberate or isinstance(error, (*_FINAL_ERRORS, ForkedError))


def _is_raised_by_the_user(error: Exception) -> bool:
    """By a `raise` or an `assert` in the user's own code."""
    step = error.__traceback__
    while step is not None and step.tb_next is not None:
        step = step.tb_next
    if step is None or is_a_library(step.tb_frame.f_globals.get("__name__")):
        return False
    return dis.opname[step.tb_frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"


def wants_jax(error: Exception) -> bool:
    """Whether JAX refused what the function got, or it asked for an attribute of JAX's arrays."""
    if isinstance(error, AttributeError):
        return hasattr(jax.Array, error.name or "")
    frames = traceback.walk_tb(error.__traceback__)
    return any(str(frame.f_globals.get("__name__")).startswith("jax.") for frame, _ in frames)


def first_that_runs(attempts: Iterable[Callable[[], T]]) -> T:
    """Raises the first error that is not merely a call for JAX's arrays."""
    errors: list[Exception] = []
    for attempt in attempts:
        try:
            return attempt()
        except Exception as error:
            errors.append(error)
        if is_final(errors[-1]):
            break
    raise telling_error(errors)


def on_real_values(function: Function, arguments: Sequence[object]) -> Outputs:
    """The flat value of a function of estimates, weights or one row, which leaves no trace."""
    return with_structure(function, arguments)[0]


def with_structure(function: Function, arguments: Sequence[object]) -> tuple[Outputs, Output]:
    def attempt(adapted: Function) -> tuple[Outputs, Output]:
        with unasked():
            value = counted(Forgetful(adapted, AS_PLAIN), *copy.deepcopy(arguments))
        return flatten_value(value)

    return first_that_runs(partial(attempt, each) for each in adaptations(function))


def telling_error(errors: list[Exception]) -> Exception:
    return errors[-1] if wants_jax(errors[0]) and is_final(errors[-1]) else errors[0]
