"""Approximate bootstrap confidence intervals (DiCiccio and Efron 1992)."""

import jax
import jax.numpy as jnp

from jaxci import _options as options
from jaxci._arrays import add_up, namespace, norm
from jaxci._diagnostics import curvature
from jaxci._diagnostics.estimate import estimate_flags
from jaxci._diagnostics.shape import Shape, few_row_flags
from jaxci._evaluation.evaluators import Evaluator
from jaxci._evaluation.form import RestsOnRanks
from jaxci._evaluation.weighted import CURVATURE_COST, WeightedForm, second_derivative
from jaxci._execution import Runner, interval_method
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.choice import smooth_form
from jaxci._inference.linear import influence_values
from jaxci._mode import fetch, mode
from jaxci._normal import cdf, quantile
from jaxci._results.doubts import TOO_FEW_TO_RESAMPLE
from jaxci._results.draft import Draft
from jaxci._results.kinds import AbcResult
from jaxci._results.level import Level
from jaxci._results.replicates import covariance_of
from jaxci._results.status import Advice, Status, flag, gradient_flags
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Array, Arrays, Function, Item, pytree

_BROKEN = {
    Status.BCA_BREAKDOWN: Advice(
        "the correction is too large for this level, and breaks down. Lower the level, or use "
        'bootstrap with method="percentile"'
    )
}
_STRAYED = {
    Status.NONFINITE: Advice("an end is NaN, as abc's correction broke down"),
    Status.BCA_BREAKDOWN: Advice(
        "the rows' effects are so skewed that abc's correction is undefined, or gives some rows "
        "negative weights, at which the statistic has no value (a variance below zero, say). Use "
        "bootstrap, whose weights are never negative"
    ),
}


@pytree
class _AlongSteepestPath:
    """For each output: the two ends, z₀, and where the correction broke down."""

    evaluator: Evaluator
    sizes: Arrays
    directions: Arrays
    sigma: Array
    a: Array
    bias: Array
    z: Array

    def __call__(self, ids: Array) -> Array:
        return jax.vmap(self._one)(jnp.minimum(ids, len(self.a) - 1))

    def _one(self, output: Array) -> Array:
        def at(step: Array) -> Array:
            weights = [1 / len(d) + step * jnp.asarray(d)[:, output] for d in self.directions]
            return self.evaluator.value(weights, self.sizes)[output]

        sigma, a, bias = (jnp.asarray(x)[output] for x in (self.sigma, self.a, self.bias))
        c = second_derivative(at) / (2 * sigma)
        z0 = jnp.where(sigma == 0, 0, quantile(2 * cdf(a) * cdf(c - bias / sigma)))
        w = z0 + jnp.array([-1, 1]) * self.z
        return jnp.concatenate([jax.vmap(at)(w / (1 - a * w) ** 2), z0[None], jnp.abs(a * w) >= 1])


@with_shared_options_and_flags
@interval_method
def abc(
    statistic: Function,
    *data: Item,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
) -> AbcResult:
    """A second-order interval like BCa, from derivatives in place of resamples.

    Returns
    -------
    AbcResult
        The interval, which has no Monte Carlo error and no `p_value`.

    Raises
    ------
    ValueError
        If the statistic has no second derivative, as a quantile has not.

    References
    ----------
    DiCiccio and Efron (1992). More accurate confidence intervals in exponential families.
    *Biometrika*.

    Examples
    --------
    >>> result = jaxci.abc(np.mean, [1, 2, 3, 4, 5, 6, 8, 10, 12, 14])
    >>> print(f"{result.estimate:.1f} in ({result.low:.1f}, {result.high:.1f})")
    6.5 in (4.2, 9.4)
    """
    level = Level.of(confidence_level, alternative, simultaneous, transform)
    recognised = as_statistic(statistic, data, "abc")
    form = smooth_form("abc", recognised, recognised.prepare(data, paired, nan_policy))
    if not isinstance(form, WeightedForm) or isinstance(form, RestsOnRanks):
        raise ValueError(
            "abc needs a second derivative, which a statistic of ranks does not have. Use "
            "bootstrap or, for a quantile, quantile_interval."
        )
    runner, outputs, sizes = Runner(), form.output.size, form.data.sizes
    scores = [fetch(rows) / n for rows, n in zip(influence_values(form), sizes, strict=True)]
    xp, sigma = namespace(*scores), norm(scores)
    shape = Shape.of((rows, None) for rows in scores)
    a = xp.nan_to_num(shape.acceleration)
    bias = add_up(form.curvature(s, runner).sum(axis=0) / (2.0 * n**2) for s, n in enumerate(sizes))
    directions = tuple(rows / (len(rows) * xp.where(sigma > 0, sigma, 1)) for rows in scores)
    level = level.joined(outputs, lambda: covariance_of(scores))
    z = xp.asarray(level.critical(outputs))
    task = _AlongSteepestPath(form.evaluator, form.sizes, directions, sigma, a, bias, z)
    found = form.run(task, CURVATURE_COST * form.cost, outputs, Runner(batch=outputs)).T

    estimate, ends, z0 = fetch(form.estimate), found[:2], found[2]
    # Past the breakdown, or across a pole of the statistic, the ends no longer lie in order.
    broken = ((found[3:] > 0) & level.closed).any(axis=0) | ((ends[0] > ends[1]) & (z > 0))
    status = estimate_flags(form) | gradient_flags(estimate, sigma, fetch(form.is_flat()))
    strayed = (xp.isnan(ends) & level.closed).any(axis=0) & xp.isfinite(estimate + sigma)
    status = status | curvature.of_form(form, sigma, level.transform) | shape.flags(form)
    status = status | few_row_flags(sizes, TOO_FEW_TO_RESAMPLE)
    status = status | flag(broken | strayed, Status.BCA_BREAKDOWN)
    details = _STRAYED if not mode().traced and strayed.any() else _BROKEN
    draft = Draft(form.output, level, estimate, sigma, status, ends, details)
    fields = draft.shaped(acceleration=a, bias_correction=z0, bias=bias)
    return draft.result(AbcResult, "abc", form.design.n, **fields)
