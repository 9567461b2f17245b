"""Centred sums of powers, which merge (Chan, Golub and LeVeque 1979; Pébay 2008)."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, cast

import jax
import numpy as np

from jaxci._arrays import (
    IN_CACHE,
    add_up,
    as_matrix,
    cross_products,
    eps_of,
    is_resident,
    is_tracer,
    join,
    matmul,
    namespace,
    scaled_power_sums,
    some_rows,
)
from jaxci._data.checked import Data
from jaxci._designs import GroupedUnits
from jaxci._execution import require_room
from jaxci._mode import fetch, widen, widest_int
from jaxci._results.flags import Flags, flag
from jaxci._results.output import Output
from jaxci._results.status import Status
from jaxci._types import Array, Arrays, Vector, pytree, static

_LEAST_ROWS_AT_ONCE = 256  # so that very wide rows still give the matrix product some work
_PIVOT_ROWS = 1024  # their mean is within a thirtieth of a deviation, so nothing cancels
# Cochran's rule asks for n ≥ 25 g². Normal data give n g² a mean of 6, and 24 is at two errors.
_COCHRAN, _SKEWNESS_NOISE = 25, 24
# The moments of 0s and 1s are a share's to this power of the precision, and so many roundings.
_SHARE_DIGITS, _SHARE_ROUNDINGS = 0.6, 8

# For each item, its shape or, for a table, pairs of a column's name and shape.
Layout = tuple[Any, ...]


@pytree
class PowerSums:
    """The arithmetic of `Moments`, on flat vectors."""

    n: Array
    # The mean is in two parts, so that its rounding does not leak into the centred sums.
    pivot: Vector
    offset: Vector
    second: Array  # a matrix, or its diagonal alone
    third: Vector
    fourth: Vector
    layout: Layout = static()

    @staticmethod
    def of_data(data: Data, pairs: bool = True) -> "PowerSums":
        data.require_numbers()
        layout = tuple(map(_layout_of, data.items()))
        return PowerSums.of_table(join(list(map(as_matrix, data.columns)), axis=1), layout, pairs)

    @staticmethod
    def of_table(table: Array, layout: Layout = (), pairs: bool = True) -> "PowerSums":
        xp, (n, width) = namespace(table), table.shape
        if pairs:
            require_room("The covariance", width, width, "Keep Moments of fewer columns.")
        anchor = widen(table[:1]).sum(axis=0)  # which makes the mean of equal values exact
        anchor = xp.where(xp.isfinite(anchor), anchor, 0)
        some = some_rows(table, _PIVOT_ROWS)
        pivot = anchor + _columns(some, anchor).sum(axis=1) / max(len(some), 1)
        if is_resident(table):
            sums = [_resident_power_sums(widen(table) - pivot, pairs)]
        else:
            step = max(IN_CACHE // width, _LEAST_ROWS_AT_ONCE) if xp is np else max(n, 1)
            pieces = (table[start : start + step] for start in range(0, max(n, 1), step))
            sums = [_power_sums(_columns(piece, pivot), pairs) for piece in pieces]
        first, second, third, fourth = (fetch(add_up(each)) for each in zip(*sums, strict=True))
        d = first / max(n, 1)
        squares = second.diagonal() if pairs else second
        second = second - n * (d[:, None] * d if pairs else d**2)
        fourth = fourth - d * (4 * third - d * (6 * squares - 3 * n * d**2))
        third = third - d * (3 * squares - 2 * n * d**2)
        count = fetch(np.asarray(n, widest_int()))[()]
        return PowerSums(count, fetch(pivot), d, second, third, fourth, layout)

    @staticmethod
    def of_groups(table: Array, layout: GroupedUnits, pairs: bool = True) -> "PowerSums":
        """With a first axis for the groups."""
        # From a value of the group's own, so that the mean of equal values is exact.
        xp, first, n = namespace(table), layout.some_of(table)[0], layout.observations
        pivot = xp.where(xp.isfinite(first), first, 0)
        table = table - layout.spread(pivot)
        offset = layout.sum(table) / np.maximum(n, 1)
        table = table - layout.spread(offset)
        squares = table * table
        second = layout.products(table) if pairs else layout.sum(squares)
        third, fourth = layout.sum(squares * table), layout.sum(squares * squares)
        return PowerSums(n, pivot, offset, second, third, fourth, ())

    def side_by_side(self, output: Output) -> "PowerSums":
        """Those of all groups as flat vectors, each of which has this output."""
        parts = np.tile(self.n, output.size), self.pivot, self.offset, self._squares
        flat = map(output.side_by_side, (*parts, self.third, self.fourth))
        return PowerSums(*flat, layout=())  # type: ignore[misc, arg-type]

    def merged(self, other: "PowerSums") -> "PowerSums":
        xp, n = namespace(self.n), self.n + other.n
        pivot = xp.where(self.n > 0, self.pivot, other.pivot)
        gap = other.pivot - pivot + other.offset - self.offset
        share = widen(other.n) / xp.maximum(n, 1)
        parts = zip(self._about(share * gap), other._about((share - 1) * gap), strict=True)
        second, third, fourth = (widen(left + right) for left, right in parts)
        offset = widen(self.offset + share * gap)
        return PowerSums(n, widen(pivot), offset, second, third, fourth, self.layout)

    def checked(self) -> "PowerSums":
        if self.known_n in (0, 1):
            raise ValueError(f"These moments are of {self.n} rows; at least two are needed.")
        return self

    def _about(self, shift: Array) -> tuple[Array, Array, Array]:
        """The sums of powers about the mean plus `shift`."""
        n, squares = widen(self.n), self._squares
        products = n * shift**2
        if self.second.ndim > shift.ndim:
            products = (n * shift)[..., None] * shift[..., None, :]
        third = self.third - shift * (3 * squares + n * shift**2)
        fourth = self.fourth - shift * (4 * self.third - shift * (6 * squares + n * shift**2))
        return self.second + products, third, fourth

    @property
    def arguments(self) -> list[Output]:
        def one(item: Any) -> Output:
            if item and isinstance(item[0], tuple):
                tree = jax.tree.structure(OrderedDict((key, 0) for key, _ in item))
                return Output(tree, tuple(shape for _, shape in item))
            return Output.of_shape(item)

        return list(map(one, self.layout))

    @property
    def output(self) -> Output:
        first, *rest = arguments = self.arguments
        if not rest:
            return first
        if first.is_array and all(each == first for each in rest):
            return Output.of_shape((len(arguments), *first.shapes[0]))
        return Output.of(tuple(each.unflatten(np.empty(each.size)) for each in arguments))

    @property
    def known_n(self) -> int | None:
        return None if is_tracer(self.n) else int(self.n)

    @property
    def _squares(self) -> Array:
        has_pairs = self.second.ndim > self.offset.ndim
        return self.second.diagonal(axis1=-2, axis2=-1) if has_pairs else self.second

    def _over(self, sums: Array, divisor: Array) -> Array:
        xp = namespace(sums, divisor)
        return xp.where(divisor > 0, sums, np.nan) / xp.where(divisor > 0, divisor, 1)

    @property
    def mean(self) -> Array:
        return self._over(self.pivot + self.offset, self.n > 0)

    @property
    def variance(self) -> Array:
        return self._over(self._squares, self.n - 1)

    @property
    def covariance(self) -> Array:
        return self._over(self.second, self.n - 1)

    @property
    def skewness(self) -> Array:
        return self._over(self.third * self.n**0.5, self._squares**1.5)

    @property
    def kurtosis(self) -> Array:
        return self._over(self.fourth * self.n, self._squares**2) - 3

    @property
    def is_skewed(self) -> Array:
        """By Cochran's rule, if the skewness is too large to be the noise of a small sample."""
        square = self.skewness**2
        return (_COCHRAN * square > self.n) & (square * self.n > _SKEWNESS_NOISE)

    @property
    def are_shares(self) -> Array:
        """Whether each column has only 0s and 1s, which is when its x (1 − x) is always 0."""
        p, eps = self.mean, eps_of(self.offset)
        spread, slack = p * (1 - p), eps**_SHARE_DIGITS
        moments = (each / self.n for each in (self._squares, self.third, self.fourth))
        of_shares = spread, spread * (1 - 2 * p), spread * (1 - 3 * spread)
        gaps = (abs(own - other) for own, other in zip(moments, of_shares, strict=True))
        is_constant = (self._squares == 0) & (spread != 0)
        fits: Array = add_up(gaps) <= slack * spread + _SHARE_ROUNDINGS * eps * p
        return cast(Array, fits & ~is_constant)

    def skew_flags(self, jacobian: Array) -> Flags:
        """For each output that depends on a mean too skewed for n."""
        return flag(((jacobian != 0) & self.is_skewed).any(axis=1), Status.SKEWED)


def _layout_of(item: Array | dict[Hashable, Array]) -> tuple[object, ...]:
    if isinstance(item, dict):
        return tuple((key, column.shape[1:]) for key, column in item.items())
    return item.shape[1:]


def _columns(piece: Array, centre: Array) -> Array:
    """Deviations with each column contiguous, which NumPy sums fastest and pairwise."""
    if namespace(piece, centre) is np:
        return np.subtract(piece.T, centre[:, None], order="C")
    return widen(piece).T - centre[:, None]


def _resident_power_sums(deviations: Array, pairs: bool) -> Arrays:
    scale, *scaled = scaled_power_sums(deviations)
    second, third, fourth = (each * scale**power for power, each in enumerate(scaled, 2))
    return deviations.sum(axis=0), cross_products(deviations) if pairs else second, third, fourth


def _power_sums(deviations: Array, pairs: bool) -> Arrays:
    xp, squares = namespace(deviations), deviations * deviations
    if pairs and len(deviations) > 1:
        second = matmul(deviations, deviations.T)
    else:
        second = xp.sum(squares, axis=1, keepdims=pairs)
    higher = (xp.einsum("ki,ki->k", squares, factor) for factor in (deviations, squares))
    return deviations.sum(axis=1), second, *higher
