"""The evaluations that are left when nothing is known of a function's structure."""

from collections.abc import Iterator

from jaxci._calling.traces import Traced, trace_on
from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.gather import ByGathering
from jaxci._evaluation.host import on_host
from jaxci._mode import mode
from jaxci._tracing.reasons import AS_PLAIN, FallbackReason
from jaxci._types import Function


def plain_evaluations(function: Function, data: Data, design: Design) -> Iterator[Evaluation]:
    """The gather and host evaluations of a function that is known to trace."""
    yield from gather_evaluations(function, data, design)
    if not mode().traced:
        yield on_host(function, data, design, AS_PLAIN)


def gather_evaluations(
    function: Function,
    data: Data,
    design: Design,
    why: FallbackReason = AS_PLAIN,
    traced: Traced | None = None,
) -> Iterator[Evaluation]:
    """One, or none if a row stands for several."""
    if all(units.frequencies is None for units in design.units):
        yield ByGathering(function, data, design, traced or trace_on(function, data), why)
