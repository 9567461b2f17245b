"""The jackknife's estimate and interval, from a form's leave-out values."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import add_up, is_resident, namespace, norm
from jaxci._data.checked import Data
from jaxci._designs import Design, Schemes, Units
from jaxci._diagnostics import curvature
from jaxci._diagnostics.estimate import (
    estimate_flags,
    may_jump,
    roughness_flags,
    tail_flags,
    tie_flags,
)
from jaxci._diagnostics.probes import jackknife_flags
from jaxci._diagnostics.scaling import refuse_scaling
from jaxci._diagnostics.sections import short_section_flags
from jaxci._diagnostics.shape import Shape, bias_flags, effects_of, few_row_flags, fewest_units
from jaxci._evaluation.form import Form, RestsOnRanks
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Runner, require_room
from jaxci._inference.choice import Forms
from jaxci._inference.linear import row_shape_flags
from jaxci._inference.rechecking import left_out
from jaxci._mode import fetch
from jaxci._results.draft import Draft
from jaxci._results.level import Level
from jaxci._results.output import for_each_sample
from jaxci._results.replicates import covariance_of
from jaxci._results.status import Status
from jaxci._results.storage import read_only
from jaxci._results.transforms import Scale
from jaxci._statistics.statistic import Statistic
from jaxci._types import Array, Flags, Outputs, Values

_ROUNDING = 1e-9  # of the estimate: n times its rounding, which is all the bias of a constant


class LeftOut(NamedTuple):
    """What the jackknife finds."""

    draft: Draft
    plug_in: Outputs
    bias: Outputs
    pseudovalues: list[Values]  # of each sample
    scores: list[Values]  # whose sums of products are the covariance, on the transform's scale

    def fields(self) -> dict[str, Any]:
        """Those that a `JackknifeResult` adds."""
        each = jax.tree.map(read_only, for_each_sample(self.draft.output, self.pseudovalues))
        return {**self.draft.shaped(plug_in=self.plug_in, bias=self.bias), "pseudovalues": each}


def leave_each_out(form: Form, level: Level, runner: Runner) -> LeftOut:
    plug_in, all_units = fetch(form.estimate), form.design.units
    status: Flags = 0
    xp, biases, scores, pseudovalues = namespace(plug_in), [], [], []
    pairs = list(zip(all_units, for_each_unit(form, runner, changes=True), strict=True))
    for units, changes in pairs:
        bias, own_scores, excess = _within_sample(units, changes)
        if may_jump(form):
            magnified = is_magnified(bias, norm([own_scores]), plug_in)
            status = status | roughness_flags(form, units, changes, magnified)
        biases.append(bias)
        scores.append(own_scores)
        by_row = excess if units.clustered or units.of_row is None else fetch(excess)[units.of_row]
        pseudovalues.append(plug_in - by_row)
    degrees = min((max(u.count - u.n_strata, 1) for u in all_units if u.clustered), default=None)
    bias, error, scaled = add_up(biases), norm(scores), None
    if level.transform is not None:
        scale = Scale(level.transform, plug_in, error)
        again = [_within_sample(u, scale.to(plug_in + c) - scale.centre) for u, c in pairs]
        scores = [each[1] for each in again]
        scaled = scale.centre - add_up(each[0] for each in again), norm(scores)
        scaled = scaled[0], xp.where(xp.isfinite(scaled[1]), scaled[1], np.nan)
    level = level.joined(len(plug_in), lambda: covariance_of(scores), degrees)
    draft = Draft(form.output, level, plug_in - bias, error, status, degrees=degrees, scaled=scaled)
    return LeftOut(draft, plug_in, bias, pseudovalues, scores)


def is_magnified(bias: Array, error: Array, plug_in: Array) -> Array:
    """Whether the bias is too large for a smooth statistic."""
    xp = namespace(bias, plug_in)
    return xp.abs(bias) > error / 2 + _ROUNDING * xp.abs(plug_in)


def checked_jackknife(form: Form, by_sections: bool, level: Level, runner: Runner) -> LeftOut:
    """With the flags of the data, the design and the statistic."""
    status = estimate_flags(form) | refuse_scaling(form, "jackknife")
    if by_sections:
        status = status | tail_flags(form, form.data.sizes[0] // form.design.units[0].count)
    elif all(reweights_strata(form, units) for units in form.design.units):
        status = status | form.design.status(smallest_stratum=2)
    else:
        status = status | form.design.status()
    found = leave_each_out(form, level, runner)
    error = found.draft.error
    bends = curvature.of_form(form, error, level.transform)
    # Sections have their t, and too few moves to measure a mild bend by.
    status = status | tie_flags(form) | bends & ~(Status.SKEWED.value * by_sections)
    status = status | jackknife_flags(form, error) | short_section_flags(form)
    if by_sections:
        status = status | row_shape_flags(form)
    else:
        shape = Shape.of(map(effects_of, found.scores, form.design.units))
        status = status | shape.flags(form) | few_row_flags(form.design.observations)
        status = status | bias_flags(form, found.bias, error, fewest_units(form.design))
    return found._replace(draft=replace(found.draft, status=status | found.draft.status))


def forms_to_leave_out(
    statistic: Statistic, data: Data, sections: int | None, scheme: Schemes = None
) -> Forms:
    # Leave-out values differ in their last digits, which float32 does not have.
    data = data.widened()
    if sections is None:
        design = Design.without_resampling(data, scheme, "jackknife")
    else:
        count = count_sections(sections, data)
        design = Design.of_units([Units.sections(rows, count) for rows in data.sizes])
    return Forms(statistic, data, design)


def _within_sample(units: Units, changes: Array) -> tuple[Array, Array, Array]:
    """The bias, scores whose squares sum to the variance, and θ̂ less each pseudovalue."""
    xp, peers = namespace(changes), units.peers()
    # How many times the unit goes into its sample or stratum.
    unequal = units.clustered and units.stratum is None
    parts = units.rows / units.rows_in_unit()[:, None] if unequal else peers
    if units.frequencies is not None:
        changes = xp.where(units.frequencies[:, None] > 0, changes, 0)
    excess = (parts - 1) * changes
    shares = excess / parts
    bias, centre = units.sum(shares), units.stratum_total(shares)
    del shares  # each array of n that is held at once costs its page faults
    scale = 1 / np.sqrt(peers * (parts - 1))
    if units.frequencies is not None:
        scale = scale * np.sqrt(units.frequencies)[:, None]
    scores = excess - centre
    scores *= np.where(parts > 1, scale, 0)
    return bias, scores, excess


def count_sections(sections: int, data: Data) -> int:
    count = options.count("sections", sections, least=2)
    if count > min(data.sizes):
        raise ValueError(f"sections={count} is more than the {min(data.sizes)} rows: use fewer.")
    return count


def for_each_unit(form: Form, runner: Runner, changes: bool = False) -> list[Array]:
    """Each sample's leave-out values, or their `changes` from the estimate."""
    sets = sum(units.count for units in form.design.units)
    require_room("The leave-out values", sets, form.output.size, "Leave out sections, not rows.")
    each = enumerate(form.design.units)
    found = (left_out(form, sample, units, runner, changes) for sample, units in each)
    return [values if is_resident(values) else fetch(values) for values in found]


def reweights_strata(form: Form, units: Units) -> bool:
    """Whether the form lets the rest of a stratum stand in for the unit that is left out."""
    by_weights = units.clustered or not isinstance(form, RestsOnRanks)
    return isinstance(form, WeightedForm) and by_weights
