"""Finds events that the data lack, as an arm with no successes does, and that no resample shows."""

import contextlib
import math
from collections.abc import Iterator
from functools import reduce
from itertools import chain
from operator import and_

import numpy as np

from jaxci._arrays import SIGNS, add_up, is_float, join, matmul, namespace, without_slope
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import is_smooth
from jaxci._evaluation.on_sums import OnSums
from jaxci._evaluation.totalled import Totalled
from jaxci._mode import mode
from jaxci._types import Array, Arrays, Ends, Function, Matrix, Values
from jaxci._unasked import unasked

_FIRST_ROWS = 64  # mostly show that a feature has other values than 0 and 1
_MOST_COLUMNS, _MOST_VALUES = 8, 2**24  # each column takes two passes over the rows' effects
_FAR = 1e15  # beyond any threshold that a number is compared with
_NONE = 1e-4  # of an event's effect: less is only rounding


def unseen_events(evaluation: Evaluation) -> Ends | None:
    """For a function of shares: how far one such event would move it down, and up.

    That is how much more effect a row would have, with one of its values changed, than any has.
    """
    given, evaluation = evaluation, evaluation.of_rows
    if not is_smooth(evaluation) or not isinstance(evaluation, OnSums):
        return None
    data, sums = evaluation.data.widened(), evaluation.sums
    is_large = sum(data.sizes) * evaluation.output.size > _MOST_VALUES
    if is_large or sum(each[:1].size for each in data.columns) > _MOST_COLUMNS or sums.risky_up_to:
        return None
    blocks = [block for own in sums.blocks for block in own]
    is_alone = evaluation.whole is evaluation and not mode().traced
    if is_alone and not all(_are_signs(block[:_FIRST_ROWS]).all() for block in blocks):
        return None
    are_shares = reduce(and_, (_has_signs(evaluation, i) for i in range(len(sums.blocks))))
    if not mode().traced and not are_shares.any():
        return None
    if not isinstance(given, OnSums) or (slopes := given.slopes) is None:
        return None

    with unasked():
        others = chain(_with_extremes(data.columns), _from_other_events(evaluation))
        altered = [] if evaluation.findings.may_loop else list(map(sums.features, others))
    if isinstance(given, Totalled):
        each = (_in_totals(given, sample, [sums.blocks, *altered]) for sample in range(len(slopes)))
    else:
        each = (_in_sample(evaluation, *own, altered) for own in enumerate(slopes))
    found = reduce(namespace(*slopes).maximum, each)
    return without_slope(namespace(found).where(are_shares, found, 0))


def _are_signs(features: Matrix) -> Array:
    """Those of events are, and so is the difference of two in one row."""
    return (features == 0) | (features == 1) | (features == -1)


def _has_signs(evaluation: OnSums, sample: int) -> Array:
    """Whether all features of each group are such."""
    others = ~_are_signs(evaluation.features(sample))
    return (evaluation.layouts[sample].as_rows().largest(1.0 * others) == 0).all(-1, keepdims=True)


def _are_bits(column: Array) -> Array:
    return (column == 0) | (column == 1)


def _with_extremes(columns: Arrays) -> Iterator[Arrays]:
    """With one column at a time all low, and then all high."""
    for number, column in enumerate(columns):
        xp, shape = namespace(column), column.shape[1:]
        for entry in np.eye(math.prod(shape), dtype=bool) if is_float(column) else ():
            for bit, far in ((0, -_FAR), (1, _FAR)):
                extreme = xp.where(
                    entry.reshape(shape), xp.where(_are_bits(column), bit, far), column
                )
                yield [*columns[:number], extreme.astype(column.dtype), *columns[number + 1 :]]


def _from_other_events(evaluation: OnSums) -> Iterator[Arrays]:
    """The same for the caller's columns of 0s and 1s, if the caller's library made one of two."""
    reference, own = evaluation.whole.findings.reference, evaluation.data.widened()
    if reference is None or mode().traced or own.is_resident or reference.data.sizes != own.sizes:
        return
    given = reference.data
    pairs = zip(given.places, given.columns, strict=True)
    events = {p: c for p, c in pairs if c.ndim == 1 and _are_bits(c).all()}
    for place, column in events.items() if len(own.columns) < len(events) <= _MOST_COLUMNS else ():
        for bit in (0, 1):
            with contextlib.suppress(Exception):  # the caller's steps need not take such rows
                other = given.altering({place: np.full_like(column, bit)})
                yield reference.inputs_for(other).like(own).columns


def _in_totals(evaluation: Totalled, sample: int, tried: list[list[list[Matrix]]]) -> Ends:
    """The rows at hand may not be its own, so what was seen is the effect of a whole cell."""
    assert evaluation.slopes is not None
    slopes = evaluation.slopes[sample] / evaluation.sizes[sample]
    outermost: Function = lambda effects: (SIGNS[..., None] * effects).max(axis=1, initial=0)
    found = seen = outermost((evaluation.features(sample) - evaluation.means[sample]) @ slopes.T)
    for rows in (join(blocks[sample], axis=1) for blocks in tried):
        events = rows[_are_signs(rows).all(axis=1)]
        found = np.maximum(found, outermost(evaluation.effects_of(sample, events)))
    return np.where(found > seen + _NONE * np.abs(slopes).max(axis=-1), found - seen, 0)


def _in_sample(
    evaluation: OnSums, sample: int, slopes: Array, altered: list[list[list[Matrix]]]
) -> Ends:
    layout = evaluation.layouts[sample]
    rows, xp = layout.as_rows(), namespace(slopes)
    mean, slopes = evaluation.means[sample], slopes / evaluation.sizes[sample][..., None]

    def effects_of(features: Matrix) -> Values:
        deviations = features - rows.spread(mean)
        if slopes.ndim == 2:
            return matmul(deviations, slopes.T)
        return add_up(
            map(np.multiply, map(rows.spread, slopes.transpose(2, 0, 1)), deviations.T[..., None])
        )

    def outermost(effects: Values) -> Ends:
        held = effects if layout.clustered else layout.counted(effects, 0)
        return xp.stack([rows.largest(xp.maximum(sign * held, 0)) for sign in (-1, 1)])

    found = seen = outermost(effects_of(evaluation.features(sample)))
    for blocks in altered:
        other = layout.gathered(blocks[sample])
        is_event = _are_signs(other).all(axis=1, keepdims=True)
        found = xp.maximum(found, outermost(xp.where(is_event, effects_of(other), 0)))
    return xp.where(found > seen + _NONE * xp.abs(slopes).max(axis=-1), found - seen, 0)
