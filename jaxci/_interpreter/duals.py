"""Forward-mode derivatives of NumPy code, which JAX would have to trace before it could start."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxci._arrays import Namespace, NeedsJax, in_numpy, namespace, split_last_axis
from jaxci._types import Array, Arrays, Dtype, Foreign, Function

R = TypeVar("R")


def _share(result: Array, own: Array, other: Array) -> Array:
    """Of a maximum or a minimum that an operand has. As in JAX, a tie gives each a half."""
    return np.where(own == result, np.where(other == result, 0.5, 1), 0)


# For each operand: what its slope t adds to that of the result y, given t, y and all operands.
_TERMS: dict[np.ufunc, Sequence[Function]] = {
    np.add: (lambda t, y, a, b: t,) * 2,
    np.subtract: (lambda t, y, a, b: t, lambda t, y, a, b: -t),
    np.multiply: (lambda t, y, a, b: t * b, lambda t, y, a, b: a * t),
    np.matmul: (lambda t, y, a, b: t @ b, lambda t, y, a, b: a @ t),
    np.divide: (lambda t, y, a, b: t / b, lambda t, y, a, b: -t * y / b),
    np.power: (
        lambda t, y, a, b: t * b * a ** np.where(b == 0, b, b - 1),
        lambda t, y, a, b: t * y * np.log(np.where(a == 0, 1, a)),
    ),
    **dict.fromkeys(
        (np.maximum, np.minimum),
        (lambda t, y, a, b: t * _share(y, a, b), lambda t, y, a, b: t * _share(y, b, a)),
    ),
    np.negative: (lambda t, y, x: -t,),
    np.absolute: (lambda t, y, x: np.where(x >= 0, t, -t),),
    np.square: (lambda t, y, x: 2 * x * t,),
    np.sqrt: (lambda t, y, x: t * (0.5 / y),),
    np.exp: (lambda t, y, x: t * y,),
    np.expm1: (lambda t, y, x: t * (y + 1),),
    np.log: (lambda t, y, x: t / x,),
    np.log1p: (lambda t, y, x: t / (1 + x),),
    np.log2: (lambda t, y, x: t / (x * np.log(2)),),
    np.tanh: (lambda t, y, x: t * (1 - y) * (1 + y),),
    np.arctanh: (lambda t, y, x: t / ((1 - x) * (1 + x)),),
    np.arctan: (lambda t, y, x: t / (1 + x * x),),
    np.sin: (lambda t, y, x: t * np.cos(x),),
    np.cos: (lambda t, y, x: -t * np.sin(x),),
}
_WITHOUT_SLOPE = {
    np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal, np.isnan,
    np.isfinite, np.sign, np.floor, np.ceil, np.rint, np.trunc, np.shape, np.ndim, np.size,
    np.zeros_like, np.ones_like,
}  # fmt: skip
# These are linear in their first argument, which may be a list.
_LINEAR = {np.broadcast_to, np.concatenate, np.stack, np.moveaxis, np.flip, np.cumsum, np.take}


def value_of(x: Foreign) -> Foreign:
    return x.value if type(x) is Dual else x


def _slope_of(x: Foreign) -> Foreign:
    return x.slope if type(x) is Dual else np.zeros_like(x, float)


def _linear(method: str) -> Function:
    def call(self: "Dual", *args: object, **options: object) -> "Dual":
        return Dual(*(getattr(x, method)(*args, **options) for x in (self.value, self.slope)))

    return call


class Dual(NDArrayOperatorsMixin):
    """An array with its slope along one direction. Both are dual again for a second derivative."""

    def __init__(self, value: Foreign, slope: Foreign) -> None:
        self.value, self.shape, self.ndim = value, value.shape, value.ndim
        self.slope = slope if slope.shape == value.shape else np.broadcast_to(slope, value.shape)
        self.dtype, self.size = value.dtype, value.size

    __getitem__, reshape, transpose, sum = map(
        _linear, ("__getitem__", "reshape", "transpose", "sum")
    )

    @property
    def T(self) -> "Dual":
        return Dual(self.value.T, self.slope.T)

    def __len__(self) -> int:
        return len(self.value)

    def astype(self, dtype: Dtype) -> Foreign:
        value = self.value.astype(dtype)
        return Dual(value, self.slope.astype(dtype)) if value.dtype.kind == "f" else value

    def __array__(self, dtype: object = None, copy: object = None) -> Any:
        raise NeedsJax("the slope would be lost")

    def __array_ufunc__(
        self, ufunc: Any, method: str, *operands: Foreign, **options: object
    ) -> Any:
        """An `out` is ignored, so that `a *= b` rebinds a."""
        values = list(map(value_of, operands))
        if method == "__call__" and ufunc in _WITHOUT_SLOPE:
            return ufunc(*values)
        if method != "__call__" or ufunc not in _TERMS:
            raise NeedsJax(f"the slope of {ufunc.__name__}")
        result, pairs = ufunc(*values), zip(_TERMS[ufunc], operands, strict=True)
        terms = (term(x.slope, result, *values) for term, x in pairs if type(x) is Dual)
        return Dual(result, reduce(np.add, terms))

    def __array_function__(self, function: Any, types: object, args: Any, options: Any) -> Any:
        first, *rest = args
        if function in _WITHOUT_SLOPE:
            return function(self.value, *rest, **options)
        if function is np.where:
            test = value_of(first)
            return Dual(*(np.where(test, *map(part, rest)) for part in (value_of, _slope_of)))
        if function not in _LINEAR:
            raise NeedsJax(f"the slope of {function.__name__}")
        parts = (self.value, self.slope)
        if isinstance(first, list | tuple):
            parts = list(map(value_of, first)), list(map(_slope_of, first))
        return Dual(*(function(part, *rest, **options) for part in parts))


def jvp(
    function: Callable[..., R], points: Sequence[Any], directions: Sequence[Any]
) -> tuple[R, R]:
    """As `jax.jvp`, for NumPy's arrays too. Each point broadcasts with its direction."""
    xp: Namespace = np if in_numpy(*points, *directions) else jnp
    shapes = [
        np.broadcast_shapes(x.shape, t.shape) for x, t in zip(points, directions, strict=True)
    ]
    at, along = (list(map(xp.broadcast_to, each, shapes)) for each in (points, directions))
    if xp is not np:
        return cast(tuple[R, R], jax.jvp(function, at, along))
    result = function(*map(Dual, at, along))
    return value_of(result), _slope_of(result)


def slopes(function: Callable[..., Array], points: Arrays, directions: Arrays) -> Array:
    """Along each of several directions, which have a further first axis.

    The function takes any leading axes.
    """
    if not in_numpy(*points, *directions) and directions[0].ndim > points[0].ndim:
        along: Function = lambda *direction: jvp(function, points, direction)[1]
        return cast(Array, jax.vmap(along)(*directions))  # which takes the value only once
    found = jvp(function, points, directions)[1]
    leading = np.broadcast_shapes(found.shape[:-1], directions[0].shape[:-1])
    return namespace(found).broadcast_to(found, (*leading, found.shape[-1]))


def jacobian(function: Callable[..., Array], points: Arrays) -> Array:
    """Outputs × the entries of all points, after any leading axes."""
    shapes, rank = [x.shape[-1:] for x in points], max(x.ndim for x in points)
    units = np.eye(sum(size for (size,) in shapes), dtype=points[0].dtype)[:, *[None] * (rank - 1)]
    found = slopes(function, points, split_last_axis(units, shapes))
    return namespace(found).moveaxis(found, 0, -1)


def with_slope_of(x: Array, function: Function) -> Array:
    """The value of a function that moves x by a rounding at most, with the slope of x."""
    if isinstance(x, Dual):
        return Dual(with_slope_of(x.value, function), x.slope)
    return cast(Array, function(x))
