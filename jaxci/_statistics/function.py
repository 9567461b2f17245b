"""A plain function as a statistic."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np

from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._forms.cluster_ids import minding_ids
from jaxci._forms.fallback import AS_PLAIN, host_only, plain_forms
from jaxci._forms.form import Form
from jaxci._forms.host import on_host
from jaxci._forms.rewritten import rewritten_form
from jaxci._forms.traces import Traced, trace_faithfully, trace_on, with_either_dtype
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.row_axis import NoRewrite
from jaxci._types import Array, Function

_BEYOND_A_FLOAT = 64 - 53  # low bits of an integer that float64 may not hold
_OVERFLOW = 1e-3  # an overflow changes a value by far more than this, and rounding by far less


class PlainFunction(Statistic):
    def __init__(self, function: Function) -> None:
        self._function = function

    def plain(self, *items: object) -> object:
        return self._function(*items)

    def _trace(self, data: Data) -> tuple[Data, Traced]:
        return data, trace_faithfully(self._function, partial(trace_on, self._function, data))

    def forms(self, data: Data, design: Design) -> Iterator[Form]:
        data = _with_exact_integers(self._function, data)
        return minding_ids(self._function, self._as_written(data, design))

    def _as_written(self, data: Data, design: Design) -> Iterator[Form]:
        function, failure = self._function, None
        try:
            numeric, traced = with_either_dtype(self._trace, data.numeric_part())
        except Exception as error:
            failure = error
        if failure is not None:  # outside the handler, so that a bug's traceback is its own
            yield host_only(function, data, design, failure)
            return
        obstacle = AS_PLAIN
        try:
            yield rewritten_form(function, numeric, design, traced)
        except NoRewrite as reason:
            obstacle = str(reason)
        yield from plain_forms(function, numeric, design, obstacle, traced)


def _with_exact_integers(function: Function, data: Data) -> Data:
    """Integers that a float would round stay whole, unless the function overflows them."""

    def value(columns: dict[Place, Array]) -> Array | None:
        with contextlib.suppress(Exception):
            return on_host(function, data.replacing(columns), Design.of(data), "").estimate
        return None

    def overflows(columns: dict[Place, Array]) -> bool:
        coarse = {p: c >> _BEYOND_A_FLOAT << _BEYOND_A_FLOAT for p, c in columns.items()}
        whole, real = value(coarse), value({p: c.astype(np.float64) for p, c in coarse.items()})
        if whole is None or real is None:
            return real is not None
        alike = whole.shape == real.shape and np.allclose(whole, real, _OVERFLOW, 0, True)
        return not alike

    exact = data.exact_integers
    if exact and overflows(exact):
        exact = {place: c for place, c in exact.items() if not overflows({place: c})}
    return data.replacing(exact)
