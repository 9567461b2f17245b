"""Tries a plain function on shuffled or trimmed rows, to see whether resampling suits it."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxci._arrays import as_matrix, fetch, namespace
from jaxci._data.checked import Data
from jaxci._designs.units import Units
from jaxci._forms.form import Form
from jaxci._forms.host import HostForm
from jaxci._forms.plain import PlainForm
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status, flag
from jaxci._tracing.primitives import EXTREMES, ORDER_OPERATIONS
from jaxci._types import Array

_MOST_COLUMNS = 4  # whose ends are tried
_END = 3  # rows
_TRIALS = 8


def resampling_flags(form: Form, replicates: Replicates) -> Array:
    if not isinstance(form, PlainForm) or form.design.sampler is not None:
        return 0
    probe, error = Probe(form), replicates.standard_error
    harmful = True
    if any(each.keeps_order for each in form.design.guarantees):
        # Blocks keep the order but for the joins, which matter only if they leave a bias.
        harmful = abs(replicates.bias) > error * (0.25 + 2 / replicates.count**0.5)
    extreme = probe.rests_on_an_end(error) | probe.is_often_repeated(replicates)
    status = probe.order_flags(error, harmful) | flag(
        extreme & ~replicates.is_constant, Status.EXTREME
    )
    merges = probe.merges_copies(~extreme)
    return probe.unless_random(status | flag(merges, Status.MERGED_COPIES))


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
        self.form, self.estimate = form, fetch(form.estimate)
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
        """Whether a column's last few values matter, and by their rank, as in a maximum."""
        found = self.nowhere
        if self.xp is not np or not self.form.may_use(ORDER_OPERATIONS):
            return found
        limit = np.maximum(error / 2, self.rounding)
        for column, part, values in itertools.islice(self.series, _MOST_COLUMNS):
            if len(values) < 4 * _END:
                continue
            order = np.argpartition(values, [_END, len(values) - _END - 1])
            for end, way in ((order[: _END + 1], 1), (order[-_END - 1 :], -1)):
                end = end[np.argsort(values[end])[::way]]  # from the outside in
                pulled = _with_values(self.data, column, part, end[:_END], values[end[_END]])
                if ((change := self.change(pulled)) > limit).any():
                    kink = self._kink(column, part, end, values[end])
                    found = found | ((change > limit) & (kink > limit) & (kink < 30 * change))
        return found

    def _kink(self, column: int, part: int, end: Array, values: Array) -> Array:
        """What the outermost value does by its rank alone, over the length of the end.

        Of two copies of its row, moving both outwards does twice as much as moving one, if the
        statistic is smooth. To a maximum it does the same.
        """
        length = float(values[0]) - float(values[-1])
        step = length / 1000 if values.dtype.kind == "f" else int(np.sign(length))
        beyond = values[0] + step
        twins = self.with_copies(self.data.samples[column], end[1], end[0])
        none, one, both = (
            self.value(_with_values(twins, column, part, end[:moved], beyond)) for moved in range(3)
        )
        excess = np.maximum(abs(2 * one - none - both) - self.rounding, 0)
        return excess * abs(np.divide(length, float(beyond) - float(values[0])))

    def is_often_repeated(self, replicates: Replicates) -> Array:
        """Whether resamples often give the estimate itself, however often they hold each row."""
        moves = replicates.values[:512] - self.estimate
        same = abs(moves) <= self.xp.minimum(self.rounding / 16, replicates.standard_error / 64)
        often = (same.mean(axis=0) > 0.25) & (len(same) >= 20)
        if self.xp is not np:
            return often & self.form.may_use(EXTREMES)
        # A rare event's count recurs too, but less often, and is passed on both sides.
        one_sided = (same | (moves > 0)).all(axis=0) | (same | (moves < 0)).all(axis=0)
        often &= one_sided | (same.mean(axis=0) > 0.5)
        for _ in range(_TRIALS):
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

    def merges_copies(self, suspect: Array) -> Array:
        """Whether the value depends on which units were drawn, but never on how often."""
        merges, values = suspect, []
        if self.xp is not np or not suspect.any():
            return self.nowhere
        for _ in range(_TRIALS):
            one, other = map(self._on_units, zip(*map(self._alike, self._counts), strict=True))
            if not (merges := merges & (abs(one - other) <= self.rounding / 16)).any():
                return merges
            values.append(one)
        # A statistic with few values often gives the same one by chance.
        steps = np.diff(np.sort(values, axis=0), axis=0) > self.rounding
        return merges & (steps.sum(axis=0) >= _TRIALS // 2)

    @property
    def _counts(self) -> list[int]:
        pairs = zip(self.form.design.units, self.data.sizes, strict=True)
        return [units.count if units.clustered else rows for units, rows in pairs]

    def _alike(self, count: int) -> list[Array]:
        """Two resamples that hold the same units, but not equally often."""
        held = self.generator.permutation(count)[: (2 * count + 2) // 3]
        return [np.append(held, self.generator.choice(held, count - len(held))) for _ in range(2)]

    def _on_units(self, drawn: Sequence[Array]) -> Array:
        every = self.form.design.units
        if not any(units.clustered for units in every):
            return self.value(self.data.take(drawn))
        with contextlib.suppress(Exception):
            if isinstance(self.form, HostForm):
                return np.array(self.form.on_units(drawn))
        return np.full(self.form.output.size, np.nan)

    @property
    def series(self) -> Iterator[tuple[int, int, Array]]:
        """Each series of numbers: its column, its place within a row of that, and its values."""
        code = self.form.findings.code
        for number, column in enumerate(self.data.columns):
            unused = code is not None and code.outputs[0] not in code.downstream([number])
            if column.dtype.kind in "fiu" and not unused:
                for part, values in enumerate(as_matrix(np.asarray(column)).T):
                    yield number, part, values

    def with_copies(self, sample: int, replaced: Array, copied: Array) -> Data:
        rows = [np.arange(n) for n in self.data.sizes]
        rows[sample][replaced] = copied
        return self.data.take(rows)


def _with_values(data: Data, column: int, part: int, rows: Array, values: Array) -> Data:
    columns = list(data.columns)
    columns[column] = np.array(columns[column], order="C")
    as_matrix(columns[column])[rows, part] = values
    return data.with_columns(columns)


def _filled(rows: Array, size: int, copied: int) -> Array:
    return np.append(rows, np.full(size - len(rows), rows[copied]))
