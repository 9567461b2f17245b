"""Keeps a reduction of the rows, such as a median, as one operation of a trace."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Protocol

import jax
from jax.extend import core

from jaxci._arrays import is_tracer
from jaxci._mode import widest_float
from jaxci._types import Array, Sizes


class Reduction(Protocol):
    """What a trace needs of a reduction. `_reductions` has the whole contract."""

    def shape(self, *rows: Sizes) -> Sizes: ...

    def plain(self, *operands: Array) -> Array: ...


REDUCTION = core.Primitive("reduction")
_marking = contextvars.ContextVar[object]("marking", default=None)


def _result(*features: Array, reduction: Reduction) -> object:
    return jax.core.ShapedArray(reduction.shape(*(f.shape[1:] for f in features)), widest_float())


REDUCTION.def_abstract_eval(_result)


def _innermost() -> object:
    return core.get_opaque_trace_state()


@contextlib.contextmanager
def marking() -> Iterator[None]:
    """For the trace that is in progress, but none within it: JAX never has to run the mark."""
    token = _marking.set(_innermost())
    try:
        yield
    finally:
        _marking.reset(token)


def is_marking() -> bool:
    return _marking.get() is not None and bool(_marking.get() == _innermost())


def reduce_rows(reduction: Reduction, *features: Array) -> Array:
    if is_marking() and any(map(is_tracer, features)):
        return REDUCTION.bind(*features, reduction=reduction)  # type: ignore[no-any-return]
    return reduction.plain(*features)
