"""The jackknife in each group."""

from typing import Any

import numpy as np

from jaxci import _options as options
from jaxci._arrays import add_up, namespace
from jaxci._data.checked import Data
from jaxci._designs import Design, GroupedUnits, Groups, Schemes
from jaxci._designs.design import SMALL_STRATUM
from jaxci._diagnostics.estimate import may_jump
from jaxci._diagnostics.scaling import refuse_scaling
from jaxci._diagnostics.shape import Shape, bias_flags, few_row_flags
from jaxci._evaluation.form import HasClosedForm, RestsOnRanks, is_smooth
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Runner, require_room
from jaxci._groups.batch import ByUnit, LinearBatch
from jaxci._groups.by_sums import BySums
from jaxci._groups.by_weights import ByWeights
from jaxci._groups.collecting import Found
from jaxci._groups.linearised import error_flags, linear_shape_flags
from jaxci._groups.split import Split
from jaxci._inference import leaving_out
from jaxci._results.draft import Draft
from jaxci._results.kinds import JackknifeResult
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.output import Output
from jaxci._results.replicates import covariance_of
from jaxci._results.status import Status, flag
from jaxci._results.storage import read_only
from jaxci._results.transforms import Scale
from jaxci._statistics.statistic import Statistic
from jaxci._types import Array, Flags, Kernel, Values, Vector

MOST_LEFT_OUT = 2048  # units; leaving each out by weights then takes as long as a call of its own


def _within_sample(nest: GroupedUnits, changes: ByUnit) -> tuple[Values, ByUnit, ByUnit]:
    """The bias, scores whose squares sum to the variance, and θ̂ less each pseudovalue."""
    parts = peers = nest.strata.spread(nest.peers)
    if nest.clusters:
        alone = nest.units.spread(nest.strata_in_group.sizes == 1)
        parts = np.where(alone, nest.units.spread(nest.groups.sizes) / nest.clusters.sizes, peers)
    excess = (parts - 1) * nest.counted(changes, 0)
    shares = nest.counted(excess / parts)
    scale = np.where(parts > 1, 1 / np.sqrt(peers * (parts - 1)), 0)
    scores = (excess - nest.strata.spread(nest.strata.sum(shares))) * scale
    return nest.units.sum(shares).T, nest.counted(scores, 0.5), excess


def _in_each_group(nest: GroupedUnits, values: ByUnit) -> Vector:
    """An array of objects: for each group its units' values, rows in the order of the data."""
    if nest.is_stratified and not nest.clusters:
        values = values[:, np.lexsort([np.asarray(nest.rows), nest.groups.owner])]
    return np.fromiter(np.split(values.T, nest.units.starts[1:]), object, len(nest.units))


def _shape_flags(batch: LinearBatch, scores: list[ByUnit], by_sections: bool) -> Flags:
    if not by_sections:
        pairs = zip(batch.nests, scores, strict=True)
        shape = Shape.in_groups([(nest, nest.counted(each, -0.5)) for nest, each in pairs])
        few = few_row_flags(batch.observations)
        return shape.flags(batch.form, batch.fewest_units[:, None]) | few
    if not is_smooth(batch.form):
        return 0
    rows = [GroupedUnits(nest.rows, nest.groups, nest.groups, nest.groups) for nest in batch.nests]
    return linear_shape_flags(type(batch)(batch.form, rows, batch.runner))


def _together(batch: LinearBatch, level: Level, by_sections: bool) -> Found:
    nests, plug_in = batch.nests, batch.estimate
    changes = list(map(batch.changes, range(len(nests))))

    def summed(changes: list[ByUnit]) -> tuple[Values, Values, list[ByUnit], list[ByUnit]]:
        biases, scores, excess = map(list, zip(*map(_within_sample, nests, changes), strict=True))
        squares = add_up(nest.units.sum(each**2) for nest, each in zip(nests, scores, strict=True))
        return add_up(biases), np.sqrt(squares).T, scores, excess

    bias, error, scores, excess = summed(changes)
    found = {"plug_in": plug_in, "bias": bias, "estimate": plug_in - bias, "error": error}
    found["status"] = error_flags(batch, error, level) & ~(Status.SKEWED.value * by_sections)
    found["status"] |= _shape_flags(batch, scores, by_sections)
    if not by_sections:
        found["status"] |= bias_flags(batch.form, bias, error, batch.fewest_units[:, None])
    if may_jump(batch.form):
        rough = batch.form.output.size == 1  # among several, the jump may be another's
        steps = batch.form.moves_in_steps() if isinstance(batch.form, RestsOnRanks) else rough
        found["status"] |= flag(
            steps | leaving_out.is_magnified(bias, error, plug_in), Status.NOT_SMOOTH
        )
    for sample, nest in enumerate(nests):
        found[f"pseudovalues {sample}"] = _in_each_group(
            nest, nest.units.spread(plug_in.T) - excess[sample]
        )
    if level.transform is not None:
        scales = [
            Scale(level.transform, *map(nest.units.spread, (plug_in.T, error.T))) for nest in nests
        ]
        mapped = [
            each.to(each.estimate + own) - each.centre
            for each, own in zip(scales, changes, strict=True)
        ]
        shift, spread, scores, _ = summed(mapped)
        found["centre"] = Scale(level.transform, plug_in, error).centre - shift
        found["spread"] = np.where(np.isfinite(spread), spread, np.nan)
    if level.simultaneous == "sup-t" and plug_in.shape[1] <= MOST_COVARIED_OUTPUTS:
        found["covariance"] = add_up(
            n.units.products(s) for n, s in zip(nests, scores, strict=True)
        )
    return found


def _of_one(left: leaving_out.LeftOut, level: Level) -> Found:
    draft = left.draft
    found = {
        "plug_in": left.plug_in,
        "bias": left.bias,
        "estimate": draft.estimate,
        "error": draft.error,
    }
    found["status"] = draft.status | namespace(draft.error).zeros(draft.output.size, np.int32)
    found |= {f"pseudovalues {sample}": each for sample, each in enumerate(left.pseudovalues)}
    if draft.scaled is not None:
        found["centre"], found["spread"] = draft.scaled
    if level.simultaneous == "sup-t" and draft.output.size <= MOST_COVARIED_OUTPUTS:
        found["covariance"] = covariance_of(left.scores)
    return found


def _ways(
    split: Split, kernel: Kernel | None
) -> list[tuple[type[LinearBatch], WeightedForm, Vector]]:
    if (form := split.form) is None or kernel not in (None, form.name, "weights"):
        return []
    clustered = any(nest.clusters for nest in split.nests)
    if clustered and may_jump(form):
        return []  # its flags turn on each group's clusters
    sizes = np.array([nest.observations for nest in split.nests])
    gone = [nest.units.max(nest.clusters.sizes) if nest.clusters else 1 for nest in split.nests]
    suits = split.holds(sizes) & split.holds(np.array(list(map(np.subtract, sizes, gone))))
    quicker_alone = isinstance(form, HasClosedForm) & (split.units > MOST_LEFT_OUT)
    by_weights = ByWeights, form, suits & ~quicker_alone
    if split.means is None or kernel == "weights" or form.findings.fallback:
        return [by_weights]
    if clustered:
        suits = suits & split.means.keeps_digits_in(split.pieces)
    return [(BySums, split.means, suits), by_weights]


def jackknife_by(
    statistic: Statistic,
    data: Data,
    groups: Groups,
    sections: int | None,
    scheme: Schemes,
    level: Level,
    kernel: Kernel | None,
    runner: Runner,
) -> JackknifeResult:
    Design.require_groupings(scheme, len(data.sizes), "jackknife")
    sections = None if sections is None else options.count("sections", sections, least=2)
    kernel = None if kernel is None else options.choice("kernel", kernel, Kernel)
    split = Split(statistic, data.widened(), groups, scheme, runner, sections)
    flags: Vector = np.zeros(len(split.usable), np.int32)
    if (form := split.form) is not None:
        refuse_scaling(form, "jackknife")
        sets = sum(int(nest.units.sizes.sum()) for nest in split.nests)
        require_room(
            "The leave-out values", sets, form.output.size, "Leave out sections, not rows."
        )
        reweights = all(leaving_out.reweights_strata(form, units) for units in form.design.units)
        flags = flags if sections else split.design_flags(2 if reweights else SMALL_STRATUM)

    def together(batch: LinearBatch, chosen: Vector) -> Found:
        found = _together(batch, level, bool(sections))
        return found | {"status": found["status"] | flags[chosen, None]}

    def alone(group: int) -> tuple[Output, Found]:
        own, within = split.own(group)
        forms = leaving_out.forms_to_leave_out(statistic, own, sections, within)
        chosen = (forms if kernel else split.on_host_if_sooner(forms)).for_leaving_out(kernel)
        left = leaving_out.checked_jackknife(chosen, bool(sections), level.pointwise(), split.quiet)
        return chosen.output, _of_one(left, level)

    found = split.collect(_ways(split, kernel), together, alone)
    degrees: Array | None = None
    if each := [n.units.sizes - n.strata_in_group.sizes for n in split.nests if n.clusters]:
        degrees = np.ones(len(groups), int)
        degrees[split.usable] = np.maximum(np.min(each, axis=0), 1)
    one = found.output
    level = level.joined(one.size, lambda: found.by_group("covariance", axes=2), degrees)
    scaled = None if level.transform is None else (found.flat("centre"), found.flat("spread"))
    flat = found.flat("estimate"), found.flat("error"), found.status()
    draft = Draft(
        one.of_groups(len(groups)), level, *flat, None, found.details, degrees, scaled, groups.named
    )
    pseudovalues: list[Any] = [
        [one.unflatten(read_only(own)) for own in found.ragged(f"pseudovalues {sample}")]
        for sample in range(len(split.nests))
    ]
    fields = draft.shaped(plug_in=found.flat("plug_in"), bias=found.flat("bias"))
    fields["pseudovalues"] = pseudovalues[0] if len(pseudovalues) == 1 else tuple(pseudovalues)
    return draft.result(JackknifeResult, "jackknife", split.n, **fields)
