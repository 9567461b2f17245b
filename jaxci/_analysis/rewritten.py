"""The plan of a plain function, from a rewrite of its trace."""

import contextlib
from dataclasses import replace
from functools import lru_cache, partial
from typing import TypeAlias

import jax
import numpy as np

from jaxci._analysis.verification import trial_size
from jaxci._calling.traces import Rows, Traced, model_of, rows_of, trace_on, with_blanks
from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Findings, Subject
from jaxci._evaluation.of_plan import OfPlan
from jaxci._evaluation.planned import evaluation_of, operands_by
from jaxci._execution import evaluated
from jaxci._mode import widest_float
from jaxci._reading.graph import Graph
from jaxci._reductions.means import Means
from jaxci._reductions.plan import G, LaterSteps, Picked, Plan
from jaxci._tracing import primitives
from jaxci._tracing.build import written_out
from jaxci._tracing.expansion import Expansion
from jaxci._tracing.formula import Formula, RowSum, samples_of
from jaxci._tracing.program import Code, Program
from jaxci._tracing.reasons import NoRewrite
from jaxci._tracing.resizing import LEAST_ROWS, filled, resized
from jaxci._tracing.rewrite import OneValuePerRow, Rewrite, TraceAt, rewrite
from jaxci._tracing.row_axis import Trace
from jaxci._types import Arrays, Function, Sizes

_Cut: TypeAlias = tuple[Rewrite, Expansion | None]
_MOST_GRAPHS = 128  # more functions than a program cycles through


def rewritten(function: Function, data: Data, design: Design, traced: Traced) -> OfPlan:
    """The evaluation of the function's plan. Raises NoRewrite, with the reason, if it has none."""
    widened, (program, output) = data.widened(), traced

    if any(a is not b for a, b in zip(widened.columns, data.columns, strict=True)):
        try:
            program = trace_on(function, widened)[0]
        except Exception as error:
            raise NoRewrite("works in float32 only") from error
    try:
        found, expansion = _rewrite_at(function, widened, data.sizes, design.observations, program)
    except OneValuePerRow:
        raise ValueError(
            "The statistic returns one value for each row, not an estimate. For a function of "
            "the means, write jaxci.of_means(g); for a mean of row values, add .mean()."
        ) from None

    code, formula, later = program.code, found.formula, None
    if formula.later:
        at_sizes = partial(_resized, function, widened, found)
        rows = rows_of(widened.columns)
        model = isinstance(function, Graph) and model_of(function, data.places, rows, data.sizes)
        later = LaterSteps(formula.cost_within(code.cost), at_sizes, expansion, bool(model))
    of_sums = [(Means(), sample) for sample in samples_of(formula.sums)]
    each = [*of_sums, *found.reductions]
    plan = Plan(
        partial(operands_by, found.steps),
        tuple(reduction for reduction, _ in each),  # type: ignore[misc]
        tuple(sample for _, sample in each),
        _simplified(formula),
        later,
        found.is_linear,
        compiles_steps=not found.steps.is_selection,
    )
    findings = Findings(
        found.fallback, code, code.has_effects, may_loop=code.may_loop, holds_at=found.holds_at
    )
    return evaluation_of(plan, Subject(data, design, output, findings))


def _simplified(formula: Formula) -> G:
    """If it only puts values in order, it is the g of a built-in, which needs no compiling."""
    code = formula.program.code
    holds_more = formula.sums or formula.later or formula.laws or code.literals or code.constants
    if holds_more or not code.names <= primitives.MOVING:
        return formula
    return _picked(code) or formula


@lru_cache(_MOST_GRAPHS)
def _picked(code: Code) -> Picked | None:
    if any(kind.dtype != widest_float() for kind in code.kinds):
        return None
    sizes = [int(np.prod(kind.shape)) for kind in code.kinds[: code.n_inputs]]
    every = np.arange(sum(sizes), dtype=widest_float())
    inputs = map(np.reshape, np.split(every, np.cumsum(sizes)[:-1]), (k.shape for k in code.kinds))
    with jax.ensure_compile_time_eval():
        places = np.asarray(evaluated(Program(code, ()), *inputs)[0])
    return Picked(None if np.array_equal(places, every) else places.astype(int))


def _resized(function: Function, data: Data, whole: Rewrite, sizes: Sizes) -> Formula:
    found, _ = _rewrite_at(function, data, sizes, sizes)
    if not found.formula.later or found.reductions != whole.reductions:
        raise NoRewrite("takes other reductions of another number of rows")
    return found.formula


def _rewrite_at(
    function: Function, data: Data, sizes: Sizes, observations: Sizes, known: Program | None = None
) -> _Cut:
    if isinstance(function, Graph):
        return _of_graph(function, data.places, rows_of(data.columns), sizes, observations)
    base = Trace(known or trace_on(function, data, sizes)[0], sizes)
    return _rewrite(function, data, base, observations, known is not None)


def _rewrite(
    function: Function, data: Data, base: Trace, observations: Sizes, known: bool = False
) -> _Cut:
    found = _cut(function, data, base, observations, known)
    are_sums = all(isinstance(how, RowSum) for _, how in found.formula.later)
    may_expand = found.formula.later and are_sums and not found.reductions
    return found, Expansion(found.formula, found.rows, base.sizes) if may_expand else None


def _cut(function: Function, data: Data, base: Trace, observations: Sizes, known: bool) -> Rewrite:
    probe_size, columns = trial_size(data), data.columns if known else ()
    trace_at: TraceAt = lambda sizes: trace_on(function, data, sizes)[0]
    try:
        return rewrite(trace_at, base, probe_size, observations, columns)
    except NoRewrite:
        if "reduction" in base.program.code.names:
            with contextlib.suppress(NoRewrite):  # it may be taken within each row
                plain = Trace(written_out(base.program), base.sizes)
                return rewrite(lambda n: written_out(trace_at(n)), plain, probe_size, observations)
        raise


def _with_sizes(found: Rewrite, old: Sizes, new: Sizes, numbers: Arrays) -> Rewrite:
    """That of a graph whose trace has a model, and so the same steps at all but a few rows."""
    steps, formula, holds_at = found.steps, found.formula, found.holds_at
    steps = replace(steps, program=filled(resized(steps.program, old, new), numbers))
    program = resized(formula.program, old, new) if formula.later else formula.program
    formula = replace(formula, program=filled(program, numbers))
    anywhere: Function = lambda sizes: min(sizes) >= LEAST_ROWS or holds_at(sizes)
    return replace(found, steps=steps, formula=formula, holds_at=anywhere)


@lru_cache(_MOST_GRAPHS)
def _of_graph(
    graph: Graph,
    places: tuple[Place, ...],
    rows: Rows,
    sizes: Sizes,
    observations: Sizes,
) -> _Cut:
    """Unlike a function, a graph cannot change, so its rewrite can be kept. It holds no data."""
    model = model_of(graph, places, rows, sizes) if min(observations) >= LEAST_ROWS else None
    own = model.base.sizes if model else ()
    if model and (graph, sizes, observations) != (with_blanks(graph), own, own):
        with contextlib.suppress(NoRewrite):  # its tables may fit at these sizes, if not at those
            found, expansion = _of_graph(with_blanks(graph), places, rows, own, own)
            if (found := _with_sizes(found, own, sizes, graph.numbers)).steps.fit:
                return found, expansion and expansion.resized(found.formula, sizes)
    empty = Data(tuple(np.empty((0, *shape), dtype) for shape, dtype in rows), places, sizes)
    return _rewrite(graph, empty, Trace(trace_on(graph, empty)[0], sizes), observations)
