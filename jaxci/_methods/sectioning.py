"""Sectioning: the statistic on each contiguous section alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxci._arrays import fetch
from jaxci._checks.estimate import input_flags, tail_flags
from jaxci._checks.scaling import refuse_scaling
from jaxci._checks.sections import biased_section_flags
from jaxci._data.checked import prepare
from jaxci._designs.design import Design
from jaxci._execution.entry import interval_method
from jaxci._execution.runner import Runner
from jaxci._inference.choice import Forms
from jaxci._inference.leaving_out import count_sections
from jaxci._results.interval import build, shaped
from jaxci._results.kinds import SectioningResult
from jaxci._results.level import Level
from jaxci._results.replicates import mean_and_error
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Array


@interval_method
def sectioning(
    statistic: Callable[..., Any],
    *data: Any,
    sections: int = 10,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    paired: bool = True,
    nan_policy: str = "raise",
    batch: int | None = None,
    kernel: str | None = None,
    devices: Any = None,
    progress: bool = False,
) -> SectioningResult:
    """A t interval around the mean of the statistic over contiguous sections (batch means).

    No row is dropped: the first `n % sections` sections have one more.

    >>> result = jaxci.sectioning(np.mean, np.repeat([0, 3, 1, 9, 2, 1], 4), sections=6)
    >>> print(f"{result.estimate:.3f} ± {result.standard_error:.3f}")
    2.667 ± 1.333
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    runner = Runner.of(batch, devices, progress)
    recognised = as_statistic(statistic, data, "sectioning")
    checked = prepare(data, paired, nan_policy)
    forms = Forms(recognised, checked, Design.of(checked))
    count = count_sections(sections, forms.best.data)
    sizes = [tuple((n + extra) // count for n in forms.best.data.sizes) for extra in (0, count - 1)]
    sizes = list(dict.fromkeys(sizes))
    form, _ = forms.for_resampling(kernel, sizes)
    status = input_flags(forms.best) | tail_flags(forms.best, form.data.sizes[0] // count)
    status = status | refuse_scaling(forms.best, "sectioning")

    values = fetch(form.on_sections(count, runner))
    estimate, error = mean_and_error(values)

    def on_rows(rows: list[Array]) -> tuple[Array, Array]:
        other = Forms(recognised, checked.take(rows), form.design)
        quiet = replace(runner, progress=False)
        return other.for_resampling(kernel, sizes)[0].on_sections(count, quiet), other.best.estimate

    status = status | biased_section_flags(forms.best, values, on_rows)
    return build(
        SectioningResult,
        form.output,
        level,
        estimate,
        level.around(estimate, error, degrees=count - 1),
        error,
        status,
        method="sectioning",
        n=form.design.n,
        section_estimates=shaped(form.output, values),
        plug_in=shaped(form.output, forms.best.estimate),
    )
