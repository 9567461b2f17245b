"""Finds the forms of a plain function: by tracing it with JAX, or by reading it on stand-ins.

The function's value on the caller's own objects is the estimate. Only if it fails on those does it
get dicts of floats. Either way, a faster form serves only if it gives the same values.
"""

import contextlib
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from jaxci._data.checked import Data
from jaxci._data.columns import refuse_ragged
from jaxci._data.containers import Listed
from jaxci._designs import Design
from jaxci._forms.composed import ComposedForm
from jaxci._forms.fallback import AS_PLAIN, UNTRACEABLE, gather_forms, host_only
from jaxci._forms.form import Form
from jaxci._forms.host import on_host
from jaxci._forms.own import as_own, on_own_objects, with_exact_integers
from jaxci._forms.rewritten import rewritten_form, value_on
from jaxci._forms.traces import Traced, trace_faithfully, trace_on, with_either_dtype
from jaxci._forms.witness import DIFFERS, OwnValues, distinct_rows, each_row_once
from jaxci._mode import mode
from jaxci._reading.graph import Graph
from jaxci._reading.recording import record
from jaxci._tracing.build import TRACER_ERRORS, Unfaithful
from jaxci._tracing.closures import find_generators, states_of
from jaxci._tracing.faithful import IS_RANDOM, RoundedClosure
from jaxci._tracing.row_axis import NoRewrite
from jaxci._tracing.steps import Obstacle
from jaxci._types import Function

_MOST_REMEMBERED = 256  # more functions than a program cycles through

# The code of functions that were read because JAX's trace failed, which takes 5 to 20 ms each time.
_only_read: deque[object] = deque(maxlen=_MOST_REMEMBERED)
_confirmed: deque[int] = deque(maxlen=_MOST_REMEMBERED)  # hashes of a function's code and its graph


def forms_of(function: Function, data: Data, design: Design) -> Iterator[Form]:
    """Fastest first."""
    is_known = _source_of(function) in _only_read
    if data.are_arrays and (mode().traced or (data.are_floats and not is_known)):
        return _on_floats(function, data, design)
    return _on_own_or_floats(function, data, design, is_known or not data.are_arrays)


def _on_own_or_floats(
    function: Function, data: Data, design: Design, reads_first: bool
) -> Iterator[Form]:
    try:
        own, caller = on_own_objects(function, data, distinct_rows(design))
    except RoundedClosure:
        raise
    except Exception as error:
        failure = error
    else:
        return _on_own_objects(OwnValues(caller, own, design), reads_first)
    for column, place in zip(data.columns, data.places, strict=True):
        if isinstance(data.containers[place.item].source, Listed):
            refuse_ragged(column, place.name, failure)
    return _on_floats(function, data, design, failure)


def _source_of(function: Function) -> object:
    function = getattr(function, "func", function)
    return getattr(function, "__code__", type(function))


def _on_own_objects(witness: OwnValues, reads_first: bool) -> Iterator[Form]:
    function, design = witness.caller.function, witness.design
    read = partial(_read, function, witness.data, design, witness)
    ways = [read, partial(_if_alike, witness, may_read=not reads_first)]
    for way in ways if reads_first else reversed(ways):
        try:
            return _witnessed(way(), witness)
        except NoRewrite as reason:
            if way is ways[0] or str(reason) == IS_RANDOM:
                witness.obstacle = Obstacle(str(reason), line=reason.line)
    if mode().traced:
        host_only(function, witness.data, design, Unfaithful(witness.obstacle.reason))
    return iter([witness.host])


def _on_floats(
    function: Function, data: Data, design: Design, on_own: Exception | None = None
) -> Iterator[Form]:
    data = data if mode().traced else with_exact_integers(function, data)
    try:
        numeric = data.numeric_part()
        with contextlib.suppress(Exception):  # there are no values to tell if `+` means "or"
            if mode().traced and any(place.kind == "b" for place in data.places):
                return _traced(function, *_trace(function, numeric.with_integers("b")), design)
        found = with_either_dtype(partial(_trace, function), numeric)
    except Exception as error:
        failure = error
    else:
        if on_own is None and _reads_better(function, *found, design):
            return _on_own_or_floats(function, data, design, reads_first=True)
        return _traced(function, *found, design)
    # Outside the handler, so that a bug's traceback is its own.
    if mode().traced and isinstance(failure, (*TRACER_ERRORS, TypeError, KeyError)):
        try:
            return _read(function, as_own(data) if data.are_arrays else data, design, None)
        except NoRewrite as reason:
            if isinstance(failure, TRACER_ERRORS):
                failure = Unfaithful(f"{UNTRACEABLE}, nor read, as it {reason}")
    host = host_only(function, data, each_row_once(design), failure, on_own)
    witness = OwnValues(host.caller, host.data, design)
    witness.obstacle = host.findings.obstacle or witness.obstacle
    if not isinstance(failure, Unfaithful):
        try:
            return _witnessed(_read(host.function, host.data, design, witness), witness)
        except NoRewrite as reason:
            witness.obstacle = Obstacle(str(reason), line=reason.line)
    return iter([witness.host])


def _trace(function: Function, data: Data) -> tuple[Data, Traced]:
    return data, trace_faithfully(function, partial(trace_on, function, data))


def _reads_better(function: Function, data: Data, traced: Traced, design: Design) -> bool:
    """Whether what JAX's trace shows as a sort is a quantile, as that of `jnp.median` is."""
    code = traced[0].code
    if mode().traced or "sort" not in code.names or code.has_effects:
        return False
    with contextlib.suppress(NoRewrite):
        return isinstance(next(_read(function, as_own(data), design, None)), ComposedForm)
    return False


def _traced(
    function: Function, data: Data, traced: Traced, design: Design, with_host: bool = True
) -> Iterator[Form]:
    obstacle = AS_PLAIN
    try:
        yield rewritten_form(function, data, design, traced, not isinstance(function, Graph))
    except NoRewrite as reason:
        obstacle = str(reason)
    yield from gather_forms(function, data, design, obstacle, traced)
    if with_host and not mode().traced:
        yield on_host(function, data, design, obstacle)


def _if_alike(witness: OwnValues, may_read: bool) -> Iterator[Form]:
    """The traced forms, if dicts of arrays give what the caller's own objects do."""
    function = witness.caller.function
    numbers = replace(witness.data, own=False)
    for typed in (lambda d: d, lambda d: d.with_integers("b"), Data.with_integers):
        try:
            found = _trace(function, typed(numbers.numeric_part()))
            if may_read and _reads_better(function, *found, witness.design):
                with contextlib.suppress(NoRewrite):
                    return _read(function, witness.data, witness.design, witness)
            on_arrays = witness.caller.holding(found[0].on_host().objects())
            if found[1][1] == witness.caller.output and witness.confirms(on_arrays.on):
                return _traced(function, *found, witness.design, with_host=False)
        except RoundedClosure:
            raise
        except Unfaithful as reason:
            raise NoRewrite(str(reason)) from None
        except TRACER_ERRORS:
            break
        except Exception:
            continue
    raise NoRewrite(DIFFERS)


def _read(
    function: Function, data: Data, design: Design, witness: OwnValues | None
) -> Iterator[Form]:
    """The forms of what the function does with stand-ins. Raises NoRewrite if there are none."""
    if design.sampler is not None:
        raise NoRewrite("is not written for JAX, as the data sets of a model need")
    generators = find_generators(function)
    before, given = states_of(generators), data if mode().traced else data.as_given()
    recording = record(function, given)
    if before != states_of(generators):
        raise NoRewrite(IS_RANDOM)
    graph, inputs = recording.graph, recording.inputs(data)
    inputs = inputs if given is data else inputs.widened()
    try:
        traced = trace_on(graph, inputs)
    except Exception as error:
        raise NoRewrite("uses a function in a way that JAX has no match for") from error
    forms = _traced(graph, inputs, traced, design, with_host=False)
    if (best := next(forms, None)) is None or (best.name == "gather" and not best.kernels()):
        raise NoRewrite("is no function of sums, which this scheme needs")
    if best.name == "gather" and "summary" in traced[0].code.names and not mode().traced:
        # NumPy selects a quantile sooner than JAX sorts for it.
        raise NoRewrite(best.findings.obstacle.reason if best.findings.obstacle else DIFFERS)
    if witness is not None and not mode().traced:
        output, mark = witness.caller.output, hash((_source_of(function), graph))
        witness.is_rough |= recording.fits
        alike = (graph.output, graph.output.axes) == (output, output.axes)
        if not alike or not witness.confirms(partial(value_on, best), mark in _confirmed):
            raise NoRewrite(DIFFERS if witness.repeats() else IS_RANDOM)
        if recording.has_guards and np.isnan(best.estimate).any() and witness.rows is not None:
            raise NoRewrite("branches on a value")
        witness.recording = recording
        if mark not in _confirmed:
            _confirmed.append(mark)
        if data.are_arrays and _source_of(function) not in _only_read:
            _only_read.append(_source_of(function))
    return chain([best], forms)


def _witnessed(forms: Iterator[Form], witness: OwnValues) -> Iterator[Form]:
    """And then the function itself."""
    for form in forms:
        if form.name == "gather" and form.findings.obstacle is not None:
            witness.obstacle = form.findings.obstacle
        form.output = replace(form.output, axes=witness.caller.output.axes)
        if not mode().traced:
            form.findings = replace(form.findings, witness=witness)
        yield form
    if not mode().traced:
        yield witness.host
