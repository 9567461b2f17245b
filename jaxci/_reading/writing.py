"""Follows a write in place to every view of the same memory.

The examples are NumPy's own arrays, so their addresses show which entries two values share.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.array_utils import byte_bounds

from jaxci._arrays import as_matrix, namespace
from jaxci._reading.tape import Tape, Value
from jaxci._types import Array, Foreign, OnHost


def are_views(one: Value, other: Value) -> bool:
    """Whether they lie in the same array. A mask makes a copy, though the example is shared."""
    are_arrays = type(one.example) is type(other.example) is np.ndarray
    return are_arrays and one.mask is other.mask and _base(one.example) is _base(other.example)


def _base(array: Foreign) -> Foreign:
    return _base(array.base) if isinstance(array.base, np.ndarray) else array


def written(tape: Tape, views: list[Value], old: Value, new: Value) -> list[Value]:
    """The views of `old`, once it holds `new`. They share new memory, as the old has readers."""
    starts, ends = zip(*(byte_bounds(view.example) for view in views), strict=True)
    memory = np.empty(max(ends) - min(starts), np.uint8)

    def moved(array: Foreign) -> OnHost:
        offset = array.ctypes.data - min(starts)
        return np.ndarray(array.shape, array.dtype, memory, offset, array.strides)

    for view in views:
        moved(view.example)[...] = view.example
    moved(old.example)[...] = new.example
    return [replace(_after(tape, view, old, new), example=moved(view.example)) for view in views]


def _addresses(value: Value) -> OnHost:
    """Of the entries of its first row, or of all its entries if it has no rows."""
    array = value.example
    axes = [axis for axis in range(array.ndim) if value.rows is None or axis != value.rows.axis]
    indices = np.indices([array.shape[axis] for axis in axes])
    return np.asarray(array.ctypes.data + np.dot(indices.T, np.take(array.strides, axes)).T, int)


def _after(tape: Tape, view: Value, old: Value, new: Value) -> Value:
    own, changed = _addresses(view), _addresses(old).ravel()
    place_of = {address: own.size + i for i, address in enumerate(changed.tolist())}
    places = [place_of.get(address, i) for i, address in enumerate(own.ravel().tolist())]
    if max(places) < own.size:
        return view
    if view.rows == new.rows and view.shape == new.shape and (own.ravel() == changed).all():
        return new
    axes = [each.rows and each.rows.axis for each in (view, new)]
    record = tape.native if view.is_native and new.is_native else tape.symbolic
    return replace(view, step=record(_mixed, view, new, *axes, np.reshape(places, own.shape)))


def _mixed(view: Array, new: Array, axis: int | None, new_axis: int | None, places: Array) -> Array:
    """Picks each entry of a row from among those of the two, side by side."""
    xp = namespace(view, new)
    if axis is None:
        return xp.concatenate([xp.ravel(view), xp.ravel(new)])[places]
    both = [as_matrix(xp.moveaxis(x, along, 0)) for x, along in ((view, axis), (new, new_axis))]
    return xp.moveaxis(xp.concatenate(both, axis=1)[:, places], 0, axis)
