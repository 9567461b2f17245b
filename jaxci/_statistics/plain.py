"""Running a plain function on data: what the gather and host forms share."""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Array, is_tracer, namespace
from jaxci._designs.design import Design
from jaxci._kernels.words import halves, streams
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._runtime import context
from jaxci._runtime.data import Data, prepare
from jaxci._statistics.form import Form
from jaxci._tracing import fingerprint
from jaxci._tracing.build import Unfaithful, trace
from jaxci._tracing.closures import find_generators, find_rounded_array, shapes_of_arrays, states_of
from jaxci._tracing.narrow import deciding_in_float32
from jaxci._tracing.program import Program, has_same_numbers

# Marks of traces that came out the same twice. One that comes again needs no second trace.
_repeatable: deque[int | None] = deque(maxlen=256)


class NeedsEveryRow(ValueError):
    """The statistic ran on the data, but not with rows left out or added."""

    def __init__(self) -> None:
        super().__init__(
            "The statistic fails, or changes shape, when the number of rows changes. If it closes "
            "over an array with one entry for each row, pass that array as data."
        )


class PlainForm(Form):
    """Runs the function itself, of whose structure nothing is known."""

    function: Callable[..., Any]

    def evaluate(self, data: Data) -> Array:
        """The value on other data of the same shapes, each row counted once."""
        raise NotImplementedError

    def fixed_shapes(self) -> list[tuple[int, ...]]:
        """Of the arrays that the function holds, and that are therefore not resampled."""
        return shapes_of_arrays(self.function)

    def uses(self, operations: Collection[str]) -> bool | None:
        """Whether it does any of these JAX operations, if that is known."""
        return None


def trace_on(
    function: Callable[..., Any], data: Data, sizes: Sequence[int] | None = None
) -> tuple[Program, Output]:
    """The program from the columns, at these sample sizes, to the flat value."""
    outputs = []

    def flat(*columns: Array) -> list[Array]:
        value, output = flatten_value(function(*data.items(columns)))
        outputs.append(output)
        return [value]

    specs = [
        jax.ShapeDtypeStruct(((sizes or data.sizes)[sample], *column.shape[1:]), column.dtype)
        for column, sample in zip(data.columns, data.samples, strict=True)
    ]
    return trace_of_columns(flat, data, specs), outputs[0]


def trace_of_columns(flat: Callable[..., list[Array]], data: Data, inputs: list[Any]) -> Program:
    """Trace a function whose last inputs are like the columns of the data."""
    program = trace(flat, *inputs, has_host=not context.is_traced())
    pairs = enumerate(zip(data.columns, data.places, strict=True), len(inputs) - len(data.columns))
    widened = [slot for slot, (c, place) in pairs if place.narrow and c.dtype == np.float64]
    return deciding_in_float32(program, widened) if widened else program


def faithfully(function: Any, trace_once: Callable[[], Program]) -> Program:
    """The trace of a user's function, unless it would freeze a random draw or round an array."""
    generators = find_generators(function)
    before, program, between = states_of(generators), trace_once(), states_of(generators)
    mark = _mark(function, program)
    if before != between or mark is None or mark not in _repeatable:
        # Another thread may draw now and then, so one move of a generator proves nothing.
        if not has_same_numbers(program, trace_once()) or before != between != states_of(
            generators
        ):
            raise Unfaithful(
                "draws random numbers or keeps state outside JAX, which tracing freezes"
            )
        _repeatable.append(mark)
    require_full_precision(function, program)
    return program


def _mark(function: Any, program: Program) -> int | None:
    """A hash of the function's source and its whole trace, where that is quick to find."""
    if any(map(is_tracer, program.constants)) or sum(c.size for c in program.constants) > 2**16:
        return None
    source = getattr(function, "__code__", type(function))
    return hash((source, program.code, *map(fingerprint.of_array, program.constants)))


class RoundedClosure(ValueError):
    pass


def require_full_precision(function: Any, program: Program) -> None:
    if (name := find_rounded_array(function, program)) is not None:
        raise RoundedClosure(
            f"The function closes over a float64 array, `{name}`, that JAX now hands out rounded "
            "to float32, because a 32-bit jit of yours saw it first. Close over a fresh copy "
            f"({name or 'a'} = {name or 'a'}.copy()), or over one that is float32 on purpose."
        )


def replicate_keys(seed: Array, ids: Array, stream: Array = 0) -> Array:
    bits = jnp.stack(halves(streams(seed, stream, ids)), axis=1).astype(np.uint32)
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def sample_from_model(design: Design, data: Data, key: Array) -> Data:
    assert design.sampler is not None
    items = data.items()
    drawn = design.sampler(key, *items)
    drawn = (
        drawn
        if isinstance(drawn, tuple) or (isinstance(drawn, list) and len(items) > 1)
        else (drawn,)
    )
    new = prepare(drawn, paired=len(data.sizes) == 1, nan_policy="propagate")
    by_place = {place[:2]: column for place, column in zip(new.places, new.columns, strict=True)}
    wanted = {place[:2]: column for place, column in zip(data.places, data.columns, strict=True)}
    if {p: c.shape for p, c in by_place.items()} != {p: c.shape for p, c in wanted.items()}:
        raise BadOutput(
            f"The sampler must return data like those it is given, with shapes "
            f"{[c.shape for c in data.columns]}, but it gave {[c.shape for c in new.columns]}."
        )
    return data.with_columns([by_place[place].astype(c.dtype) for place, c in wanted.items()])


def few_values_from_many(changes: Array, data: Data) -> Array:
    """A quantile or maximum has only a few leave-one-out values, however varied the data."""
    xp = namespace(changes, *data.columns)
    distinct = (xp.diff(xp.sort(changes, axis=0), axis=0) != 0).sum(axis=0) + 1
    numbers = [column for column in data.columns if column.dtype.kind == "f"]
    varied = [(xp.diff(xp.sort(column.ravel()[:1000])) != 0).sum() >= 5 for column in numbers]
    return (distinct <= np.clip(len(changes) // 6, 3, 12)) & xp.asarray(varied).any()
