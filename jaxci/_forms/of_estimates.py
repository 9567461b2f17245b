"""Traces or reads a function of estimates: the g of `of_means` and of `propagate`."""

import contextlib
import copy
from collections import OrderedDict
from collections.abc import Sequence

import jax
import numpy as np

from jaxci._execution import compiled
from jaxci._forms.traces import Traced, trace_of_vector
from jaxci._mode import mode, widest_float
from jaxci._reading.recording import record_on_vector
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._tracing.build import TRACER_ERRORS, Unfaithful, trace
from jaxci._tracing.faithful import RoundedClosure
from jaxci._tracing.program import Program
from jaxci._tracing.row_axis import NoRewrite
from jaxci._tracing.slopes import with_true_slopes
from jaxci._types import Foreign, Function, Outputs, Vector

_AGREE, _NEAR_ZERO = 1e-5, 1e-10  # with a function that may work in float32
_DIFFERS = "is random, or differs from the formula that jaxci found in it"


def trace_or_read(g: Function, arguments: Sequence[Output], at: Vector | None = None) -> Traced:
    """From its arguments as one vector, which is `at` if it is wanted there alone.

    A NoRewrite says why it can be neither traced nor read.
    """
    try:
        return trace_of_vector(g, arguments)
    except (BadOutput, RoundedClosure, Unfaithful):
        raise
    except Exception as error:
        failure = error
    sizes, is_real = [argument.size for argument in arguments], isinstance(at, np.ndarray)
    point = np.array(at) if is_real else np.random.default_rng(0).uniform(1, 2, sum(sizes))
    examples = list(map(Output.unflatten, arguments, np.split(point, np.cumsum(sizes))))
    try:
        return _read(g, examples, is_real)
    except NoRewrite:
        if isinstance(failure, TRACER_ERRORS):
            raise
    raise failure


def on_labelled(g: Function, estimate: Foreign, names: list[Foreign]) -> Traced:
    """g means what it does on the caller's own series, and otherwise on a vector or a dict."""
    at, reason = np.asarray(estimate, float), None
    if (own := _value(g, [estimate])) is not None:
        try:
            return _read(g, [estimate], True)
        except NoRewrite as error:
            reason = error
    try:
        try:
            traced = trace_or_read(g, [Output.of(at)], at)
        except (TypeError, IndexError) as error:
            if "string ind" not in str(error) and "valid indices" not in str(error):
                raise
            traced = trace_or_read(g, [Output.of(OrderedDict(zip(names, at, strict=True)))], at)
    except Exception:
        if reason is None:
            raise
        raise reason from None
    if reason is not None and not _agrees(traced[0], at, own):
        raise reason
    return traced


def _value(g: Function, examples: Sequence[Foreign]) -> Outputs | None:
    with contextlib.suppress(Exception):
        return np.asarray(flatten_value(g(*copy.deepcopy(examples)))[0])
    return None


def _agrees(program: Program, at: Vector, own: Outputs | None) -> bool:
    with jax.ensure_compile_time_eval():
        ours = program(at)[0] if mode().traced else compiled(program, at)[0]
    if own is None or isinstance(ours, jax.core.Tracer):
        return True
    noise = _NEAR_ZERO * np.nan_to_num(np.abs(at), posinf=0).max()
    return ours.shape == own.shape and np.allclose(ours, own, _AGREE, noise, equal_nan=True)


def _read(g: Function, examples: Sequence[Foreign], are_real: bool) -> Traced:
    at = np.concatenate(
        [np.ravel(leaf) for leaf in jax.tree.leaves(examples)], dtype=widest_float()
    )
    recording = record_on_vector(g, examples, are_real)
    try:
        program = trace(lambda vector: [recording.graph({0: vector})], at)
    except Exception as error:
        raise NoRewrite("uses a function in a way that JAX has no match for") from error
    if not _agrees(program, at, _value(g, examples)):
        raise NoRewrite(_DIFFERS)
    return with_true_slopes(program), recording.graph.output
