"""Sectioning: the statistic on each contiguous section alone."""

from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

from jaxci import _options as options
from jaxci._arrays import matmul
from jaxci._designs import Groups, Schemes
from jaxci._diagnostics.checks import diagnose
from jaxci._diagnostics.evidence import Sectioned
from jaxci._evaluation.in_batches import Batch
from jaxci._evaluation.of_plan import OfPlan
from jaxci._execution import Runner, interval_method
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.candidates import Candidates
from jaxci._inference.choice import Choice, Need, decide
from jaxci._inference.collecting import Found
from jaxci._inference.linear import shape_of_rows
from jaxci._inference.rechecking import on_sections
from jaxci._inference.splitting import run_method
from jaxci._mode import fetch
from jaxci._results.kinds import SectioningResult
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.replicates import mean_and_error
from jaxci._results.transforms import Scale
from jaxci._schemes.frequencies import Frequencies
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Arrays, Function, Item, Kernel

_Centre: TypeAlias = Literal["sections", "sample"]


def _reordered(choice: Choice, need: Need, runner: Runner, rows: Arrays) -> Arrays:
    """The sections' values and the whole's, with each sample's rows in another order."""
    evaluation = whole = choice.evaluation
    if isinstance(evaluation, Batch):
        evaluation = whole = evaluation.reordered(rows)
    else:
        given = choice.candidates
        candidates = Candidates(given.statistic, given.data.take(rows), evaluation.design)
        other = decide(candidates, replace(need, takes_totals=True))
        evaluation, whole = other.evaluation, other.best
    return evaluation.on_sections(need.count, replace(runner, progress=False)), whole.estimate


def _by_sections(
    need: Need, level: Level, on_sample: bool, choice: Choice, runner: Runner
) -> Found:
    values = on_sections(choice.evaluation, need.count, runner)
    whole = fetch(choice.best.estimate)
    estimate, error = mean_and_error(values, whole if on_sample else None)
    scale = Scale(level.transform, estimate, error)
    mapped = scale.to(values.swapaxes(0, -2)).swapaxes(0, -2)
    centre, spread = mean_and_error(mapped, scale.centre if on_sample else None)
    arrays = {"estimate": estimate, "error": error, "centre": centre, "spread": spread}
    arrays |= {"section_estimates": values, "plug_in": whole}
    if level.simultaneous == "sup-t" and choice.best.output.size <= MOST_COVARIED_OUTPUTS:
        deviations = mapped - centre[..., None, :]
        arrays["covariance"] = matmul(deviations.swapaxes(-1, -2), deviations)
    evidence = Sectioned(
        choice.best,
        shape=shape_of_rows(choice.best),
        grows=choice.grows,
        takes_slope=False,
        sections=need.count,
        values=values,
        is_weighted=isinstance(choice.evaluation, OfPlan),
        is_centred_on_them=not on_sample,
        scaled=None if level.transform is None else (centre - scale.centre, spread),
        reordered=partial(_reordered, choice, need, runner),
    )
    return Found(choice.evaluation.output, arrays, diagnose(evidence))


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
    scheme: Schemes = None,
    by: options.By = None,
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
    scheme : Strata, Clusters, or list of them
        A section takes a contiguous share of each stratum, and whole clusters.

    Returns
    -------
    SectioningResult
        The interval, with each section's value.

    Raises
    ------
    ValueError
        If the statistic grows with n, as a sum does, or there are more sections than rows, or than
        clusters or the units of a stratum.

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
    count = options.count("sections", sections, least=2)
    need = Need("sectioning", "sections", kernel, count, takes_totals=False)
    schemes = scheme if isinstance(scheme, list | tuple) else [scheme]
    if any(isinstance(each, Frequencies) for each in schemes):
        raise ValueError(
            "Frequencies keep no order of the observations, so they have no sections. Use "
            "jackknife, delta or bootstrap."
        )
    checked = recognised.prepare(data, paired, nan_policy)
    groups, method = Groups.if_any(by, data, checked), partial(_by_sections, need, level, on_sample)
    found = run_method(method, need, recognised, checked, scheme, groups, runner)
    level = level.joined(found.output.size, lambda: found.by_group("covariance", axes=2), count - 1)
    scaled = found.flat("centre"), found.flat("spread")
    draft = found.draft(level, degrees=count - 1, scaled=scaled)
    fields = draft.shaped(**{name: found.flat(name) for name in ("section_estimates", "plug_in")})
    return draft.result(SectioningResult, "sectioning", found.n, **fields)
