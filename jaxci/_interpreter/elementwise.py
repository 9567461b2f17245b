"""The rules of operations on each element. Where NumPy differs from XLA, they follow XLA."""

from functools import partial, reduce

import numpy as np

from jaxci._interpreter.duals import Dual, value_of
from jaxci._interpreter.operation import Operation, Rule
from jaxci._types import Array, Dtype, Foreign, Function

_SAME_NAME = """abs acos acosh add asin asinh atan atan2 atanh cbrt ceil cos cosh exp exp2 expm1
    floor log log1p log2 pow sign sin sinh sqrt square tan tanh"""
_IN_SCIPY = {
    "erf": "erf",
    "erfc": "erfc",
    "erf_inv": "erfinv",
    "lgamma": "gammaln",
    "digamma": "psi",
}


def _constant(x: Array) -> Array:
    return _constant(value_of(x)) if isinstance(x, Dual) else x


def _select(which: Array, *cases: Array) -> Array:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return reduce(lambda kept, i: np.where(which >= i, cases[i], kept), range(len(cases)), cases[0])


def _logistic(x: Array) -> Foreign:
    """Nothing overflows, as that would spoil the slope."""
    small = np.exp(-np.abs(x))
    return np.where(x >= 0, 1, small) / (1 + small)


_FUNCTIONS: dict[str, Function] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal,
    "not": np.invert, "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "select_n": _select, "stop_gradient": _constant, "copy": lambda x: x,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": _logistic,
    "one_minus_square": lambda x: (1 - x) * (1 + x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}  # fmt: skip


def _in_scipy(op: Operation) -> Function:
    import scipy.special

    return getattr(scipy.special, _IN_SCIPY[op.name])  # type: ignore[no-any-return]


def _divide(op: Operation) -> Function:
    if op.results[0].dtype.kind == "f":
        return np.divide if op.name == "div" else np.fmod
    whole: Function = lambda a, b: np.where(b == 0, -1, (a - np.fmod(a, b)) // b)
    rest: Function = lambda a, b: np.where(b == 0, a, np.fmod(a, b))
    return lambda a, b: (whole if op.name == "div" else rest)(a, b).astype(op.results[0].dtype)


def _power(x: Array, exponent: int) -> Array:
    """By squaring, which is several times faster than `np.power`."""
    if exponent <= 1:
        return 1 / _power(x, -exponent) if exponent < 0 else x if exponent else np.ones_like(x)
    return x * _power(x, exponent - 1) if exponent % 2 else _power(x * x, exponent // 2)


def _round_half_away(x: Array) -> Array:
    return np.where(np.abs(x - np.trunc(x)) == 0.5, np.trunc(x) + np.sign(x), np.rint(x))


def _to_integer(x: Array, dtype: Dtype) -> Array:
    """NaN becomes 0, and a value out of range the nearest in it."""
    limits, x = np.iinfo(dtype), _constant(x)
    inside = np.where(x >= limits.max, 0, np.maximum(np.nan_to_num(x), limits.min)).astype(dtype)
    return np.where(x >= limits.max, dtype.type(limits.max), inside)


def _convert(op: Operation) -> Function:
    old, new = op.operands[0].dtype, op.results[0].dtype
    if old.kind == "f" and new.kind in "iu":
        return partial(_to_integer, dtype=new)
    # A count of rows that was traced as an integer may have become a fraction, and stays one.
    is_count = old.kind in "iu" and new.kind in "iu"
    return lambda x: x if x.dtype == new or (is_count and x.dtype.kind == "f") else x.astype(new)


_BY_PARAMETERS: dict[str, Rule] = {
    **dict.fromkeys(_IN_SCIPY, _in_scipy),
    "div": _divide,
    "rem": _divide,
    "convert_element_type": _convert,
    "integer_pow": lambda op: partial(_power, exponent=op.params["y"]),
    "round": lambda op: np.rint if op.params["rounding_method"] else _round_half_away,
}


def _elementwise(op: Operation) -> Function:
    function = _FUNCTIONS.get(op.name) or _BY_PARAMETERS[op.name](op)
    rank = len(op.results[0].shape)
    if all(len(each.shape) == rank for each in op.operands):
        return function
    # A scalar operand stands for every element, but its leading axes must stay in front.
    places = [(..., *[None] * (rank - len(each.shape))) for each in op.operands]
    return lambda *xs: function(*(x[p] if x.ndim else x for x, p in zip(xs, places, strict=True)))


RULES: dict[str, Rule] = dict.fromkeys([*_FUNCTIONS, *_BY_PARAMETERS], _elementwise)
