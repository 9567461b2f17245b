"""The jackknife's estimate and interval, from a form's leave-out values."""

from operator import methodcaller
from typing import Any

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import add_up, namespace, norm
from jaxci._checks.estimate import may_jump, roughness_flags
from jaxci._data.checked import Data
from jaxci._designs import Units
from jaxci._execution import Runner, require_room
from jaxci._forms.form import Form, RestsOnRanks
from jaxci._forms.weighted import WeightedForm
from jaxci._mode import fetch
from jaxci._results.interval import Draft
from jaxci._results.level import Level
from jaxci._results.output import for_each_sample
from jaxci._results.storage import read_only
from jaxci._types import Array, Flags

_ROUNDING = 1e-9  # of the estimate: n times its rounding, which is all the bias of a constant


def jackknife_draft(form: Form, level: Level, runner: Runner) -> tuple[Draft, dict[str, Any]]:
    """The interval, and the fields that a `JackknifeResult` adds."""
    plug_in, all_units = fetch(form.estimate), form.design.units
    status: Flags = 0
    xp, biases, scores, pseudovalues = namespace(plug_in), [], [], []
    for units, changes in zip(all_units, for_each_unit(form, runner, changes=True), strict=True):
        bias, own_scores, excess = _within_sample(units, changes)
        if may_jump(form):
            magnified = xp.abs(bias) > norm([own_scores]) / 2 + _ROUNDING * xp.abs(plug_in)
            status = status | roughness_flags(form, units, changes, magnified)
        biases.append(bias)
        scores.append(own_scores)
        pseudovalues.append(plug_in - (excess if units.clustered else units.to_rows(excess.T).T))
    degrees = min((max(u.count - u.n_strata, 1) for u in all_units if u.clustered), default=None)
    estimate, error = plug_in - add_up(biases), norm(scores)
    ends = level.around(estimate, error, degrees)
    draft = Draft(form.output, level, estimate, error, status, ends)
    each = jax.tree.map(read_only, for_each_sample(form.output, pseudovalues))
    return draft, {**draft.shaped(plug_in=plug_in, bias=add_up(biases)), "pseudovalues": each}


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
    name = "changes" if changes else "without_each"
    each = enumerate(form.design.units)
    return [fetch(form.surely(methodcaller(name, sample, units, runner))) for sample, units in each]


def reweights_strata(form: Form, units: Units) -> bool:
    """Whether the form lets the rest of a stratum stand in for the unit that is left out."""
    by_weights = units.clustered or not isinstance(form, RestsOnRanks)
    return isinstance(form, WeightedForm) and by_weights
