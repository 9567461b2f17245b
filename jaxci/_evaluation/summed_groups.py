"""Evaluates a plan that adds on many groups at once. One program serves all their sizes."""

from collections.abc import Sequence
from functools import cached_property
from typing import cast

import jax
import numpy as np

from jaxci._arrays import add_up, ceil_power_of_two, join
from jaxci._designs import GroupedUnits
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.each_group import EachGroup
from jaxci._evaluation.evaluation import Request
from jaxci._evaluation.in_batches import Batch, in_blocks, padded
from jaxci._evaluation.on_sums import Exactly, FromCombine, OnSums, with_products
from jaxci._execution import InNumpy, bound, map_rows
from jaxci._kernels.in_groups import StrataSums, SumsInGroups
from jaxci._kernels.numpy_sums import RUN, lanes_for, nanoseconds_for
from jaxci._kernels.rows import MOST_GATHERED_COLUMNS
from jaxci._kernels.sums import AroundMeans, Combine, FromSums, mean_from_sum
from jaxci._kernels.tiles import TiledSums, with_zero_rows
from jaxci._reductions import centring
from jaxci._types import Array, Arrays, Function, Matrix, Values, Vector

_LEAST_ROWS = 2**14  # of the padded table, so that small data share their compiled code
_DRAWS_FOR_G = 50  # that take NumPy as long as g does on a resample, roughly
_COST = 4  # values that a resample holds, as if: so a chunk has enough blocks to hide a dispatch
# A wide block shares its sums of pairs among more resamples. Few widths compile.
_WIDEST_BLOCK, _WIDTH_STEP = 2048, 256


def _even_width(count: int) -> int:
    """The width of the fewest blocks that hold so many resamples."""
    blocks = -(-count // _WIDEST_BLOCK)
    return _WIDTH_STEP * -(-count // (blocks * _WIDTH_STEP))


def _around_own(
    combine: Combine, *rows: Matrix, method: Function, sample: int, first: int
) -> Values:
    """After the `first` arrays, which the method takes, come the centres, means and sizes."""
    centre, *samples = rows[first:]
    means, sizes = [each[:, :-1] for each in samples], [each[:, -1] for each in samples]
    return cast(Values, method(AroundMeans(combine, means, sizes, centre, sample), *rows[:first]))


class SummedGroups(Batch, OnSums):
    """Each group's features have a centre of their own."""

    pooled: BySums

    def __init__(self, pooled: BySums, layouts: Sequence[GroupedUnits]) -> None:
        super().__init__(pooled, layouts)
        self.sums, self.may_fail = pooled.sums, pooled.sums.is_expanded
        self._features = [self.sums.in_groups(*each) for each in enumerate(layouts)]
        self.centres = tuple(map(centring.centres_in, self._features, layouts))
        pairs = zip(layouts, self.tables, strict=True)
        totals = [layout.sum(layout.total(table)) for layout, table in pairs]
        self.offsets = tuple(total / n for total, n in zip(totals, self.sizes, strict=True))
        self.means = tuple(map(mean_from_sum, self.centres, totals, self.sizes))

    @cached_property
    def tables(self) -> Arrays:
        each = zip(self.layouts, self._features, self.centres, strict=True)
        return [own.counted(f - own.spread(centres, to_rows=True), 0) for own, f, centres in each]

    @cached_property
    def counted(self) -> EachGroup:
        return EachGroup(self.pooled.exact, self.layouts)

    @property
    def is_at_risk(self) -> bool:
        draws = min(centring.independent_draws(layout).min() for layout in self.layouts)
        return bool(draws <= self.sums.risky_up_to)

    def features(self, sample: int, rows: Vector | slice = slice(None)) -> Matrix:
        return self._features[sample][rows]

    def typical_magnitudes(self, sample: int) -> Array:
        return np.abs(self.layouts[sample].some_of(self._features[sample])).mean(axis=0)

    def safely(self, is_at_risk: bool, by_sums: FromCombine, exactly: Exactly) -> Array:
        if not is_at_risk:
            return by_sums(self.sums.combine)
        self.may_fail = True
        return exactly(self.counted) if self.sums.checked is None else by_sums(self.sums.checked)

    def around(self, method: Function, combine: Combine, sample: int, *of_units: Array) -> Values:
        samples = (join(each, axis=1) for each in zip(self.means, self.sizes, strict=True))
        own = map(self.layouts[sample].spread, (self.centres[sample], *samples))
        function = bound(_around_own, combine, method=method, sample=sample, first=len(of_units))
        return map_rows(function, *of_units, *own)

    def influence(self, for_error: bool = False) -> Sequence[Sequence[Values]]:
        if self.slopes is None:
            return self.counted.influence(for_error)
        found = []
        each = zip(self.layouts, self.tables, self.offsets, self.slopes, strict=True)
        for layout, table, offsets, slopes in each:
            deviations = table - layout.spread(offsets, to_rows=True)
            by_row = (layout.spread(own, to_rows=True) for own in slopes.transpose(2, 0, 1))
            terms = map(np.multiply, by_row, deviations.T[..., None])
            found.append([add_up(terms)])
        return found

    def resampled(self, request: Request, combine: Combine, with_errors: bool) -> Array:
        pairs = zip(self.layouts, self.sizes, strict=True)
        tables, finish = self.summed(combine, [None if a.clustered else n[:, 0] for a, n in pairs])
        widths = tuple(table.shape[1] for table in tables)
        # Counts are as quick for frequencies, or for many features.
        by_counts = any(layout.frequencies is not None for layout in self.layouts)
        if by_counts or request.kernel != "means" or max(widths) > MOST_GATHERED_COLUMNS:
            return (self.counted.studentized if with_errors else self.counted.replicates)(request)
        self.unsure |= ~np.isfinite(join(self.means, axis=1)).all(axis=1)
        sums = []
        for table, layout in zip(tables, self.layouts, strict=True):
            table, moves = with_products(table, layout) if with_errors else (table, None)
            table = with_zero_rows(table, 1 + max(ceil_power_of_two(len(table)), _LEAST_ROWS))
            tiles = np.stack([layout.strata.starts, layout.strata.sizes], axis=1).astype(np.int32)
            edges = np.append(layout.strata_in_group.starts, len(tiles)).astype(np.int32)
            summer = TiledSums(table, padded(tiles), False, 1, 0, None)
            sums.append(StrataSums(summer, padded(edges), jax.tree.map(padded, moves)))
        own = jax.tree.map(padded, (finish.centres, finish.sizes, finish.repeats))
        finish = FromSums(combine, *own)
        seeds = padded(request.seed)
        work = SumsInGroups(seeds, tuple(sums), finish, widths if with_errors else None)
        cost, steps = _COST + self.output.size, sum(self.data.sizes) / self.groups
        shape = self.groups, request.count
        columns = sum(each.summer.table.shape[1] for each in sums)
        form = InNumpy(nanoseconds_for(steps + _DRAWS_FOR_G, columns), lanes_for(RUN))
        return in_blocks(work, shape, _even_width(request.count), cost, request.runner, form, steps)
