"""Reads or traces a function of estimates: the g of `of_means` and of `propagate`."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from jaxci._analysis.verification import require_own_values
from jaxci._arrays import is_tracer, side_by_side
from jaxci._calling.adapters import is_final, on_real_values, telling_error
from jaxci._calling.traces import Traced, trace_of_vector
from jaxci._data.nulls import library_of
from jaxci._execution import evaluated
from jaxci._mode import widest_float
from jaxci._reading.recording import record_on_vector
from jaxci._results.output import BadOutput, Output
from jaxci._tracing.build import trace
from jaxci._tracing.faithful import RoundedClosure
from jaxci._tracing.program import Program
from jaxci._tracing.reasons import UNTRACEABLE, NoRewrite
from jaxci._tracing.slopes import with_true_slopes
from jaxci._types import Array, Arrays, Foreign, Function, Outputs, Vector, pytree, static

# Makes g's arguments from one flat vector of them all.
Arguments = Callable[[Vector], list[Foreign]]
_SHIFT = 0.01  # of each estimate and of 1, to a second point at which g is verified


@pytree
class OfMeansProgram:
    program: Program
    order: tuple[int, ...] | None = static(default=None)  # from by-sample to by-argument

    def __call__(self, means: Arrays, sizes: Arrays) -> Array:
        vector = side_by_side(means)
        return self.program(vector if self.order is None else vector[..., np.array(self.order)])[0]


def unflattened(structures: Sequence[Output], vector: Vector) -> list[Foreign]:
    edges = np.cumsum([each.size for each in structures])[:-1]
    return list(map(Output.unflatten, structures, np.split(np.array(vector), edges)))


def any_point(size: int) -> Vector:
    """One in the domain of most functions, for a g that is wanted everywhere."""
    return np.random.default_rng(0).uniform(1, 2, size)


def read_g(g: Function, examples: Sequence[Foreign], are_real: bool = False) -> Traced:
    """It may branch only if the examples `are_real`, and it is wanted near them alone."""
    recording = record_on_vector(g, examples, are_real)
    vector = jax.ShapeDtypeStruct((sum(map(np.size, jax.tree.leaves(examples))),), widest_float())
    try:
        program = trace(lambda vector: [recording.graph({0: vector})], vector)
    except Exception as error:
        raise NoRewrite("uses a function in a way that JAX has no match for") from error
    return with_true_slopes(program), recording.graph.output


def trace_g(g: Function, examples: Sequence[Foreign]) -> Traced:
    try:
        return trace_of_vector(g, list(map(Output.of, examples)))
    except (BadOutput, NoRewrite, RoundedClosure):
        raise
    except Exception as error:
        raise NoRewrite(*UNTRACEABLE) from error


def analyse_g(g: Function, at: Vector, kinds: Sequence[Arguments]) -> Traced:
    """The program of g near a point. g means what it does on the first kind that it can take.

    A NoRewrite says why it has none.
    """
    if is_tracer(at):  # the caller's own objects are tracers, so the trace is g itself
        examples = [kind(any_point(len(at))) for kind in kinds]
        readers = [*(partial(trace_g, g, e) for e in examples), partial(read_g, g, examples[0])]
        return _first(readers, lambda traced: None)
    at = np.asarray(at)
    with jax.ensure_compile_time_eval():
        kind, own = meaning_of_g(g, at, kinds)
    arrays = (examples for each in kinds if not library_of((examples := each(at))[0]))
    readers = [partial(read_g, g, kind(at), True), *(partial(trace_g, g, e) for e in arrays)]
    return _first(readers, partial(_verify, g, kind, at, own))


def meaning_of_g(g: Function, at: Vector, kinds: Sequence[Arguments]) -> tuple[Arguments, Outputs]:
    errors: list[Exception] = []
    for kind in kinds:
        try:
            return kind, on_real_values(g, kind(at))
        except Exception as error:
            errors.append(error)
        # A vector raises an IndexError for a name, which the dict that follows it may have.
        if is_final(errors[-1]) and (len(errors) == 1 or not isinstance(errors[-1], IndexError)):
            break
    raise telling_error(errors)


def _first(readers: Sequence[Callable[[], Traced]], check: Callable[[Traced], None]) -> Traced:
    reasons: list[NoRewrite] = []
    for reader in readers:
        try:
            check(traced := reader())
        except NoRewrite as reason:
            reasons.append(reason)
        else:
            return traced
    raise next((each for each in reasons if each.fallback.line), reasons[0])


def _verify(g: Function, kind: Arguments, at: Vector, own: Outputs, traced: Traced) -> None:
    def ours(point: Vector) -> Outputs:
        with jax.ensure_compile_time_eval():
            return evaluated(OfMeansProgram(traced[0]), (point.astype(widest_float()),), ())

    if is_tracer(own):  # g closes over one
        return
    pairs = [(ours(at), own)]
    near = at + _SHIFT * np.random.default_rng(0).uniform(size=len(at)) * (np.abs(at) + 1)
    # There, g may take another branch or leave its domain.
    with contextlib.suppress(Exception), jax.ensure_compile_time_eval():
        if np.isfinite(value := ours(near)).all():
            pairs.append((value, on_real_values(g, kind(near))))
    require_own_values(pairs)
