"""The delta method in each group."""

import numpy as np

from jaxci._arrays import join, namespace
from jaxci._data.checked import Data
from jaxci._designs import Design, GroupedUnits, Groups, Schemes
from jaxci._diagnostics import curvature
from jaxci._diagnostics.shape import Shape, few_row_flags, scaled_sums_in_groups
from jaxci._evaluation.form import is_smooth
from jaxci._evaluation.means import MeansForm
from jaxci._execution import Runner, require_room
from jaxci._groups.batch import ByUnit, LinearBatch
from jaxci._groups.by_sums import ByMoments, BySums
from jaxci._groups.by_weights import ByWeights
from jaxci._groups.collecting import Found
from jaxci._groups.split import Split
from jaxci._inference.choice import require_smooth, smooth_form
from jaxci._inference.linear import delta_draft, delta_result
from jaxci._mode import fetch
from jaxci._results.draft import Draft
from jaxci._results.kinds import DeltaResult
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.output import Output, by_argument
from jaxci._results.status import Status, flag, gradient_flags
from jaxci._statistics.statistic import Statistic
from jaxci._types import Array, Arrays, Flags, Values, Vector


def error_flags(batch: LinearBatch, error: Values, level: Level) -> Values:
    """For the methods that take the error from small changes of the data."""
    findings, doubts = batch.form.findings, batch.doubts
    status = (
        batch.status | flag(doubts.thin, Status.SAMPLE_TOO_SMALL) | flag(doubts.tied, Status.TIES)
    )
    if findings.fallback or not findings.may_curve:
        return status | np.zeros(error.shape, np.int32)
    given = batch.estimate, error, batch.fewest_units, level.transform
    return status | curvature.of_groups(batch.moves(error), *given)


def _sums_of_effects(nest: GroupedUnits, influence: ByUnit) -> Arrays:
    if nest.clusters or nest.is_stratified:
        gain = np.sqrt(nest.peers / np.maximum(nest.peers - 1, 1))
        influence = nest.centred(influence) * nest.strata.spread(gain)
    scale, *sums = scaled_sums_in_groups(nest, nest.counted(influence, 0))
    return [scale / nest.observations[:, None], *sums]


def linear_shape_flags(batch: LinearBatch) -> Flags:
    parts = [batch.of_influence(sample, _sums_of_effects) for sample in range(len(batch.nests))]
    return Shape.of_parts(parts).flags(batch.form, batch.fewest_units[:, None])


def errors_of(covariance: Array) -> Values:
    return np.maximum(covariance.diagonal(axis1=1, axis2=2), 0.0) ** 0.5


def delta_by(
    statistic: Statistic, data: Data, groups: Groups, scheme: Schemes, level: Level
) -> DeltaResult:
    Design.require_groupings(scheme, len(data.sizes), "delta")
    split = Split(statistic, data, groups, scheme, Runner())
    pointwise, design_flags = level.pointwise(), split.design_flags(smallest_stratum=2)
    form = split.form
    suits: Vector = np.zeros(len(split.usable), bool)
    if split.trial is not None and not is_smooth(split.trial):
        require_smooth(form or split.trial, "delta")
    if form is not None and is_smooth(form) and form.output.size <= MOST_COVARIED_OUTPUTS:
        require_room("The covariances", len(groups), form.output.size**2, "Return fewer outputs.")
        suits = split.holds(np.array([nest.observations for nest in split.nests]))
    arguments = [form.arguments] if isinstance(form, MeansForm) else []

    def together(batch: LinearBatch, chosen: Vector) -> Found:
        covariance = batch.covariance()
        error = errors_of(covariance)
        status: Values = error_flags(batch, error, level) | design_flags[chosen, None]
        status |= gradient_flags(batch.estimate, error, batch.is_flat)
        status |= flag(batch.doubts.few, Status.SAMPLE_TOO_SMALL)
        status = status | linear_shape_flags(batch) | few_row_flags(batch.observations)
        found = {
            "estimate": batch.estimate,
            "error": error,
            "status": status,
            "covariance": covariance,
        }
        if any(arguments) and split.means is not None:
            summed = (
                batch
                if isinstance(batch, BySums)
                else ByMoments(batch.form, batch.nests, batch.runner)
            )
            found["gradient"] = join([each[..., :-1] for each in summed.slopes], axis=2)
        return found

    def alone(group: int) -> tuple[Output, Found]:
        own = smooth_form("delta", statistic, *split.own(group))
        draft, covariance = delta_draft(own, pointwise)
        found = {"estimate": fetch(draft.estimate), "error": draft.error}
        found["status"] = draft.status | namespace(draft.error).zeros(own.output.size, np.int32)
        if covariance is not None:
            found["covariance"] = fetch(covariance)
        if isinstance(own, MeansForm) and own.arguments and own.slopes is not None:
            arguments[:], found["gradient"] = [own.arguments], fetch(join(list(own.slopes), axis=1))
        return own.output, found

    kinds = (ByMoments, split.means), (ByWeights, form)
    found = split.collect([(kind, own, suits) for kind, own in kinds if own], together, alone)
    output, gradient = found.output.of_groups(len(groups)), None
    if found.has("gradient") and arguments[0]:
        gradient = by_argument(found.by_group("gradient", axes=0), arguments[0], output)
        gradient = gradient if isinstance(gradient, tuple) else gradient.swapaxes(0, 1)
    covariance = found.by_group("covariance", axes=2) if found.has("covariance") else None
    flat = found.flat("estimate"), found.flat("error"), found.status()
    draft = Draft(output, level, *flat, details=found.details, groups=groups.named)
    return delta_result(draft, covariance, gradient, split.n)
