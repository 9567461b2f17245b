"""Whether a statistic sorts or groups the rows of a series by their time, which undoes blocks.

A row keeps its date in a resample, as a day of the week or a trend needs. So such a statistic puts
the blocks back where they were, and their copies on top of each other.
"""

import contextlib
import datetime
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from jaxci._arrays import same_but_for_rounding
from jaxci._data.checked import Data, Place
from jaxci._data.containers import has_index, only_numbers_rows
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.host import ByCalling
from jaxci._mode import mode
from jaxci._types import Foreign, Function, Mask, Outputs, Vector
from jaxci._unasked import unasked

# The value on some rows of the series, each of which is later by so many shifts.
_Trial: TypeAlias = Callable[[Vector, Vector], Outputs]

_MOST_TRIED = 4  # columns or indexes, each for up to seven calls
_LEAST_TIMES = 8  # fewer distinct values are a factor, and no clock
# A shift is whole cycles, so that each row keeps its place in the calendar. In seconds they are
# 28 years, a week, a day and so on; a counter's holds the usual periods.
_CYCLES, _COUNTER_CYCLES = (1461 * 604_800, 604_800, 86_400, 3600, 60, 1), (5040, 420, 1)
_LONGEST_CYCLE = 64  # times the series: a statistic may make an empty bin for each step between


def undoes_blocks(evaluation: Evaluation) -> Outputs:
    draws, reference = evaluation.design.draws, evaluation.findings.reference
    series = [sample for sample, draw in enumerate(draws) if draw.guarantees().keeps_order]
    found = np.zeros(evaluation.output.size, bool)
    if series and not mode().traced:
        is_own = isinstance(evaluation, ByCalling)
        host = evaluation if is_own or reference is None else reference.host
        trials = (_trials(host, sample) for sample in series if isinstance(host, ByCalling))
        for trial, rows in itertools.islice(itertools.chain(*trials), _MOST_TRIED):
            with contextlib.suppress(Exception), unasked():  # nobody asked about these data
                found |= _is_a_key(trial, np.arange(rows), np.asarray(host.estimate))
    return found


def _is_a_key(trial: _Trial, rows: Vector, estimate: Outputs) -> Mask:
    """It matters whether copies of rows fall on the same dates, but not how far apart they fall."""
    suspect = same_but_for_rounding(trial(rows, np.ones_like(rows)), estimate)
    found = np.zeros_like(suspect)
    for half in np.array_split(rows, 2) if suspect.any() else ():
        # The series comes first and last, so that the whole always spans the same time.
        taken, sizes = np.concatenate([rows, half, rows]), [len(rows), len(half), len(rows)]
        values = (trial(taken, np.repeat([0, shifts, 3], sizes)) for shifts in range(3))
        on_top, near = next(values), next(values)
        if (merges := suspect & ~same_but_for_rounding(on_top, near)).any():
            found |= merges & same_but_for_rounding(near, next(values))
    return found


def _trials(evaluation: ByCalling, sample: int) -> Iterator[tuple[_Trial, int]]:
    """One for each index or column that may be the time."""
    data, n = evaluation.data, evaluation.data.sizes[sample]
    items = [item for item, own in enumerate(data.item_samples) if own == sample]
    objects = data.objects()
    if indexed := [i for i in items if has_index(objects[i])]:
        index = objects[indexed[0]].index
        if not only_numbers_rows(index) and (shift := _shift(index.to_numpy())) is not None:
            yield partial(_with_later_index, evaluation, sample, indexed, shift), n
    for place, column in zip(data.places, data.columns, strict=True):
        may_count = place.kind != "f" and place.sample == sample and column.ndim == 1
        if may_count and (shift := _shift(np.asarray(column))) is not None:
            yield partial(_with_later_column, evaluation, place, shift), n


def _shift(times: Vector) -> Foreign:
    """One that is longer than the series. None, unless these are dates or a counter."""
    with contextlib.suppress(TypeError, ValueError):
        are_dates = times.dtype.kind == "M" or isinstance(times[0], datetime.date)
        if not are_dates and (times.dtype.kind not in "fiu" or (times[1:] < times[:-1]).any()):
            return None
        if np.count_nonzero(times[1:] != times[:-1]) >= _LEAST_TIMES - 1:
            second, span = np.timedelta64(1, "s"), np.ptp(times)
            span = np.timedelta64(span) / second if are_dates else span
            cycles = _CYCLES if are_dates else _COUNTER_CYCLES
            cycle = max(each for each in cycles if each <= max(_LONGEST_CYCLE * span, 1))
            return cycle * (int(span // cycle) + 1) * (second if are_dates else 1)
    return None


def _taken(data: Data, sample: int, rows: Vector) -> Data:
    return data.take([rows if own == sample else np.arange(n) for own, n in enumerate(data.sizes)])


def _with_later_index(
    evaluation: ByCalling,
    sample: int,
    items: list[int],
    shift: Foreign,
    rows: Vector,
    shifts: Vector,
) -> Outputs:
    objects = _taken(evaluation.data, sample, rows).objects()
    later: Function = lambda index: (index + shifts * shift).rename(index.name)
    for item in items:
        objects[item] = objects[item].set_axis(later(objects[item].index))
    return evaluation.caller.holding(objects).on(None)


def _with_later_column(
    evaluation: ByCalling, place: Place, shift: Foreign, rows: Vector, shifts: Vector
) -> Outputs:
    data = _taken(evaluation.data, place.sample, rows)
    times, steps = data.by_place()[place[:2]], shifts * shift
    later = times + (steps.astype(object) if times.dtype == object else steps)
    return evaluation.evaluate(data.altering({place: later.astype(times.dtype)}))
