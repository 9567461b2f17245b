"""Whether sections are long enough for the statistic."""

from functools import reduce

import numpy as np

from jaxci._arrays import is_float, join, namespace
from jaxci._designs import Layout
from jaxci._diagnostics.evidence import Sectioned
from jaxci._diagnostics.probes import FIRST_VALUES, Probe, may_jump
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.on_counts import OnCounts
from jaxci._evaluation.plain import OfFunction
from jaxci._mode import fetch, mode
from jaxci._reductions.plan import Picked
from jaxci._results.laws import score_of
from jaxci._results.replicates import mean_and_error
from jaxci._tracing.primitives import ORDER_OPERATIONS
from jaxci._types import Array, Mask, Operand, Outputs, Values, Vector

_ROWS_BEYOND = 100  # in each section; with fewer, the jackknife of a quantile covers under 91%
_SHUFFLES = 8  # of the rows, which cut the noise of a gap to a third
_SWAPS = 24  # of a row, to see how many lie beyond a quantile; it shows a tail down to 1/48
_MOST_OUTCOMES = 5  # that a quantile, or a difference of two, has when one row is replaced
_JITTER = 0.6  # the power of the precision by which values move: past rounding, but past no other
_ROUNDINGS = 256  # by which the mean of the sections may miss the whole's value, with no bias
# Biases, in standard errors. The first, known exactly, leaves a 95% interval 92%. A rough
# statistic's is flagged from the second, given this many sections to know the error by. From the
# third it is measured again on shuffled rows, and then flagged from the fourth. In ten sections,
# that flags 0.1% of medians of 1,000 normal rows, and 90% of 0.99-quantiles of 500 exponential
# ones.
_EXACT_BIAS, _SURE_BIAS, _LEAST_SECTIONS, _SUSPECT_BIAS, _SHUFFLED_BIAS = 0.5, 2.5, 5, 0.3, 0.75
_T_LEVEL = 0.975  # a smooth statistic's is flagged at half the half-width of the 95% interval


def are_biased(evidence: Sectioned) -> Mask:
    """Whether the mean of the sections keeps their bias, on its own scale or a transform's."""
    found = evidence.is_centred_on_them and _are_biased(evidence)
    if evidence.scaled is None:
        return found
    return found | _is_shifted(*evidence.scaled, evidence.sections)


def _are_biased(evidence: Sectioned) -> Mask:
    evaluation, values, count = evidence.evaluation, evidence.values, evidence.sections
    xp, layouts = namespace(values), evaluation.layouts
    if isinstance(evaluation, OnCounts) and (bias := _known_bias(evaluation, count)) is not None:
        return (xp.abs(bias) > _EXACT_BIAS) & (values != values[..., :1, :]).any(axis=-2)
    gap, error = _gap_and_error(values, fetch(evaluation.estimate))
    rounding = _ROUNDINGS * evaluation.data.eps * xp.abs(values).max(axis=-2)
    gap = xp.where(xp.abs(gap) > rounding, gap, 0)
    if not may_jump(evaluation):
        return _is_shifted(gap, error, count)
    biased = xp.abs(gap) > _SURE_BIAS * error if count >= _LEAST_SECTIONS else gap != gap
    if xp is not np or not all(layout.are_rows for layout in layouts):
        return biased
    suspect = ((np.abs(gap) > _SUSPECT_BIAS * error) & ~biased).any(axis=-1, keepdims=True)
    if not suspect.any():
        return biased
    # The gap of a rough statistic is mostly noise, which other orders of the rows average out.
    trials = []
    try:
        for trial in range(_SHUFFLES):
            rows = [_shuffled(layout, [trial, sample]) for sample, layout in enumerate(layouts)]
            trials.append(_gap_and_error(*evidence.reordered(rows)))
    except Exception:
        return biased
    gaps, errors = np.mean(trials, axis=0)
    limit = _SHUFFLED_BIAS * np.maximum(error, errors)
    return np.asarray(biased | (suspect & (abs(gaps) > limit) & (gap * gaps > 0)))


def _known_bias(evaluation: OnCounts, count: int) -> Outputs | None:
    """In standard errors, for quantiles of whole columns, or sums and differences of one's."""
    plan, found = evaluation.plan, evaluation.quantiles()
    is_one_column = [column.ndim for column in evaluation.data.columns] == [1]
    if not found or not (isinstance(plan.g, Picked) or (plan.is_linear and is_one_column)):
        return None
    biases = []
    for (binding, rule), sample in zip(found, plan.samples, strict=True):
        rows = np.reshape(evaluation.layouts[sample].rows, (-1, 1))
        own = rule.bias_in_sections(rows // count + (np.arange(count) < rows % count))
        biases.append(own.repeat(binding.table.shape[1], axis=-1))
    if isinstance(plan.g, Picked):
        return plan.g(biases).reshape(evaluation.estimate.shape)
    edges = np.cumsum([each.shape[-1] for each in biases])
    corners = np.eye(edges[-1] + 1, edges[-1], -1)
    at = evaluation.g_at(np.split(corners, edges[:-1], axis=1))
    signs = namespace(at).sign(at[..., 1:, :] - at[..., :1, :])
    return (join(biases, axis=-1)[..., None] * signs).sum(-2).reshape(evaluation.estimate.shape)


def _shuffled(layout: Layout, seed: list[int]) -> Vector:
    """The rows in another order within each group, which depends on nothing but its size."""
    groups = layout.units
    ranks = np.argsort(np.argsort(np.random.default_rng(seed).random(groups.sizes.max())))
    return np.argsort(groups.owner * len(ranks) + ranks[groups.within()])


def _is_shifted(gap: Outputs, error: Outputs, count: int) -> Mask:
    return namespace(gap).abs(gap) > score_of(1 - _T_LEVEL, count - 1) * error / 2


def _gap_and_error(values: Values, whole: Outputs) -> tuple[Outputs, Outputs]:
    mean, error = mean_and_error(values)
    return mean - whole, error


def are_short(evaluation: Evaluation) -> Mask:
    """Where a jackknife by sections or clusters leaves out too few rows to smooth a quantile."""
    sizes = [layout.rows / layout.count for layout in evaluation.layouts if layout.clustered]
    if not sizes:
        return False
    size = reduce(np.minimum, sizes)
    if evaluation.tails is not None:
        return (evaluation.tails * size < _ROWS_BEYOND) & evaluation.moves_in_steps
    if not isinstance(evaluation, OfFunction) or mode().traced:
        return False
    if not evaluation.may_use(ORDER_OPERATIONS) or size >= 2 * _SWAPS * _ROWS_BEYOND:
        return False
    return _tails(Probe(evaluation)) * size < _ROWS_BEYOND


def _tails(probe: Probe) -> Operand:
    """Roughly, the share of the rows beyond the quantile that each output is, or infinity.

    A quantile follows the data's last digits, unlike a count. Yet when a row is replaced, it
    matters only on which side the row lay.
    """
    data, generator = probe.data, probe.generator
    varied = (len(np.unique(values[:FIRST_VALUES])) > _SWAPS for _, _, values in probe.series)
    if not any(varied):
        return np.inf
    pairs = zip(data.places, data.columns, strict=True)
    continuous = {p: c for p, c in pairs if is_float(c) and not (c == np.round(c)).all()}
    jittered = {p: _jittered(c, data.eps**_JITTER, generator) for p, c in continuous.items()}
    is_quantile = probe.change(data.altering(jittered)) > 0
    values = []
    for row in generator.permutation(data.sizes[0])[:_SWAPS]:
        values.append(probe.value(probe.with_copies(0, row, 0)))
        steps = np.diff(np.sort(values, axis=0), axis=0) > probe.rounding
        if not (is_quantile := is_quantile & (steps.sum(axis=0) < _MOST_OUTCOMES)).any():
            return np.inf
    alike = abs(np.array(values)[:, None] - values) <= probe.rounding
    others = 1 - alike.mean(axis=1).max(axis=0)
    return np.where(is_quantile, np.clip(others, 0.5 / _SWAPS, 0.5), np.inf)


def _jittered(column: Array, step: float, generator: np.random.Generator) -> Array:
    return (column * (1 + step * generator.random(column.shape))).astype(column.dtype)
