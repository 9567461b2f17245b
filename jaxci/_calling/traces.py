"""Traces a user's function on the columns of the data, or on a vector of parameters."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from itertools import pairwise
from typing import TypeAlias

import jax
import numpy as np

from jaxci._data.checked import Data, Place
from jaxci._mode import mode, widest_float
from jaxci._reading.graph import Graph
from jaxci._results.output import Output, flatten_value
from jaxci._tracing.build import trace
from jaxci._tracing.faithful import faithfully
from jaxci._tracing.isolation import isolation
from jaxci._tracing.narrow import deciding_in_float32
from jaxci._tracing.program import Program
from jaxci._tracing.resizing import Blank, Model, filled, model_sizes
from jaxci._tracing.rewrite import larger
from jaxci._tracing.row_axis import Trace
from jaxci._tracing.slopes import with_true_slopes
from jaxci._types import Array, Dtype, Function, Shaped, Sizes, Vector

_MOST_GRAPHS = 512  # five traces of each of more functions than a program cycles through
Rows: TypeAlias = tuple[tuple[Sizes, Dtype], ...]  # the shape and type of a row of each column
_blank = cache(Blank)  # traces compare their constants by identity
Traced: TypeAlias = tuple[Program, Output]


def trace_value(function: Function, inputs: Sequence[Shaped], data: Data | None = None) -> Traced:
    """The program to the function's flat value. Its last inputs are like the columns of `data`."""
    outputs = []

    def flat(*arrays: Array) -> list[Array]:
        value, output = flatten_value(function(*arrays))
        outputs.append(output)
        return [value]

    program = trace(flat, *inputs, has_host=data is not None and not mode().traced)
    if data is not None:
        pairs = enumerate(zip(data.columns, data.places, strict=True), -len(data.places))
        widened = [len(inputs) + i for i, (c, p) in pairs if p.narrow and c.dtype == np.float64]
        if widened:
            program = deciding_in_float32(program, widened)
    return program, outputs[0]


def trace_on(function: Function, data: Data, sizes: Sequence[int] | None = None) -> Traced:
    """From the columns, at these sample sizes."""
    pairs = zip(data.columns, ((sizes or data.sizes)[s] for s in data.samples), strict=True)
    specs = [jax.ShapeDtypeStruct((n, *column.shape[1:]), column.dtype) for column, n in pairs]
    if isinstance(function, Graph):
        return _of_graph(function, data.places, tuple(specs), widest_float()), function.output
    return trace_value(isolation(function)(lambda *c: function(*data.items(c))), specs, data)


@lru_cache(_MOST_GRAPHS)
def _of_graph(
    graph: Graph, places: tuple[Place, ...], specs: tuple[Shaped, ...], _: Dtype
) -> Program:
    """Unlike a function, a graph cannot change, so its traces can be kept."""
    lengths = {place.sample: spec.shape[0] for place, spec in zip(places, specs, strict=True)}
    sizes, rows = tuple(n for _, n in sorted(lengths.items())), rows_of(specs)
    model = model_of(graph, places, rows, sizes)
    return (
        _trace_graph(graph, places, rows, sizes)
        if model is None
        else filled(model.at(sizes), graph.numbers)
    )


def rows_of(columns: Sequence[Shaped]) -> Rows:
    return tuple((column.shape[1:], column.dtype) for column in columns)


def _trace_graph(graph: Graph, places: tuple[Place, ...], rows: Rows, sizes: Sizes) -> Program:
    layout, pairs = Data((), places, ()), zip(places, rows, strict=True)
    specs = (jax.ShapeDtypeStruct((sizes[p.sample], *shape), dtype) for p, (shape, dtype) in pairs)
    numbers = [jax.ShapeDtypeStruct((), widest_float())] * len(graph.numbers)

    def value(*inputs: Array) -> list[Array]:
        return [graph.with_numbers(inputs[len(places) :])(*layout.items(inputs[: len(places)]))]

    return trace(value, *specs, *numbers).closed(graph.numbers)


def with_blanks(graph: Graph) -> Graph:
    """It equals that of any graph that differs only in its numbers."""
    return graph.with_numbers(list(map(_blank, range(len(graph.numbers)))))


def model_of(graph: Graph, places: tuple[Place, ...], rows: Rows, sizes: Sizes) -> Model | None:
    """The trace that stands for the graph's at these sizes, and at most others."""
    own = model_sizes(sizes) if widest_float() == np.float64 else None
    return own and _model(with_blanks(graph), places, rows, own)  # type: ignore[return-value]


@lru_cache(_MOST_GRAPHS)
def _model(graph: Graph, places: tuple[Place, ...], rows: Rows, sizes: Sizes) -> Model | None:
    try:
        traces = [Trace(_trace_graph(graph, places, rows, n), n) for n in (sizes, *larger(sizes))]
    except Exception:
        return None  # it may work for the data's own size alone
    return Model.of(traces)


def trace_faithfully(function: object, trace_once: Callable[[], Traced]) -> Traced:
    """As `faithfully`, with the structure of the value."""
    traces: list[Traced] = []

    def once() -> Program:
        traces.append(trace_once())
        return traces[-1][0]

    return faithfully(function, once), traces[0][1]


def trace_of_vector(function: Function, arguments: Sequence[Output]) -> Traced:
    """From all the arguments, flattened into one vector."""
    edges = np.cumsum([0, *(argument.size for argument in arguments)])

    def of_vector(vector: Vector) -> object:
        parts = (vector[first:last] for first, last in pairwise(edges))
        return function(*map(Output.unflatten, arguments, parts))

    inputs = [jax.ShapeDtypeStruct((int(edges[-1]),), widest_float())]
    program, output = trace_faithfully(function, partial(trace_value, of_vector, inputs))
    return with_true_slopes(program), output
