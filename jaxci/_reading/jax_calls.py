"""The rule for JAX's own functions, which need no twin."""

import contextlib

import jax
import numpy as np

from jaxci._data.containers import has_index
from jaxci._mode import widest_float
from jaxci._reading.graph import replaced
from jaxci._reading.tape import Call, Value
from jaxci._tracing.build import trace
from jaxci._tracing.reasons import NoRewrite
from jaxci._tracing.row_axis import RowAxis, Trace, follow_rows
from jaxci._tracing.sizes import has_same_literals
from jaxci._types import Array, Foreign

_TRIAL_SIZES = 1009, 1013  # of rows; no other axis is likely to have either length


def in_jax(call: Call, /, *args: Foreign, **options: Foreign) -> Value:
    """On estimates, or on each row alone."""
    if any(has_index(value.example) for value in call.values):
        call.refuse("on an object of pandas")
    if any(callable(x) and not isinstance(x, type) for x in (*args, *options.values())):
        call.refuse("with a function")  # which may change, while the graph that names it does not
    with_rows = [value for value in call.values if value.rows]
    call.require_same_rows(with_rows)
    rows = _rows_of_result(call, with_rows[0]) if with_rows else None
    with jax.ensure_compile_time_eval():
        example = np.asarray(call.example())[()]
    step = call.tape.symbolic(call.real, *args, **options)
    return Value(step, example, rows, with_rows[0].mask if with_rows else None)


def _rows_of_result(call: Call, like: Value) -> RowAxis:
    def on(*arrays: Array) -> list[Array]:
        given = iter(arrays)
        args, options = replaced(Value, lambda _: next(given), (call.args, call.options))
        return [call.real(*args, **options)]

    def spec(value: Value, rows: int) -> jax.ShapeDtypeStruct:
        axis = value.rows.axis if value.rows else None
        shape = [rows if i == axis else n for i, n in enumerate(value.shape)]
        return jax.ShapeDtypeStruct(shape, widest_float())

    traces = [Trace(trace(on, *(spec(v, n) for v in call.values)), (n,)) for n in _TRIAL_SIZES]
    with contextlib.suppress(NoRewrite):
        rows, sums = follow_rows(traces)
        result = rows.get(traces[0].program.code.outputs[0])
        if like.rows and result and not sums and has_same_literals(traces):
            return RowAxis(like.rows.sample, result.axis)
    call.refuse("across rows")
