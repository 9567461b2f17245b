"""The delta method: from a statistic's influence values, or from a covariance and a Jacobian."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jaxci._arrays import join, matmul, namespace
from jaxci._diagnostics import curvature
from jaxci._diagnostics.checks import diagnose
from jaxci._diagnostics.curvature import Near
from jaxci._diagnostics.evidence import Differentiated
from jaxci._diagnostics.kinks import kinks_of
from jaxci._evaluation.of_plan import OfPlan
from jaxci._evaluation.on_sums import OnSums
from jaxci._inference.collecting import Collected, Found
from jaxci._inference.draft import Draft
from jaxci._inference.linear import Spread, kinks_in
from jaxci._mode import fetch, mode
from jaxci._results.flags import Advice, Flags, flag, gradient_flags
from jaxci._results.interval import Observations, frozen
from jaxci._results.kinds import DeltaResult
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.output import Output, by_argument
from jaxci._results.status import Status
from jaxci._results.storage import read_only
from jaxci._types import Array, Matrix

_NEGATIVE = Advice(
    "the crossed factors have too few levels for their small effects: a variance came out "
    "negative, and their sum, which errs on the wide side, took its place. Use bootstrap"
)


def by_slopes(evaluation: OfPlan, level: Level) -> Found:
    has_room = evaluation.output.size <= MOST_COVARIED_OUTPUTS
    spread = Spread(evaluation, has_room)
    arrays = {"estimate": fetch(evaluation.estimate), "error": spread.error}
    arrays |= {"covariance": spread.covariance} if has_room else {}
    arguments = evaluation.sums.arguments if isinstance(evaluation, OnSums) else None
    if isinstance(evaluation, OnSums) and arguments and evaluation.slopes is not None:
        arrays["gradient"] = fetch(join(evaluation.slopes, axis=-1))
    shape, error = spread.shape(), spread.error
    evidence = Differentiated(
        evaluation,
        shape=shape,
        effects=spread.of_rows(),
        kinks=kinks_in(evaluation),
        least_stratum=2,
        error=error,
        transform=level.transform,
    )
    flags = diagnose(evidence) | flag(spread.negative, Status.FEW_CLUSTERS)
    is_negative = not mode().traced and np.any(spread.negative)
    details = {Status.FEW_CLUSTERS: _NEGATIVE} if is_negative else {}
    facts = {"arguments": tuple(arguments or ())}
    return Found(evaluation.output, arrays, flags, facts=facts, details=details)


def delta_result(found: Collected, level: Level) -> DeltaResult:
    covariance = found.by_group("covariance", axes=2) if found.has("covariance") else None
    gradient = None
    if found.has("gradient"):
        (arguments,) = found.facts("arguments")
        gradient = by_argument(found.by_group("gradient", axes=0), arguments, found.whole_output)
        if found.labels is not None and not isinstance(gradient, tuple):
            gradient = gradient.swapaxes(0, 1)
    return _result(found.draft(level), found.output, covariance, gradient, found.n, found.buckets)


def _result(
    draft: Draft,
    output: Output,
    covariance: Array | None,
    gradient: object,
    n: Observations,
    buckets: int | None = None,
) -> DeltaResult:
    """`output` is that of one group."""
    covariance = None if covariance is None else frozen(covariance)
    draft = replace(draft, level=draft.level.joined(output.size, lambda: covariance, draft.degrees))
    if covariance is not None:
        shape = output.shapes[0] * 2 if output.is_array else (output.size, output.size)
        covariance = covariance.reshape((*covariance.shape[:-2], *shape))[()]
    fields = {"covariance": covariance, "gradient": jax.tree.map(read_only, gradient)}
    return draft.result(DeltaResult, "delta", n, buckets=buckets, **fields)


class LinearisedG(NamedTuple):
    output: Output
    near: Near
    jacobian: Matrix


def through_jacobian(
    g: LinearisedG,
    level: Level,
    covariance: Matrix,
    flags: Flags,
    n: int | None,
    gradient: object,
    degrees: int | None = None,
) -> DeltaResult:
    """The delta method, given the covariance of what the estimate is a function of."""
    output, near, jacobian = g
    estimate, spread = near.at(near.point), matmul(matmul(jacobian, covariance), jacobian.T)
    xp = namespace(jacobian)
    error = xp.sqrt(xp.maximum(xp.diag(spread), 0))
    bends = curvature.of_covariance(near, jacobian, covariance, error, level.transform)
    flags |= gradient_flags(estimate, error, (jacobian == 0).all(axis=1))
    flags |= flag(bends.hides_slope, Status.ZERO_GRADIENT) | flag(bends.skews, Status.SKEWED)
    if kinks := kinks_of(near.combine, [near.point], near.sizes, lambda: covariance):
        flags |= flag(kinks.outgrow(error), Status.KINK)
    return _result(
        Draft(output, level, estimate, error, flags, degrees=degrees), output, spread, gradient, n
    )
