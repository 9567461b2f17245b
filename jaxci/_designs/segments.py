"""Arithmetic on consecutive segments, such as the rows of each group, along the last axis."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Annotated

import numpy as np

from jaxci._arrays import IN_CACHE, namespace, segment_sum
from jaxci._types import Array, Elementwise, Matrix, OnHost, Vector

_FEW_SERIES = 4  # the products of so few are summed sooner than padded for a matrix product


def stable_order(codes: Vector) -> Vector | slice:
    """That sorts codes from 0 on. Sorting each with its row's number is five times as fast."""
    if (codes[1:] >= codes[:-1]).all():
        return slice(None)
    keys = np.left_shift(codes, 32, dtype=np.int64)
    keys |= np.arange(len(codes), dtype=np.int32)
    keys.sort()
    keys &= 2**32 - 1
    return keys


class Segments:
    """Consecutive segments of these sizes. The sum or the extreme of an empty one is 0."""

    def __init__(self, sizes: Vector) -> None:
        self.sizes: OnHost = np.asarray(sizes)
        self.starts: OnHost = np.cumsum(sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def owner(self) -> Vector:
        """The segment of each value."""
        return self.spread(np.arange(len(self)))

    def within(self) -> Vector:
        """Each value's place in its segment."""
        return np.arange(self.sizes.sum()) - self.spread(self.starts)

    def members(self, chosen: Vector) -> Vector:
        """The places of the values in these segments, one segment after another."""
        own = Segments(self.sizes[chosen])
        if len(own) and (np.diff(chosen) == 1).all():
            return np.arange(self.starts[chosen[0]], self.starts[chosen[0]] + own.sizes.sum())
        return own.spread(self.starts[chosen] - own.starts) + np.arange(own.sizes.sum())

    def spread(self, values: Elementwise) -> Elementwise:
        """Each segment's entry, for each of its values."""
        if namespace(values) is np:
            return np.repeat(values, self.sizes, -1)
        return values[..., self.owner]

    def _reduced(self, operation: np.ufunc, values: Elementwise) -> Elementwise:
        if self.sizes.all():
            return operation.reduceat(values, self.starts, axis=-1)
        out = np.zeros((*values.shape[:-1], len(self)), values.dtype)
        out[..., self.sizes > 0] = operation.reduceat(values, self.starts[self.sizes > 0], axis=-1)
        return out

    def sum(self, values: Elementwise) -> Elementwise:
        if namespace(values) is np:
            return self._reduced(np.add, values)
        sums = segment_sum(values.reshape(-1, values.shape[-1]).T, self.owner, len(self))
        return sums.T.reshape(*values.shape[:-1], -1)

    def max(self, values: Elementwise) -> Elementwise:
        return self._reduced(np.maximum, values)

    def min(self, values: Elementwise) -> Elementwise:
        return self._reduced(np.minimum, values)

    def sorted(self, values: Matrix) -> Matrix:
        """Sort each row within each segment."""
        if (xp := namespace(values)) is not np:
            order = xp.lexsort([values, xp.broadcast_to(self.owner, values.shape)])
            return xp.take_along_axis(values, order, axis=-1)
        out = np.empty_like(values)
        for _, places, real in self._padded(len(values)):
            out[:, places[real]] = np.sort(np.where(real, values[:, places], np.nan))[:, real]
        return out

    def products(self, series: Matrix) -> Annotated[Array, "segments series series"]:
        """The sums of products of each pair of series."""
        if namespace(series) is not np:
            return self.sum(series[:, None] * series).transpose(2, 0, 1)
        out = np.zeros((len(self), len(series), len(series)))
        if len(series) <= _FEW_SERIES:
            for i, j in combinations_with_replacement(range(len(series)), 2):
                out[:, i, j] = out[:, j, i] = self.sum(series[i] * series[j])
            return out
        for chosen, places, real in self._padded(len(series)):
            block = np.where(real, series[:, places], 0).swapaxes(0, 1)
            out[chosen] = block @ block.swapaxes(1, 2)
        return out

    def _padded(self, width: int) -> Iterator[tuple[Vector, Matrix, Matrix]]:
        """Some segments of like size at a time: the places of their values, and which are real."""
        powers = np.frexp(self.sizes - 1)[1]
        for power in np.unique(powers[self.sizes > 0]).tolist():
            alike = np.flatnonzero((powers == power) & (self.sizes > 0))
            within = np.arange(self.sizes[alike].max())
            step = max(IN_CACHE * 4 // width >> power, 1)
            for chosen in np.split(alike, range(step, len(alike), step)):
                real = within < self.sizes[chosen, None]
                yield chosen, self.starts[chosen, None] + within * real, real
