"""Sectioning: the statistic on each contiguous section alone."""

from dataclasses import replace
from typing import Literal, TypeAlias

from jaxci import _options as options
from jaxci._designs import Design
from jaxci._diagnostics.estimate import input_flags, tail_flags
from jaxci._diagnostics.scaling import refuse_scaling
from jaxci._diagnostics.sections import biased_section_flags, shifted_centre_flags
from jaxci._execution import Runner, interval_method
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.choice import Forms
from jaxci._inference.leaving_out import count_sections
from jaxci._inference.linear import row_shape_flags
from jaxci._inference.rechecking import on_sections
from jaxci._mode import fetch
from jaxci._results.draft import Draft
from jaxci._results.kinds import SectioningResult
from jaxci._results.level import Level
from jaxci._results.replicates import covariance_of, mean_and_error
from jaxci._results.transforms import Scale
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Arrays, Function, Item, Kernel

_Centre: TypeAlias = Literal["sections", "sample"]
_THINNER = 2  # times: the tails of sections may then be so much shorter of rows


@with_shared_options_and_flags
@interval_method
def sectioning(
    statistic: Function,
    *data: Item,
    sections: int = 10,
    center: _Centre = "sections",
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> SectioningResult:
    """A t interval from the statistic on each contiguous section of the rows (batch means).

    It suits one long run of a simulation, if its memory is much shorter than a section.

    Parameters
    ----------
    sections : int
        Their number. No row is dropped: the first `n % sections` have one more.
    center : {"sections", "sample"}
        Whether the estimate is the mean over the sections, or the statistic of all rows, which
        lacks the sections' bias.

    Returns
    -------
    SectioningResult
        The interval, with each section's value.

    Raises
    ------
    ValueError
        If the statistic grows with n, as a sum does, or there are more sections than rows.

    References
    ----------
    Asmussen and Glynn (2007). *Stochastic Simulation: Algorithms and Analysis*, chapter III.

    Nakayama (2014). Confidence intervals for quantiles using sectioning when applying
    variance-reduction techniques. *ACM Transactions on Modeling and Computer Simulation*.

    Examples
    --------
    >>> result = jaxci.sectioning(np.mean, np.repeat([0, 3, 1, 9, 2, 1], 4), sections=6)
    >>> print(f"{result.estimate:.3f} ± {result.standard_error:.3f}")
    2.667 ± 1.333
    """
    level = Level.of(confidence_level, alternative, simultaneous, transform)
    on_sample = options.choice("center", center, _Centre) == "sample"
    runner = Runner.of(batch, devices, progress, workers)
    recognised = as_statistic(statistic, data, "sectioning", vectorized, kernel)
    checked = recognised.prepare(data, paired, nan_policy)
    forms = Forms(recognised, checked, Design.of(checked))
    count = count_sections(sections, forms.best.data)
    sizes = [tuple((n + extra) // count for n in forms.best.data.sizes) for extra in (0, count - 1)]
    sizes = list(dict.fromkeys(sizes))
    form, _ = forms.for_resampling(kernel, sizes)
    # A whole sample's centre has no bias of the sections, but their spread must still show.
    behind = form.data.sizes[0] // count * (_THINNER if on_sample else 1)
    status = input_flags(forms.best) | tail_flags(forms.best, behind)
    status = status | refuse_scaling(forms.best, "sectioning") | row_shape_flags(forms.best)

    values = on_sections(form, count, runner)
    whole = fetch(forms.best.estimate)
    estimate, error = mean_and_error(values, whole if on_sample else None)

    def on_rows(rows: Arrays) -> Arrays:
        other = Forms(recognised, checked.take(rows), form.design)
        quiet = replace(runner, progress=False)
        return other.for_resampling(kernel, sizes)[0].on_sections(count, quiet), other.best.estimate

    if not on_sample:
        status = status | biased_section_flags(forms.best, values, on_rows)
    scale = Scale(level.transform, estimate, error)
    mapped = scale.to(values)
    scaled = mean_and_error(mapped, scale.centre if on_sample else None)
    if level.transform is not None:  # on whose scale the sections may have a bias of their own
        status = status | shifted_centre_flags(scaled[0] - scale.centre, scaled[1], count)
    level = level.joined(len(whole), lambda: covariance_of([mapped - scaled[0]]), count - 1)
    draft = Draft(form.output, level, estimate, error, status, degrees=count - 1, scaled=scaled)
    fields = draft.shaped(section_estimates=values, plug_in=forms.best.estimate)
    return draft.result(SectioningResult, "sectioning", form.design.n, **fields)
