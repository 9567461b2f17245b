"""Sectioning: the statistic on each contiguous section alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxci._arrays import Array, norm
from jaxci._checks.sections import biased_section_flags
from jaxci._designs.design import Design
from jaxci._methods.growth import refuse_growth
from jaxci._methods.jackknife import count_sections
from jaxci._results.interval import shaped
from jaxci._results.kinds import SectioningResult
from jaxci._results.level import Level
from jaxci._runtime import context
from jaxci._runtime.data import prepare
from jaxci._runtime.runner import Runner
from jaxci._statistics.base import Bound
from jaxci._statistics.recognise import as_statistic


@context.method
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
    bound = Bound(recognised, checked, Design.of(checked))
    count = count_sections(sections, bound.best.data)
    sizes = [tuple((n + extra) // count for n in bound.best.data.sizes) for extra in (0, count - 1)]
    sizes = list(dict.fromkeys(sizes))
    form, _ = bound.resampler(kernel, sizes)
    status = bound.best.input_flags | bound.best.tail_flags(form.data.sizes[0] // count)
    status = status | refuse_growth(bound.best, "sectioning")

    values = context.fetch(form.on_sections(count, runner))
    estimate = values.mean(axis=0)
    error = norm([values - estimate]) / math.sqrt(count * (count - 1))

    def on_rows(rows: list[Array]) -> tuple[Array, Array]:
        other = Bound(recognised, checked.take(rows), form.design)
        quiet = replace(runner, progress=False)
        return other.resampler(kernel, sizes)[0].on_sections(count, quiet), other.best.estimate

    status = status | biased_section_flags(bound.best, values, on_rows)
    return SectioningResult._build(
        form.output,
        level,
        estimate,
        level.around(estimate, error, degrees=count - 1),
        error,
        status,
        method="sectioning",
        n=form.design.n,
        section_estimates=shaped(form.output, values),
        plug_in=shaped(form.output, bound.best.estimate),
    )
