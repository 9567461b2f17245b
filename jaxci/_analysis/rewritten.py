"""The means or weighted form of a plain function, from a rewrite of its trace."""

import contextlib
from functools import lru_cache, partial

import numpy as np
from jax.tree_util import Partial

from jaxci._analysis.verification import trial_size
from jaxci._calling.traces import Traced, trace_on
from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._evaluation.composed import Composing, composed_form
from jaxci._evaluation.evaluators import OfCounts
from jaxci._evaluation.form import Findings, Subject
from jaxci._evaluation.means import MeansForm, features_of
from jaxci._evaluation.portable import Maker, OnColumns, Portable
from jaxci._evaluation.staged import StagedForm
from jaxci._evaluation.weighted import EvaluatorForm, WeightedForm
from jaxci._reading.graph import Graph
from jaxci._tracing.build import written_out
from jaxci._tracing.expansion import Expansion
from jaxci._tracing.program import Program
from jaxci._tracing.reasons import NoRewrite
from jaxci._tracing.rewrite import OneValuePerRow, Rewrite, TraceAt, rewrite
from jaxci._tracing.row_axis import Trace
from jaxci._types import Dtype, Function, Sizes

_MOST_GRAPHS = 128  # more functions than a program cycles through


def rewritten_form(function: Function, data: Data, design: Design, traced: Traced) -> WeightedForm:
    """Raises NoRewrite, with the reason, if the function has none."""
    widened, (program, output) = data.widened(), traced

    if any(a is not b for a, b in zip(widened.columns, data.columns, strict=True)):
        try:
            program = trace_on(function, widened)[0]
        except Exception as error:
            raise NoRewrite("works in float32 only") from error
    try:
        found = _rewrite_at(function, widened, data.sizes, design.observations, program)
    except OneValuePerRow:
        raise ValueError(
            "The statistic returns one value for each row, not an estimate. For a function of "
            "the means, write jaxci.of_means(g); for a mean of row values, add .mean()."
        ) from None

    code = program.code
    findings = Findings(found.fallback, code, code.has_effects, holds_at=found.holds_at)
    subject = Subject(data, design, output, findings)
    evaluator = OfCounts(found.weighted, widened.columns)
    cost = found.weighted.cost_within(code.cost)
    form: WeightedForm = EvaluatorForm(evaluator, subject, cost)
    if found.summaries is not None:
        form = composed_form(subject, found.summaries, found.weighted)
    elif found.means is None:
        plan = Expansion(found.weighted, found.rows, data.sizes)
        form = StagedForm(evaluator, subject, cost, plan)
    else:
        terms, combine = found.means
        if all(any(total.sample == s for total in terms.sums) for s in range(terms.samples)):
            features = partial(features_of, terms)
            means = MeansForm(subject, features, combine, compiles_features=not terms.is_selection)
            form = means if means.is_finite else form
    if not isinstance(form, MeansForm):
        form.portable = Portable(widened.columns, data.samples, partial(_maker, function, widened))
    return form


def _rewrite_at(
    function: Function, data: Data, sizes: Sizes, observations: Sizes, known: Program | None = None
) -> Rewrite:
    if isinstance(function, Graph):
        rows = tuple((column.shape[1:], column.dtype) for column in data.columns)
        return _of_graph(function, data.places, rows, sizes, observations)
    base = Trace(known or trace_on(function, data, sizes)[0], sizes)
    return _rewrite(function, data, base, observations, known is not None)


def _maker(function: Function, data: Data, sizes: Sizes) -> Maker:
    found = _rewrite_at(function, data, sizes, sizes)
    if found.summaries is None:
        return OnColumns(Partial(OfCounts, found.weighted))
    return Composing(found.summaries, found.weighted)


def _rewrite(
    function: Function, data: Data, base: Trace, observations: Sizes, known: bool = False
) -> Rewrite:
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


@lru_cache(_MOST_GRAPHS)
def _of_graph(
    graph: Graph,
    places: tuple[Place, ...],
    rows: tuple[tuple[Sizes, Dtype], ...],
    sizes: Sizes,
    observations: Sizes,
) -> Rewrite:
    """Unlike a function, a graph cannot change, so its rewrite can be kept. It holds no data."""
    empty = Data(tuple(np.empty((0, *shape), dtype) for shape, dtype in rows), places, sizes)
    return _rewrite(graph, empty, Trace(trace_on(graph, empty)[0], sizes), observations)
