"""Refuses a trace that would freeze a random draw, or that holds a rounded array."""

from collections import deque
from collections.abc import Callable

from jaxci._arrays import is_tracer
from jaxci._tracing import fingerprint
from jaxci._tracing.build import Unfaithful
from jaxci._tracing.closures import find_generators, find_rounded_array, states_of
from jaxci._tracing.program import Program, has_same_numbers

IS_RANDOM = "draws random numbers or keeps state outside JAX, which tracing freezes"
_MOST_MARKS = 256  # more functions than a program cycles through
# Hashing so many takes 1.2 ms, which is what a second trace of a short function takes.
_MOST_HASHED_VALUES = 2**16

# Marks of traces that came out the same twice. One that comes again needs no second trace.
_repeatable: deque[int | None] = deque(maxlen=_MOST_MARKS)


def faithfully(function: object, trace_once: Callable[[], Program]) -> Program:
    """The trace of a user's function, unless it would freeze a random draw or round an array."""
    generators = find_generators(function)
    before, program, between = states_of(generators), trace_once(), states_of(generators)
    mark = _mark(function, program)
    if before != between or mark is None or mark not in _repeatable:
        # Another thread may draw now and then, so one move of a generator proves nothing.
        repeats = has_same_numbers(program, trace_once())
        if not repeats or before != between != states_of(generators):
            raise Unfaithful(IS_RANDOM)
        _repeatable.append(mark)
    require_full_precision(function, program)
    return program


def _mark(function: object, program: Program) -> int | None:
    """A hash of the function's source and its whole trace, where that is quick to find."""
    size = sum(constant.size for constant in program.constants)
    if size > _MOST_HASHED_VALUES or any(map(is_tracer, program.constants)):
        return None
    source = getattr(function, "__code__", type(function))
    return hash((source, program.code, *map(fingerprint.of_array, program.constants)))


class RoundedClosure(ValueError):
    """No kernel can help, as JAX itself now holds the array in float32."""


def require_full_precision(function: object, program: Program) -> None:
    if (name := find_rounded_array(function, program)) is not None:
        raise RoundedClosure(
            f"The function closes over a float64 array, `{name}`, that JAX now hands out rounded "
            "to float32, because a 32-bit jit of yours saw it first. Close over a fresh copy "
            f"({name or 'a'} = {name or 'a'}.copy()), or over one that is float32 on purpose."
        )
