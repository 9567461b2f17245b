"""The range that a statistic is known to have, which an end that is widened must not leave."""

from functools import lru_cache

import numpy as np

from jaxci._arrays import SIGNS, as_matrix, eps_of, is_float, namespace, without_slope
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import OfPlan
from jaxci._mode import fetch
from jaxci._results.widened import Widening
from jaxci._types import Array, Arrays, Ends, Values
from jaxci._unasked import unasked

_LANDMARKS = np.array([-100.0, -1, 0, 1, 100])  # at which a range may end
_TRIALS, _ROWS = 16, 61  # data sets that are made up, and the rows after which they repeat
# So many values are all positive, or all below 1, by chance too seldom to cost any coverage.
_LEAST_TO_SHOW_A_DOMAIN = 6
_TOUCH = 0.02  # of the replicates' reach: so near a landmark, they are taken to be held back by it
_TOP_RATING = 10  # whole numbers up to it are taken for a scale, which their quantile cannot leave
_ROUNDINGS = 64  # by which a value may pass its limit
_REACH = 40  # over the degrees of freedom: the share by which an end may pass all the replicates
_FEW_DEGREES = 10  # of freedom, under which it may pass them by any amount


def limits_of(evaluation: Evaluation, values: Values, widening: Widening) -> Ends:
    """A plan is tried on wild data. Of a function, only its replicates are known."""
    xp, estimate = namespace(values), fetch(evaluation.estimate)
    signs, is_lost = SIGNS.reshape(2, *[1] * estimate.ndim), xp.isnan(values)
    if xp is not np or is_lost.any():
        values = xp.where(is_lost, estimate[..., None, :], values)
    edges = xp.maximum(xp.stack([-values.min(axis=-2), values.max(axis=-2)]), signs * estimate)
    nearest, reach = _beyond(edges), edges - signs * estimate
    limits = xp.where((nearest - edges <= _TOUCH * reach) & (reach > 0), nearest, np.inf)

    may_pass = nearest - edges < _REACH / widening.tail_degrees * reach.max(axis=0)
    may_pass |= widening.degrees < _FEW_DEGREES
    may_pass |= widening.has_kink | (widening.unseen > 0) | (widening.pole < np.inf)
    for keeps_labels in (False, True) if xp is np else (False,):
        is_asked = xp is not np or may_pass.any()
        if not is_asked or (tried := _on_wild_data(evaluation.of_rows, keeps_labels)) is None:
            break
        is_finite = xp.isfinite(tried)
        outermost = xp.where(is_finite, SIGNS[..., None] * tried, -np.inf).max(axis=1)
        is_known = (is_finite.mean(axis=0) >= 0.5) & (outermost.sum(axis=0) > 0)
        found = _beyond(xp.maximum(outermost.reshape(2, *signs.shape[2:], -1), edges))
        # What was kept as labels may be counts, whose size the trials then left as it is.
        is_known = is_known & ((found == 0) | (not keeps_labels))
        limits, may_pass = xp.where(is_known & may_pass, found, limits), may_pass & ~is_known
    if xp is not np or widening.unseen.any():  # the plan's columns may not show what made them
        limits = xp.where(
            (widening.unseen > 0) & (edges >= limits), _beyond(edges + widening.unseen), limits
        )
    is_rating = (
        evaluation.moves_in_steps & (edges == edges.round()) & (xp.abs(edges) <= _TOP_RATING)
    )
    limits = xp.where(is_rating, edges, limits)
    # An estimate may pass its limit by a rounding.
    return without_slope(signs * xp.maximum(limits, signs * estimate))


def _beyond(edges: Array) -> Array:
    """The least landmark that is not below each, or infinity."""
    xp, landmarks = namespace(edges), _LANDMARKS.reshape(-1, *[1] * edges.ndim)
    slack = _ROUNDINGS * eps_of(edges) * np.abs(landmarks)
    return xp.where(landmarks + slack >= edges, landmarks, np.inf).min(axis=0)


def _on_wild_data(evaluation: Evaluation, keeps_labels: bool) -> Values | None:
    if not isinstance(evaluation, OfPlan) or evaluation.findings.may_loop:
        return None
    columns = evaluation.data.widened().columns
    with unasked():
        return evaluation.on_other_data([_wild(*each, keeps_labels) for each in enumerate(columns)])


@lru_cache
def _patterns(number: int, width: int) -> Arrays:
    """For each trial: 0s and 1s at some rate, and heavy tails at some scale and offset."""
    generator, shape = np.random.default_rng(number), (_TRIALS, _ROWS, width)
    ranks = [generator.permuted(np.indices(shape)[0, :, :1], axis=0) for _ in range(3)]
    rates, scales, offsets = ((each + 0.5) / _TRIALS for each in ranks)
    real = (generator.normal(size=shape) ** 3 + 20 * (offsets - 0.5)) * 1e8 ** (scales - 0.5)
    return 1.0 * (generator.random(shape) < rates), real


def _wild(number: int, column: Array, keeps_labels: bool) -> Array:
    """For each trial, some rows of values from the column's domain, or of its own labels."""
    if not is_float(column) or (keeps_labels and (column == column.round()).all()):
        return column[np.random.default_rng(number).integers(len(column), size=(_TRIALS, _ROWS))]
    xp, table = namespace(column), as_matrix(column)
    unit, real = (each.astype(column.dtype) for each in _patterns(number, table.shape[1]))
    shows = len(column) >= _LEAST_TO_SHOW_A_DOMAIN
    is_positive = (table.min(axis=0) >= 0) & shows
    is_unit = is_positive & (table.max(axis=0) <= 1)
    if not shows:
        is_unit = ((table == 0) | (table == 1)).all(axis=0)
    values = xp.where(is_unit, unit, xp.where(is_positive, np.abs(real), real))
    return values.reshape(_TRIALS, _ROWS, *column.shape[1:])
