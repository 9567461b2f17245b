"""Large data that stay on the accelerator, behind the face of a NumPy array.

JAX would compile each operation on such data apart, and again for each n. Here, arithmetic on rows
is only noted, and is evaluated inside the compiled function that reads it. A few rows are gathered,
and every reduction comes from one summary. Any other operation copies the data to the host, once.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property, partial
from typing import cast

import jax
import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxci._arrays import (
    Compilable,
    OnCard,
    as_matrix,
    ceil_power_of_two,
    cross_products,
    namespace,
    pad_rows,
    run_sums,
    segment_sum,
)
from jaxci._execution import expressions
from jaxci._execution.compiling import bound, compiled, fetched, padded_size, shape_of_result
from jaxci._execution.expressions import Argument, Reduction, Stored
from jaxci._execution.lineage import Constant, Derived, Entered, Given, Kept, Origin
from jaxci._execution.placement import on_the_card
from jaxci._mode import mode
from jaxci._types import Array, Arrays, Dtype, Foreign, Function, Matrix, OnHost, Sizes, Vector

_FEW_ROWS, _FEW_IN = 4096, 8  # so many rows, or one in so many, are gathered; for more, all cross
_ON_EACH_ROW = {
    np.add, np.subtract, np.multiply, np.divide, np.negative, np.absolute, np.isnan, np.isfinite,
    np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal,
    np.bitwise_and, np.bitwise_or, np.invert,
}  # fmt: skip


class Resident(OnCard, NDArrayOperatorsMixin):
    """An array with its rows along axis 0."""

    def __init__(self, origin: Origin, row_shape: Sizes, dtype: Dtype, widest: int = 1) -> None:
        self.origin, self.shape, self.dtype = origin, (origin.rows, *row_shape), np.dtype(dtype)
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self.widest = max(widest, math.prod(row_shape))  # of the arrays on the way to this one

    def argument(self) -> Argument:
        return Argument(self.origin.expression(), None, len(self))

    def padded(self, length: int | None = None) -> Array:
        length = length or expressions.capacity(len(self), self.widest)
        return cast(Array, _Padded(self.origin, (length, *self.shape[1:])))

    # What stays on the device, as a step on each row.

    def astype(self, dtype: Dtype, copy: bool = True) -> Foreign:
        return self if dtype == self.dtype else _step("astype", [self], dtype=np.dtype(dtype))

    def reshape(self, *shape: Foreign) -> Foreign:
        wanted = np.broadcast_to(0, self.shape).reshape(*shape).shape
        if wanted[:1] != self.shape[:1]:
            return self.origin.whole.reshape(wanted)
        return self if wanted == self.shape else _step("reshape", [self], shape=(-1, *wanted[1:]))

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: Foreign, **options: Foreign
    ) -> Foreign:
        if isinstance(options.get("out", [None])[0], Resident):  # `a *= b` then rebinds a
            del options["out"]
        if method == "__call__" and not options:
            if ufunc is np.matmul and self.ndim == 2 and isinstance(operands[1], np.ndarray):
                return _step("matmul", [self], operands[1])
            if ufunc in _ON_EACH_ROW and _share_rows(operands):
                return _step(ufunc.__name__, operands)
        return getattr(ufunc, method)(*_on_host(operands), **_on_host(options))

    def __array_function__(
        self, function: Function, types: object, args: Foreign, options: Foreign
    ) -> Foreign:
        if function in (np.shape, np.size, np.ndim):
            return function(np.broadcast_to(0, self.shape), *args[1:])
        if function in (np.concatenate, np.stack) and options == {"axis": 1}:
            return _step(function.__name__, args[0], axis=1)
        if function is np.where and len(args) == 3 and _share_rows(args):
            return _step("where", args)
        return function(*_on_host(args), **_on_host(options))

    def mapped(self, function: Function, on_host: Function, *arrays: Array) -> Array:
        rows = (jax.ShapeDtypeStruct((2, *x.shape[1:]), x.dtype) for x in arrays)
        like = shape_of_result(function, *rows)
        operands = [_resident(each) for each in arrays]
        origin = Derived(function, [each.origin for each in operands], on_host=on_host)
        widest = max(each.widest for each in operands)
        return cast(Array, Resident(origin, like.shape[1:], like.dtype, widest))

    # What the device computes.

    @cached_property
    def _summary(self) -> Reduction:
        # The last shift and scales are values, so a second pass about the mean compiles nothing.
        origin, outer = _without_factors(self.origin)
        shift = np.zeros(())
        if _is_by_constant(origin, "subtract"):
            origin, shift = cast(Foreign, origin).operands
        origin, inner = _without_factors(origin)
        rows = _Padded(origin, self.padded().shape)
        shape = 1, *self.shape[1:]
        each = (np.broadcast_to(x, shape).astype(float) for x in (inner, shift, outer))
        found = fetched(bound(expressions.reduced), rows, np.int64(len(self)), *each)
        return cast(Reduction, found)

    def scaled_power_sums(self) -> Arrays:
        return self._summary.power_sums

    def _reduced(self, name: str, axis: int | None = None, keepdims: bool = False) -> Foreign:
        values: Array
        if name == "all" and self.dtype != bool:  # a zero may lie between the extremes
            return (self != 0).all(axis, keepdims)
        if axis not in (0, None):
            values = self.origin.whole
        elif name == "sum":
            values = self._summary.total.reshape(1, *self.shape[1:])
        else:
            both = self.origin.extremes() or (self._summary.least, self._summary.most)
            values = np.reshape(both, (2, *self.shape[1:])).astype(self.dtype)
        return getattr(values, name)(axis=axis, keepdims=keepdims)

    def cross_products(self) -> Matrix:
        return cast(Matrix, fetched(bound(cross_products), self.padded()))

    def run_sums(self, edges: Vector) -> Matrix:
        return cast(Matrix, fetched(bound(run_sums), self.padded(), edges))

    def segment_sum(self, segments: Vector, count: int) -> Matrix:
        # The labels come from the host and are sorted, so these rows get the least padding.
        length = ceil_power_of_two(len(self))
        labels = pad_rows(np.asarray(segments, np.int32), length)
        is_large = expressions.stays(count * self.shape[1])
        room = expressions.capacity(count, self.shape[1]) if is_large else padded_size(count)
        sums = compiled(bound(segment_sum, count=room), self.padded(length), labels)
        return kept(Stored(sums, self.shape[1:]), count)

    def sorted(self) -> Matrix:
        values = compiled(bound(expressions.sorted_rows), self.padded(), np.int64(len(self)))
        return kept(Stored(values, self.shape[1:]), len(self))

    # What reaches the host.

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Foreign) -> Foreign:
        rows, *rest = index if isinstance(index, tuple) else (index,)
        most = max(_FEW_ROWS, len(self) // _FEW_IN)
        if isinstance(rows, slice):
            run = range(len(self))[rows]
            if run == range(len(self)):
                places = np.arange(self.size // len(self)).reshape(1, *self.shape[1:])[:, *rest][0]
                return (
                    _step("take", [as_matrix(cast(Array, self))], places, axis=1) if rest else self
                )
            rows = np.arange(run.start, run.stop, run.step) if len(run) <= most else None
        rows = np.asarray(rows)
        are_few = rows.dtype.kind in "iu" and rows.size <= most and not any(map(np.ndim, rest))
        if not are_few or ((rows < -len(self)) | (rows >= len(self))).any():
            return self.origin.whole[index]
        found = self.origin.some(rows.ravel() % len(self))[:, *rest]
        return found.reshape((*rows.shape, *found.shape[1:]))[()]

    def __array__(self, dtype: Dtype | None = None, copy: bool | None = None) -> OnHost:
        return np.array(self.origin.whole, dtype, copy=copy)

    def __iter__(self) -> Iterator[OnHost]:
        return iter(self.origin.whole)

    def __getattr__(self, name: str) -> Foreign:
        if name in ("sum", "min", "max", "all", "any"):
            return partial(self._reduced, name)
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self.origin.whole, name)


class _Padded(Compilable):
    """With rows of zeros."""

    def __init__(self, origin: Origin, shape: Sizes) -> None:
        self._origin, self.shape = origin, shape

    def __len__(self) -> int:
        return self.shape[0]

    def argument(self) -> Argument:
        return Argument(self._origin.expression(), np.asarray(self._origin.rows), len(self))


def residents(arrays: Arrays) -> list[Array]:
    """Of NumPy arrays, or of JAX arrays that lie anywhere. They enter the device together."""

    @cache
    def entered() -> list[Entered]:
        with on_the_card():
            # Without the last step, an array from a mesh would keep that mesh in its type.
            on_card = [jax.device_put(x, mode().card).addressable_data(0) for x in arrays]
            return [Entered(*each) for each in compiled(bound(expressions.stored), on_card)]

    origins = (Given(x, lambda i=i: entered()[i]) for i, x in enumerate(arrays))  # type: ignore[misc]
    pairs = zip(origins, arrays, strict=True)
    return [cast(Array, Resident(origin, x.shape[1:], x.dtype)) for origin, x in pairs]


def as_passed(array: Array) -> Array:
    """The caller's own array, if this is one of those, and otherwise a NumPy array."""
    origin = getattr(array, "origin", None)
    return origin.array if isinstance(origin, Given) else np.asarray(array)


def kept(stored: Stored, rows: int) -> Array:
    """The first rows of a compiled function's result: resident if they are many, else NumPy's."""
    resident = Resident(Kept(stored, rows), stored.row_shape, stored.matrix.dtype)
    return cast(Array, resident) if expressions.stays(resident.size) else np.asarray(resident)


def _resident(array: Array) -> Resident:
    """An operand from the host is padded there, so that it compiles nothing."""
    if isinstance(array, Resident):
        return array
    origin: Origin = Constant(np.asarray(array[0]), len(array))
    if np.asarray(array).strides[0]:
        matrix = pad_rows(as_matrix(array), ceil_power_of_two(len(array)))
        origin = Kept(Stored(matrix, array.shape[1:]), len(array))
    return Resident(origin, array.shape[1:], array.dtype)


def _on_host(tree: object) -> Foreign:
    return jax.tree.map(lambda x: x.origin.whole if isinstance(x, Resident) else x, tree)


def _share_rows(operands: Arrays) -> bool:
    """Whether broadcasting keeps the rows of each resident array along axis 0."""
    shape = np.broadcast_shapes(*map(np.shape, operands))
    own = (each.shape for each in operands if isinstance(each, Resident))
    return all(len(each) == len(shape) and each[0] == shape[0] for each in own)


def _call(*operands: Array, name: str, **options: object) -> Array:
    """A function that NumPy and JAX both have."""
    function = getattr(namespace(*operands), name)
    if name in ("astype", "reshape"):
        return cast(Array, function(*operands, *options.values()))
    given = [operands] if name in ("concatenate", "stack") else operands
    return cast(Array, function(*given, **options))


def _step(name: str, arrays: Sequence[Foreign], *constants: Array, **options: object) -> Array:
    """Those of the `arrays` that have fewer axes, or one row, are constants too."""
    first = next(each for each in arrays if isinstance(each, Resident))
    has_rows: Function = lambda x: np.ndim(x) == first.ndim and len(x) == len(first)
    operands = [*(_resident(x) if has_rows(x) else x for x in arrays), *constants]
    rows = [each for each in operands if isinstance(each, Resident)]
    function = bound(_call, name=name, **options)
    one: Function = lambda x: np.ones((1, *x.shape[1:]), x.dtype) if isinstance(x, Resident) else x
    like = function(*map(one, operands))
    origin = Derived(function, [getattr(each, "origin", each) for each in operands], name)
    return cast(Array, Resident(origin, like.shape[1:], like.dtype, max(x.widest for x in rows)))


def _is_by_constant(origin: Origin, *names: str) -> bool:
    if not isinstance(origin, Derived) or origin.name not in names:
        return False
    return not isinstance(origin.operands[1], Origin)


def _without_factors(origin: Origin) -> tuple[Origin, Array]:
    """The rows before their last multiplications by constants, and the product of those."""
    factor: Array = np.ones(())
    while _is_by_constant(origin, "multiply", "divide"):
        step: Foreign = origin
        origin, factor = step.operands[0], getattr(np, step.name)(factor, step.operands[1])
    return origin, factor
