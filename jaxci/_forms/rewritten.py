"""The means or weighted form of a plain function, from a rewrite of its trace."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import as_matrix, ceil_power_of_two, is_float, join, settle
from jaxci._data.checked import Data
from jaxci._designs.design import Design
from jaxci._execution.compiling import compiled
from jaxci._forms.evaluators import OfCounts
from jaxci._forms.form import Findings, Form
from jaxci._forms.means import MeansForm
from jaxci._forms.traces import trace_on
from jaxci._forms.weighted import EvaluatorForm, WeightedForm
from jaxci._mode import mode
from jaxci._results.output import Output
from jaxci._tracing.program import Program
from jaxci._tracing.rewrite import OneValuePerRow, Rewrite, RowTerms, rewrite
from jaxci._tracing.row_axis import NoRewrite, Trace
from jaxci._types import Array


def rewritten_form(
    function: options.Function, data: Data, design: Design, program: Program, output: Output
) -> Form:
    """Raises NoRewrite, with the reason, if the function has none."""
    widened = data.widened()

    def trace_at(sizes: tuple[int, ...]) -> Program:
        return trace_on(function, widened, sizes)[0]

    if any(a is not b for a, b in zip(widened.columns, data.columns, strict=True)):
        try:
            program = trace_at(data.sizes)
        except Exception as error:
            raise NoRewrite("works in float32 only") from error
    widest = max(int(np.prod(column.shape[1:])) for column in data.columns)
    probe_size = ceil_power_of_two(max(4 * min(widest, 256), 64)) - 3
    try:
        found = rewrite(trace_at, Trace(program, data.sizes), probe_size, design.observations)
    except OneValuePerRow:
        raise ValueError(
            "The statistic returns one value for each row, not an estimate. For a function of "
            "the means, write jaxci.of_means(g); for a mean of row values, add .mean()."
        ) from None

    code = program.code
    findings = Findings(found.obstacle, code, code.has_effects, holds_at=found.holds_at)
    given = data, design, output, findings
    form: WeightedForm = EvaluatorForm(OfCounts(found.weighted, widened.columns), *given, code.cost)
    if found.means is not None:
        terms, combine = found.means
        if all(any(total.sample == s for total in terms.sums) for s in range(terms.samples)):
            features = partial(_features, terms)
            means = MeansForm(*given, features, combine, compiles_features=not terms.is_selection)
            form = means if means.is_finite else form
    if not mode().traced:
        _check(form, found, widened)
    return form


def _features(terms: RowTerms, columns: Sequence[Array]) -> list[list[Array]]:
    if terms.is_selection and all(map(is_float, columns)):
        return terms(columns)
    return jax.tree.map(settle, compiled(terms, columns))  # type: ignore[no-any-return]


def _check(form: WeightedForm, found: Rewrite, data: Data) -> None:
    """Compare a rewrite with the function itself on two small resamples."""
    generator, sizes = np.random.default_rng(0), found.probe.sizes
    for _ in range(2):
        rows = [generator.integers(n, size=m) for n, m in zip(data.sizes, sizes, strict=True)]
        # On a resample with no spread, both sides would be rounding noise.
        for i, (column, sample) in enumerate(zip(data.columns[:8], data.samples, strict=False)):
            values = as_matrix(column)[:, 0]
            if (chosen := values[rows[sample]]).min() == chosen.max():
                rows[sample][2 * i : 2 * i + 2] = values.argmin(), values.argmax()
        expected = np.asarray(compiled(found.probe.program, *data.take(rows).columns)[0])
        if isinstance(form, MeansForm):
            means = tuple(
                join([block[chosen].mean(axis=0) for block in blocks])
                for blocks, chosen in zip(form.blocks, rows, strict=True)
            )
            actual = compiled(form.combine, means, tuple(np.asarray(float(m)) for m in sizes))
        else:
            pairs = zip(rows, data.sizes, strict=True)
            actual = form.at([np.bincount(chosen, minlength=n) * 1.0 for chosen, n in pairs])
        scale = np.nan_to_num(np.abs([expected, form.estimate]), posinf=0).max()
        if not np.allclose(actual, expected, rtol=1e-6, atol=1e-10 * scale, equal_nan=True):
            raise NoRewrite("gives different values when rewritten with weights")
