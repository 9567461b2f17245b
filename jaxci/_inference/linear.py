"""The linear error of a statistic, and the delta method's interval from it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np

from jaxci._arrays import cross_products, join, matmul, namespace, norm
from jaxci._designs import Units
from jaxci._diagnostics import curvature
from jaxci._diagnostics.curvature import Near
from jaxci._diagnostics.estimate import estimate_flags, tie_flags
from jaxci._diagnostics.shape import Effects, Shape, effects_of, few_row_flags, fewest_units
from jaxci._evaluation.form import Form, HasInfluence, is_smooth
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.weighted import unit_scores
from jaxci._execution.pool import in_shares
from jaxci._mode import fetch, mode
from jaxci._results.draft import Draft, Observations
from jaxci._results.interval import frozen
from jaxci._results.kinds import DeltaResult
from jaxci._results.level import MOST_COVARIED_OUTPUTS, Level
from jaxci._results.output import Output
from jaxci._results.status import Advice, Status, flag, gradient_flags
from jaxci._results.storage import read_only
from jaxci._types import Array, Flags, Mask, Matrix, Outputs, Values

Linearised: TypeAlias = tuple[Output, Near, Matrix]  # g: its structure, its values, its Jacobian

_NEGATIVE = Advice(
    "the crossed factors have too few levels for their small effects: a variance came out "
    "negative, and their sum, which errs on the wide side, took its place. Use bootstrap"
)


def influence_values(form: HasInfluence) -> list[Values]:
    form.require_room_for_influence()
    return [join(list(pieces)) for pieces in form.influence()]


def linear_spread(form: HasInfluence, with_covariance: bool = False) -> tuple[Array, Array | None]:
    """The standard errors that follow from the influence values, and the covariance."""
    return _spread(form, with_covariance)[:2]


class _Scores(NamedTuple):
    """Matrices and a signed factor, from whose squares the covariance adds up."""

    runs: Sequence[Values]
    factor: float
    units: Units


def _scores(form: HasInfluence) -> Iterator[_Scores]:
    for sample, runs in enumerate(form.influence_for_error()):
        units = form.design.units[sample]
        if units.are_rows:
            yield _Scores(runs, (units.rows * (units.rows - form.ddof)) ** -0.5, units)
            continue
        form.require_room_for_influence()
        whole = join(list(runs)) + (form.size_effect(sample) if units.clustered else 0)
        for sign, each in form.design.samplings[sample].partitions():
            yield _Scores([unit_scores(whole, each, form.ddof)], sign, each)


def _squares(runs: Sequence[Values], products: bool, run: int) -> tuple[Outputs, Matrix | None]:
    rows = runs[run]
    return norm([rows]), cross_products(rows) if products else None


class _Spread(NamedTuple):
    error: Outputs
    covariance: Array | None
    negative: Mask  # where crossed factors gave such a variance, so that nothing was subtracted
    scores: list[_Scores]
    of_runs: Values  # the error that each run of them adds


def _effects(scores: Iterable[_Scores]) -> Iterator[Effects]:
    for runs, factor, units in scores:
        yield from (effects_of(rows * factor, units) for rows in runs)


def _shape_flags(form: HasInfluence, found: _Spread) -> Flags:
    if any(each.factors for each in form.design.samplings):
        return 0  # a row of crossed units has no effect of its own
    # The runs' own shape bounds that of their rows, so a large sample needs no second pass.
    bound = Shape.of([(found.of_runs, None)]) if len(found.of_runs) > len(found.scores) else None
    if bound is not None and not bound.is_doubtful(fewest_units(form.design)).any():
        return 0
    return fetch(Shape.of(_effects(found.scores)).flags(form))


def row_shape_flags(form: Form) -> Flags:
    """From each row's influence, for a method whose sections are too few to show a shape."""
    if not is_smooth(form):
        return 0
    pairs = zip(form.influence(), form.data.sizes, strict=True)
    shape = Shape.of((rows / n, None) for runs, n in pairs for rows in runs)
    return shape.flags(form, min(form.data.sizes))


def _spread(form: HasInfluence, with_covariance: bool) -> _Spread:
    covariance = np.zeros(()) if with_covariance and form.output.size > 1 else None
    errors: dict[bool, list[Array]] = {True: [], False: []}
    scores = list(_scores(form))
    for runs, scale, _ in scores:
        # A product of matrices has threads of its own, and one for each run would fill the memory.
        each = partial(_squares, runs, covariance is not None)
        found = in_shares(each, len(runs)) if covariance is None else map(each, range(len(runs)))
        for size, products in found:
            errors[scale > 0].append(size[None] * abs(scale))
            if covariance is not None and products is not None:
                covariance = covariance + products * (scale * abs(scale))
    of_runs = join(errors[True])
    error, negative = fetch(norm([of_runs])), cast(Mask, False)
    if errors[False]:
        xp, less = namespace(error), fetch(norm([join(errors[False])]))
        negative = (less >= error) & (less > 0)
        error = error * xp.sqrt(1 - xp.where(less < error, less / error, 0) ** 2)
        if covariance is not None:
            covariance = covariance + xp.diag(xp.where(negative, less**2, 0))
    whole = error[None] ** 2 if form.output.size == 1 else covariance
    return _Spread(error, whole, negative, scores, of_runs)


def delta_draft(form: HasInfluence, level: Level) -> tuple[Draft, Array | None]:
    """And the covariance, unless it is too large."""
    found = _spread(form, form.output.size <= MOST_COVARIED_OUTPUTS)
    error, covariance, negative = found.error, found.covariance, found.negative
    status = estimate_flags(form) | form.design.status(smallest_stratum=2)
    status = status | tie_flags(form) | curvature.of_form(form, error, level.transform)
    status = status | flag(form.rests_on_few(), Status.SAMPLE_TOO_SMALL)
    status = status | gradient_flags(*map(fetch, (form.estimate, error, form.is_flat())))
    status = status | flag(negative, Status.FEW_CLUSTERS) | _shape_flags(form, found)
    status = status | few_row_flags(form.design.observations)
    details = {Status.FEW_CLUSTERS: _NEGATIVE} if not mode().traced and np.any(negative) else {}
    return Draft(form.output, level, form.estimate, error, status, details=details), covariance


def delta_interval(form: HasInfluence, level: Level) -> DeltaResult:
    gradient = form.gradient() if isinstance(form, MeansForm) else None
    return delta_result(*delta_draft(form, level), gradient, form.design.n)


def delta_result(
    draft: Draft, covariance: Array | None, gradient: object, n: Observations
) -> DeltaResult:
    output = draft.output if draft.groups is None else draft.output.of_one_group()
    covariance = None if covariance is None else frozen(covariance)
    draft = replace(draft, level=draft.level.joined(output.size, lambda: covariance))
    if covariance is not None:
        shape = output.shapes[0] * 2 if output.is_array else (output.size, output.size)
        covariance = covariance.reshape((*covariance.shape[:-2], *shape))[()]
    fields = {"covariance": covariance, "gradient": jax.tree.map(read_only, gradient)}
    return draft.result(DeltaResult, "delta", n, **fields)


def through_jacobian(
    g: Linearised, level: Level, covariance: Matrix, status: Flags, n: int | None, gradient: object
) -> DeltaResult:
    """The delta method, given the covariance of what the estimate is a function of."""
    output, near, jacobian = g
    estimate = near.value()
    xp, spread = namespace(jacobian), matmul(matmul(jacobian, covariance), jacobian.T)
    error = xp.sqrt(xp.maximum(xp.diag(spread), 0))
    status = status | gradient_flags(estimate, error, (jacobian == 0).all(axis=1))
    judged = estimate, error, level.transform
    status = status | curvature.of_covariance(near, jacobian, covariance, *judged)
    return delta_result(Draft(output, level, estimate, error, status), spread, gradient, n)
