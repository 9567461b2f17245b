"""The means or weighted form of a plain function, from a rewrite of its trace."""

import contextlib
from functools import lru_cache, partial

import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import as_matrix, ceil_power_of_two, join
from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._execution import compiled
from jaxci._forms.composed import Composing, composed_form
from jaxci._forms.evaluators import OfCounts
from jaxci._forms.form import Findings, Form, Subject
from jaxci._forms.means import MeansForm, features_of
from jaxci._forms.portable import Maker, OnColumns, Portable
from jaxci._forms.staged import StagedForm
from jaxci._forms.traces import Traced, trace_on
from jaxci._forms.weighted import EvaluatorForm, WeightedForm
from jaxci._mode import mode
from jaxci._reading.graph import Graph
from jaxci._tracing.build import written_out
from jaxci._tracing.expansion import Expansion
from jaxci._tracing.program import Program
from jaxci._tracing.rewrite import OneValuePerRow, Rewrite, TraceAt, rewrite
from jaxci._tracing.row_axis import NoRewrite, Trace
from jaxci._types import Arrays, Dtype, Function, Outputs, Sizes

# The function is also traced at a small size, to check its rewrite. That size has this many rows
# for each column, so that a regression has full rank, within these bounds.
_ROWS_PER_COLUMN, _LEAST_PROBE, _MOST_PROBE = 4, 64, 1024
_MOST_GRAPHS = 128  # more functions than a program cycles through
_SPREAD_COLUMNS = 8  # that are made to vary in the check, each by two of its rows
_AGREE, _NEAR_ZERO = 1e-6, 1e-10  # far above rounding, and far below what a wrong rewrite changes


def rewritten_form(
    function: Function, data: Data, design: Design, traced: Traced, checks: bool = True
) -> WeightedForm:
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
    findings = Findings(found.obstacle, code, code.has_effects, holds_at=found.holds_at)
    subject = Subject(data, design, output, findings)
    evaluator = OfCounts(found.weighted, widened.columns)
    form: WeightedForm = EvaluatorForm(evaluator, subject, code.cost)
    if found.summaries is not None:
        form = composed_form(subject, found.summaries, found.weighted)
    elif found.means is None:
        plan = Expansion(found.weighted, found.rows, data.sizes)
        form = StagedForm(evaluator, subject, code.cost, plan)
    else:
        terms, combine = found.means
        if all(any(total.sample == s for total in terms.sums) for s in range(terms.samples)):
            features = partial(features_of, terms)
            means = MeansForm(subject, features, combine, compiles_features=not terms.is_selection)
            form = means if means.is_finite else form
    if not isinstance(form, MeansForm):
        form.portable = Portable(widened.columns, data.samples, partial(_maker, function, widened))
    # A summary would take longer to compile for the check than the kernel does.
    if checks and not mode().traced and (found.summaries is None or found.weighted.sums):
        _check(form, found, widened)
    return form


def _rewrite_at(
    function: Function, data: Data, sizes: Sizes, observations: Sizes, known: Program | None = None
) -> Rewrite:
    if isinstance(function, Graph):
        rows = tuple((column.shape[1:], column.dtype) for column in data.columns)
        return _of_graph(function, data.places, rows, sizes, observations)
    base = Trace(known or trace_on(function, data, sizes)[0], sizes)
    return _rewrite(function, data, base, observations)


def _maker(function: Function, data: Data, sizes: Sizes) -> Maker:
    found = _rewrite_at(function, data, sizes, sizes)
    if found.summaries is None:
        return OnColumns(Partial(OfCounts, found.weighted))
    return Composing(found.summaries, found.weighted)


def _rewrite(function: Function, data: Data, base: Trace, observations: Sizes) -> Rewrite:
    widest = max(int(np.prod(column.shape[1:])) for column in data.columns)
    rows = min(max(_ROWS_PER_COLUMN * widest, _LEAST_PROBE), _MOST_PROBE)
    probe_size = ceil_power_of_two(rows) - 3  # a length that no other axis is likely to have
    trace_at: TraceAt = lambda sizes: trace_on(function, data, sizes)[0]
    try:
        return rewrite(trace_at, base, probe_size, observations)
    except NoRewrite:
        if "summary" in base.program.code.names:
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


def value_on(form: Form, rows: Arrays | None) -> Outputs:
    """On a list of each sample's rows, or on the data."""
    if rows is None:
        return form.estimate
    if isinstance(form, MeansForm):
        each = zip(form.blocks, rows, strict=True)
        means = tuple(join([b[chosen].mean(axis=0) for b in blocks]) for blocks, chosen in each)
        sizes = tuple(np.asarray(float(len(chosen))) for chosen in rows)
        return np.asarray(compiled(form.combine, means, sizes))
    if not isinstance(form, WeightedForm):
        return np.full(form.output.size, np.nan)  # it would compile anew for these sizes
    pairs = zip(rows, form.data.sizes, strict=True)
    return form.at([np.bincount(chosen, minlength=n) * 1.0 for chosen, n in pairs])


def _check(form: WeightedForm, found: Rewrite, data: Data) -> None:
    """Compare a rewrite with the function itself on two small resamples."""
    generator, sizes = np.random.default_rng(0), found.probe.sizes
    for _ in range(2):
        rows = [generator.integers(n, size=m) for n, m in zip(data.sizes, sizes, strict=True)]
        # On a resample with no spread, both sides would be rounding noise.
        for i, sample in enumerate(data.samples[:_SPREAD_COLUMNS]):
            values = as_matrix(data.columns[i])[:, 0]
            if (chosen := values[rows[sample]]).min() == chosen.max():
                rows[sample][2 * i : 2 * i + 2] = values.argmin(), values.argmax()
        expected = np.asarray(compiled(found.probe.program, *data.take(rows).columns)[0])
        actual = value_on(form, rows)
        scale = np.nan_to_num(np.abs([expected, form.estimate]), posinf=0).max()
        if not np.allclose(actual, expected, _AGREE, _NEAR_ZERO * scale, equal_nan=True):
            raise NoRewrite("gives different values when rewritten with weights")
