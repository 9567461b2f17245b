"""Evaluates a plan whose reductions add in an ordinary call: a resample is one fused pass."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import pairwise, starmap
from operator import iadd, sub
from typing import Any, cast

import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import IN_CACHE, InRuns, add_up, is_resident, join, matmul, namespace, some_rows
from jaxci._data.checked import Data
from jaxci._evaluation import numpy_jobs
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.evaluation import Request, Subject
from jaxci._evaluation.of_plan import apply_g
from jaxci._evaluation.on_sums import FEW_MEANS, Exactly, FromCombine, OnSums, with_products
from jaxci._evaluation.plan_of_sums import PlanOfSums
from jaxci._execution import (
    Job,
    bound,
    compiled,
    fits_numpy,
    map_rows,
    mode_for,
    on_rows,
)
from jaxci._execution.pool import in_shares
from jaxci._kernels.draws import Summer
from jaxci._kernels.pivots import InPasses, StratumMoves, StudentizedFromSums, SumsAndMoves
from jaxci._kernels.rows import MOST_GATHERED_COLUMNS, Rows
from jaxci._kernels.sums import AroundMeans, Combine, ResampledSums, mean_from_sum, of_joined
from jaxci._kernels.tiles import TiledSums, TileSummer
from jaxci._mode import Mode, mode, widen
from jaxci._reductions import centring
from jaxci._reductions.means import Means
from jaxci._reductions.plan import Picked, Plan
from jaxci._types import Array, Arrays, Function, Ids, Matrix, Outputs, Sizes, Values, Vector

_FEW_SUMS = 32  # of a resample: so few that a call may keep those of many chunks
_MOST_TUNED_OUTPUTS = 4096  # for more, a tuned chunk of values would not fit in the working memory
# Studentizing by sums takes the products of the features too. It serves this many features while
# the rows fit in the cache, and then this many. At n = 5,000 it takes 0.7, 1.6 and 0.7 of the time
# of the weights kernel for 3, 12 and 24 features, so the limit is not sharp.
_MOST_FEATURES_IN_CACHE, _MOST_FEATURES = 12, 5
_MOST_IN_PASSES = 3 * MOST_GATHERED_COLUMNS  # columns; for more, counts times the table are faster
# Values in a run of rows. With fewer, threads wait for the interpreter: `delta` of a ratio at
# n = 10⁷ takes 1.8, 1.3 and 1.25 times as long with a quarter, half and twice as many.
_RUN = 4 * IN_CACHE
_SCALE_ROWS = 512  # enough to know a feature's size
_MOST_DIVIDED = 2**20  # units at once; more go in pieces, which spares an array of their length


def _in_runs(function: Callable[[slice], Array], block: Matrix, width: int = 1) -> InRuns:
    """`width` is that of the function's rows."""
    step = max(_RUN // max(block.shape[1], width), 1)
    step = step if isinstance(block, np.ndarray) else len(block)
    return InRuns(function, range(0, len(block), step))


def _sum_less(block: Matrix, centre: Vector) -> Vector:
    runs = _in_runs(lambda rows: np.subtract(block[rows], centre), block)
    if namespace(block, centre) is not np or len(runs) == 1:
        return (block - centre).sum(axis=0)
    return add_up(in_shares(lambda run: runs[run].sum(axis=0), len(runs)))


def _times(spare: Any, matrix: Any) -> Any:
    return np.multiply(spare, matrix[0, 0], out=spare) if matrix.size == 1 else spare @ matrix


def _then(task: Callable[[Ids], Array], finish: Callable[[Array], Array], ids: Ids) -> Array:
    return finish(task(ids))


class BySums(OnSums):
    def __init__(self, subject: Subject, sums: PlanOfSums, exact: Callable[[], ByCounts]) -> None:
        """`exact` gives a slower evaluation, which loses no digits and has no trouble with ∞."""
        super().__init__(subject)
        self.sums, self.blocks, self._exact = sums, sums.blocks, exact
        # How many independent draws make a resample of each sample.
        pieces = (draw.guarantees().pieces for draw in self.design.draws)
        self._draws = list(map(min, self.design.observations, pieces))
        self._block_centres = []
        for blocks, units, draws in zip(self.blocks, self.design.units, self._draws, strict=True):
            rows = centring.typical_rows(units)
            self._block_centres.append([centring.centre_of(block, rows, draws) for block in blocks])
        self.centres = tuple(map(join, self._block_centres))
        totals = list(map(self._centred_sum, range(len(self.blocks))))
        self.offsets = tuple(total / n for total, n in zip(totals, self.sizes, strict=True))
        self.means = tuple(map(mean_from_sum, self.centres, totals, self.sizes))

    def _centred_sum(self, sample: int) -> Array:
        units = self.design.units[sample]
        if units.frequencies is not None or is_resident(self.blocks[sample][0]):
            return units.sum(self.tables[sample])
        pairs = zip(self.blocks[sample], self._block_centres[sample], strict=True)
        return join(list(starmap(_sum_less, pairs)))

    @property
    def is_finite(self) -> bool:
        """Whether every feature is, as far as can be known."""
        return mode().traced or all(np.isfinite(mean).all() for mean in self.means)

    @property
    def is_at_risk(self) -> bool:
        return min(self._draws) <= self.sums.risky_up_to

    @cached_property
    def exact(self) -> ByCounts:
        return self._exact()

    def _counted(self, combine: Combine) -> ByCounts:
        samples = tuple(range(len(self.blocks)))
        plan = Plan(self.sums.features, (Means(),) * len(samples), samples, combine)
        return ByCounts(self.subject, plan, self.blocks)

    @cached_property
    def counted(self) -> ByCounts:
        return self._counted(self.sums.combine)

    @cached_property
    def tables(self) -> Arrays:
        tables = []
        for sample, units in enumerate(self.design.units):
            table = join(list(map(sub, self.blocks[sample], self._block_centres[sample])), axis=1)
            tables.append(units.counted(table, 0))
        return tuple(tables)

    def features(self, sample: int, rows: Vector | slice = slice(None)) -> Matrix:
        return join([block[rows] for block in self.blocks[sample]], axis=1)

    def typical_magnitudes(self, sample: int) -> Array:
        some = (some_rows(block, _SCALE_ROWS) for block in self.blocks[sample])
        return join([namespace(rows).abs(rows).mean(axis=0) for rows in some])

    def on_copies(self, times: int) -> Outputs:
        return apply_g(self.sums.combine, self.means, [times * n for n in self.sizes])

    def on_rows(self, rows: Arrays) -> Outputs:
        means = [self.features(sample, own).mean(axis=0) for sample, own in enumerate(rows)]
        return apply_g(self.sums.combine, means, [np.asarray(len(own) * 1.0) for own in rows])

    def without_g(self) -> "BySums":
        sums = replace(self.sums, combine=Picked(), checked=None, risky_up_to=0, is_expanded=False)
        return BySums(self.subject_without_g(), sums, self._exact)

    def on_other_data(self, columns: Arrays) -> Values:
        def means_on(*columns: Array, trials: int = 1) -> list[Array]:
            tables = (join(own, axis=1) for own in self.sums.features(columns))
            return [each.reshape(trials, -1, each.shape[1]).mean(axis=1) for each in tables]

        if len(set(self.data.sizes)) > 1:  # its steps then take no other numbers of rows
            means = [each[:, 0] for each in self.in_each_trial(means_on, columns)]
        else:
            stacked = (each.reshape(-1, *each.shape[2:]) for each in columns)
            means = means_on(*stacked, trials=len(columns[0]))
        return apply_g(self.sums.combine, means, self.sizes)

    def safely(self, is_at_risk: bool, by_sums: FromCombine, exactly: Exactly) -> Array:
        if not is_at_risk or (self.sums.checked is not None and not self.is_finite):
            return by_sums(self.sums.combine)
        if self.sums.checked is not None and not mode().traced:
            values = by_sums(self.sums.checked)
            if not np.isnan(values).any():
                return values
        return exactly(self.exact)

    def resampled(self, request: Request, combine: Combine, with_errors: bool) -> Array:
        by_counts = ByCounts.studentized if with_errors else ByCounts.replicates
        if not self.is_finite or request.kernel != "means":
            return by_counts(self._counted(combine) if self.is_finite else self.exact, request)
        fixed = map(self.design.fixed_size, range(len(self.layouts)))
        sizes = [np.asarray(n, self.sizes[0].dtype) if n else None for n in fixed]
        tables, finish = self.summed(combine, sizes)
        where = mode_for(request.count * sum(table.size for table in tables), *tables)
        if not with_errors:
            if self.data.dtype == np.float32:
                tables = list(map(centring.narrowed, tables))
            summers = [d.summer(t, where) for d, t in zip(self.design.draws, tables, strict=True)]
            widths = tuple(table.shape[1] for table in tables)
            return self._run(summers, finish, widths, request, where)
        if not self._studentizes(tables, where):
            return by_counts(self._counted(combine), request)
        each = (self._with_moves(sample, table, where) for sample, table in enumerate(tables))
        loops, moves, widths = zip(*each, strict=True)
        errors = StudentizedFromSums(finish, moves, tuple(table.shape[1] for table in tables))
        return self._run(loops, errors, widths, request, where)

    def _studentizes(self, tables: list[Matrix], where: Mode) -> bool:
        """Whether sums give the error of each resample."""
        most = _MOST_FEATURES_IN_CACHE if max(map(len, tables)) <= IN_CACHE else _MOST_FEATURES
        if any(units.is_stratified for units in self.design.units):
            # Only the loop over tiles sees each stratum's own sums.
            most = 0 if where.accelerator or where.traced else MOST_GATHERED_COLUMNS
        is_ordinary = all(isinstance(draw, Rows) for draw in self.design.draws)
        return is_ordinary and all(t.shape[1] <= most and t.dtype == np.float64 for t in tables)

    def _with_moves(
        self, sample: int, table: Matrix, where: Mode
    ) -> tuple[Summer, StratumMoves | None, int]:
        """The summer, the moves that it leaves to be found, and the width of its sums."""
        units, draw = self.design.units[sample], self.design.draws[sample]
        features, (table, moves) = table.shape[1], with_products(table, units)
        width, step = table.shape[1], MOST_GATHERED_COLUMNS
        if len(moves.sizes) > 1:
            if width > step:  # one loop, whose rows fill whole vectors
                table = np.pad(table, ((0, 0), (0, -width % step)))
            loop = (
                TiledSums.of(table, units.strata.sizes)
                if width > step
                else draw.summer(table, where)
            )
            return (
                SumsAndMoves(cast(TileSummer, loop), moves),
                None,
                table.shape[1] + width - features,
            )
        if width > _MOST_IN_PASSES or where.traced or where.accelerator:
            return draw.summer(table, where), moves, width
        passes = (draw.summer(table[:, i : i + step], where) for i in range(0, width, step))
        return InPasses(tuple(passes)), moves, width

    def _run(
        self,
        summers: Sequence[Summer],
        finish: Function,
        widths: Sizes,
        request: Request,
        where: Mode,
    ) -> Array:
        """`finish` takes the sums of each sample, which have so many columns."""
        tuned = [summer.lanes for summer in summers if summer.lanes is not None]
        finish, width = bound(of_joined, finish, widths=widths), sum(widths)
        task, cost = ResampledSums(request.seed, tuple(summers)), sum(each.cost for each in summers)
        lanes = min(tuned) if len(tuned) == len(summers) else None
        job = Job(task, cost + width, lanes, small_output=width <= _FEW_SUMS, built_for=where)
        if not where.accelerator and fits_numpy(request.count, request.count * width, finish):
            job = replace(job, in_numpy=numpy_jobs.of_sums(task))
            return map_rows(finish, request.runner.run(job, request.count))
        lanes = lanes if self.output.size <= _MOST_TUNED_OUTPUTS else None
        few = max(self.output.size, width) <= _FEW_SUMS
        job = Job(task, cost + self.output.size, lanes, small_output=few, built_for=where)
        if where.accelerator or isinstance(self.sums.combine, Picked):
            job = replace(job, task=Partial(_then, task, bound(on_rows, finish)))
        else:  # so that every g shares the compiled sums
            job = replace(job, finish=Partial(compiled, bound(on_rows, finish)))
        return request.runner.run(job, request.count)

    def around(self, method: Function, combine: Combine, sample: int, *of_units: Array) -> Values:
        is_small = mode().traced or len(of_units[0]) <= _MOST_DIVIDED
        is_the_mean = isinstance(combine, Picked) and len(self.means) == 1
        is_quick = is_the_mean and is_small and not is_resident(of_units[0])
        if method is AroundMeans.changes and is_quick:
            totals, removed = of_units  # with no g to compile and call, a small call is quicker
            return combine([totals / (removed - self.sizes[0])[:, None]], ())
        near = AroundMeans(combine, self.means, self.sizes, self.centres[sample], sample)
        return map_rows(Partial(method, near), *of_units)

    def from_sums(self, sums: Matrix) -> Values:
        """The value for each row of one sample's centred sums, whose last column is the size."""
        return self.around(AroundMeans.at_sums, self.sums.combine, 0, sums)

    def table_of(self, data: Data) -> Matrix:
        """The centred features of other rows of the one sample."""
        blocks = map(np.asarray, self.sums.of_other_rows(self, data, 0))
        return join(list(blocks), axis=1) - np.asarray(self.centres[0])

    def influence(self, for_error: bool = False) -> Sequence[Sequence[Values]]:
        return [self._influence(sample) for sample in range(len(self.blocks))]

    def _influence(self, sample: int) -> Sequence[Values]:
        blocks, mean = self.blocks[sample], self.means[sample]
        if self.slopes is None or len(mean) > FEW_MEANS:
            shifts = self.tables[sample] - self.offsets[sample]
            of_shifts = partial(self.around, AroundMeans.slopes, self.sums.combine, sample)
            if not self.has_many_outputs:
                return [of_shifts(shifts)]
            return _in_runs(lambda rows: of_shifts(shifts[rows]), shifts, self.output.size)
        slopes = self.slopes[sample].T
        is_on_host = namespace(*blocks, slopes) is np and not is_resident(blocks[0])
        if not is_on_host or (len(blocks[0]) <= IN_CACHE and not self.has_many_outputs):
            shifts, g = self.tables[sample] - self.offsets[sample], self.sums.combine
            if is_on_host and isinstance(g, Picked) and len(self.blocks) == 1:
                # A product would wake BLAS's threads, which then take a core from the next kernel.
                return [widen(g([shifts]))]
            return [matmul(shifts, slopes)]
        # Cache-sized runs, and no table: this is all the work of the delta method.
        parts = list(starmap(slice, pairwise(np.cumsum([0, *(b.shape[1] for b in blocks)]))))

        def of_rows(rows: slice) -> Values:
            pairs = zip(blocks, parts, strict=True)
            terms = (_times(block[rows] - mean[part], slopes[part]) for block, part in pairs)
            return cast(Values, reduce(iadd, terms))

        return _in_runs(of_rows, max(blocks, key=np.size), self.output.size)
