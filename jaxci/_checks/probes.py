"""Tries a plain function on shuffled or trimmed rows, to see whether resampling suits it."""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np

from jaxci._arrays import Array, as_matrix, namespace
from jaxci._designs.units import Units
from jaxci._kernels.blocks import Runs
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status, flag
from jaxci._runtime import context
from jaxci._runtime.data import Data
from jaxci._statistics.form import Form
from jaxci._statistics.host import HostForm
from jaxci._statistics.plain import PlainForm
from jaxci._tracing.primitives import EXTREMES, ORDER_OPERATIONS

_MOST_COLUMNS = 4  # whose ends are tried
_END = 3  # rows


def resampling_flags(form: Form, replicates: Replicates) -> Array:
    if not isinstance(form, PlainForm) or form.design.sampler is not None:
        return 0
    probe, error = Probe(form), replicates.standard_error
    harmful = True
    if any(isinstance(draw, Runs) for draw in form.design.draws):
        # Blocks keep the order but for the joins, which matter only if they leave a bias.
        harmful = abs(replicates.bias) > error * (0.25 + 2 / replicates.count**0.5)
    extreme = probe.rests_on_an_end(error) | probe.is_often_repeated(replicates)
    status = probe.order_flags(error, harmful) | flag(
        extreme & ~replicates.is_constant, Status.EXTREME
    )
    return probe.unless_random(status)


def jackknife_flags(form: Form, error: Array) -> Array:
    if not isinstance(form, PlainForm):
        return 0
    probe = Probe(form)
    status = flag(probe.rests_on_an_end(error), Status.EXTREME)
    if not any(units.clustered for units in form.design.units):
        status = status | probe.order_flags(error, True)
    return probe.unless_random(status)


class Probe:
    """Each trial costs as much as one resample, and keeps the shapes, so nothing compiles."""

    def __init__(self, form: PlainForm) -> None:
        self.form, self.estimate = form, context.fetch(form.estimate)
        self.data = form.observed() if isinstance(form, HostForm) else form.data
        self.generator, self.xp = np.random.default_rng(0), namespace(self.estimate)
        self.nowhere = np.zeros(form.output.size, bool)
        self.rounding = 64 * np.finfo(self.data.dtype).eps * abs(self.estimate)

    def value(self, data: Data) -> Array:
        # Data that nobody asked about must not fail the call.
        with contextlib.suppress(Exception):
            return self.form.evaluate(data)
        return np.full(self.form.output.size, np.nan)

    def change(self, data: Data) -> Array:
        return abs(self.value(data) - self.estimate)

    def unless_random(self, status: Array) -> Array:
        """A function that draws numbers of its own changes at every trial."""
        if self.xp is not np or not np.any(status):
            return status
        return np.where(self.change(self.data) <= self.rounding, status, 0)

    def order_flags(self, error: Array, harmful: Array) -> Array:
        xp, change = self.xp, 0
        for trial in range(4 if self.xp is np else 2):
            if trial == 2 and not (change > self.rounding).any():
                return 0
            rows = map(self._shuffled, self.form.design.units, self.data.sizes)
            change = xp.fmax(change, self.change(self.data.take(list(rows))))
        change = xp.where(change > self.rounding, change, 0)
        if any(n in shape for shape in self.form.fixed_shapes() for n in self.data.sizes):
            return flag(change > 1e-3 * error, Status.FIXED_ARRAY)
        return flag((change > error / 4) & harmful, Status.ROW_ORDER)

    def _shuffled(self, units: Units, rows: int) -> Array:
        """In an order that a resample could have."""
        if units.of_row is None:
            return self.generator.permutation(rows)
        shuffled = units.members()(units.shuffled(self.generator))
        return shuffled if units.clustered else shuffled[units.of_row]

    def rests_on_an_end(self, error: Array) -> Array:
        """Whether pulling in a column's last few values matters, but more like them do not."""
        found = self.nowhere
        if self.xp is not np or self.form.uses(ORDER_OPERATIONS) is False:
            return found
        for column, part, values in itertools.islice(self.series, _MOST_COLUMNS):
            if len(values) >= 4 * _END:
                half = len(values) // 2
                order = np.argpartition(values, [_END, half - _END, half, len(values) - _END - 1])
                for end, way in ((order[: _END + 1], 1), (order[-_END - 1 :], -1)):
                    end, middle = end[np.argsort(values[end])[::way]], order[half - _END : half]
                    found = found | self._rests_on(column, part, end, values[end], middle, error)
        return found

    def _rests_on(
        self, column: int, part: int, end: Array, values: Array, middle: Array, error: Array
    ) -> Array:
        """`end` and `values` are of the outermost rows, from the outside in."""
        pulled = self.change(self.with_values(column, part, end[:_END], values[_END]))
        suspect = pulled > np.maximum(error / 2, self.rounding)
        if suspect.any():
            pushed = self.with_values(column, part, end[1:], values[0])
            suspect &= self.change(pushed) < 0.3 * pulled
        for rows in (1, _END):
            if suspect.any():
                doubled = self.with_copies(self.data.samples[column], middle[:rows], end[:rows])
                suspect &= self.change(doubled) < 0.15 * pulled
        return suspect

    def is_often_repeated(self, replicates: Replicates) -> Array:
        """Whether resamples often give the estimate itself, however often they hold each row."""
        same = abs(replicates.values[:512] - self.estimate) <= self.rounding / 16
        often = (same.mean(axis=0) > 0.25) & (len(same) >= 20)
        if self.xp is not np:
            return often & bool(self.form.uses(EXTREMES))
        for _ in range(8):
            if not often.any():
                break
            # The same half of the rows, filled out by copies of one of them or of another.
            halves = [self.generator.permutation(n)[: (n + 1) // 2] for n in self.data.sizes]
            one, other = (
                self.value(
                    self.data.take(
                        [_filled(*pair, i) for pair in zip(halves, self.data.sizes, strict=True)]
                    )
                )
                for i in (0, -1)
            )
            often &= abs(one - other) <= self.rounding
        return often

    @property
    def series(self) -> Iterator[tuple[int, int, Array]]:
        """Each series of numbers: its column, its place within a row of that, and its values."""
        code = self.form.code
        for number, column in enumerate(self.data.columns):
            unused = code is not None and code.outputs[0] not in code.downstream([number])
            if column.dtype.kind in "fiu" and not unused:
                for part, values in enumerate(as_matrix(np.asarray(column)).T):
                    yield number, part, values

    def with_values(self, column: int, part: int, rows: Array, values: Array) -> Data:
        columns = list(self.data.columns)
        columns[column] = np.array(columns[column], order="C")
        as_matrix(columns[column])[rows, part] = values
        return self.data.with_columns(columns)

    def with_copies(self, sample: int, replaced: Array, copied: Array) -> Data:
        rows = [np.arange(n) for n in self.data.sizes]
        rows[sample][replaced] = copied
        return self.data.take(rows)


def _filled(rows: Array, size: int, copied: int) -> Array:
    return np.append(rows, np.full(size - len(rows), rows[copied]))
