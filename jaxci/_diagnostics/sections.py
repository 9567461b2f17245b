"""Whether sections are long enough for the statistic."""

from collections.abc import Callable

import numpy as np

from jaxci._arrays import is_float, largest_magnitude, namespace
from jaxci._designs import section_edges
from jaxci._diagnostics.estimate import FIRST_VALUES, may_jump
from jaxci._diagnostics.probes import Probe
from jaxci._evaluation.form import Form, RestsOnRanks
from jaxci._evaluation.order import QuantileForm
from jaxci._evaluation.plain import PlainForm
from jaxci._mode import fetch, mode
from jaxci._results.laws import score_of
from jaxci._results.replicates import mean_and_error
from jaxci._results.status import Status, flag
from jaxci._tracing.primitives import ORDER_OPERATIONS
from jaxci._types import Array, Arrays, Flags, Operand, Outputs, Values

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


def biased_section_flags(form: Form, values: Array, on_rows: Callable[[Arrays], Arrays]) -> Flags:
    """`on_rows` gives the sections' values, and the whole's, for the rows in another order."""
    xp, count = namespace(values), len(values)
    if isinstance(form, QuantileForm):
        bias = form.rule.bias_in_sections(np.diff(section_edges(form.data.sizes[0], count)))
        biased = form.sorted.for_each_output(np.abs(bias) > _EXACT_BIAS)
        return flag(biased & (values != values[0]).any(axis=0), Status.BIASED_SECTIONS)
    whole = fetch(form.estimate)
    gap, error = _gap_and_error(values, whole)
    gap = xp.where(xp.abs(gap) > _ROUNDINGS * form.data.eps * largest_magnitude(values), gap, 0)
    if not may_jump(form):
        return shifted_centre_flags(gap, error, count)
    biased = xp.abs(gap) > _SURE_BIAS * error if count >= _LEAST_SECTIONS else gap != gap
    if xp is np and ((xp.abs(gap) > _SUSPECT_BIAS * error) & ~biased).any():
        # The gap of a rough statistic is mostly noise, which other orders of the rows average out.
        shuffle, trials = np.random.default_rng(0).permutation, []
        try:
            for _ in range(_SHUFFLES):
                trials.append(_gap_and_error(*on_rows(list(map(shuffle, form.data.sizes)))))
        except Exception:
            return flag(biased, Status.BIASED_SECTIONS)
        gaps, errors = np.swapaxes(trials, 0, 1)
        limit = _SHUFFLED_BIAS * np.maximum(error, errors.mean(axis=0))
        biased = biased | ((abs(gaps.mean(axis=0)) > limit) & (gap * gaps.mean(axis=0) > 0))
    return flag(biased, Status.BIASED_SECTIONS)


def shifted_centre_flags(gap: Outputs, error: Outputs, count: int) -> Flags:
    limit = score_of(1 - _T_LEVEL, count - 1) * error / 2
    return flag(namespace(gap).abs(gap) > limit, Status.BIASED_SECTIONS)


def _gap_and_error(values: Values, whole: Outputs) -> tuple[Outputs, Outputs]:
    mean, error = mean_and_error(values)
    return mean - whole, error


def short_section_flags(form: Form) -> Flags:
    """Where a jackknife by sections or clusters leaves out too few rows to smooth a quantile."""
    sizes = [units.rows / units.count for units in form.design.units if units.clustered]
    if not sizes:
        return 0
    if isinstance(form, RestsOnRanks):
        short = form.tails() * min(sizes) < _ROWS_BEYOND
        return flag(short & form.moves_in_steps(), Status.NOT_SMOOTH)
    if not isinstance(form, PlainForm) or mode().traced:
        return 0
    if not form.may_use(ORDER_OPERATIONS) or min(sizes) >= 2 * _SWAPS * _ROWS_BEYOND:
        return 0
    return flag(_tails(Probe(form)) * min(sizes) < _ROWS_BEYOND, Status.NOT_SMOOTH)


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
