"""A rule of `ranked.py` on each column of a matrix, among all rows or those of a mask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, ceil_power_of_two, matmul, namespace
from jaxci._kernels.ranked import Quantiles, Ranked, Rule
from jaxci._mode import widen
from jaxci._reductions.reduction import ByLane, Prepared, Reduction, Slope, as_divisor_n
from jaxci._types import Array, Elementwise, Matrix, Outputs, Sizes, Values, Vector, pytree, static

_ByColumn: TypeAlias = Annotated[Array, "columns rows"]
_OfColumn: TypeAlias = Callable[[Ranked], Elementwise]


def _value(rule: Rule, column: Ranked) -> Outputs:
    return column.xp.where(column.is_void(), np.nan, rule.value(column))


def _without_each(rule: Rule, column: Ranked) -> Values:
    xp = column.xp
    largest_left = xp.where(xp.isnan(column.values), *column.kth(column.size - np.array([1, 0])))
    is_void = xp.isnan(largest_left) | (column.size <= 1)
    return xp.where(is_void[:, None], np.nan, rule.without_each(column))


@pytree
class SortedColumns(Prepared):
    values: _ByColumn
    order: _ByColumn | None  # the row of the data that each value came from
    rule: Rule = static()
    by_column: bool = static(default=False)  # outputs run column by column, as for a data frame
    inside: _ByColumn | None = None  # the mask; the values outside it are NaN, or are cut off

    @property
    def cost(self) -> int:
        return self.values.size * len(self.rule.tails())

    def each(self, function: _OfColumn, counts: Vector | None) -> Elementwise:
        """Stack a function of each column along a new axis 0."""
        held = None if counts is None else namespace(counts, self.order).asarray(counts)[self.order]
        if self.inside is not None:
            held = namespace(self.inside, held).where(self.inside, 1.0 if held is None else held, 0)
        if namespace(self.values, held) is not np:
            return jax.vmap(lambda v, c: function(Ranked(v, c)))(self.values, held)
        pairs = zip(self.values, [None] * len(self.values) if held is None else held, strict=True)
        return np.stack([function(Ranked(values, c)) for values, c in pairs])

    def flat(self, stacked: Elementwise) -> Elementwise:
        """From (column, …, the rule's outputs) to (…, all outputs)."""
        moved = namespace(stacked).moveaxis(stacked, 0, -2 if self.by_column else -1)
        return moved.reshape(*moved.shape[:-2], -1)

    def _unsorted(self, stacked: Elementwise, outside: Elementwise, rows: int) -> Values:
        """From a result for each sorted value, and one for all rows outside the mask."""
        xp, column = namespace(stacked), np.arange(len(stacked))[:, None]
        if self.inside is not None:
            stacked = xp.where(self.inside[..., None], stacked, outside)
        unsorted = xp.full((len(stacked), rows, stacked.shape[2]), outside, stacked.dtype)
        if xp is not np:
            return self.flat(jnp.asarray(unsorted).at[column, self.order].set(stacked))
        unsorted[column, self.order] = stacked
        return self.flat(unsorted)

    def value(self, counts: Vector | None) -> Outputs:
        return self.flat(self.each(partial(_value, self.rule), counts))

    def on_lanes(self, counts: ByLane) -> Values:
        return jax.vmap(self.value)(counts.T)

    def without_each(self, counts: Vector | None, rows: int) -> Values:
        """The value without one copy of each row."""
        whole = np.zeros(())
        if self.inside is not None:
            whole = self.each(partial(_value, self.rule), counts)[:, None]  # type: ignore[assignment]
        return self._unsorted(self.each(partial(_without_each, self.rule), counts), whole, rows)

    def influence(self, counts: Vector | None, rows: int) -> Values:
        def among_all(column: Ranked) -> Values:
            own = self.rule.influence(column)
            size = rows if counts is None else counts.sum()
            return own if self.inside is None else own * (size / column.size)

        return self._unsorted(self.each(among_all, counts), np.zeros(()), rows)

    def slope(self, counts: Vector, for_error: bool) -> Slope:
        influence = self.influence(counts, len(counts)) / counts.sum()
        if for_error and isinstance(self.rule, Quantiles):
            influence = influence * as_divisor_n(counts)
        return lambda change: matmul(change, influence)

    def for_each_output(self, of_rule: Outputs) -> Outputs:
        """What is the same in every column."""
        return self.flat(np.tile(of_rule, (len(self.values), 1)))


def of_each_row(rule: Rule, rows: Matrix) -> Values:
    """The rule's outputs on each row of a matrix."""
    xp = namespace(rows)
    values = widen(xp.sort(rows, axis=1))
    if not isinstance(rule, Quantiles):
        return SortedColumns(values, None, rule).each(partial(_value, rule), None)
    ranks, share = rule.ranks(rows.shape[1])
    quantiles = rule.interpolate(values[:, ranks.astype(int) - 1], share)
    return xp.where(xp.isnan(values[:, -1:]), np.nan, quantiles)


def _orders_within(values: _ByColumn, masks: _ByColumn) -> _ByColumn:
    """Each mask's rows in order, and then others up to a length that similar masks share."""
    length = min(ceil_power_of_two(int(masks.sum(axis=1).max())), masks.shape[1])
    order = np.empty((len(values), length), np.int32)
    for column, mask, own in zip(values, masks, order, strict=True):
        rows = np.flatnonzero(mask)
        own[: len(rows)] = rows[np.argsort(column[rows])]
        own[len(rows) :] = np.flatnonzero(~mask)[: length - len(rows)]
    return order


@dataclass(frozen=True)
class OfColumns(Reduction):
    """Its features are an array and, if there is one, a boolean mask that broadcasts with it."""

    rule: Rule

    def shape(self, *features: Sizes) -> Sizes:
        return len(self.rule.tails()), *np.broadcast_shapes(*features)

    def of(self, *features: Elementwise) -> SortedColumns:
        xp = namespace(*features)
        values, *masks = (as_matrix(each).T for each in xp.broadcast_arrays(*features))
        if masks and xp is np:
            order = _orders_within(values, masks[0])
        else:
            keys = xp.where(masks[0], values, np.nan) if masks else values
            order = xp.argsort(keys, axis=1).astype(np.int32)
        values, *masks = (xp.take_along_axis(each, order, axis=1) for each in (values, *masks))
        values = widen(xp.where(masks[0], values, np.nan) if masks else values)
        return SortedColumns(values, order, self.rule, inside=next(iter(masks), None))

    def plain(self, *features: Elementwise) -> Elementwise:
        if len(features) > 1:
            return super().plain(*features)
        (x,) = features
        return of_each_row(self.rule, as_matrix(x).T).T.reshape(self.shape(x.shape[1:]))
