"""The jackknife, by rows, sections or clusters, and the leave-out values behind it."""

from dataclasses import replace

from jaxci import _options as options
from jaxci._checks import curvature
from jaxci._checks.estimate import estimate_flags, tail_flags, tie_flags
from jaxci._checks.probes import jackknife_flags
from jaxci._checks.scaling import refuse_scaling
from jaxci._checks.sections import short_section_flags
from jaxci._data.checked import Data
from jaxci._designs import Design, Schemes, Units
from jaxci._execution import Runner, interval_method
from jaxci._forms.form import Form
from jaxci._inference import leaving_out
from jaxci._inference.choice import Forms
from jaxci._results.kinds import JackknifeResult
from jaxci._results.level import Level
from jaxci._results.output import for_each_sample
from jaxci._statistics.recognise import as_statistic
from jaxci._statistics.statistic import Statistic
from jaxci._types import Function, Item, Kernel, Numbers


@interval_method
def jackknife(
    statistic: Function,
    *data: Item,
    sections: int | None = None,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    scheme: Schemes = None,
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> JackknifeResult:
    """A bias-corrected estimate and its interval, from leaving out each row in turn.

    With `sections`, each of that many contiguous sections is left out, which suits a long series.
    Sections and clusters give a t interval, and rows a normal one.

    >>> result = jaxci.jackknife(np.mean, np.repeat([0, 3, 1, 9, 2, 1], 4), sections=6)
    >>> print(f"{result.estimate:.3f} ± {result.standard_error:.3f}")
    2.667 ± 1.333
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    runner = Runner.of(batch, devices, progress, workers)
    recognised = as_statistic(statistic, data, "jackknife", vectorized)
    forms = _forms(recognised, recognised.prepare(data, paired, nan_policy), sections, scheme)
    form = forms.for_leaving_out(kernel)
    status = estimate_flags(form) | refuse_scaling(form, "jackknife")
    if sections is not None:
        status = status | tail_flags(form, form.data.sizes[0] // form.design.units[0].count)
    elif all(leaving_out.reweights_strata(form, units) for units in form.design.units):
        status = status | form.design.status(smallest_stratum=2)
    else:
        status = status | form.design.status()
    draft, fields = leaving_out.jackknife_draft(form, level, runner)
    status = status | draft.status | tie_flags(form) | curvature.of_form(form, draft.error)
    status = status | jackknife_flags(form, draft.error) | short_section_flags(form)
    draft = replace(draft, status=status)
    return draft.result(JackknifeResult, "jackknife", form.design.n, **fields)


def _forms(statistic: Statistic, data: Data, sections: int | None, scheme: Schemes = None) -> Forms:
    # Leave-out values differ in their last digits, which float32 does not have.
    data = data.widened()
    if sections is None:
        design = Design.without_resampling(data, scheme, "jackknife")
    elif scheme is None:
        count = leaving_out.count_sections(sections, data)
        design = Design.of_units([Units.sections(rows, count) for rows in data.sizes])
    else:
        raise ValueError("sections and scheme each say what to leave out: pass only one of them.")
    return Forms(statistic, data, design)


def _leave_out_values(form: Form, runner: Runner) -> Numbers:
    return for_each_sample(form.output, leaving_out.for_each_unit(form, runner))


@interval_method
def leave_one_out(
    statistic: Function,
    *data: Item,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> Numbers:
    """The statistic without each row, along axis 0; a tuple of them for independent samples.

    >>> jaxci.leave_one_out(np.mean, [1, 2, 6])
    array([4. , 3.5, 1.5])
    """
    recognised = as_statistic(statistic, data, "leave_one_out", vectorized)
    forms = _forms(recognised, recognised.prepare(data, paired, nan_policy), None)
    return _leave_out_values(
        forms.for_leaving_out(kernel), Runner.of(batch, devices, progress, workers)
    )


@interval_method
def leave_section_out(
    statistic: Function,
    *data: Item,
    sections: int = 10,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> Numbers:
    """The statistic without each contiguous section. The first `n % sections` have one more row.

    >>> jaxci.leave_section_out(np.mean, [1, 2, 3, 4, 8], sections=2)
    array([6., 2.])
    """
    count = options.count("sections", sections, least=2)
    recognised = as_statistic(statistic, data, "leave_section_out", vectorized)
    forms = _forms(recognised, recognised.prepare(data, paired, nan_policy), count)
    return _leave_out_values(
        forms.for_leaving_out(kernel), Runner.of(batch, devices, progress, workers)
    )
