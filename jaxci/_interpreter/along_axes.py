"""The rules of operations that arrange the axes of arrays, or work along some of them."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from jaxci._arrays import NeedsJax
from jaxci._interpreter.operation import (
    Operation,
    Rule,
    leading,
    reshaped,
    transposed,
    with_same_leading,
)
from jaxci._types import Array, Dtype, Foreign, Function, Sizes

_COMBINING: dict[str, np.ufunc] = {
    "prod": np.multiply, "max": np.maximum, "min": np.minimum,
    "and": np.bitwise_and, "or": np.bitwise_or,
}  # fmt: skip


def _reshape(op: Operation) -> Function:
    if op.name == "reshape" and op.params["dimensions"] is not None:
        raise NeedsJax("a reshape that transposes")
    return partial(reshaped, rank=op.rank, shape=op.results[0].shape)


def _broadcast(op: Operation) -> Function:
    shape, rank = op.results[0].shape, op.rank
    kept = dict(zip(op.params["broadcast_dimensions"], op.operands[0].shape, strict=True))
    thin = tuple(kept.get(axis, 1) for axis in range(len(shape)))
    if thin == shape:
        return _reshape(op)
    return lambda x: np.broadcast_to(reshaped(x, rank, thin), leading(x, rank) + shape)


def _slice(op: Operation) -> Function:
    steps = op.params["strides"] or [1] * op.rank
    index = ..., *map(slice, op.params["start_indices"], op.params["limit_indices"], steps)
    return lambda x: x[index]


def _split(op: Operation) -> Function:
    axis, rest = op.params["axis"], [slice(None)] * (op.rank - op.params["axis"] - 1)
    parts: list[int | slice] = list(range(op.operands[0].shape[axis]))
    if op.name == "split":
        parts = [slice(*ends) for ends in pairwise(accumulate(op.params["sizes"], initial=0))]
    return lambda x: [x[..., part, *rest] for part in parts]


def _join(op: Operation) -> Function:
    axis = op.params["axis" if op.name == "stack" else "dimension"] - len(op.results[0].shape)
    return lambda *xs: getattr(np, op.name)(with_same_leading(xs, op.rank), axis=axis)


def _pad(op: Operation) -> Function:
    config, shape = op.params["padding_config"], op.results[0].shape
    if any(low < 0 or high < 0 for low, high, _ in config):
        raise NeedsJax("a padding that cuts")
    pairs = zip(config, shape, strict=True)
    inside: Foreign = ..., *(slice(low, size - high, gap + 1) for (low, high, gap), size in pairs)

    def pad(x: Array, filler: Array) -> Array:
        padded = np.empty(np.broadcast_shapes(leading(x, op.rank), filler.shape) + shape, x.dtype)
        padded[...] = reshaped(filler, 0, (1,) * op.rank)
        padded[inside] = x
        return padded

    return pad


def _iota(op: Operation) -> Function:
    shape, dtype = op.results[0].shape, op.results[0].dtype
    return lambda: np.broadcast_to(np.indices(shape, dtype, True)[op.params["dimension"]], shape)


def _reduce(op: Operation) -> Function:
    axes, name = op.from_the_end(op.params["axes"]), op.name.removeprefix("reduce_")
    if name == "sum":
        return lambda x: x.sum(axes, x.dtype)
    if not math.prod(op.operands[0].shape):
        raise NeedsJax("a reduction of nothing")
    return lambda x: _COMBINING[name].reduce(x, axes, x.dtype)


def _extreme_place(op: Operation) -> Function:
    (axis,) = op.from_the_end(op.params["axes"])
    return lambda x: getattr(np, op.name)(x, axis).astype(op.results[0].dtype)


def _running(op: Operation) -> Function:
    (axis,), name = op.from_the_end([op.params["axis"]]), op.name.removeprefix("cum")
    running: Foreign = np.cumsum if name == "sum" else _COMBINING[name].accumulate
    turned: Function = partial(np.flip, axis=axis) if op.params["reverse"] else lambda x: x
    return lambda x: turned(running(turned(x), axis, x.dtype))


def _sort(op: Operation) -> Function:
    (axis,), keys = op.from_the_end([op.params["dimension"]]), op.params["num_keys"]

    def together(*arrays: Array) -> list[Array]:
        alike = list(map(np.asarray, with_same_leading(arrays, op.rank)))
        order = np.lexsort(alike[:keys][::-1], axis)
        return [np.take_along_axis(each, order, axis) for each in alike]

    return together if len(op.operands) > 1 else lambda x: [np.sort(x, axis)]


def product(operands: Sequence[Foreign], numbers: Foreign, dtype: Dtype) -> Function:
    """`lax.dot_general` of operands with these shapes, as a stack of matrix products."""
    (summed, shared), orders, sizes = numbers, [], []
    for side, each in enumerate(operands):
        own = [
            axis for axis in range(len(each.shape)) if axis not in (*summed[side], *shared[side])
        ]
        groups = (shared[1], summed[1], own) if side else (shared[0], own, summed[0])
        orders.append([axis for group in groups for axis in group])
        sizes.append([[each.shape[axis] for axis in group] for group in groups])
    shapes = [tuple(map(math.prod, each)) for each in sizes]
    multiply: Function = np.multiply if shapes[0][2] == 1 else np.matmul
    shape = *sizes[0][0], *sizes[0][1], *sizes[1][2]

    def as_stack(x: Array, order: list[int], shape: Sizes) -> Array:
        x = x if x.dtype in (dtype, np.float64) else x.astype(dtype)
        return reshaped(transposed(x, order), len(order), shape)

    return lambda *xs: reshaped(multiply(*map(as_stack, xs, orders, shapes)), 3, shape)


RULES: dict[str, Rule] = {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "transpose": lambda op: partial(transposed, order=op.params["permutation"]),
    "rev": lambda op: partial(np.flip, axis=op.from_the_end(op.params["dimensions"])),
    "slice": _slice,
    "split": _split,
    "unstack": _split,
    "concatenate": _join,
    "stack": _join,
    "pad": _pad,
    "iota": _iota,
    **{f"reduce_{name}": _reduce for name in ("sum", *_COMBINING)},
    **{f"cum{name}": _running for name in ("sum", "prod", "max", "min")},
    "argmax": _extreme_place,
    "argmin": _extreme_place,
    "sort": _sort,
    "dot_general": lambda op: product(
        op.operands, op.params["dimension_numbers"], op.results[0].dtype
    ),
}
