"""The means or weighted form of a plain function, from a rewrite of its trace."""

from functools import partial

import jax
import numpy as np

from jaxci._arrays import as_matrix, ceil_power_of_two, is_float, join
from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._execution import compiled
from jaxci._forms.evaluators import OfCounts
from jaxci._forms.form import Findings, Form, Subject
from jaxci._forms.means import MeansForm
from jaxci._forms.traces import Traced, trace_on
from jaxci._forms.weighted import EvaluatorForm, WeightedForm
from jaxci._mode import mode, settle
from jaxci._tracing.program import Program
from jaxci._tracing.rewrite import OneValuePerRow, Rewrite, RowTerms, rewrite
from jaxci._tracing.row_axis import NoRewrite, Trace
from jaxci._types import Array, Arrays, Function, Sizes

# The function is also traced at a small size, to check its rewrite. That size has this many rows
# for each column, so that a regression has full rank, within these bounds.
_ROWS_PER_COLUMN, _LEAST_PROBE, _MOST_PROBE = 4, 64, 1024
_SPREAD_COLUMNS = 8  # that are made to vary in the check, each by two of its rows
_AGREE, _NEAR_ZERO = 1e-6, 1e-10  # far above rounding, and far below what a wrong rewrite changes


def rewritten_form(function: Function, data: Data, design: Design, traced: Traced) -> Form:
    """Raises NoRewrite, with the reason, if the function has none."""
    widened, (program, output) = data.widened(), traced

    def trace_at(sizes: Sizes) -> Program:
        return trace_on(function, widened, sizes)[0]

    if any(a is not b for a, b in zip(widened.columns, data.columns, strict=True)):
        try:
            program = trace_at(data.sizes)
        except Exception as error:
            raise NoRewrite("works in float32 only") from error
    widest = max(int(np.prod(column.shape[1:])) for column in data.columns)
    rows = min(max(_ROWS_PER_COLUMN * widest, _LEAST_PROBE), _MOST_PROBE)
    probe_size = ceil_power_of_two(rows) - 3  # a length that no other axis is likely to have
    try:
        found = rewrite(trace_at, Trace(program, data.sizes), probe_size, design.observations)
    except OneValuePerRow:
        raise ValueError(
            "The statistic returns one value for each row, not an estimate. For a function of "
            "the means, write jaxci.of_means(g); for a mean of row values, add .mean()."
        ) from None

    code = program.code
    findings = Findings(found.obstacle, code, code.has_effects, holds_at=found.holds_at)
    subject = Subject(data, design, output, findings)
    form: WeightedForm = EvaluatorForm(
        OfCounts(found.weighted, widened.columns), subject, code.cost
    )
    if found.means is not None:
        terms, combine = found.means
        if all(any(total.sample == s for total in terms.sums) for s in range(terms.samples)):
            features = partial(_features, terms)
            means = MeansForm(subject, features, combine, compiles_features=not terms.is_selection)
            form = means if means.is_finite else form
    if not mode().traced:
        _check(form, found, widened)
    return form


def _features(terms: RowTerms, columns: Arrays) -> list[list[Array]]:
    if terms.is_selection and all(map(is_float, columns)):
        return terms(columns)
    return jax.tree.map(settle, compiled(terms, columns))  # type: ignore[no-any-return]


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
        if isinstance(form, MeansForm):
            each = zip(form.blocks, rows, strict=True)
            means = tuple(join([b[chosen].mean(axis=0) for b in blocks]) for blocks, chosen in each)
            actual = compiled(form.combine, means, tuple(np.asarray(float(m)) for m in sizes))
        else:
            pairs = zip(rows, data.sizes, strict=True)
            actual = form.at([np.bincount(chosen, minlength=n) * 1.0 for chosen, n in pairs])
        scale = np.nan_to_num(np.abs([expected, form.estimate]), posinf=0).max()
        if not np.allclose(actual, expected, _AGREE, _NEAR_ZERO * scale, equal_nan=True):
            raise NoRewrite("gives different values when rewritten with weights")
