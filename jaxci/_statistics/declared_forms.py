"""The forms of statistics whose structure the user has declared."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxci._analysis.of_estimates import OfMeansProgram, any_point, unflattened
from jaxci._analysis.verification import require_own_values
from jaxci._arrays import as_matrix, is_resident, join, namespace
from jaxci._calling.adapters import on_real_values
from jaxci._calling.traces import Traced, trace_faithfully, trace_value
from jaxci._data.checked import Data
from jaxci._data.columns import split_table
from jaxci._data.containers import as_argument, copy_of
from jaxci._data.nulls import library_of
from jaxci._designs import Design
from jaxci._evaluation.evaluators import OfWeights
from jaxci._evaluation.form import Findings, Form, Subject
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.portable import Maker, OnColumns, Portable
from jaxci._evaluation.weighted import EvaluatorForm
from jaxci._mode import fetch, mode, widen, widest_float
from jaxci._reading.graph import as_numbers
from jaxci._results.output import BadOutput, Output
from jaxci._tracing.program import Program
from jaxci._tracing.slopes import with_true_slopes
from jaxci._tracing.steps import find_rough_step
from jaxci._types import Array, Arrays, Foreign, Function, Outputs, Sizes

_PROBE_ROWS = 3  # of the first sample, and one more of each next, so a length tells the sample
_ROW_WISE, _NOISE = 1e-5, 1e-12  # a row's features may differ by float32's rounding, or be near 0


def feature_columns(features: Function | None, *items: object) -> tuple[Any, ...]:
    columns = items if features is None else features(*items)
    return tuple(map(_as_arrays, columns if isinstance(columns, tuple | list) else [columns]))


def _as_arrays(column: Foreign) -> Foreign:
    if isinstance(column, dict):
        return type(column)((key, _as_arrays(member)) for key, member in column.items())
    if not library_of(column):
        return column
    table = split_table(column, "A feature")
    return as_numbers(column) if table is None else _as_arrays(table)


def _features_on(features: Function | None, data: Data) -> tuple[Any, ...]:
    items = data.objects() if features is not None or data.own else data.items()
    if features is not None and not mode().traced:  # which might write to the caller's data
        items = [as_argument(copy_of(item)) for item in items]
    return feature_columns(features, *items)


def _leaves(features: Function | None, data: Data) -> list[Array]:
    leaves = jax.tree.leaves(_features_on(features, data))
    return [
        widen(x if is_resident(x) else fetch(x) if namespace(x) is not np else np.asarray(x))
        for x in leaves
    ]


def declared_means_form(
    program_of: Callable[[list[Foreign]], Traced],
    features: Function | None,
    data: Data,
    design: Design,
) -> Form:
    """`program_of` gives that of g, from examples of its arguments."""
    widened = data.widened()
    probe_rows = [np.arange(_PROBE_ROWS + sample) % n for sample, n in enumerate(data.sizes)]
    probe = _features_on(features, widened.take(probe_rows))
    lengths = [np.shape(leaf)[0] if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(probe)]
    owners = [length - _PROBE_ROWS for length in lengths]
    if set(owners) != set(range(len(data.sizes))):
        raise BadOutput(
            "features must return columns with one row for each observation, and at least "
            "one column for each independent sample."
        )
    arguments = [Output.of(jax.tree.map(lambda column: column[0], each)) for each in probe]
    point = any_point(sum(argument.size for argument in arguments))
    program, output = program_of(unflattened(arguments, point))

    def blocks(columns: Arrays) -> list[list[Array]]:
        return blocks_on(
            (widened.holding if data.is_part and data.own else widened.with_columns)(columns)
        )

    def blocks_on(rows: Data) -> list[list[Array]]:
        pairs = list(zip(owners, _leaves(features, rows), strict=True))
        return [[as_matrix(c) for o, c in pairs if o == s] for s in range(len(data.sizes))]

    widths = [int(np.prod(np.shape(leaf)[1:])) for leaf in jax.tree.leaves(probe)]
    order = np.argsort(np.argsort(np.repeat(owners, widths), kind="stable"))
    shuffled = owners != sorted(owners)
    combine = OfMeansProgram(program, tuple(order.tolist()) if shuffled else None)
    findings = Findings(find_rough_step(program.code, [0]), omits_effects=program.code.has_effects)
    subject, named = Subject(data, design, output, findings), None if shuffled else arguments
    form = MeansForm(subject, blocks, combine, named, features is not None)
    if features is not None and not mode().traced:
        _require_row_wise(form.blocks, blocks_on(widened.take(probe_rows)), probe_rows)
    return form


def _require_row_wise(whole: list[list[Array]], part: list[list[Array]], rows: Arrays) -> None:
    for blocks, few, chosen in zip(whole, part, rows, strict=True):
        expected, actual = join([block[chosen] for block in blocks], axis=1), join(few, axis=1)
        noise = _NOISE * np.nan_to_num(np.abs(expected), posinf=0).max()
        if not np.allclose(actual, expected, rtol=_ROW_WISE, atol=noise, equal_nan=True):
            raise BadOutput(
                "features must work row by row, but a row's features change with the other rows "
                "(as x - x.mean() does). Write the statistic as a plain function of the data."
            )


def _on_weights(program: Program, weights: Arrays, sizes: Arrays, columns: Arrays) -> Outputs:
    return program(weights[0], *columns)[0]


def declared_weights_form(function: Function, data: Data, design: Design) -> Form:
    widened, n = data.widened(), data.sizes[0]
    flat = lambda weights, *columns: function(weights, *widened.items(columns))

    def traced_at(rows: int) -> Traced:
        inputs = [jax.ShapeDtypeStruct((rows,), widest_float())]
        inputs += [jax.ShapeDtypeStruct((rows, *c.shape[1:]), c.dtype) for c in widened.columns]
        program, output = trace_faithfully(function, partial(trace_value, flat, inputs, widened))
        return with_true_slopes(program), output

    def maker_at(sizes: Sizes) -> Maker:
        return OnColumns(Partial(OfWeights, Partial(_on_weights, traced_at(*sizes)[0])))

    program, output = traced_at(n)
    code = program.code
    if code.outputs[0] not in code.downstream([0]):
        raise BadOutput("The function given to weighted must use its first argument, the weights.")
    fallback = find_rough_step(code, [0], lambda slot: n in code.kinds[slot].shape, weights=0)
    evaluator = OfWeights(Partial(_on_weights, program), widened.columns)
    findings = Findings(fallback, omits_effects=code.has_effects)
    form = EvaluatorForm(evaluator, Subject(data, design, output, findings), code.cost)
    form.portable = Portable(widened.columns, data.samples, maker_at)
    if not mode().traced:
        _verify_on_weights(function, form)
    return form


def _verify_on_weights(function: Function, form: EvaluatorForm) -> None:
    """On the data and on a resample, which reaches the function as weights too."""
    (counts,), items = form.counts, form.data.as_given().as_passed().items()
    drawn = np.random.default_rng(0).multinomial(len(counts), counts / counts.sum()) * 1.0
    ours = form.estimate, form.at([drawn])
    own = (on_real_values(function, [each / each.sum(), *items]) for each in (counts, drawn))
    require_own_values(list(zip(ours, own, strict=True)))
