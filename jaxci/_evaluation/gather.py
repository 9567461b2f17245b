"""Evaluates any JAX function, on gathered rows."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import join, namespace, take_rows
from jaxci._calling.traces import Traced, trace_on
from jaxci._data.checked import Data
from jaxci._designs import Design, Layout, Resamples, Units, equal_sections
from jaxci._evaluation import numpy_jobs
from jaxci._evaluation.evaluation import Findings, Request, Subject
from jaxci._evaluation.host import on_host
from jaxci._evaluation.plain import NeedsEveryRow, OfFunction, sample_from_model
from jaxci._evaluation.resampled_rows import sections
from jaxci._execution import (
    FEW_OUTPUTS,
    Job,
    Runner,
    SortingOnHost,
    evaluated,
    has_long_sort,
    mode_for,
    on_rows,
)
from jaxci._kernels.words import SeedBits, replicate_keys
from jaxci._mode import fetch, mode
from jaxci._results.output import BadOutput
from jaxci._tracing.build import trace, written_out
from jaxci._tracing.faithful import RoundedClosure, faithfully
from jaxci._tracing.program import Program
from jaxci._tracing.reasons import FallbackReason
from jaxci._types import Array, Arrays, Function, Ids, Kernel, Outputs, Values, pytree, static

_Source: TypeAlias = Callable[[Ids], Arrays]  # the columns of each item

_MOST_COMPILED_SIZES = 8  # of clusters; each compiles anew, so for more the host is sooner done
# Enough to hide the trips between XLA and NumPy. A median absolute deviation at n = 2,000 takes
# 133, 116 and 146 ms with 8, 128 and 512.
_LEAST_SORTED_LANES = 128


@pytree
class _Gathered:
    """The columns of each item: a resample, or the data with a unit left out."""

    choose: Callable[[Array], Sequence[Array | None]]  # rows of each sample; None for all
    columns: Arrays
    samples: tuple[int, ...] = static()

    def __call__(self, ids: Ids) -> list[Array]:
        rows = self.choose(ids)
        pairs = zip(self.columns, (rows[sample] for sample in self.samples), strict=True)
        whole: Function = lambda column: namespace(ids).broadcast_to(
            column, (len(ids), *column.shape)
        )
        return [whole(c) if chosen is None else take_rows(c, chosen) for c, chosen in pairs]


def stacked(columns: Arrays, ids: Ids) -> Arrays:
    """The columns of data sets that lie along axis 0."""
    return [take_rows(column, namespace(ids).minimum(ids, len(column) - 1)) for column in columns]


def _simulated(sampler: Program, seed: SeedBits, columns: Arrays, ids: Ids) -> Arrays:
    """The columns of data sets drawn from a model."""
    return jax.vmap(lambda key: sampler(key, *columns))(replicate_keys(seed, ids))


def _applied(program: Program, source: _Source, ids: Ids) -> Values:
    return on_rows(lambda *columns: program(*columns)[0], *source(ids))


@pytree
class _RowsWithout:
    """The rows that remain, in order, without each of some units of one size."""

    marks: Array  # each unit's first row if units are runs of rows, else its number
    of_row: Array | None
    rows: int = static()
    size: int = static()
    sample: int = static()
    samples: int = static()

    def __call__(self, ids: Ids) -> list[Array | None]:
        xp = namespace(ids)
        marks = xp.asarray(self.marks)[xp.minimum(ids, len(self.marks) - 1), None]
        position = xp.arange(self.rows - self.size, dtype=np.int32)
        if self.of_row is None:
            rows = xp.where(position >= marks, position + self.size, position)
        elif xp is np:
            rows = np.nonzero(self.of_row != marks)[1].reshape(len(ids), -1)
        else:
            rows = jax.vmap(partial(jnp.flatnonzero, size=len(position)))(self.of_row != marks)
        return [rows if sample == self.sample else None for sample in range(self.samples)]


def _stages_of(program: Program) -> SortingOnHost | None:
    return SortingOnHost(program) if has_long_sort(program) else None


class ByGathering(OfFunction):
    """`vmap` of the traced function over rows gathered by index."""

    name = "gather"

    def __init__(
        self,
        function: Function,
        data: Data,
        design: Design,
        traced: Traced,
        fallback: FallbackReason,
    ) -> None:
        self.function, self.program = function, written_out(traced[0])
        code = self.program.code
        findings = Findings(fallback, code, code.has_effects)
        super().__init__(Subject(data, design, traced[1], findings))
        self.sampler = self._trace_sampler() if design.sampler else None

    def kernels(self) -> tuple[Kernel, ...]:
        compiles = self.design.sampler is None or self.sampler is not None
        return ("gather",) if self.design.has_rows and compiles else ()

    def _trace_sampler(self) -> Program | None:
        def draw(key: Array, *columns: Array) -> Arrays:
            return sample_from_model(self.design, self.data.with_columns(columns), key).columns

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        try:
            program = faithfully(self.design.sampler, lambda: trace(draw, key, *self.data.columns))
        except Exception as error:
            if mode().traced or isinstance(error, BadOutput | RoundedClosure):
                raise
            return None  # the host runs it, and shows its error if it has a bug
        return None if program.code.has_effects and not mode().traced else program

    def _staged(self, program: Program, runner: Runner, count: int) -> SortingOnHost | None:
        """The program with its sorts done by NumPy, where that is possible and faster."""
        if mode().traced or mode_for(count * program.code.cost).accelerator or runner.devices:
            return None
        return self._own_stages if program is self.program else _stages_of(program)

    @cached_property
    def _own_stages(self) -> SortingOnHost | None:
        return _stages_of(self.program)

    def _run(
        self,
        program: Program,
        source: _Source,
        count: int,
        runner: Runner,
        unit: str = "resamples",
        extra_cost: int = 0,
        in_numpy: bool = True,  # the source can run there
    ) -> Values:
        """The program's value on each of `count` data sets from the source."""
        cost = program.code.cost + extra_cost
        form = numpy_jobs.of_program(program) if in_numpy and not mode().traced else None
        few = self.output.size <= FEW_OUTPUTS
        job = Job(Partial(_applied, program, source), cost, small_output=few, in_numpy=form)
        if not runner.suits_numpy(job, count) and (staged := self._staged(program, runner, count)):
            lanes = _LEAST_SORTED_LANES
            job = Job(source, 2 * cost, finish=staged, least_lanes=lanes, built_for=mode())
        return runner.run(job, count, unit)

    def _retraced(self, data: Data, sizes: Sequence[int]) -> Program:
        try:
            program, output = trace_on(self.function, data, sizes)
        except Exception as error:
            raise NeedsEveryRow from error
        if output != self.output:
            raise NeedsEveryRow
        return written_out(program)

    def on_copies(self, times: int) -> Outputs:
        data = self.data.with_columns([join([column] * times) for column in self.data.columns])
        return self._once(self.program if times == 1 else self._retraced(data, data.sizes), data)

    def evaluate(self, data: Data) -> Array:
        return self._once(self.program, data)

    def fixed_shapes(self) -> list[tuple[int, ...]]:
        return [*super().fixed_shapes(), *map(np.shape, self.program.constants)]

    def _once(self, program: Program, data: Data) -> Array:
        if numpy_jobs.of_program(program) or not (staged := self._staged(program, Runner(), 1)):
            return fetch(evaluated(program, *data.columns, at_any_size=True)[0]).copy()
        return np.asarray(staged([column[None] for column in data.columns])).ravel()

    def replicates(self, request: Request) -> Values:
        seed, count, runner = request.seed, request.count, request.runner
        if self.sampler is not None:
            model = Partial(_simulated, self.sampler, seed, self.data.columns)
            cost = self.sampler.code.cost
            return self._run(self.program, model, count, runner, extra_cost=cost, in_numpy=False)
        choose = Partial(Resamples.rows, self.design.resamples(seed))
        (sizes,) = self.design.sizes_drawn()
        program = self.program if sizes == self.data.sizes else self._retraced(self.data, sizes)
        source = _Gathered(choose, self.data.columns, self.data.samples)
        return self._run(program, source, count, runner, in_numpy=self.design.runs_in_numpy)

    def on_rows_of(
        self, data: Data, choose: _Source, count: int, runner: Runner, cost: int = 0
    ) -> Values:
        """`choose` gives rows of each sample of these data, as many as the evaluation's own have.

        It holds `cost` more values while it does so.
        """
        source = _Gathered(choose, data.columns, data.samples)
        return self._run(self.program, source, count, runner, extra_cost=cost, in_numpy=False)

    def without_each(self, sample: int, layout: Layout, runner: Runner) -> Values:
        units = cast(Units, layout)
        data, unit_sizes = self.data.widened(), units.rows_in_unit()
        sizes = np.unique(unit_sizes).tolist()
        if len(sizes) > _MOST_COMPILED_SIZES and not mode().traced:
            reference = self.findings.reference
            host = reference.host if reference else on_host(self.function, data, self.design)
            return host.without_each(sample, units, runner)
        of_row = units.unit_of_each_row()
        are_runs = np.count_nonzero(np.diff(of_row)) == units.count - 1
        marks = np.unique(of_row, return_index=True)[1] if are_runs else np.arange(units.count)
        scattered, parts = None if are_runs else of_row, []
        for size in sizes:
            remaining = [n - size * (s == sample) for s, n in enumerate(data.sizes)]
            chosen = marks[unit_sizes == size]
            choose = _RowsWithout(chosen, scattered, units.rows, size, sample, len(data.sizes))
            source = _Gathered(choose, data.columns, data.samples)
            program = self._retraced(data, remaining)
            parts.append(self._run(program, source, len(chosen), runner, "leave-out sets"))
        return join(parts)[np.argsort(np.argsort(unit_sizes, kind="stable"))]

    def on_sections(self, count: int, runner: Runner) -> Values:
        if not all(units.are_rows for units in self.design.units):
            program_for = cache(partial(self._retraced, self.data))
            each = map(self.data.take, sections(self.design, count))
            return join([self._once(program_for(data.sizes), data)[None] for data in each])
        parts = []
        for many, rows in equal_sections(self.data.sizes, count):
            data = self.data.take(rows)
            program = self._retraced(data, [n // many for n in data.sizes])
            source = Partial(stacked, [c.reshape(many, -1, *c.shape[1:]) for c in data.columns])
            parts.append(self._run(program, source, many, runner, "sections"))
        return join(parts)
