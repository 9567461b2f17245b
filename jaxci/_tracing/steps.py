"""Finds jumps that autodiff cannot see: a comparison or rounding of an estimated value."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

from jaxci._tracing import primitives
from jaxci._tracing.program import Code, Op
from jaxci._tracing.reasons import FallbackReason
from jaxci._tracing.slopes import find_underivable

_Test: TypeAlias = Callable[[int], bool]  # of a slot

_THRESHOLDS = primitives.COMPARISONS | {"sign", "argmax", "argmin"}
_DISCRETE = _THRESHOLDS | {"sort", "top_k", "while", "scan", "cond", "bitcast_convert_type"}


def find_rough_step(
    code: Code,
    estimated: list[int],
    has_rows: _Test = lambda slot: False,
    weights: int | None = None,
    has_nan: _Test = lambda slot: True,
) -> FallbackReason | None:
    if name := find_step(code, estimated, has_rows, weights, has_nan):
        return FallbackReason.at_step(name)
    if name := find_underivable(code, estimated):
        return FallbackReason(f"uses `{name}`, which JAX cannot differentiate", jumps=False)
    return None


def find_step(
    code: Code,
    estimated: Iterable[int],
    has_rows: _Test,
    weights: int | None = None,
    has_nan: _Test = lambda slot: True,
) -> str | None:
    """The first operation that makes the output jump as the `estimated` slots move.

    A test on aggregates that only chooses a branch, as in `where(total > 0, a, b)`, is harmless:
    it stays put near the estimate. So is asking whether the `weights` slot is zero, or whether
    a row is NaN, unless an estimate can take it out of a function's domain and the slot `has_nan`.
    """
    moving = code.downstream(estimated)
    used = {slot for op in code.ops for slot in op.inputs} | set(code.outputs)
    origin: dict[int, str] = {}  # integers and booleans that flip, and what made them
    is_float = code.is_float

    limited = (op for op in code.ops if op.name in primitives.OF_LIMITED_DOMAIN)
    may_leave = (op.outputs[0] for op in limited if moving.intersection(op.inputs))
    undefined = code.downstream(filter(has_rows, may_leave))

    for op in code.ops:
        if _tests_for_nan(op) and op.inputs[0] in undefined and has_nan(op.inputs[0]):
            return "isnan"
        if not moving.intersection(op.inputs) or _is_harmless(op, code, weights):
            continue
        if op.name == "stop_gradient" and _is_users(op, code):
            return op.name
        rowwise = any(map(has_rows, op.inputs))
        if op.name in primitives.ROUNDINGS or (rowwise and op.name in _THRESHOLDS):
            return op.name
        operands = op.inputs[1:] if op.name == "select_n" else op.inputs  # less the test
        flipping = [origin[slot] for slot in operands if slot in origin]
        if flipping and op.name not in ("select_n", "cond") and any(map(is_float, op.outputs)):
            return flipping[0]
        truncates = op.name == "convert_element_type" and is_float(op.inputs[0])
        if flipping or truncates or op.name in _DISCRETE:
            made = [slot for slot in op.outputs if slot in used and not is_float(slot)]
            origin.update(dict.fromkeys(made, flipping[0] if flipping else op.name))
    return next((origin[slot] for slot in code.outputs if slot in origin), None)


def is_linear(code: Code, estimated: Iterable[int]) -> bool:
    """Whether the outputs are a constant plus multiples of the `estimated` slots."""
    moving = code.downstream(estimated)
    for op in code.ops:
        places = [place for place, slot in enumerate(op.inputs) if slot in moving]
        is_scaled = op.name in ("mul", "dot_general") and len(places) == 1
        is_scaled = is_scaled or (op.name == "div" and places == [0])
        is_added = op.name in primitives.LINEAR and code.is_float(op.outputs[0])
        if places and not is_scaled and not is_added:
            return False
    return True


def _tests_for_nan(op: Op) -> bool:
    return op.name == "is_finite" or (op.name in ("eq", "ne") and op.inputs[0] == op.inputs[1])


def _is_harmless(op: Op, code: Code, weights: int | None) -> bool:
    if op.name not in primitives.COMPARISONS:
        return False
    left, right = op.inputs
    return left == right or (left == weights and bool(code.literals.get(right) == 0))


def _is_users(frozen: Op, code: Code) -> bool:
    """Whether the user froze it, and not JAX in a softmax or a linear solve."""
    maxima = (op.outputs[0] for op in code.ops if op.name == "reduce_max")
    readers = {op.name for op in code.ops if frozen.outputs[0] in op.inputs}
    return frozen.inputs[0] not in code.downstream(maxima) and readers != {"lu"}
