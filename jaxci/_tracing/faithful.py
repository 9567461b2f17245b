"""Refuses a trace that would freeze a random draw, or that holds a rounded array."""

from collections.abc import Callable

from jaxci._tracing.closures import find_generators, find_rounded_array, states_of
from jaxci._tracing.isolation import isolation
from jaxci._tracing.program import Program, has_same_numbers
from jaxci._tracing.reasons import IS_RANDOM, Unfaithful


def faithfully(function: object, trace_once: Callable[[], Program]) -> Program:
    """The trace of a user's function, unless it would freeze a random draw or round an array."""
    generators, trace_once = find_generators(function), isolation(function)(trace_once)
    before, program, between = states_of(generators), trace_once(), states_of(generators)
    repeats = has_same_numbers(program, trace_once())
    # Another thread may draw now and then, so one move of a generator proves nothing.
    if not repeats or before != between != states_of(generators):
        raise Unfaithful(*IS_RANDOM)
    require_full_precision(function, program)
    return program


class RoundedClosure(ValueError):
    """No kernel can help, as JAX itself now holds the array in float32."""


def require_full_precision(function: object, program: Program) -> None:
    if (name := find_rounded_array(function, program)) is not None:
        raise RoundedClosure(
            f"The function closes over a float64 array, `{name}`, that JAX now hands out rounded "
            "to float32, because a 32-bit jit of yours saw it first. Close over a fresh copy "
            f"({name or 'a'} = {name or 'a'}.copy()), or over one that is float32 on purpose."
        )
