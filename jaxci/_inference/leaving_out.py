"""The jackknife's estimate and interval, from the values without each unit."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from jaxci._arrays import add_up, is_resident, namespace
from jaxci._designs import Layout
from jaxci._diagnostics.checks import diagnose
from jaxci._diagnostics.evidence import SMALL_STRATUM, Jackknifed
from jaxci._diagnostics.row_checks import memory_behind
from jaxci._diagnostics.shape import Shape
from jaxci._evaluation.evaluation import Evaluation
from jaxci._execution import Runner, require_room
from jaxci._inference.collecting import Collected, Found
from jaxci._inference.draft import Draft
from jaxci._inference.linear import influence_of_rows, kinks_in, root_sum_of_squares, shape_of_rows
from jaxci._inference.rechecking import left_out
from jaxci._mode import fetch
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.storage import read_only
from jaxci._results.transforms import Scale
from jaxci._types import Array, Mask, Outputs, Values


class _OfSample(NamedTuple):
    bias: Outputs
    error: Outputs
    effects: Values  # whose squares sum to the variance
    excess: Values  # θ̂ less each pseudovalue


def _of_sample(layout: Layout, changes: Values) -> _OfSample:
    parts = peers = layout.peers()  # how many times the unit goes into its sample or stratum
    if layout.clustered and not layout.is_stratified:
        parts = layout.spread(layout.rows) / layout.rows_in_unit()[:, None]
    excess = (parts - 1) * layout.counted(changes, 0)
    shares = excess / parts
    bias, centre = layout.sum(shares), layout.stratum_total(shares)
    del shares  # each array of n that is held at once costs its page faults
    effects = excess - centre
    effects *= np.where(parts > 1, 1 / np.sqrt(peers * (parts - 1)), 0)
    return _OfSample(bias, layout.norm(effects), effects, excess)


def _together(samples: Sequence[_OfSample]) -> tuple[Outputs, Outputs]:
    """The bias and the standard error."""
    return add_up(each.bias for each in samples), root_sum_of_squares([a.error for a in samples])


def require_room_for_leave_outs(layouts: Sequence[Layout], outputs: int) -> None:
    sets = sum(int(layout.units.sizes.sum()) for layout in layouts)
    require_room("The leave-out values", sets, outputs, "Leave out sections, not rows.")


def for_each_unit(evaluation: Evaluation, runner: Runner, changes: bool = False) -> list[Array]:
    """Each sample's leave-out values, or their `changes` from the estimate."""
    require_room_for_leave_outs(evaluation.layouts, evaluation.output.size)
    found = (left_out(evaluation, *each, runner, changes) for each in enumerate(evaluation.layouts))
    return [values if is_resident(values) else fetch(values) for values in found]


def leave_each_out(
    evaluation: Evaluation, level: Level, runner: Runner, sections: int, grows: Mask = False
) -> Found:
    plug_in, layouts = fetch(evaluation.estimate), evaluation.layouts
    changes = for_each_unit(evaluation, runner, changes=True)
    samples = on_scale = list(map(_of_sample, layouts, changes))
    bias, error = _together(samples)
    arrays = {"plug_in": plug_in, "bias": bias, "estimate": plug_in - bias, "error": error}
    for number, (layout, own) in enumerate(zip(layouts, samples, strict=True)):
        arrays[f"pseudovalues {number}"] = layout.as_given(layout.spread(plug_in) - own.excess)
    if level.transform is not None:
        scales = (Scale(level.transform, *map(each.spread, (plug_in, error))) for each in layouts)
        mapped = (s.to(s.estimate + own) - s.centre for s, own in zip(scales, changes, strict=True))
        shift, spread = _together(on_scale := list(map(_of_sample, layouts, mapped)))
        arrays["centre"] = Scale(level.transform, plug_in, error).centre - shift
        xp = namespace(spread)
        arrays["spread"] = xp.where(xp.isfinite(spread), spread, np.nan)
    if level.simultaneous == "sup-t" and evaluation.output.size <= MOST_COVARIED_OUTPUTS:
        pairs = zip(layouts, on_scale, strict=True)
        arrays["covariance"] = add_up(layout.products(own.effects) for layout, own in pairs)

    pairs = zip(layouts, samples, strict=True)
    parts = (part for layout, own in pairs for part in layout.power_sums(own.effects))
    reweights = all(evaluation.reweights_strata(*each) for each in enumerate(layouts))
    effects = influence_of_rows(evaluation) if sections else [[each.effects] for each in samples]
    evidence = Jackknifed(
        evaluation,
        shape=shape_of_rows(evaluation, effects) if sections else Shape.of(parts),
        effects=effects,
        kinks=kinks_in(evaluation),
        memory=memory_behind(evaluation, effects) if sections else 0,
        grows=grows,
        least_stratum=2 if reweights else SMALL_STRATUM,
        sections=sections,
        error=error,
        transform=level.transform,
        changes=changes,
        biases=[each.bias for each in samples],
        errors=[each.error for each in samples],
    )
    degrees = [np.maximum(each.count - each.n_strata, 1) for each in layouts if each.clustered]
    counts = {"degrees": reduce(np.minimum, degrees)} if degrees else {}
    return Found(evaluation.output, arrays, diagnose(evidence), counts)


def jackknife_draft(found: Collected, level: Level, samples: int) -> tuple[Draft, dict[str, Any]]:
    """The interval, and the fields that a `JackknifeResult` adds."""
    degrees = found.count("degrees") if found.has("degrees") else None
    level = level.joined(found.output.size, lambda: found.by_group("covariance", axes=2), degrees)
    scaled = (found.flat("centre"), found.flat("spread")) if found.has("centre") else None
    draft = found.draft(level, degrees=degrees, scaled=scaled)
    shaped = lambda values: found.output.unflatten(read_only(values))
    each = tuple(found.ragged(f"pseudovalues {sample}", shaped) for sample in range(samples))
    fields = draft.shaped(plug_in=found.flat("plug_in"), bias=found.flat("bias"))
    return draft, fields | {"pseudovalues": each[0] if samples == 1 else each}
