"""A cluster drawn twice is two clusters, also to a function that groups by the id."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from jaxci._analysis.verification import OwnValues
from jaxci._arrays import as_matrix, is_float
from jaxci._calling.raising import OfMany
from jaxci._data.checked import Data, Place
from jaxci._designs import Design, Layout, Units
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.host import ByCalling, on_host
from jaxci._evaluation.plain import NeedsEveryRow, OfFunction
from jaxci._execution import Runner
from jaxci._mode import mode
from jaxci._results.flags import flag
from jaxci._results.status import Status
from jaxci._tracing.primitives import DECISIONS
from jaxci._tracing.program import Code
from jaxci._tracing.reasons import Cause, FallbackReason
from jaxci._types import Array, Arrays, Function, Outputs, Values, Vector

_MOST_ID_COLUMNS = 8  # that are tried, as each costs a few calls of the function
_FIRST_ROWS = 256  # which rule out nearly every other column, for no pass over the data
_TRIALS = 3  # resamples, so that a chance agreement is unlikely
# Two values differ by this share of the spread of the resamples, and this many roundings.
_LEAST_DIFFERENCE, _ROUNDINGS = 1e-4, 256
_NUDGE = 1e-13  # of an id: it breaks an equality, but moves no value by the least difference
_GROUPS_BY_IDS = FallbackReason("groups its rows by the ids of its clusters", Cause.CLUSTER_IDS)


class _Ids(NamedTuple):
    """A column that tells the clusters apart."""

    column: int
    part: int  # within each row of it
    sample: int
    labels: Array  # of each cluster


def minding_ids(function: Function, evaluations: Iterator[Evaluation]) -> Iterator[Evaluation]:
    """A function's evaluations or, if it needs that, one that renames the copies of a cluster."""
    best, ambiguous = next(evaluations), False
    if not mode().traced:
        ambiguous = any(any(_keys(function, best, each)[1:]) for each in _factors(best.design))
        host, keys, unclear = _keys(function, best, best.design)
        if host is not None and keys:
            best, evaluations = _Renaming(host, keys), iter(())
        ambiguous |= unclear
    best.findings = replace(best.findings, flags=flag(ambiguous, Status.MERGED_COPIES))
    yield best
    yield from evaluations


def _factors(design: Design) -> Iterator[Design]:
    """As if one of some crossed factors were the clusters. Their copies are not renamed."""
    for sample, sampling in enumerate(design.samplings):
        for each in sampling.factors:
            yield Design((*design.samplings[:sample], each, *design.samplings[sample + 1 :]))


def _keys(
    function: Function, evaluation: Evaluation, design: Design
) -> tuple[ByCalling | None, list[_Ids], bool]:
    """The function itself, the columns to rename, and whether another is also a value."""
    reference = evaluation.findings.reference
    ids = _id_columns(evaluation, (reference or evaluation).data, design)
    if not ids:
        return None, [], False
    host = evaluation if reference is None else reference.host
    if not isinstance(host, ByCalling):
        host = on_host(function, evaluation.data, design, _GROUPS_BY_IDS)
    elif design is not evaluation.design:
        host = ByCalling(host.function, host.data, design, _GROUPS_BY_IDS, host.caller)
    same_columns = host.data.places == evaluation.data.places
    return host, *_Trials(host, evaluation.findings.code if same_columns else None).classify(ids)


def _id_columns(evaluation: Evaluation, data: Data, design: Design) -> list[_Ids]:
    found = []
    for column, sample in enumerate(data.samples):
        units, given = design.units[sample], design.samplings[sample].cluster_ids
        if given is None or not _may_group_by(evaluation, data.places[column], units.count):
            continue
        values, of_row = as_matrix(np.asarray(data.columns[column])), units.unit_of_each_row()
        has_rows = (a_row := units.a_row_of_each()) >= 0
        # Labels may be anything, such as pandas' NA, which refuses to be compared.
        with contextlib.suppress(TypeError, ValueError):
            start = values[:_FIRST_ROWS] == values[a_row[of_row[:_FIRST_ROWS]]]
            for part in np.flatnonzero(start.all(axis=0)).tolist():
                labels = values[a_row, part]
                whole = not is_float(labels) or (labels == np.round(labels)).all()
                is_id = whole or np.array_equal(labels, given[a_row])
                distinct = is_id and len(set(labels.tolist())) == has_rows.sum()
                if distinct and (values[:, part] == labels[of_row]).all():
                    found.append(_Ids(column, part, sample, _filled(labels, has_rows)))
    return found[:_MOST_ID_COLUMNS]


def _for_copies(labels: Array, times: int) -> Array:
    if labels.dtype.kind in "OUST":
        return np.array([f"{label}/{i}" for i in range(times) for label in labels], object)
    labels = labels.astype(int) if labels.dtype.kind in "biu" else labels
    span = labels.max() - labels.min() + 1
    return np.concatenate([labels + i * span for i in range(times)])


def _filled(labels: Array, has_rows: Array) -> Array:
    """With new labels for the clusters that have no rows in a survey's domain."""
    if has_rows.all():
        return labels
    own = labels[has_rows]
    new = _for_copies(own, -(-len(labels) // len(own)))[: len(labels)]
    labels = labels.astype(np.result_type(labels, new))
    labels[~has_rows] = new[len(own) :]
    return labels


def _may_group_by(evaluation: Evaluation, place: Place, clusters: int) -> bool:
    reference = evaluation.findings.reference
    if isinstance(reference, OwnValues) and reference.recording is not None:
        return reference.recording.may_group_by(place, clusters)
    if (code := evaluation.findings.code) is None:
        return True
    reached = code.downstream(i for i, own in enumerate(evaluation.data.places) if own == place)
    if isinstance(evaluation, OfFunction):
        return code.outputs[0] in reached
    # Rows meet only in sums, so nothing but a comparison or a lookup can tell groups apart.
    return any(op.names() & {*DECISIONS, "gather"} for op in code.ops if reached & {*op.inputs})


def _with_labels(
    evaluation: ByCalling, drawn: Arrays, labels: Sequence[tuple[_Ids, Array]]
) -> Data:
    """The rows of the units drawn, with a label of its own for each copy in some columns."""
    data = evaluation.data.take(evaluation.rows_of(drawn))
    for ids, new in labels:
        old = data.columns[ids.column]
        column = np.array(old, np.result_type(old, new), order="C")
        sizes = evaluation.unit_sizes[ids.sample][drawn[ids.sample]]
        as_matrix(column)[:, ids.part] = np.repeat(new, sizes)
        data = data.altering({data.places[ids.column]: column})
    return data


class _Trials:
    """Tries a function on renamed ids, to see what it uses them for."""

    def __init__(self, host: ByCalling, code: Code | None) -> None:
        self.host, self.code, self.units = host, code, host.design.units
        self.generator = np.random.default_rng(0)
        self.resamples = [list(map(self._resample, self.units)) for _ in range(_TRIALS)]
        self.values = [self._value(drawn) for drawn in self.resamples]
        self.spread = np.nan_to_num(np.abs(np.array(self.values) - host.estimate), posinf=0).max(0)

    def _resample(self, units: Units) -> Array:
        if not units.clustered:
            return _every_unit(units)
        sizes = units.stratum_sizes()
        firsts = np.repeat(np.cumsum(sizes) - sizes, sizes)
        drawn: Vector = firsts + self.generator.integers(np.repeat(sizes, sizes))
        return np.sort(drawn)

    def _value(self, drawn: Arrays, *labels: tuple[_Ids, Array]) -> Array:
        with contextlib.suppress(Exception):
            return self.host.evaluate(_with_labels(self.host, drawn, labels))
        return np.full(self.host.output.size, np.nan)

    def _differ(self, a: Array, b: Array) -> bool:
        noise = _LEAST_DIFFERENCE * self.spread + _ROUNDINGS * self.host.data.eps * np.abs(a)
        return bool((np.abs(a - b) > noise).any())

    def classify(self, columns: list[_Ids]) -> tuple[list[_Ids], bool]:
        """The columns to rename, and whether another may be both a key and a value."""
        if not self._renaming_matters(columns):
            return [], False
        is_key = list(map(self._is_key, columns))
        keys = [ids for ids, key in zip(columns, is_key, strict=True) if key]
        if keys and self._renaming_matters(keys):
            return keys, False
        return [], any(self._groups(ids) for ids, k in zip(columns, is_key, strict=True) if not k)

    def _renaming_matters(self, columns: list[_Ids]) -> bool:
        for drawn, value in zip(self.resamples, self.values, strict=True):
            renamed = self._value(drawn, *((ids, ids.labels) for ids in columns))
            if self._differ(value, renamed) or (np.isfinite(value) != np.isfinite(renamed)).any():
                return True
        return False

    def _is_key(self, ids: _Ids) -> bool:
        """Whether the value stays as it is when the clusters swap their names."""
        units, sample = self.units[ids.sample], ids.sample
        swaps = [units.shuffled(self.generator) for _ in range(_TRIALS)]
        if self._differ(self.host.estimate, self._value(self._all(), (ids, ids.labels[swaps[0]]))):
            return False
        for drawn, swap in zip(self.resamples, swaps, strict=True):
            one, other = (self._value(drawn, (ids, ids.labels[s])) for s in (slice(None), swap))
            if self._differ(one, other):
                return False
            # A mean of the ids themselves ignores a swap, but not which of them are there.
            some = self._all()
            some[sample] = np.unique(drawn[sample])
            labels = [_with_the_last(ids, names) for names in (some[sample], swap[some[sample]])]
            if self._differ(*(self._value(some, (ids, each)) for each in labels)):
                return False
        return True

    def _all(self) -> list[Array]:
        return list(map(_every_unit, self.units))

    def _groups(self, ids: _Ids) -> bool:
        """Whether there are signs that the function groups by a column whose values it uses."""
        if self.code is not None:
            reached = self.code.downstream([ids.column])
            scatters = (op for op in self.code.ops if op.name.startswith("scatter"))
            if any(op.inputs[1] in reached for op in scatters):
                return True
        merges, jumps = [], []
        for drawn, value in zip(self.resamples, self.values, strict=True):
            own, once = drawn[ids.sample], list(drawn)
            once[ids.sample] = np.unique(own)
            if len(once[ids.sample]) < len(own) and self._differ(value, self.host.estimate):
                distinct = self._value(once)
                merges.append(np.isfinite(distinct).any() and not self._differ(value, distinct))
            if ids.labels.dtype == np.float64:
                # A threshold may notice a nudge one way; only a test of equality notices both.
                labels = ids.labels[own]
                nudge = (np.diff(own, prepend=-1) == 0) * _NUDGE * np.abs(ids.labels).max()
                nudged = (self._value(drawn, (ids, labels + way * nudge)) for way in (-1, 1))
                jumps.append(all(self._differ(value, each) for each in nudged))
        return (bool(merges) and all(merges)) or sum(jumps) >= 2


def _every_unit(units: Units) -> Array:
    every = np.arange(units.count)
    return every if units.frequencies is None else np.repeat(every, units.frequencies.astype(int))


def _with_the_last(ids: _Ids, names: Array) -> Array:
    """Labels among which is the largest, from which a function may take the number of groups."""
    last = ids.labels.argmax() if ids.labels.dtype.kind in "fiu" else 0
    return ids.labels[names if last in names else np.append(names[:-1], last)]


class _Renaming(ByCalling):
    """The j-th cluster of a resample has the id of the data's j-th, so ids keep their range."""

    def __init__(self, host: ByCalling, keys: list[_Ids]) -> None:
        super().__init__(host.function, host.data, host.design, _GROUPS_BY_IDS, host.caller)
        self.keys = keys

    def on_units(self, drawn: Arrays) -> Array:
        return self.evaluate(_with_labels(self, drawn, [(ids, ids.labels) for ids in self.keys]))

    def on_many_units(self, runner: Runner) -> OfMany:
        return self.spread_over(runner, lambda drawn: np.array(list(map(self.on_units, drawn))))

    def on_copies(self, times: int) -> Outputs:
        drawn = [np.tile(_every_unit(units), times) for units in self.design.units]
        # A function that knows only the ids that there are cannot be tried on more.
        with contextlib.suppress(Exception):
            labels = [(ids, _for_copies(ids.labels, times)) for ids in self.keys]
            return self.evaluate(_with_labels(self, drawn, labels))
        return self.estimate

    def without_each(self, sample: int, layout: Layout, runner: Runner) -> Values:
        keys = [ids for ids in self.keys if ids.sample == sample]
        if not keys:
            return super().without_each(sample, layout, runner)
        own, units = self.design.units[sample], cast(Units, layout)
        group = np.empty(own.count, int)  # clusters may be left out several at a time
        group[own.of_row] = units.unit_of_each_row()
        ranked = np.argsort(keys[0].labels) if keys[0].labels.dtype.kind in "fiu" else None
        drawn, values = list(map(_every_unit, self.design.units)), []
        for unit in range(units.count):
            names = drawn[sample] = np.flatnonzero(group != unit)
            if ranked is not None and own.stratum is None:
                names = ranked[np.argsort(np.argsort(keys[0].labels[names]))]  # leaves no gap
            try:
                data = _with_labels(self, drawn, [(ids, ids.labels[names]) for ids in keys])
                values.append(self.evaluate(data))
            except Exception as error:
                raise NeedsEveryRow from error
        return np.array(values)
