"""The rules of operations that take or put elements by index. An index has no leading axes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxci._arrays import NeedsJax
from jaxci._interpreter.operation import Operation, Rule, leading, reshaped, transposed
from jaxci._types import Array, Foreign, Function, Sizes


def _require_no_leading_axes(op: Operation, first: int, *values: Array) -> None:
    if any(x.ndim > len(kind.shape) for x, kind in zip(values, op.operands[first:], strict=False)):
        raise NeedsJax(f"`{op.name}` at many points")


def _dynamic_slice(op: Operation) -> Function:
    def run(x: Foreign, *starts: Array) -> Foreign:
        _require_no_leading_axes(op, 1, *starts)
        each = zip(starts, op.operands[0].shape, op.results[0].shape, strict=True)
        ends = [(min(max(int(start), 0), whole - size), size) for start, whole, size in each]
        return x[..., *(slice(first, first + size) for first, size in ends)]

    return run


class _Windows(NamedTuple):
    """Those of a gather or a scatter. Along each axis they hold one place, or all."""

    shape: Sizes  # of the array that is indexed
    by_index: Sequence[int]  # its axes for which the last axis of the indices has a place
    by_batch: dict[int, int]  # those whose place is that along an axis of the indices

    @staticmethod
    def of(
        shape: Sizes, sizes: Sizes, by_index: Sequence[int], *batch: Sequence[int]
    ) -> "_Windows":
        windows = _Windows(shape, by_index, dict(zip(*batch, strict=True)))
        whole = (1 if axis in windows.picked else size for axis, size in enumerate(shape))
        if tuple(whole) != tuple(sizes) or not windows.picked or 0 in shape:
            raise NeedsJax("a window on part of an axis")
        return windows

    @property
    def picked(self) -> list[int]:
        return [*self.by_index, *self.by_batch]

    @property
    def order(self) -> list[int]:
        return [*self.picked, *(a for a in range(len(self.shape)) if a not in self.picked)]

    def places(self, indices: Array) -> tuple[list[Array], Array]:
        """The nearest in range along each picked axis, and where they were in range."""
        last = np.array([self.shape[axis] - 1 for axis in self.by_index])
        nearest = np.clip(indices, 0, last).astype(np.intp)
        batch = np.indices(indices.shape[:-1], sparse=True)
        places = [*np.moveaxis(nearest, -1, 0), *(batch[a] for a in self.by_batch.values())]
        return places, (nearest == indices).all(axis=-1)


def _gather(op: Operation) -> Function:
    numbers, shape = op.params["dimension_numbers"], op.results[0].shape
    batch = numbers.operand_batching_dims, numbers.start_indices_batching_dims
    windows = _Windows.of(
        op.operands[0].shape, op.params["slice_sizes"], numbers.start_index_map, *batch
    )
    offsets, rest = numbers.offset_dims, [slice(None)] * (op.rank - len(windows.picked))
    axes = [*(axis for axis in range(len(shape)) if axis not in offsets), *offsets]

    def run(x: Array, indices: Array) -> Array:
        _require_no_leading_axes(op, 1, indices)
        places, is_inside = windows.places(indices)
        found = transposed(x, windows.order)[..., *places, *rest]
        if op.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP and not is_inside.all():
            filler = np.array(op.params["fill_value"], x.dtype)
            found = np.where(is_inside[..., *[None] * len(rest)], found, filler)
        found = found.reshape(leading(x, op.rank) + tuple(shape[axis] for axis in axes))
        return transposed(found, np.argsort(axes).tolist())

    return run


def _scatter(op: Operation) -> Function:
    numbers, (array, indices, updates) = op.params["dimension_numbers"], op.operands
    batch = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
    window_axes, thin = numbers.update_window_dims, (*numbers.inserted_window_dims, *batch[0])
    lengths = (updates.shape[axis] for axis in window_axes)
    sizes = tuple(1 if axis in thin else next(lengths) for axis in range(op.rank))
    windows = _Windows.of(array.shape, sizes, numbers.scatter_dims_to_operand_dims, *batch)
    axes = [*(axis for axis in range(len(updates.shape)) if axis not in window_axes), *window_axes]
    shape = *indices.shape[:-1], *(array.shape[a] for a in windows.order[len(windows.picked) :])

    def run(x: Array, indices: Array, updates: Array) -> Array:
        _require_no_leading_axes(op, 0, x, indices, updates)
        (places, is_inside), out = windows.places(indices), np.array(x)
        updates = np.asarray(reshaped(transposed(updates, axes), len(axes), shape))
        if op.params["mode"] != lax.GatherScatterMode.CLIP and not is_inside.all():
            places = [np.broadcast_to(each, is_inside.shape)[is_inside] for each in places]
            updates = updates[is_inside]
        if op.name == "scatter":
            out.transpose(windows.order)[*places] = updates
        else:
            np.add.at(out.transpose(windows.order), tuple(places), updates)
        return out

    return run


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "gather": _gather,
    "scatter": _scatter,
    "scatter-add": _scatter,
}
