"""Finds events that the data lack, as an arm with no successes does, and that no resample shows."""

from collections.abc import Callable, Iterator
from functools import cache, reduce
from operator import and_

import numpy as np

from jaxci._arrays import add_up, is_float, matmul, namespace, without_slope
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import is_smooth
from jaxci._evaluation.on_sums import OnSums
from jaxci._mode import mode
from jaxci._types import Array, Arrays, Ends, Matrix, Values
from jaxci._unasked import unasked

_FIRST_ROWS = 64  # mostly show that a feature has other values than 0 and 1
_MOST_COLUMNS, _MOST_VALUES = 8, 2**24  # each column takes two passes over the rows' effects
_FAR = 1e15  # beyond any threshold that a number is compared with
_NONE = 1e-4  # of an event's effect: less is only rounding


def unseen_events(evaluation: Evaluation) -> Ends | None:
    """For a function of shares: how far one such event would move it down, and up.

    It befalls a row that has no effect as it stands, and would give it more than any row has.
    """
    if not is_smooth(evaluation) or not isinstance(evaluation, OnSums):
        return None
    data, sums = evaluation.data.widened(), evaluation.sums
    is_large = sum(data.sizes) * evaluation.output.size > _MOST_VALUES
    if is_large or len(data.columns) > _MOST_COLUMNS or sums.risky_up_to:
        return None
    blocks = [block for own in sums.blocks for block in own]
    if not mode().traced and not all(_are_shares(block[:_FIRST_ROWS]) for block in blocks):
        return None
    if (slopes := evaluation.slopes) is None:
        return None

    @cache
    def altered() -> list[list[list[Matrix]]]:
        others = () if evaluation.findings.may_loop else _with_extremes(data.columns)
        with unasked():
            return list(map(sums.features, others))

    each = (_in_sample(evaluation, *own, altered) for own in enumerate(slopes))
    found = reduce(namespace(*slopes).maximum, each)
    return without_slope(namespace(found).where(reduce(and_, map(_are_shares, blocks)), found, 0))


def _are_shares(block: Matrix) -> Array:
    return ((block == 0) | (block == 1)).all()


def _with_extremes(columns: Arrays) -> Iterator[Arrays]:
    """With one column at a time all low, and then all high."""
    for number, column in enumerate(columns):
        xp = namespace(column)
        for bit, far in ((0, -_FAR), (1, _FAR)) if is_float(column) else ():
            extreme = xp.zeros_like(column) + xp.where(_are_shares(column), bit, far)
            yield [*columns[:number], extreme.astype(column.dtype), *columns[number + 1 :]]


def _in_sample(
    evaluation: OnSums, sample: int, slopes: Array, altered: Callable[[], list[list[list[Matrix]]]]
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

    features, found = evaluation.features(sample), xp.zeros((2, *slopes.shape[:-1]))
    effects, noise = effects_of(features), _NONE * xp.abs(slopes).max(axis=-1)
    seen = outermost(effects)
    # A row with no features is only outside a mask, unless no row at all has an effect.
    counts = (features != 0).any(axis=1, keepdims=True) | rows.spread(seen.max(axis=0) <= noise)
    is_idle = counts & (xp.abs(effects) <= rows.spread(noise))
    for blocks in altered() if xp is not np or is_idle.any() else ():
        other = layout.gathered(blocks[sample])
        is_event = is_idle & ((other == 0) | (other == 1)).all(axis=1, keepdims=True)
        found = xp.maximum(found, outermost(xp.where(is_event, effects_of(other), 0)))
    return xp.where(found > seen + noise, found, 0)
