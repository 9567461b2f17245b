"""Evaluates any Python function, by calling it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import jax
import numpy as np
from jax.tree_util import Partial

from jaxci._calling.adapters import adaptations, first_that_runs
from jaxci._calling.caller import Caller
from jaxci._calling.raising import OfMany, Tolerance
from jaxci._calling.unread import unread_columns
from jaxci._data.checked import Data, Place
from jaxci._data.containers import Listed
from jaxci._designs import Design, Layout, Resamples, Units
from jaxci._evaluation import numpy_jobs
from jaxci._evaluation.evaluation import Findings, Request, Subject
from jaxci._evaluation.plain import NeedsEveryRow, OfFunction, sample_from_model
from jaxci._evaluation.resampled_rows import listed, rows_without, sections
from jaxci._execution import Job, Runner, progress_bar, spread
from jaxci._kernels.words import replicate_keys
from jaxci._tracing.reasons import AS_PLAIN, FallbackReason
from jaxci._types import Array, Arrays, Function, Kernel, Outputs, Values

_SAME_VALUE = 1e-4  # float32 rounds far less than this, and a flipped comparison moves far more

_KEYS_AT_ONCE = 32  # a key takes no memory, so this only sets how often progress is shown
_ROWS_AT_ONCE = 2**17  # of the leave-out sets that are held, which then stay in the cache
# Workers get this many rows, or resamples, at a time: a second's work at 1 ms a call.
_ROWS_FOR_WORKERS, _MOST_AT_ONCE = 2**23, 2048
_REPEATED_LABELS = (
    "A resample repeats labels of the index. If that is the cause, call .reset_index() first."
)


class ByCalling(OfFunction):
    """Calls the function itself on a copy of each resample."""

    name = "host"
    tolerance: Tolerance | None = None  # of errors, in the copy that runs the resamples
    first_error: str | None = None  # on a resample of the last run

    def __init__(
        self,
        function: Function,
        data: Data,
        design: Design,
        fallback: FallbackReason,
        caller: Caller | None = None,  # that has already been given these data
    ) -> None:
        self.function, self.data, self.design = function, data.on_host(), design
        self.caller = caller or Caller(function, self.data, self._counted_rows)
        if (given := self.data.as_given()) is not self.data and not self._same_on(given):
            self.data, self.caller = given, Caller(function, given, self._counted_rows)
        self.estimate = self.caller.estimate
        super().__init__(Subject(self.data, design, self.caller.output, Findings(fallback)))

    def kernels(self) -> tuple[Kernel, ...]:
        return ("host",) if self.design.whole_counts else ()

    def _same_on(self, data: Data) -> bool:
        """Whether another precision changes only the rounding, and no comparison."""
        value = self.caller.holding(data.objects()).on(self._counted_rows)
        return np.allclose(value, self.caller.estimate, _SAME_VALUE, 0, equal_nan=True)

    def _widened(self) -> Data:
        widened = self.data.widened()
        narrow = any(a is not b for a, b in zip(widened.columns, self.data.columns, strict=True))
        return widened if narrow and self._same_on(widened) else self.data

    def _all_rows(self, times: int) -> list[Array]:
        return [np.tile(listed(units.row_counts()), times) for units in self.design.units]

    @cached_property
    def _counted_rows(self) -> list[Array] | None:
        counted = any(units.frequencies is not None for units in self.design.units)
        return self._all_rows(1) if counted else None

    def evaluate(self, data: Data) -> Array:
        return self.caller.on_data(data)

    def observed(self) -> Data:
        """The data, with each row there as often as its frequency says."""
        return self.data if self._counted_rows is None else self.data.take(self._counted_rows)

    @cached_property
    def _members(self) -> list[Callable[[Array], Array]]:
        return [u.members() if u.of_row is not None else np.asarray for u in self.design.units]

    @cached_property
    def unit_sizes(self) -> list[Array]:
        return [units.rows_in_unit() for units in self.design.units]

    def on_units(self, drawn: Arrays) -> Array:
        """The value on a list of each sample's units."""
        return self.caller.on(self.rows_of(drawn))

    def rows_of(self, drawn: Arrays) -> list[Array]:
        return [members(units) for members, units in zip(self._members, drawn, strict=True)]

    def on_copies(self, times: int) -> Outputs:
        try:
            return self.caller.on(self._all_rows(times))
        except Exception as error:
            raise NeedsEveryRow from error

    @cached_property
    def unread(self) -> list[Place]:
        """Columns whose rows need not be taken, nor tried."""
        in_tables = [place for place in self.data.places if place.in_table]
        return unread_columns(self.function, self.data, in_tables) if len(in_tables) > 1 else []

    def _quick_caller(self, data: Data) -> Caller:
        _ = self.caller.batch_axis  # found once, and not by each worker
        caller = self.caller if data is self.data else self.caller.holding(data.objects())
        read = data.without(self.unread)
        has_list = any(isinstance(container.source, Listed) for container in data.containers)
        has_no_other = data.are_arrays or has_list or not data.own
        as_arrays = [] if has_no_other else [replace(read, own=False)]
        return caller.trying_first(*as_arrays, *([read] if self.unread else []))

    def spread_over(self, runner: Runner, function: OfMany) -> OfMany:
        """The function of a list, shared among the runner's workers."""
        workers = 1 if runner.workers == 1 or self.caller.draws_numbers else runner.workers
        shared = self.tolerance.spread if self.tolerance else spread
        return partial(shared, function, workers=workers)

    def on_many_units(self, runner: Runner) -> OfMany:
        on_rows = self.spread_over(runner, self._quick_caller(self.data).on_each)
        return lambda drawn: on_rows(list(map(self.rows_of, drawn)))

    def _on_row_matrices(self, runner: Runner) -> Function:
        """Workers get one narrow matrix, which is sent far sooner than as many vectors."""
        (sizes,) = self.design.sizes_drawn()
        caller, edges = self._quick_caller(self.data), np.cumsum(sizes)[:-1]
        if runner.workers == 1:
            on_each = self.spread_over(runner, caller.on_each)
            return lambda rows: on_each(list(zip(*rows, strict=True)))
        each: OfMany = lambda both: caller.on_each([*zip(*np.split(both, edges, 1), strict=True)])
        on_rows, narrow = self.spread_over(runner, each), np.min_scalar_type(max(self.data.sizes))
        return lambda rows: on_rows(np.concatenate(rows, 1, dtype=narrow, casting="unsafe"))

    def _fitting(self, rows: int) -> int:
        """How many resamples hold so many rows."""
        return max(min(rows // sum(self.design.observations), _MOST_AT_ONCE), 1)

    def replicates(self, request: Request) -> Values:
        notes = [_REPEATED_LABELS] if self.caller.may_repeat_labels else []
        bearing = copy.copy(self)
        bearing.tolerance = tolerance = Tolerance(request.count, notes)
        bearing.caller, bearing.unread = self.caller.catching(tolerance.caught), self.unread
        values = bearing._replicates(request)
        self.first_error = tolerance.first
        return values

    def _replicates(self, request: Request) -> Values:
        runner, resamples = request.runner, self.design.resamples(request.seed)
        if self.design.sampler is not None:
            task, finish = Partial(_key_bits, request.seed), self.spread_over(runner, self._on_keys)
        elif self.design.has_rows:
            task, finish = Partial(Resamples.rows, resamples), self._on_row_matrices(runner)
        else:
            on_units = self.on_many_units(runner)
            finish = lambda counts: on_units([[*map(listed, c)] for c in zip(*counts, strict=True)])
            task = Partial(Resamples.unit_counts, resamples)
        lanes = _KEYS_AT_ONCE if self.design.sampler else None
        if runner.workers > 1:
            lanes = max(self._fitting(_ROWS_FOR_WORKERS), runner.workers)
        form = numpy_jobs.on_rows(self.design) if self.design.has_rows else None
        form = form and form._replace(lanes=lanes or form.lanes)
        job = Job(task, sum(self.data.sizes), lanes, finish, finish_on_host=True, in_numpy=form)
        with self.caller.without_drift():
            return runner.run(job, request.count)

    def _on_keys(self, bits: Any) -> Array:
        values = []
        for key in jax.random.wrap_key_data(bits, impl="threefry2x32"):
            fresh = self.data.with_columns([column.copy() for column in self.data.columns])
            values.append(self.evaluate(sample_from_model(self.design, fresh, key).on_host()))
        return np.array(values)

    def without_each(self, sample: int, layout: Layout, runner: Runner) -> Values:
        units = cast(Units, layout)
        without = rows_without(self.design, sample, units)
        caller, step = self._quick_caller(self._widened()), self._fitting(_ROWS_AT_ONCE)

        def leave_out(numbers: Sequence[int]) -> Values:
            runs = (numbers[start : start + step] for start in range(0, len(numbers), step))
            return np.concatenate([caller.on_each(list(map(without, run))) for run in runs])

        bar = progress_bar(runner.progress, units.count, "leave-out sets", counts_calls=True)
        with self.caller.without_drift(), bar:
            try:
                return self.spread_over(runner, leave_out)(range(units.count))
            except Exception as error:
                raise NeedsEveryRow from error

    def on_sections(self, count: int, runner: Runner) -> Values:
        bar = progress_bar(runner.progress, count, "sections", counts_calls=True)
        with self.caller.without_drift(), bar:
            return self.spread_over(runner, self.caller.on_each)(sections(self.design, count))


def _key_bits(seed: Array, ids: Array) -> Array:
    return jax.random.key_data(replicate_keys(seed, ids))


def on_host(
    function: Function, data: Data, design: Design, fallback: FallbackReason = AS_PLAIN
) -> ByCalling:
    """The host evaluation of a function that may need JAX arrays, or JAX's default precision."""
    attempts = (partial(ByCalling, each, data, design, fallback) for each in adaptations(function))
    return first_that_runs(attempts)
