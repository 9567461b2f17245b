"""The jackknife, by rows, sections or clusters, and the leave-out values behind it."""

from jaxci import _options as options
from jaxci._designs import Groups, Schemes
from jaxci._evaluation.form import Form
from jaxci._execution import Runner, interval_method
from jaxci._glossary import with_shared_options, with_shared_options_and_flags
from jaxci._groups.jackknifed import jackknife_by
from jaxci._inference import leaving_out
from jaxci._inference.leaving_out import forms_to_leave_out
from jaxci._results.kinds import JackknifeResult
from jaxci._results.level import Level
from jaxci._results.output import for_each_sample
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Function, Item, Kernel, Numbers


@with_shared_options_and_flags
@interval_method
def jackknife(
    statistic: Function,
    *data: Item,
    sections: int | None = None,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    scheme: Schemes = None,
    by: options.By = None,
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> JackknifeResult:
    """A bias-corrected estimate and its interval, from leaving out each row in turn.

    Rows give a normal interval, and sections or clusters a t interval. With a `transform`, the
    leave-out values are put on its scale first. It does not suit a quantile.

    Parameters
    ----------
    sections : int
        Leaves out each of this many contiguous sections instead, which suits a long series.
    scheme : Strata, Clusters, Frequencies, or list of them
        Which rows belong together. Clusters are left out whole.

    Returns
    -------
    JackknifeResult
        Its `estimate` is the statistic less its estimated bias.

    Raises
    ------
    ValueError
        If the statistic grows with n, as a sum does, or both `sections` and `scheme` are given.

    References
    ----------
    Miller (1974). The jackknife: a review. *Biometrika*.

    Examples
    --------
    >>> result = jaxci.jackknife(np.mean, np.repeat([0, 3, 1, 9, 2, 1], 4), sections=6)
    >>> print(f"{result.estimate:.3f} ± {result.standard_error:.3f}")
    2.667 ± 1.333
    """
    level = Level.of(confidence_level, alternative, simultaneous, transform)
    runner = Runner.of(batch, devices, progress, workers)
    recognised = as_statistic(statistic, data, "jackknife", vectorized, kernel)
    if sections is not None and scheme is not None:
        raise ValueError("sections and scheme each say what to leave out: pass only one of them.")
    checked = recognised.prepare(data, paired, nan_policy)
    if by is not None:
        groups = Groups.of(by, data, checked)
        return jackknife_by(recognised, checked, groups, sections, scheme, level, kernel, runner)
    form = forms_to_leave_out(recognised, checked, sections, scheme).for_leaving_out(kernel)
    found = leaving_out.checked_jackknife(form, sections is not None, level, runner)
    return found.draft.result(JackknifeResult, "jackknife", form.design.n, **found.fields())


def _leave_out_values(form: Form, runner: Runner) -> Numbers:
    return for_each_sample(form.output, leaving_out.for_each_unit(form, runner))


@with_shared_options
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
    """The statistic without each row.

    Returns
    -------
    ndarray
        Entry i, along axis 0, lacks row i. It has the structure of the statistic's value, and
        independent samples give a tuple with one for each.

    References
    ----------
    Miller (1974). The jackknife: a review. *Biometrika*.

    Examples
    --------
    >>> jaxci.leave_one_out(np.mean, [1, 2, 6])
    array([4. , 3.5, 1.5])
    """
    recognised = as_statistic(statistic, data, "leave_one_out", vectorized, kernel)
    forms = forms_to_leave_out(recognised, recognised.prepare(data, paired, nan_policy), None)
    return _leave_out_values(
        forms.for_leaving_out(kernel), Runner.of(batch, devices, progress, workers)
    )


@with_shared_options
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
    """The statistic without each contiguous section of the rows.

    Parameters
    ----------
    sections : int
        Their number. The first `n % sections` have one more row.

    Returns
    -------
    ndarray
        Entry j, along axis 0, lacks section j. It has the structure of the statistic's value, and
        independent samples give a tuple with one for each.

    Raises
    ------
    ValueError
        If there are more sections than rows.

    References
    ----------
    Asmussen and Glynn (2007). *Stochastic Simulation: Algorithms and Analysis*, chapter III.

    Examples
    --------
    >>> jaxci.leave_section_out(np.mean, [1, 2, 3, 4, 8], sections=2)
    array([6., 2.])
    """
    count = options.count("sections", sections, least=2)
    recognised = as_statistic(statistic, data, "leave_section_out", vectorized, kernel)
    forms = forms_to_leave_out(recognised, recognised.prepare(data, paired, nan_policy), count)
    return _leave_out_values(
        forms.for_leaving_out(kernel), Runner.of(batch, devices, progress, workers)
    )
