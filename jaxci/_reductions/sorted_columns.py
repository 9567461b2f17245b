"""A rule of `ranked.py` on each column of a matrix, among all rows or those of a mask."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    OnCard,
    as_matrix,
    ceil_power_of_two,
    in_numpy,
    is_resident,
    join,
    namespace,
    take_rows,
)
from jaxci._designs import Layout, Units, equal_sections
from jaxci._execution import bound, in_place
from jaxci._kernels.ranked import Quantiles, Ranked, RankedLanes, Rule
from jaxci._mode import fetch, widen
from jaxci._reductions.binding import Binding, WithShortcuts
from jaxci._reductions.reduction import Prepared
from jaxci._results.flags import NO_FLAGS, Flags
from jaxci._types import (
    Array,
    Arrays,
    ByLane,
    Elementwise,
    Matrix,
    Operand,
    Outputs,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)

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
    """Counts of None stand for each row once. Then only a result by row needs the `order`."""

    values: _ByColumn
    order: _ByColumn | None  # the row of the data that each value came from
    rule: Rule = static()
    inside: _ByColumn | None = None  # the mask; the values outside it are NaN, or are cut off

    @property
    def cost(self) -> int:
        return self.values.size * len(self.rule.tails())

    @property
    def work(self) -> float:
        return self.rule.passes * self.values.size if self.rule.takes_lanes else super().work

    def each(self, function: _OfColumn, counts: Vector | None) -> Elementwise:
        """Stack a function of each column along a new axis 0."""
        held = None if counts is None else namespace(counts, self.order).asarray(counts)[self.order]
        if self.inside is not None:
            held = namespace(self.inside, held).where(self.inside, 1.0 if held is None else held, 0)
        if namespace(self.values, held) is not np:
            return jax.vmap(lambda v, c: function(Ranked(v, c)))(self.values, held)
        pairs = zip(self.values, [None] * len(self.values) if held is None else held, strict=True)
        return np.stack([function(Ranked(values, c)) for values, c in pairs])

    def _unsorted(self, stacked: Elementwise, outside: Elementwise, rows: int) -> Values:
        """From a result for each sorted value, and one for all rows outside the mask."""
        xp, column = namespace(stacked), np.arange(len(stacked))[:, None]
        if self.inside is not None:
            stacked = xp.where(self.inside[..., None], stacked, outside)
        if xp is np:
            unsorted = np.full((len(stacked), rows, stacked.shape[2]), outside, stacked.dtype)
            unsorted[column, self.order] = stacked
            return flat(unsorted)
        # Many resamples share the inverse of the order, and XLA fuses a gather but not a scatter.
        places = jnp.full((len(stacked), rows), -1, np.int32)
        places = places.at[column, self.order].set(np.arange(stacked.shape[1], dtype=np.int32))
        return flat(jnp.where(places[..., None] < 0, outside, stacked[column, places]))

    def value(self, counts: Vector | None) -> Outputs:
        return flat(self.each(partial(_value, self.rule), counts))

    def on_lanes(self, counts: ByLane) -> Values:
        if not in_numpy(counts) or not self.rule.takes_lanes:
            return super().on_lanes(counts)
        assert self.order is not None
        found: list[Array] = []
        for column, (values, order) in enumerate(zip(self.values, self.order, strict=True)):
            if self.inside is not None:
                values, order = values[self.inside[column]], order[self.inside[column]]
            if not len(order):
                found.append(np.full((counts.shape[1], len(self.rule.tails())), np.nan))
                continue
            found.append(_value(self.rule, RankedLanes(values, take_rows(counts, order))))
        return flat(np.stack(found))

    def without_each(self, counts: Vector | None, rows: int) -> Values:
        """The value without one copy of each row."""
        whole = np.zeros(())
        if self.inside is not None:
            whole = self.each(partial(_value, self.rule), counts)[:, None]  # type: ignore[assignment]
        return self._unsorted(self.each(partial(_without_each, self.rule), counts), whole, rows)

    def influence(self, counts: Vector | None) -> Values:
        rows = self.values.shape[1] if counts is None else len(counts)

        def among_all(column: Ranked) -> Values:
            own = self.rule.influence(column)
            size = rows if counts is None else counts.sum()
            return own if self.inside is None else own * (size / column.size)

        return self._unsorted(self.each(among_all, counts), np.zeros(()), rows)

    def size(self, counts: Vector | None) -> Operand:
        if self.inside is None and counts is not None:
            return counts.sum()
        ones = np.ones(len(self.rule.tails()))
        return flat(self.each(lambda column: column.size * ones, counts))

    def is_tied(self, counts: Vector | None) -> Outputs:
        return flat(self.each(self.rule.is_tied, counts))


def flat(stacked: Elementwise) -> Elementwise:
    """From (column, …, the rule's outputs) to (…, the flat value)."""
    moved = namespace(stacked).moveaxis(stacked, 0, -1)
    return moved.reshape(*moved.shape[:-2], -1)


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
class OfColumns(WithShortcuts):
    """Its operand is an array. A mask broadcasts with it."""

    rule: Rule
    listed: bool = False  # the value has a first axis for the rule's outputs
    runs_in_numpy = takes_mask = True

    @property
    def moves_in_steps(self) -> bool:  # type: ignore[override]
        return self.rule.moves_in_steps

    @property
    def divides_by_n(self) -> bool:  # type: ignore[override]
        return isinstance(self.rule, Quantiles)

    def shape(self, *rows: Sizes) -> Sizes:
        return (len(self.rule.tails()),) * self.listed + np.broadcast_shapes(*rows)

    def tails(self, *rows: Sizes) -> Outputs:
        return self.rule.tails().repeat(np.prod(np.broadcast_shapes(*rows), dtype=int))

    def prepare(self, counts: Vector, *operands: Elementwise) -> SortedColumns:
        xp = namespace(*operands)
        values, *masks = (as_matrix(each).T for each in xp.broadcast_arrays(*operands))
        if masks and xp is np:
            order = _orders_within(values, masks[0])
        else:
            keys = xp.where(masks[0], values, np.nan) if masks else values
            order = xp.argsort(keys, axis=1).astype(np.int32)
        values, *masks = (xp.take_along_axis(each, order, axis=1) for each in (values, *masks))
        values = widen(xp.where(masks[0], values, np.nan) if masks else values)
        return SortedColumns(values, order, self.rule, next(iter(masks), None))

    def plain(self, *operands: Elementwise) -> Elementwise:
        if len(operands) > 1:
            return super().plain(*operands)
        return of_each_row(self.rule, as_matrix(operands[0]).T).T.reshape(self.shape_on(operands))

    def bind(self, units: Units, operands: Arrays) -> Binding:
        if len(operands) > 1:  # they are sorted only once, so on the host, which compiles nothing
            return RankedRows(self, units, list(map(fetch, operands)))
        return WholeColumns(self, units, operands)


class RankedRows(Binding):
    """One sort shows what leaving out each row does."""

    reduction: OfColumns

    def failures(self) -> Flags:
        return NO_FLAGS

    def on_copies(self, times: int) -> Outputs:
        return self.value  # no statistic of ranks grows with n, so the work would be wasted

    def leaves_out_at_once(self, units: Layout) -> bool:
        return not units.clustered

    def without_each(self, units: Units) -> Values:
        without_each = bound(SortedColumns.without_each, rows=units.rows)
        return units.total(in_place(without_each, self.prepared, self.frequencies))


class WholeColumns(RankedRows):
    """With no mask, the sorted values answer most questions without their slower `argsort`."""

    @property
    def table(self) -> Matrix:
        return as_matrix(self.operands[0])

    @cached_property
    def sorted(self) -> SortedColumns:
        """For resident data its values are a list of columns, which serve to look up ranks."""
        if isinstance(table := self.table, OnCard):
            ascending = widen(table.sorted())
            values = cast(Array, [ascending[:, i] for i in range(ascending.shape[1])])
        else:
            values = widen(namespace(table).sort(table.T, axis=1))
        return SortedColumns(values, None, self.reduction.rule)

    @cached_property
    def value(self) -> Outputs:
        if self.frequencies is None and isinstance(self.reduction.rule, Quantiles):
            return fetch(self.sorted.value(None))
        return fetch(self.ask("value"))

    def ask(self, method: str, *args: object, counts: Vector | None = None) -> Any:
        if method == "rests_on_few":
            return False
        if counts is not None or self.frequencies is not None:
            return super().ask(method, *args, counts=counts)
        if method == "size":
            return self.units.rows
        needs_order = method == "influence" or is_resident(self.table)
        columns = self.prepared if needs_order else self.sorted
        return in_place(bound(getattr(SortedColumns, method)), columns, None)

    @cached_property
    def prepared(self) -> SortedColumns:
        if is_resident(table := self.table):
            return cast(SortedColumns, super().prepared)
        order = namespace(table).argsort(table.T, axis=1).astype(np.int32)
        return SortedColumns(self.sorted.values, order, self.reduction.rule)

    def on_rows(self, rows: Vector) -> Outputs:
        return self.reduction.plain(fetch(self.table[rows])).ravel()

    def leaves_out_at_once(self, units: Layout) -> bool:
        has_formula = isinstance(self.reduction.rule, Quantiles) and not units.is_stratified
        return has_formula or not units.clustered

    def without_each(self, units: Units) -> Values:
        if not units.clustered:
            return super().without_each(units)
        columns, rule = self.prepared, cast(Quantiles, self.reduction.rule)
        small = np.min_scalar_type(units.count)  # which sorts faster
        xp, sizes = namespace(columns.values), units.rows_in_unit()
        labels = xp.asarray(units.unit_of_each_row().astype(small))[columns.order]
        pairs = zip(columns.values, labels, strict=True)
        return fetch(flat(xp.stack([rule.without_groups(*pair, sizes) for pair in pairs])))

    def on_sections(self, count: int) -> Values:
        on_sections = bound(_on_sections, rule=self.reduction.rule, count=count)
        return fetch(in_place(on_sections, self.table))


def _on_sections(table: Matrix, rule: Rule, count: int) -> Values:
    parts, width = [], table.shape[1]
    for many, (rows,) in equal_sections([len(table)], count):
        pieces = table.T[:, rows].reshape(width * many, -1)
        parts.append(flat(of_each_row(rule, pieces).reshape(width, many, -1)))
    return join(parts)
