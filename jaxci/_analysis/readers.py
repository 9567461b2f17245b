"""The two ways to find structure in a plain function: on proxies, and by JAX's trace."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxci._analysis.rewritten import rewritten
from jaxci._calling.for_jax import for_traces
from jaxci._calling.meaning import as_own
from jaxci._calling.traces import Traced, trace_faithfully, trace_on
from jaxci._data.checked import Data
from jaxci._designs import Design, Resamples
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.fallback import gather_evaluations
from jaxci._execution import bound, compiled, fetched, make_seed
from jaxci._mode import mode
from jaxci._reading.recording import Recording, record
from jaxci._tracing import primitives
from jaxci._tracing.faithful import RoundedClosure, require_full_precision
from jaxci._tracing.isolation import TRACER_ERRORS
from jaxci._tracing.reasons import AS_PLAIN, UNTRACEABLE, Cause, FallbackReason, NoRewrite
from jaxci._types import Arrays, Function, Outputs

_REDUCING = primitives.REDUCTIONS | {"dot_general", "reduction"}
_MOST_REDUCTIONS = 256  # the means of 100 columns, each taken alone, compile in 10 to 20 s
# Beyond so many groups, with fewer rows in each on average, resamples lack over 1 in 150 of them.
_FEW_GROUPS, _LEAST_IN_A_GROUP = 64, 5
_THIN_GROUPS = FallbackReason(
    "has groups so small that resamples lack many, which no slope shows", jumps=False
)
_TRIALS = 32  # resamples, which tell a half from nearly all


class Reading(NamedTuple):
    """What a reader makes of a function. Nothing in it has been verified."""

    evaluations: Iterator[Evaluation]  # fastest first
    recording: Recording | None = None
    # Its value on the data. Under a transformation, an evaluation's own estimate is only a tracer.
    value: Callable[[], Outputs] | None = None
    failures: Callable[[], Evaluation] | None = None  # that of the recording's


# Gives its readings, likeliest first, or raises NoRewrite with the reason.
Reader: TypeAlias = Callable[[Function, Data, Design], Iterator[Reading]]


def by_proxies(function: Function, data: Data, design: Design) -> Iterator[Reading]:
    if design.sampler is not None:
        raise NoRewrite("is not written for JAX, as the data sets of a model need")
    if data.is_resident:
        raise NoRewrite("would have its data copied to the host")
    data = as_own(data) if mode().traced and data.are_arrays else data
    given = data if mode().traced else data.as_given()
    needs = {"keeps_rows": bool(design.wild), "needs_all_fits": design.needs_all}
    recording = record(function, given, trials=partial(_trials, design), **needs)
    graph, inputs = recording.graph, recording.inputs(data)
    inputs = inputs if given is data else inputs.widened()
    try:
        traced = trace_on(graph, inputs)
    except Exception as error:
        raise NoRewrite("uses a function in a way that JAX has no match for") from error
    _require_few_reductions(traced, inputs)
    evaluations = _evaluations(graph, inputs, traced, design)
    if (best := next(evaluations, None)) is None or (best.name == "gather" and not best.kernels()):
        raise NoRewrite("is no function of sums, which this scheme needs")
    if best.name == "gather" and "reduction" in traced[0].code.names and not mode().traced:
        # NumPy selects a quantile sooner than JAX sorts for it.
        raise NoRewrite(*best.findings.fallback or AS_PLAIN)
    if recording.groups > max(_FEW_GROUPS, min(design.observations) / _LEAST_IN_A_GROUP):
        known = best.findings.fallback
        thin = known._replace(cause=Cause.STEP) if known and known.is_a_step else _THIN_GROUPS
        best.findings = replace(best.findings, fallback=thin)
    failures = cache(partial(_of_failures, recording, inputs, design))
    yield Reading(chain([best], evaluations), recording, lambda: recording.value, failures)


def _trials(design: Design) -> Iterator[Arrays]:
    """The rows' counts in a few resamples, which are the same in every call."""
    draw = bound(Resamples.row_counts, design.resamples(make_seed(0).bits))
    for number in np.arange(0 if design.wild else _TRIALS)[:, None]:
        counts = draw(number) if design.runs_in_numpy else fetched(draw, number)
        yield [each[0] for each in counts]


def _of_failures(recording: Recording, inputs: Data, design: Design) -> Evaluation:
    assert recording.failures is not None
    return rewritten(recording.failures, inputs, design, trace_on(recording.failures, inputs))


def by_tracing(function: Function, data: Data, design: Design) -> Iterator[Reading]:
    """On dicts of arrays. Integers are first taken as floats, which cannot overflow."""
    errors: list[Exception] = []
    for typed in for_traces(data):
        try:
            typed = typed.numeric_part()
            traced = _trace(function, typed)
        except (NoRewrite, RoundedClosure):
            raise
        except Exception as error:
            errors.append(error)
            if isinstance(error, TRACER_ERRORS):
                break
        else:
            _require_few_reductions(traced, typed)
            evaluations = _evaluations(function, typed, traced, design)
            yield Reading(evaluations, value=partial(_at_once, traced, typed))
    if errors:
        raise NoRewrite(*UNTRACEABLE) from errors[-1]


def _trace(function: Function, data: Data) -> Traced:
    if mode().traced:  # with no real values, only a second trace shows that it is random
        return trace_faithfully(function, partial(trace_on, function, data))
    traced = trace_on(function, data)
    require_full_precision(function, traced[0])
    return traced


def _require_few_reductions(traced: Traced, data: Data) -> None:
    """XLA's time grows faster than the length of a program that a Python loop has unrolled."""
    code = traced[0].code
    has_rows: Function = lambda slot: not set(data.sizes).isdisjoint(code.kinds[slot].shape)
    reducing = (op for op in code.ops if op.name in _REDUCING and has_rows(op.inputs[0]))
    count = sum(not has_rows(op.outputs[0]) for op in reducing)
    if count > _MOST_REDUCTIONS and not mode().traced:
        reason = f"sums over its rows {count:,} times, as in a loop over columns"
        raise NoRewrite(
            f"{reason}, and over {_MOST_REDUCTIONS} would take minutes to compile", Cause.TOO_LONG
        )


def _at_once(traced: Traced, data: Data) -> Outputs:
    with jax.ensure_compile_time_eval():
        return compiled(traced[0], *data.on_host().columns)[0]


def _evaluations(
    function: Function, data: Data, traced: Traced, design: Design
) -> Iterator[Evaluation]:
    fallback = AS_PLAIN
    try:
        yield rewritten(function, data, design, traced)
    except NoRewrite as reason:
        fallback = reason.fallback
    yield from gather_evaluations(function, data, design, fallback, traced)


READERS: tuple[Reader, ...] = by_proxies, by_tracing
