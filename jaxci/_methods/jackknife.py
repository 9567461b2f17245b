"""The jackknife, by rows, sections or clusters, and the leave-out values behind it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxci._arrays import Array, Tree, namespace, norm
from jaxci._checks import curvature
from jaxci._checks.probes import jackknife_flags
from jaxci._checks.sections import short_section_flags
from jaxci._designs.design import Design
from jaxci._designs.units import Units
from jaxci._methods.delta import for_each_sample
from jaxci._methods.growth import refuse_growth
from jaxci._results.interval import shaped
from jaxci._results.kinds import JackknifeResult
from jaxci._results.level import Level
from jaxci._results.status import Status, flag
from jaxci._results.storage import read_only
from jaxci._runtime import context, options
from jaxci._runtime.data import Data, prepare
from jaxci._runtime.memory import require_room
from jaxci._runtime.runner import Runner
from jaxci._statistics.base import Bound
from jaxci._statistics.form import Form
from jaxci._statistics.recognise import as_statistic

Result = TypeVar("Result", bound=JackknifeResult)


@context.method
def jackknife(
    statistic: Callable[..., Any],
    *data: Any,
    sections: int | None = None,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    paired: bool = True,
    nan_policy: str = "raise",
    scheme: Any = None,
    batch: int | None = None,
    kernel: str | None = None,
    devices: Any = None,
    progress: bool = False,
) -> JackknifeResult:
    """A bias-corrected estimate and its interval, from leaving out each row in turn.

    With `sections`, each of that many contiguous sections is left out, which suits a long series.
    Sections and clusters give a t interval, and rows a normal one.

    >>> result = jaxci.jackknife(np.mean, np.repeat([0, 3, 1, 9, 2, 1], 4), sections=6)
    >>> print(f"{result.estimate:.3f} ± {result.standard_error:.3f}")
    2.667 ± 1.333
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    runner = Runner.of(batch, devices, progress)
    form = _form("jackknife", statistic, data, sections, paired, nan_policy, scheme, kernel)
    status = form.flags | refuse_growth(form, "jackknife")
    if sections is not None:
        status = status | form.tail_flags(form.data.sizes[0] // form.design.units[0].count)
    elif all(map(form.reweights_strata, form.design.units)):
        status = status | form.design.status(smallest_stratum=2).value
    else:
        status = status | form.design.status().value
    return on_form(
        form, level, runner, status, JackknifeResult, _flags, method="jackknife", n=form.design.n
    )


def _flags(form: Form, error: Array) -> Array:
    status = form.tie_flags() | curvature.of_form(form, error) | jackknife_flags(form, error)
    return status | short_section_flags(form)


def on_form(
    form: Form,
    level: Level,
    runner: Runner,
    status: Array,
    kind: type[Result],
    more_flags: Callable[[Form, Array], Array] = lambda form, error: 0,
    **fields: Any,
) -> Result:
    plug_in, all_units = context.fetch(form.estimate), form.design.units
    bias, scores, pseudovalues = 0, [], []
    for units, changes in zip(all_units, _for_each_unit(form, form.leave_out, runner), strict=True):
        own_bias, own_scores, excess = _within_sample(units, changes)
        # A jump in the statistic is multiplied by the number of units, so few units are safe.
        if form.may_jump and (not units.clustered or units.count > max(50, units.rows**0.5)):
            magnified = abs(own_bias) > norm([own_scores]) / 2 + 1e-9 * abs(plug_in)
            status = status | flag(form.is_rough(changes) | magnified, Status.NOT_SMOOTH)
        bias += own_bias
        scores.append(own_scores)
        pseudovalues.append(plug_in - (excess if units.clustered else units.to_rows(excess.T).T))
    degrees = [max(u.count - u.n_strata, 1) for u in all_units if u.clustered]
    estimate, error = plug_in - bias, norm(scores)
    return kind._build(
        form.output,
        level,
        estimate,
        level.around(estimate, error, min(degrees, default=None)),
        error,
        status | more_flags(form, error),
        plug_in=shaped(form.output, plug_in),
        bias=shaped(form.output, bias),
        pseudovalues=jax.tree.map(read_only, for_each_sample(form.output, pseudovalues)),
        **fields,
    )


def _within_sample(units: Units, changes: Array) -> tuple[Array, Array, Array]:
    """The bias, scores whose squares sum to the variance, and θ̂ less each pseudovalue."""
    xp, peers = namespace(changes), units.peers()
    # How many times the unit goes into its sample or stratum.
    parts = (
        units.rows / units.rows_in_unit()[:, None]
        if units.clustered and units.stratum is None
        else peers
    )
    if units.frequencies is not None:
        changes = xp.where(units.frequencies[:, None] > 0, changes, 0)
    excess = (parts - 1) * changes
    shares = excess / parts
    scale = 1 / np.sqrt(peers * np.maximum(parts - 1, 1e-300))
    if units.frequencies is not None:
        scale = scale * np.sqrt(units.frequencies)[:, None]
    scores = (excess - units.stratum_total(shares)) * np.where(parts > 1, scale, 0)
    return units.sum(shares), scores, excess


def count_sections(sections: Any, data: Data) -> int:
    count = options.count("sections", sections, least=2)
    if count > min(data.sizes):
        raise ValueError(f"sections={count} is more than the {min(data.sizes)} rows: use fewer.")
    return count


def _form(
    method: str,
    statistic: Any,
    items: Sequence[Any],
    sections: int | None,
    paired: bool,
    nan_policy: str,
    scheme: Any,
    kernel: str | None,
) -> Form:
    recognised = as_statistic(statistic, items, method)
    # Leave-out values differ in their last digits, which float32 does not have.
    data = prepare(items, paired, nan_policy).widened()
    if sections is None:
        design = Design.of(data, scheme, units_only=method)
    elif scheme is None:
        count = count_sections(sections, data)
        design = Design.of_units([Units.sections(rows, count) for rows in data.sizes])
    else:
        raise ValueError("sections and scheme each say what to leave out: pass only one of them.")
    return Bound(recognised, data, design).for_leaving_out(kernel)


def _for_each_unit(form: Form, compute: Callable[..., Array], runner: Runner) -> list[Array]:
    sets = sum(units.count for units in form.design.units)
    require_room("The leave-out values", sets, form.output.size, "Leave out sections, not rows.")
    units = enumerate(form.design.units)
    return [context.fetch(compute(sample, each, runner)) for sample, each in units]


def _leave_out_values(form: Form, runner: Runner) -> Tree:
    return for_each_sample(form.output, _for_each_unit(form, form.without_each, runner))


@context.method
def leave_one_out(
    statistic: Callable[..., Any],
    *data: Any,
    paired: bool = True,
    nan_policy: str = "raise",
    batch: int | None = None,
    kernel: str | None = None,
    devices: Any = None,
    progress: bool = False,
) -> Tree:
    """The statistic without each row, along axis 0; a tuple of them for independent samples.

    >>> jaxci.leave_one_out(np.mean, [1, 2, 6])
    array([4. , 3.5, 1.5])
    """
    form = _form("leave_one_out", statistic, data, None, paired, nan_policy, None, kernel)
    return _leave_out_values(form, Runner.of(batch, devices, progress))


@context.method
def leave_section_out(
    statistic: Callable[..., Any],
    *data: Any,
    sections: int = 10,
    paired: bool = True,
    nan_policy: str = "raise",
    batch: int | None = None,
    kernel: str | None = None,
    devices: Any = None,
    progress: bool = False,
) -> Tree:
    """The statistic without each contiguous section. The first `n % sections` have one more row.

    >>> jaxci.leave_section_out(np.mean, [1, 2, 3, 4, 8], sections=2)
    array([6., 2.])
    """
    count = options.count("sections", sections, least=2)
    form = _form("leave_section_out", statistic, data, count, paired, nan_policy, None, kernel)
    return _leave_out_values(form, Runner.of(batch, devices, progress))
