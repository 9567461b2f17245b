"""Whether sections are long enough for the statistic."""

from collections.abc import Callable

import numpy as np

from jaxci._arrays import fetch, is_float, namespace
from jaxci._checks.probes import Probe
from jaxci._checks.roughness import may_jump
from jaxci._designs.units import section_edges
from jaxci._forms.form import Form
from jaxci._forms.order import QuantileForm
from jaxci._forms.plain import PlainForm
from jaxci._mode import mode
from jaxci._results.replicates import mean_and_error
from jaxci._results.status import Status, flag
from jaxci._tracing.primitives import ORDER_OPERATIONS
from jaxci._types import Array, Outputs, Values

_ROWS_BEYOND = 100  # in each section; with fewer, the jackknife of a quantile covers under 91%
_SHUFFLES = 8
_SWAPS = 24


def biased_section_flags(
    form: Form, values: Array, on_rows: Callable[[list[Array]], tuple[Array, Array]]
) -> Array:
    """`on_rows` gives the sections' values, and the whole's, for the rows in another order."""
    xp, count = namespace(values), len(values)
    if isinstance(form, QuantileForm):
        bias = form.rule.bias_in_sections(np.diff(section_edges(form.data.sizes[0], count)))
        biased = form.sorted.flat(np.tile(abs(bias) > 0.5, (len(form.sorted.values), 1)))
        return flag(biased & (values != values[0]).any(axis=0), Status.BIASED_SECTIONS)
    whole = fetch(form.estimate)
    gap, error = _gap_and_error(values, whole)
    gap = xp.where(abs(gap) > 256 * np.finfo(form.data.dtype).eps * abs(values).max(axis=0), gap, 0)
    if not may_jump(form):
        from scipy.special import stdtrit

        return flag(abs(gap) > stdtrit(count - 1, 0.975) * error / 2, Status.BIASED_SECTIONS)
    biased = abs(gap) > 2.5 * error if count >= 5 else gap != gap
    if xp is np and ((abs(gap) > 0.3 * error) & ~biased).any():
        # The gap of a rough statistic is mostly noise, which other orders of the rows average out.
        shuffle, trials = np.random.default_rng(0).permutation, []
        try:
            for _ in range(_SHUFFLES):
                trials.append(_gap_and_error(*on_rows(list(map(shuffle, form.data.sizes)))))
        except Exception:
            return flag(biased, Status.BIASED_SECTIONS)
        gaps, errors = np.swapaxes(trials, 0, 1)
        limit = 0.75 * np.maximum(error, errors.mean(axis=0))
        biased = biased | ((abs(gaps.mean(axis=0)) > limit) & (gap * gaps.mean(axis=0) > 0))
    return flag(biased, Status.BIASED_SECTIONS)


def _gap_and_error(values: Values, whole: Outputs) -> tuple[Outputs, Outputs]:
    mean, error = mean_and_error(values)
    return mean - whole, error


def short_section_flags(form: Form) -> Array:
    """Where a jackknife by sections or clusters leaves out too few rows to smooth a quantile."""
    sizes = [units.rows / units.count for units in form.design.units if units.clustered]
    if not sizes:
        return 0
    if isinstance(form, QuantileForm):
        return flag(form.tails() * min(sizes) < _ROWS_BEYOND, Status.NOT_SMOOTH)
    if not isinstance(form, PlainForm) or mode().traced:
        return 0
    if not form.may_use(ORDER_OPERATIONS) or min(sizes) >= 2 * _SWAPS * _ROWS_BEYOND:
        return 0
    return flag(_tails(Probe(form)) * min(sizes) < _ROWS_BEYOND, Status.NOT_SMOOTH)


def _tails(probe: Probe) -> Array:
    """Roughly, the share of the rows beyond the quantile that each output is, or infinity.

    A quantile follows the data's last digits, unlike a count. Yet when a row is replaced, it
    matters only on which side the row lay.
    """
    data, generator = probe.data, probe.generator
    varied = (len(np.unique(values[:1000])) > _SWAPS for _, _, values in probe.series)
    if not any(varied):
        return np.inf
    step = float(np.finfo(data.dtype).eps) ** 0.6
    jittered = [
        (c * (1 + step * generator.random(c.shape))).astype(c.dtype)
        if is_float(c) and (c != np.round(c)).any()
        else c
        for c in data.columns
    ]
    is_quantile = probe.change(data.with_columns(jittered)) > 0
    values = []
    for row in generator.permutation(data.sizes[0])[:_SWAPS]:
        values.append(probe.value(probe.with_copies(0, row, 0)))
        steps = np.diff(np.sort(values, axis=0), axis=0) > probe.rounding
        if not (is_quantile := is_quantile & (steps.sum(axis=0) < 5)).any():
            return np.inf
    alike = abs(np.array(values)[:, None] - values) <= probe.rounding
    others = 1 - alike.mean(axis=1).max(axis=0)
    return np.where(is_quantile, np.clip(others, 0.5 / _SWAPS, 0.5), np.inf)
