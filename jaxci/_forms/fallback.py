"""The forms that are left when nothing is known of a function's structure."""

from collections.abc import Iterator

from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._forms.form import Form
from jaxci._forms.gather import GatherForm
from jaxci._forms.host import HostForm, on_host
from jaxci._forms.traces import Traced, trace_on, with_either_dtype
from jaxci._mode import mode
from jaxci._tracing.build import TRACER_ERRORS, Unfaithful
from jaxci._tracing.faithful import RoundedClosure
from jaxci._tracing.row_axis import NoRewrite
from jaxci._types import Function

UNTRACEABLE = "cannot be traced by JAX (write it with jax.numpy, without Python `if` on values)"
AS_PLAIN = "is being treated as a plain function"


def host_only(
    function: Function,
    data: Data,
    design: Design,
    error: Exception,
    on_own: Exception | None = None,
) -> HostForm:
    """The host form of a function whose trace raised `error`. A bug shows itself here.

    `on_own` is what it raised on the caller's own objects, if those are not dicts of floats.
    """
    if isinstance(error, RoundedClosure):
        raise error
    obstacle = str(error) if isinstance(error, Unfaithful | NoRewrite) else UNTRACEABLE
    if mode().traced:
        if not isinstance(error, (*TRACER_ERRORS, Unfaithful, NoRewrite)):
            raise error
        raise TypeError(
            f"The statistic {obstacle}, so it must run on the host, which is impossible under "
            "jit, vmap or grad. Rewrite it, or make this call outside the transformation."
        ) from error
    try:
        return with_either_dtype(lambda d: on_host(function, d, design, obstacle), data)
    except Exception as on_floats:
        own = on_own or on_floats
    asked_for = error.args[:1] if isinstance(error, KeyError) else ()
    for place, message in data.non_numeric().items():
        is_cause = not place.in_table or (place.key,) == asked_for
        if is_cause and (on_own is None or isinstance(own, TypeError | ValueError)):
            raise TypeError(f"The statistic failed ({own}), and {message}") from own
        if on_own is None:  # on the caller's own objects, text is no cause
            own.add_note(f"If the statistic uses it: {message}")
    raise own


def plain_forms(function: Function, data: Data, design: Design) -> Iterator[Form]:
    """The gather and host forms of a function that is known to trace."""
    yield from gather_forms(function, data, design)
    if not mode().traced:
        yield on_host(function, data, design, AS_PLAIN)


def gather_forms(
    function: Function,
    data: Data,
    design: Design,
    why: str = AS_PLAIN,
    traced: Traced | None = None,
) -> Iterator[Form]:
    """One, or none if a row stands for several."""
    if all(units.frequencies is None for units in design.units):
        yield GatherForm(function, data, design, traced or trace_on(function, data), why)
