"""Traces a user's function on the columns of the data, or on a vector of parameters."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxci._arrays import widest_float
from jaxci._data.checked import Data
from jaxci._mode import mode
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._tracing.build import Unfaithful, trace
from jaxci._tracing.faithful import RoundedClosure, faithfully
from jaxci._tracing.narrow import deciding_in_float32
from jaxci._tracing.program import Program
from jaxci._tracing.slopes import with_true_slopes
from jaxci._types import Array

T = TypeVar("T")


def with_either_dtype(attempt: Callable[[Data], T], data: Data) -> T:
    """Try with all numbers as floats, which cannot overflow; then with integers and booleans."""
    try:
        return attempt(data)
    except (BadOutput, RoundedClosure, Unfaithful):
        raise
    except Exception:
        if all(place.kind not in "biu" for place in data.places):
            raise
    return attempt(data.with_integers())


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
    program = trace(flat, *inputs, has_host=not mode().traced)
    pairs = enumerate(zip(data.columns, data.places, strict=True), len(inputs) - len(data.columns))
    widened = [slot for slot, (c, place) in pairs if place.narrow and c.dtype == np.float64]
    return deciding_in_float32(program, widened) if widened else program


def trace_of_vector(
    function: Callable[..., Any], arguments: Sequence[Output]
) -> tuple[Program, Output]:
    """The program from all the arguments, flattened into one vector, to the flat value."""
    outputs = []
    edges = np.cumsum([0, *(argument.size for argument in arguments)])

    def flat(vector: Array) -> list[Array]:
        parts = zip(arguments, edges, edges[1:], strict=False)
        value, output = flatten_value(function(*(a.unflatten(vector[i:j]) for a, i, j in parts)))
        outputs.append(output)
        return [value]

    vector = jax.ShapeDtypeStruct((int(edges[-1]),), widest_float())
    return with_true_slopes(faithfully(function, lambda: trace(flat, vector))), outputs[0]
