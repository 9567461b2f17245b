"""The forms that are left when nothing is known of a function's structure."""

from collections.abc import Iterator

from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._forms.form import Form
from jaxci._forms.gather import GatherForm
from jaxci._forms.host import on_host
from jaxci._forms.traces import Traced, trace_on, with_either_dtype
from jaxci._mode import mode
from jaxci._tracing.build import TRACER_ERRORS, Unfaithful
from jaxci._tracing.faithful import RoundedClosure
from jaxci._types import Function

_UNTRACEABLE = "cannot be traced by JAX (write it with jax.numpy, without Python `if` on values)"
AS_PLAIN = "is being treated as a plain function"


def host_only(function: Function, data: Data, design: Design, error: Exception) -> Form:
    """The host form of a function whose trace raised `error`. A bug shows itself here."""
    if isinstance(error, RoundedClosure):
        raise error
    obstacle = str(error) if isinstance(error, Unfaithful) else _UNTRACEABLE
    if mode().traced:
        if not isinstance(error, (*TRACER_ERRORS, Unfaithful)):
            raise error
        raise TypeError(
            f"The statistic {obstacle}, so it must run on the host, which is impossible under "
            "jit, vmap or grad. Rewrite it, or make this call outside the transformation."
        ) from error
    try:
        return with_either_dtype(lambda d: on_host(function, d, design, obstacle), data)
    except Exception as own:
        asked_for = error.args[:1] if isinstance(error, KeyError) else ()
        for place, message in data.non_numeric().items():
            if not place.in_table or (place.key,) == asked_for:
                raise TypeError(f"The statistic failed, and {message}") from own
            own.add_note(f"If the statistic uses it: {message}")
        if any(place.in_table for place in data.places):
            own.add_note('A table reaches the statistic as a dict of arrays: write d["name"].')
        if isinstance(own, TypeError) and "axis" in str(own) and "missing" in str(own):
            own.add_note("A statistic gets one argument for each item of data, and no axis.")
        raise


def plain_forms(
    function: Function,
    data: Data,
    design: Design,
    why: str = AS_PLAIN,
    traced: Traced | None = None,
) -> Iterator[Form]:
    """The gather and host forms of a function that is known to trace."""
    if all(units.frequencies is None for units in design.units):
        yield GatherForm(function, data, design, traced or trace_on(function, data), why)
    if not mode().traced:
        yield on_host(function, data, design, why)
