"""The form of a function of means."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import pairwise, starmap
from operator import iadd, sub
from typing import Any, TypeAlias, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import (
    IN_CACHE,
    InRuns,
    add_up,
    eps_of,
    is_float,
    is_resident,
    join,
    matmul,
    namespace,
    run_sums,
    some_rows,
    true_divide,
)
from jaxci._data.checked import Data
from jaxci._designs import GroupedUnits, Units, section_edges
from jaxci._evaluation import centring
from jaxci._evaluation.evaluators import Evaluator, MaskedMeans, MeansOfWeights
from jaxci._evaluation.form import HasClosedForm, Request, Subject
from jaxci._evaluation.portable import Maker, Portable
from jaxci._evaluation.weighted import EvaluatorForm, WeightedForm
from jaxci._execution import (
    Job,
    Runner,
    compiled,
    computed,
    map_rows,
    mode_for,
    padded_size,
    safe_jit,
)
from jaxci._execution.pool import in_shares
from jaxci._kernels.rows import Rows
from jaxci._kernels.sums import (
    AroundMeans,
    Combine,
    FromSums,
    ResampledSums,
    StudentizedFromSums,
    mean_from_sum,
    on_each_row,
)
from jaxci._mode import fetch, mode
from jaxci._results.output import Output, by_argument
from jaxci._tracing.rewrite import RowTerms
from jaxci._types import (
    Array,
    Arrays,
    Ids,
    Kernel,
    Mask,
    Matrix,
    Outputs,
    Values,
    Vector,
    pytree,
    static,
)

# From the columns to, for each sample, matrices whose column means g takes.
Features: TypeAlias = Callable[[Arrays], list[list[Array]]]
FEW_MEANS = 64  # forward mode takes a pass for each mean, and compiles faster than reverse mode
MOST_JACOBIAN_ENTRIES = 2**22  # 32 MB; beyond, influence values come from a pass over the rows
_FEW_SUMS = 32  # of a resample: so few that a call may keep those of many chunks
_MOST_TUNED_OUTPUTS = 4096  # for more, a tuned chunk of values would not fit in the working memory
# Studentizing by sums takes the products of the features too. It serves this many features while
# the rows fit in the cache, and then this many. At n = 5,000 it takes 0.7, 1.6 and 0.7 of the time
# of the weights kernel for 3, 12 and 24 features, so the limit is not sharp.
_MOST_FEATURES_IN_CACHE, _MOST_FEATURES = 12, 3
# Values in a run of rows. With fewer, threads wait for the interpreter: `delta` of a ratio at
# n = 10⁷ takes 1.8, 1.3 and 1.25 times as long with a quarter, half and twice as many.
_RUN = 4 * IN_CACHE
_SCALE_ROWS = 512  # enough to know a feature's size, by which a mean counts as zero


def _in_runs(function: Callable[[slice], Array], block: Matrix, width: int = 1) -> InRuns:
    """`width` is that of the function's rows."""
    step = (
        max(_RUN // max(block.shape[1], width), 1) if isinstance(block, np.ndarray) else len(block)
    )
    return InRuns(function, range(0, len(block), step))


def _sum_less(block: Matrix, centre: Vector) -> Vector:
    runs = _in_runs(lambda rows: np.subtract(block[rows], centre), block)
    if namespace(block, centre) is not np or len(runs) == 1:
        return (block - centre).sum(axis=0)
    return add_up(in_shares(lambda run: runs[run].sum(axis=0), len(runs)))


def _times(spare: Any, matrix: Any) -> Any:
    return np.multiply(spare, matrix[0, 0], out=spare) if matrix.size == 1 else spare @ matrix


def _then(task: Callable[[Ids], Arrays], finish: Callable[[Arrays], Array], ids: Ids) -> Array:
    return finish(task(ids))


def features_of(terms: RowTerms, columns: Arrays) -> list[list[Array]]:
    if terms.is_selection and all(map(is_float, columns)):
        return terms(columns)
    return computed(terms, columns)


@pytree
class _OfFeatures(Maker):
    combine: Combine
    samples: tuple[int, ...] = static()  # of each block
    are_finite: bool = static()

    def evaluator(self, columns: Arrays, prepared: None) -> Evaluator:
        pairs = list(zip(columns, self.samples, strict=True))
        features = [join([b for b, own in pairs if own == s], 1) for s in sorted({*self.samples})]
        if not self.are_finite:
            return MaskedMeans(self.combine, features)
        centres = [centring.centre_of(each, slice(None), draws=0) for each in features]
        return MeansOfWeights(self.combine, list(map(sub, features, centres)), centres)


class MeansForm(WeightedForm, HasClosedForm):
    name = "means"
    is_its_means = False  # g gives them as they are

    def __init__(
        self,
        subject: Subject,
        features: Features,
        combine: Combine,
        arguments: Sequence[Output] | None = None,  # of g, if the user wrote it
        compiles_features: bool = False,  # so that they are better given few shapes
    ) -> None:
        data, design, _, _ = subject
        self.features, self.combine, self.arguments = features, combine, arguments
        self.blocks, self.has_own_features = features(data.widened().columns), compiles_features
        values = sum(block.size for blocks in self.blocks for block in blocks)
        super().__init__(subject, values)
        # How many independent draws make a resample of each sample.
        pieces = (draw.guarantees().pieces for draw in design.draws)
        self.pieces = list(map(min, design.observations, pieces))
        self._block_centres = []
        for blocks, units, draws in zip(self.blocks, design.units, self.pieces, strict=True):
            rows = centring.typical_rows(units)
            self._block_centres.append([centring.centre_of(block, rows, draws) for block in blocks])
        self.centres = tuple(map(join, self._block_centres))
        sums = list(map(self._centred_sum, range(len(self.blocks))))
        self.offsets = tuple(total / n for total, n in zip(sums, self.sizes, strict=True))
        self.means = tuple(map(mean_from_sum, self.centres, sums, self.sizes))

    def kernels(self) -> tuple[Kernel, ...]:
        return () if self.design.sampler else ("means", "weights")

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

    @cached_property
    def careful(self) -> WeightedForm:
        """A slower form, in which a row that is left out has no effect at all."""
        return EvaluatorForm(self.careful_evaluator(), self.subject, self.cost)

    def careful_evaluator(self) -> Evaluator:
        return MaskedMeans(self.combine, tuple(join(each, axis=1) for each in self.blocks))

    @cached_property
    def tables(self) -> Arrays:
        """Each sample's centred features, side by side."""
        tables = []
        for sample, units in enumerate(self.design.units):
            table = join(list(map(sub, self.blocks[sample], self._block_centres[sample])), axis=1)
            if units.frequencies is not None:
                table = namespace(table).where(units.frequencies[:, None] > 0, table, 0)
            tables.append(table)
        return tuple(tables)

    @cached_property
    def evaluator(self) -> Evaluator:
        return MeansOfWeights(self.combine, self.tables, self.centres)

    def evaluator_of_all_rows(self) -> MeansOfWeights:
        """For counts that may hold the rows of frequency 0 too."""
        blocks = zip(self.blocks, self.centres, strict=True)
        tables = tuple(join(each, axis=1) - centre for each, centre in blocks)
        return MeansOfWeights(self.combine, tables, self.centres)

    @cached_property
    def portable(self) -> Portable:
        samples = tuple(sample for sample, blocks in enumerate(self.blocks) for _ in blocks)
        maker = _OfFeatures(self.combine, samples, self.is_finite)
        return Portable(
            [block for blocks in self.blocks for block in blocks], samples, lambda sizes: maker
        )

    def features_in(self, sample: int, nest: GroupedUnits) -> Matrix:
        """A row for each feature, and a column for each row of the groups."""
        return nest.gathered(self.blocks[sample])

    def keeps_digits_in(self, pieces: Vector) -> Vector:
        """Whether sums of features serve for resamples of so many draws."""
        return pieces > 0

    @property
    def influence_cost(self) -> int:
        return self.cost + sum(self.data.sizes) * self.output.size

    def on_copies(self, times: int) -> Outputs:
        sizes = tuple(np.asarray(times * n, n.dtype) for n in self.sizes)
        return fetch(compiled(self.combine, self.means, sizes))

    def on_rows(self, rows: Arrays) -> Outputs:
        each = zip(self.blocks, rows, strict=True)
        means = tuple(join([b[chosen].mean(axis=0) for b in blocks]) for blocks, chosen in each)
        sizes = tuple(np.asarray(float(len(chosen))) for chosen in rows)
        return fetch(compiled(self.combine, means, sizes))

    def _unit_tables(self) -> tuple[list[Matrix], FromSums]:
        """What each unit adds to the sums, with its number of rows where the total varies."""
        tables, sizes = [], []
        for sample, units in enumerate(self.design.units):
            table, fixed = units.total(self.tables[sample]), self.design.fixed_size(sample)
            if not fixed:
                rows = np.asarray(units.rows_in_unit() if units.clustered else 1, table.dtype)
                table = join([table, np.broadcast_to(rows, len(table))[:, None]], axis=1)
            tables.append(table)
            sizes.append(np.asarray(fixed, self.sizes[sample].dtype) if fixed else None)
        return tables, FromSums(self.combine, self.centres, tuple(sizes))

    def _run_sums(
        self, tables: list[Matrix], finish: Callable[[Arrays], Array], request: Request
    ) -> Array:
        pairs = zip(self.design.draws, tables, strict=True)
        where = mode_for(request.count * sum(table.size for table in tables), *tables)
        summers = tuple(draw.summer(table, where) for draw, table in pairs)
        tuned = [summer.lanes for summer in summers if summer.lanes is not None]
        few = max(self.output.size, *(table.shape[1] for table in tables)) <= _FEW_SUMS
        fits = len(tuned) == len(summers) and self.output.size <= _MOST_TUNED_OUTPUTS
        task, cost = ResampledSums(request.seed, summers), sum(each.cost for each in summers)
        lanes = min(tuned) if fits else None
        job = Job(task, cost + self.output.size, lanes, small_output=few, built_for=where)
        if where.accelerator or self.is_its_means:
            job = replace(job, task=Partial(_then, task, finish))
        else:  # so that every g shares the compiled sums
            job = replace(job, finish=Partial(compiled, finish))
        return request.runner.run(job, request.count)

    def replicates(self, request: Request) -> Values:
        if not self.is_finite:
            return self.careful.replicates(request)
        if request.kernel == "weights":
            return super().replicates(request)
        tables, finish = self._unit_tables()
        if self.data.dtype == np.float32:
            tables = list(map(centring.narrowed, tables))
        return self._run_sums(tables, finish, request)

    def studentized(self, request: Request) -> Array:
        tables, finish = self._unit_tables()
        widths = tuple(table.shape[1] for table in tables)
        unstratified = all(isinstance(d, Rows) and d.strata is None for d in self.design.draws)
        most = _MOST_FEATURES_IN_CACHE if max(map(len, tables)) <= IN_CACHE else _MOST_FEATURES
        suits = unstratified and max(widths) <= most and tables[0].dtype == np.float64
        if request.kernel != "means" or not suits:
            return super().studentized(request)
        for sample, table in enumerate(tables):
            left, right = np.triu_indices(table.shape[1])
            tables[sample] = join([table, table[:, left] * table[:, right]], axis=1)
        units = tuple(np.asarray(float(units.count)) for units in self.design.units)
        return self._run_sums(tables, StudentizedFromSums(finish, units, widths), request)

    def is_closed_for(self, units: Units) -> bool:
        return True

    def _around(self, sample: int) -> AroundMeans:
        return AroundMeans(self.combine, self.means, self.sizes, sample)

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        totals = units.total(self.tables[sample])
        sizes = units.rows_in_unit()[:, None].astype(totals.dtype)
        sums = centring.sums_of_the_others(join([totals, sizes], axis=1), units)
        return self.from_sums(sums, sample)

    def changes(self, sample: int, units: Units, runner: Runner) -> Values:
        if self.findings.fallback:
            return super().changes(sample, units, runner)
        sums, offset = units.total(self.tables[sample]), self.offsets[sample]
        xp, dtype = namespace(sums), sums.dtype
        removed = units.rows_in_unit() if units.clustered else np.broadcast_to(1.0, units.count)
        removed = xp.asarray(removed, dtype)
        totals = sums - (removed[:, None] * offset if units.clustered else offset)
        if units.frequencies is not None:
            totals = xp.where(units.frequencies[:, None] > 0, totals, 0)
        if units.stratum is not None:
            gain = units.peers() / xp.maximum(units.peers() - 1, 1)
            totals = units.centred(totals) * gain
            removed = (units.centred(removed[:, None]) * gain)[:, 0]
        changes = self.changes_by(sample, totals, removed)
        dominant = centring.dominant_units(sums, xp.abs(self.centres[sample]) * units.rows)
        if dominant is None:
            return changes
        direct = super().changes(sample, units, runner)
        return namespace(dominant, direct).where(dominant[:, None], direct, changes)

    def changes_by(self, sample: int, totals: Matrix, removed: Vector) -> Values:
        return map_rows(Partial(AroundMeans.changes, self._around(sample)), totals, removed)

    def on_sections(self, count: int, runner: Runner) -> Values:
        means = []
        for table, blocks, centre in zip(self.tables, self.blocks, self.centres, strict=True):
            xp, edges = namespace(table), section_edges(len(table), count)
            sizes = np.diff(edges)[:, None].astype(table.dtype)
            own = mean_from_sum(centre, run_sums(table, edges), sizes)
            # A section may lie far below the centre, and so have lost its digits to it.
            lost = xp.abs(own) < xp.abs(centre) / centring.DWARFS
            if xp is not np or lost.any():
                own = xp.where(lost, true_divide(run_sums(join(blocks, axis=1), edges), sizes), own)
            means.append(join([own, sizes], axis=1))
        return map_rows(Partial(on_each_row, self.combine), *means)

    def from_sums(self, sums: Matrix, sample: int = 0) -> Values:
        """The value for each row of sums of centred features, whose last column is the size."""
        at_sums = Partial(AroundMeans.at_sums, self._around(sample), self.centres[sample])
        return map_rows(at_sums, sums)

    def table_of(self, data: Data) -> Matrix:
        """The centred features of other rows of the one sample."""
        if self.findings.reference is not None:
            data = self.findings.reference.inputs_for(data)
        rows, data = data.sizes[0], data.with_exact_integers()
        alike = data.like(self.data.widened()).padded(
            padded_size(rows) if self.has_own_features else rows
        )
        blocks = [np.asarray(block)[:rows] for block in self.features(alike.columns)[0]]
        return join(blocks, axis=1) - np.asarray(self.centres[0])

    def curvature(self, sample: int, runner: Runner) -> Values:
        shifts = self.tables[sample] - self.offsets[sample]
        return map_rows(Partial(AroundMeans.curvatures, self._around(sample)), shifts)

    @cached_property
    def slopes(self) -> Arrays | None:
        """The Jacobian of g by each sample's means, unless it is too large to hold."""
        if self.output.size * sum(map(len, self.means)) > MOST_JACOBIAN_ENTRIES:
            return None
        # A mean that is zero but for rounding must not hide a zero gradient.
        means = []
        for mean, blocks in zip(self.means, self.blocks, strict=True):
            xp = namespace(mean)
            scale = join([xp.abs(some_rows(b, _SCALE_ROWS)).mean(axis=0) for b in blocks])
            means.append(xp.where(xp.abs(mean) < 2 * eps_of(mean) * scale, 0, mean))
        return [fetch(slopes) for slopes in jacobians(self.combine, means, self.sizes)]

    def influence(self) -> Sequence[Sequence[Values]]:
        return [self._influence(sample) for sample in range(len(self.blocks))]

    def _influence(self, sample: int) -> Sequence[Values]:
        blocks, mean = self.blocks[sample], self.means[sample]
        if self.slopes is None or len(mean) > FEW_MEANS:
            shifts = self.tables[sample] - self.offsets[sample]
            of_shifts = partial(map_rows, Partial(AroundMeans.slopes, self._around(sample)))
            if not self.has_many_outputs:
                return [of_shifts(shifts)]
            return _in_runs(lambda rows: of_shifts(shifts[rows]), shifts, self.output.size)
        slopes = self.slopes[sample].T
        if (
            namespace(*blocks, slopes) is not np
            or is_resident(blocks[0])
            or (len(blocks[0]) <= IN_CACHE and not self.has_many_outputs)
        ):
            return [matmul(self.tables[sample] - self.offsets[sample], slopes)]
        # Cache-sized runs, and no table: this is all the work of the delta method.
        parts = list(starmap(slice, pairwise(np.cumsum([0, *(b.shape[1] for b in blocks)]))))

        def of_rows(rows: slice) -> Values:
            pairs = zip(blocks, parts, strict=True)
            terms = (_times(block[rows] - mean[part], slopes[part]) for block, part in pairs)
            return cast(Values, reduce(iadd, terms))

        return _in_runs(of_rows, max(blocks, key=np.size), self.output.size)

    def is_flat(self) -> Mask:
        if self.slopes is None:
            return False
        return (join(list(self.slopes), axis=1) == 0).all(axis=1)

    def gradient(self) -> object:
        if self.arguments is None or self.slopes is None:
            return None
        return by_argument(fetch(join(list(self.slopes), axis=1)), self.arguments, self.output)


@safe_jit
def jacobians(combine: Combine, means: Arrays, sizes: Arrays) -> Arrays:
    """For each sample, the matrix of derivatives of each output by each mean."""
    few_means = sum(map(len, means)) <= FEW_MEANS
    return (jax.jacfwd if few_means else jax.jacrev)(combine)(list(means), sizes)  # type: ignore[no-any-return]
