"""The form of a function of means."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import pairwise
from operator import iadd
from typing import TypeAlias

import numpy as np
from jax.tree_util import Partial

from jaxci import _options as options
from jaxci._arrays import (
    ceil_power_of_two,
    fetch,
    is_float,
    join,
    largest_magnitude,
    matmul,
    namespace,
    pad_rows,
    settle,
    true_divide,
    widest_float,
)
from jaxci._data.checked import Data
from jaxci._designs.design import Design
from jaxci._designs.units import Units
from jaxci._execution.compiling import compiled
from jaxci._execution.job import Job
from jaxci._execution.rowwise import map_rows
from jaxci._execution.runner import Runner
from jaxci._forms.centring import centre_of, dominant_units, sums_of_the_others, typical_rows
from jaxci._forms.evaluators import Evaluator, MaskedMeans, MeansOfWeights
from jaxci._forms.form import Findings, HasClosedForm, Request
from jaxci._forms.gradients import by_argument, jacobians
from jaxci._forms.weighted import EvaluatorForm, WeightedForm
from jaxci._kernels.rows import Rows
from jaxci._kernels.sums import (
    AroundMeans,
    Combine,
    FromMeansOfEach,
    FromSums,
    ResampledSums,
    StudentizedFromSums,
    mean_from_sum,
)
from jaxci._mode import mode
from jaxci._results.output import Output
from jaxci._types import Array, Arrays, Mask, Matrix, Outputs, Tree, Values

# From the columns to, for each sample, matrices whose column means g takes.
Features: TypeAlias = Callable[[Arrays], list[list[Array]]]
_CHUNK = 2**15  # values that stay in the cache
_MOST_JACOBIAN_ENTRIES = 2**22


def _slices(block: Array) -> Iterator[slice]:
    step = max(_CHUNK // block.shape[1], 1) if namespace(block) is np else len(block)
    return (slice(start, start + step) for start in range(0, len(block), step))


def _times(spare: Array, matrix: Array) -> Array:
    return np.multiply(spare, matrix[0, 0], out=spare) if matrix.size == 1 else spare @ matrix


def _narrowed(table: Array) -> Array:
    """In float32, unless a power of an outlier would overflow it."""
    fits = not mode().traced and largest_magnitude(table).max() < 2.0**100
    return table.astype(np.float32) if fits else table


class MeansForm(WeightedForm, HasClosedForm):
    name = "means"

    def __init__(
        self,
        data: Data,
        design: Design,
        output: Output,
        findings: Findings,
        features: Features,
        combine: Combine,
        arguments: Sequence[Output] | None = None,  # of g, if the user wrote it
        compiles_features: bool = False,  # so that they are better given few shapes
    ) -> None:
        self.features, self.combine, self.arguments = features, combine, arguments
        self.blocks, self._compiles = features(data.widened().columns), compiles_features
        values = sum(block.size for blocks in self.blocks for block in blocks)
        super().__init__(data, design, output, findings, values)
        # How many independent draws make a resample of each sample.
        self.pieces = list(map(min, design.observations, (g.pieces for g in design.guarantees)))
        self._block_centres = []
        for blocks, units, pieces in zip(self.blocks, design.units, self.pieces, strict=True):
            rows = typical_rows(units)
            self._block_centres.append([centre_of(block, rows, pieces) for block in blocks])
        self.centres = tuple(map(join, self._block_centres))
        sums = list(map(self._centred_sum, range(len(self.blocks))))
        self.offsets = tuple(total / n for total, n in zip(sums, self.sizes, strict=True))
        self.means = tuple(map(mean_from_sum, self.centres, sums, self.sizes))

    def kernels(self) -> tuple[options.Kernel, ...]:
        return () if self.design.sampler else ("means", "weights")

    def _centred_sum(self, sample: int) -> Array:
        units = self.design.units[sample]
        if units.frequencies is not None:
            return units.sum(self.tables[sample])
        pairs = zip(self.blocks[sample], self._block_centres[sample], strict=True)
        sums = [sum((block[rows] - c).sum(axis=0) for rows in _slices(block)) for block, c in pairs]
        return join(sums)

    @property
    def is_finite(self) -> bool:
        """Whether every feature is, as far as can be known."""
        return mode().traced or all(np.isfinite(mean).all() for mean in self.means)

    @cached_property
    def careful(self) -> WeightedForm:
        """A slower form, in which a row that is left out has no effect at all."""
        given = self.data, self.design, self.output, self.findings, self.cost
        return EvaluatorForm(self.careful_evaluator(), *given)

    def careful_evaluator(self) -> Evaluator:
        return MaskedMeans(self.combine, tuple(join(each, axis=1) for each in self.blocks))

    @cached_property
    def tables(self) -> tuple[Array, ...]:
        """Each sample's centred features, side by side."""
        tables = []
        for blocks, centres, units in zip(
            self.blocks, self._block_centres, self.design.units, strict=True
        ):
            table = join([block - c for block, c in zip(blocks, centres, strict=True)], axis=1)
            if units.frequencies is not None:
                table = namespace(table).where(units.frequencies[:, None] > 0, table, 0)
            tables.append(table)
        return tuple(tables)

    @cached_property
    def evaluator(self) -> Evaluator:
        return MeansOfWeights(self.combine, self.tables, self.centres)

    @property
    def influence_cost(self) -> int:
        return self.cost + sum(self.data.sizes) * self.output.size

    def on_copies(self, times: int) -> Outputs:
        sizes = tuple(np.asarray(times * n, n.dtype) for n in self.sizes)
        return fetch(compiled(self.combine, self.means, sizes))

    def _unit_tables(self) -> tuple[list[Matrix], FromSums]:
        """What each unit adds to the sums, with its number of rows where the total varies."""
        tables, sizes = [], []
        for sample, units in enumerate(self.design.units):
            table, fixed = units.total(self.tables[sample]), self.design.keeps_size(sample)
            if not fixed:
                table = join([table, units.rows_in_unit()[:, None].astype(table.dtype)], axis=1)
            tables.append(table)
            sizes.append(self.sizes[sample] if fixed else None)
        return tables, FromSums(self.combine, self.centres, tuple(sizes))

    def _run_sums(self, tables: list[Matrix], finish: object, request: Request) -> Array:
        pairs = zip(self.design.draws, tables, strict=True)
        summers = tuple(draw.summer(table, mode()) for draw, table in pairs)
        tuned = [summer.lanes for summer in summers if summer.lanes is not None]
        narrow = max(self.output.size, *(table.shape[1] for table in tables)) <= 32
        job = Job(
            ResampledSums(request.seed, summers),
            cost=sum(summer.cost for summer in summers) + self.output.size,
            lanes=min(tuned) if len(tuned) == len(summers) and self.output.size <= 4096 else None,
            finish=Partial(compiled, finish),
            small_output=narrow,
        )
        return request.runner.run(job, request.count)

    def replicates(self, request: Request) -> Values:
        if not self.is_finite:
            return self.careful.replicates(request)
        if request.kernel == "weights":
            return super().replicates(request)
        tables, finish = self._unit_tables()
        if self.data.dtype == np.float32:
            tables = list(map(_narrowed, tables))
        return self._run_sums(tables, finish, request)

    def studentized(self, request: Request) -> Array:
        tables, finish = self._unit_tables()
        widths = tuple(table.shape[1] for table in tables)
        unstratified = all(isinstance(d, Rows) and d.strata is None for d in self.design.draws)
        small = max(widths) <= (12 if max(map(len, tables)) <= 2**15 else 3)
        if not (
            request.kernel == "means" and unstratified and small and tables[0].dtype == np.float64
        ):
            return super().studentized(request)
        for sample, table in enumerate(tables):
            left, right = np.triu_indices(table.shape[1])
            tables[sample] = join([table, table[:, left] * table[:, right]], axis=1)
        units = tuple(np.float64(units.count) for units in self.design.units)
        return self._run_sums(tables, StudentizedFromSums(finish, units, widths), request)

    def is_closed_for(self, units: Units) -> bool:
        return True

    def _around(self, sample: int) -> AroundMeans:
        return AroundMeans(self.combine, self.means, self.sizes, sample)

    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        totals = units.total(self.tables[sample])
        sizes = units.rows_in_unit()[:, None].astype(totals.dtype)
        sums = sums_of_the_others(join([totals, sizes], axis=1), units)
        at_sums = Partial(AroundMeans.at_sums, self._around(sample), self.centres[sample])
        return map_rows(at_sums, sums)

    def changes(self, sample: int, units: Units, runner: Runner) -> Values:
        if self.findings.obstacle:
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
        changes = map_rows(Partial(AroundMeans.changes, self._around(sample)), totals, removed)
        dominant = dominant_units(sums, xp.abs(self.centres[sample]) * units.rows)
        if dominant is None:
            return changes
        direct = super().changes(sample, units, runner)
        return namespace(dominant, direct).where(dominant[:, None], direct, changes)

    def on_sections(self, count: int, runner: Runner) -> Values:
        means = []
        for table, blocks, centre in zip(self.tables, self.blocks, self.centres, strict=True):
            xp, units = namespace(table), Units.sections(len(table), count)
            sizes = units.rows_in_unit()[:, None].astype(table.dtype)
            own = mean_from_sum(centre, units.total(table), sizes)
            # A section may lie far below the centre, and so have lost its digits to it.
            lost = xp.abs(own) < xp.abs(centre) / 1024
            if xp is not np or lost.any():
                own = xp.where(lost, true_divide(units.total(join(blocks, axis=1)), sizes), own)
            means.append(join([own, sizes], axis=1))
        return map_rows(FromMeansOfEach(self.combine), *means)

    def from_sums(self, sums: Array) -> Array:
        """The value for each row of sums of centred features, whose last column is the size."""
        return map_rows(Partial(AroundMeans.at_sums, self._around(0), self.centres[0]), sums)

    def table_of(self, data: Data) -> Array:
        """The centred features of other rows of the one sample."""
        rows, by_place = (
            data.sizes[0],
            dict(zip((p[:2] for p in data.places), data.columns, strict=True)),
        )
        padded = max(ceil_power_of_two(rows), 4096) if self._compiles else rows
        columns = [
            pad_rows(by_place[place[:2]], padded).astype(
                widest_float() if is_float(c) else c.dtype, copy=False
            )
            for place, c in zip(self.data.places, self.data.columns, strict=True)
        ]
        blocks = [np.asarray(block)[:rows] for block in self.features(columns)[0]]
        return join(blocks, axis=1) - np.asarray(self.centres[0])

    def curvature(self, sample: int, runner: Runner) -> Values:
        shifts = self.tables[sample] - self.offsets[sample]
        return map_rows(Partial(AroundMeans.curvatures, self._around(sample)), shifts)

    @cached_property
    def slopes(self) -> Arrays | None:
        """The Jacobian of g by each sample's means, unless it is too large to hold."""
        if self.output.size * sum(map(len, self.means)) > _MOST_JACOBIAN_ENTRIES:
            return None
        # A mean that is zero but for rounding must not hide a zero gradient.
        means = []
        for mean, blocks in zip(self.means, self.blocks, strict=True):
            xp = namespace(mean)
            scale = join([xp.abs(b[:: max(len(b) // 512, 1)]).mean(axis=0) for b in blocks])
            means.append(xp.where(xp.abs(mean) < 2 * np.finfo(mean.dtype).eps * scale, 0, mean))
        return [settle(slopes) for slopes in jacobians(self.combine, means, self.sizes)]

    def influence(self) -> Sequence[Iterable[Values]]:
        return [self._influence(sample) for sample in range(len(self.blocks))]

    def _influence(self, sample: int) -> Iterator[Array]:
        blocks, mean = self.blocks[sample], self.means[sample]
        if self.slopes is None or len(mean) > 64:
            shifts = self.tables[sample] - self.offsets[sample]
            yield map_rows(Partial(AroundMeans.slopes, self._around(sample)), shifts)
            return
        slopes = self.slopes[sample].T
        if namespace(*blocks, slopes) is not np or len(blocks[0]) <= _CHUNK:
            yield matmul(self.tables[sample] - self.offsets[sample], slopes)
            return
        # Cache-sized pieces, and no table: this is all the work of the delta method.
        edges = list(pairwise(np.cumsum([0, *(block.shape[1] for block in blocks)])))
        for rows in _slices(max(blocks, key=np.size)):
            terms = (
                _times(block[rows] - mean[first:last], slopes[first:last])
                for block, (first, last) in zip(blocks, edges, strict=True)
            )
            yield reduce(iadd, terms)

    def is_flat(self) -> Mask:
        if self.slopes is None:
            return False
        return (join(list(self.slopes), axis=1) == 0).all(axis=1)

    def gradient(self) -> Tree:
        if self.arguments is None or self.slopes is None:
            return None
        return by_argument(fetch(join(list(self.slopes), axis=1)), self.arguments, self.output)
