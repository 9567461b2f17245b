"""The delta method: on data, on running moments, and on a fitted model's parameters."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxci._arrays import Array, Tree, is_tracer, join, matmul, namespace, norm, widest_float
from jaxci._checks import curvature
from jaxci._moments import Moments
from jaxci._results.interval import frozen
from jaxci._results.kinds import DeltaResult
from jaxci._results.level import Level
from jaxci._results.output import Output, flatten_value
from jaxci._results.status import gradient_flags
from jaxci._results.storage import read_only
from jaxci._runtime import context, options
from jaxci._runtime.axes import in_order_of, labels_of_vector
from jaxci._runtime.nulls import library_of
from jaxci._statistics.declared import OfMeans, OfMeansProgram, trace_of_vector
from jaxci._statistics.form import Form
from jaxci._statistics.gradients import by_argument, jacobians
from jaxci._statistics.recognise import as_statistic, bind
from jaxci._statistics.weighted import unit_scores
from jaxci._tracing.build import Unfaithful
from jaxci._tracing.slopes import find_underivable

_MOST_COVARIED_OUTPUTS = 4096


@context.method
def delta(
    statistic: Callable[..., Any],
    *data: Any,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    paired: bool = True,
    nan_policy: str = "raise",
    scheme: Any = None,
) -> DeltaResult:
    """A normal interval from the statistic's linear approximation, found by autodiff.

    The statistic must be smooth in the weights of the rows, or be one of `jaxci.stats`. For
    `of_means(g)`, a `Moments` may stand in for the data.

    >>> result = jaxci.delta(lambda x, y: x.mean() / y.mean(), [1, 2, 6, 3], [1, 2, 3, 2])
    >>> print(f"{result.estimate:.2f} ± {result.standard_error:.2f}")
    1.50 ± 0.27
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    if any(isinstance(item, Moments) for item in data):
        if len(data) > 1 or scheme is not None:
            raise TypeError("A Moments stands in for all the data: pass it alone, with no scheme.")
        return _on_moments(as_statistic(statistic, data, "delta"), data[0]._fetched, level)
    return on_form(
        bind("delta", statistic, data, paired, nan_policy, scheme).smooth("delta"), level
    )


def linear_spread(form: Form, with_covariance: bool = False) -> tuple[Array, Array | None]:
    """The standard errors that follow from the influence values, and the covariance."""
    errors, covariance = [], 0 if with_covariance and form.output.size > 1 else None
    for sample, pieces in enumerate(form.influence_in_pieces()):
        units = form.design.units[sample]
        scale = (units.rows * (units.rows - form.ddof)) ** -0.5
        if not units.are_rows:
            whole = join(list(pieces)) + (form.growth(sample) if units.clustered else 0)
            pieces, scale = [unit_scores(whole, units, form.ddof)], 1
        for rows in pieces:
            errors.append(norm([rows])[None] * scale)
            if covariance is not None:
                covariance += matmul(rows.T, rows) * scale**2
    error = context.fetch(norm([join(errors)]))
    return error, error[None] ** 2 if form.output.size == 1 else covariance


def on_form(form: Form, level: Level) -> DeltaResult:
    error, covariance = linear_spread(form, form.output.size <= _MOST_COVARIED_OUTPUTS)
    status = form.flags | form.design.status(smallest_stratum=2).value
    status = status | form.tie_flags() | curvature.of_form(form, error)
    return _result(
        form.output, level, form.estimate, error, covariance, form.is_flat(), status,
        gradient=form.gradient(), n=form.design.n,
    )  # fmt: skip


def _result(
    output: Output,
    level: Level,
    estimate: Array,
    error: Array,
    covariance: Array | None,
    is_flat: Array,
    status: Array,
    *,
    gradient: Tree,
    n: Any,
) -> DeltaResult:
    estimate, error = context.fetch(estimate), context.fetch(error)
    status = status | gradient_flags(estimate, error, context.fetch(is_flat))
    if covariance is not None:
        one_array = output.is_array
        covariance = frozen(covariance).reshape(
            output.shapes[0] * 2 if one_array else (len(error), -1)
        )[()]
    return DeltaResult._build(
        output,
        level,
        estimate,
        level.around(estimate, error),
        error,
        status,
        method="delta",
        n=n,
        covariance=covariance,
        gradient=jax.tree.map(read_only, gradient),
    )


def through_jacobian(
    output: Output,
    level: Level,
    g: curvature.Near,
    jacobian: Array,
    covariance: Array,
    status: Array = 0,
    **fields: Any,
) -> DeltaResult:
    """The delta method, given the covariance of what the estimate is a function of."""
    estimate, jacobian = g.value(), context.fetch(jacobian)
    xp, spread = namespace(jacobian), matmul(matmul(jacobian, covariance), jacobian.T)
    error = xp.sqrt(xp.maximum(xp.diag(spread), 0))
    is_flat = (jacobian == 0).all(axis=1)
    status = status | curvature.of_covariance(g, jacobian, covariance, estimate, error)
    return _result(output, level, estimate, error, spread, is_flat, status, **fields)


def _linearised(
    g: Callable[..., Any], arguments: list[Output], at: Array
) -> tuple[Output, curvature.Near, Array]:
    try:
        program, output = trace_of_vector(g, arguments)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError("g cannot be differentiated: write it with jax.numpy.") from error
    except Unfaithful as reason:
        raise TypeError(f"g {reason}, so it cannot be differentiated.") from None
    if name := find_underivable(program.code, [0]):
        raise TypeError(f"g uses `{name}`, which JAX cannot differentiate.")
    combine = OfMeansProgram(program)
    (jacobian,) = jacobians(combine, [at], [])
    return output, curvature.Near(combine, (at,), ()), context.fetch(jacobian)


def _on_moments(statistic: Any, moments: Moments, level: Level) -> DeltaResult:
    if not isinstance(statistic, OfMeans) or statistic.features is not None:
        raise TypeError(
            "A Moments holds the means of its items, not the rows, so it needs of_means(g) "
            "without features. Give any features to Moments.of as items."
        )
    moments._require_two()
    arguments = moments._arguments
    output, g, jacobian = _linearised(statistic.g, arguments, moments._mean)
    return through_jacobian(
        output,
        level,
        g,
        jacobian,
        moments._covariance / moments.n,
        moments._skew_flags(jacobian),
        gradient=by_argument(jacobian, arguments, output),
        n=moments._known_n,
    )


@context.method
def propagate(
    g: Callable[..., Any],
    estimate: Any,
    covariance: Any,
    *,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
) -> DeltaResult:
    """The delta method for `g(parameters)`, from a fitted model's estimate and its covariance.

    `estimate` is a number, a vector or a dict. If it and `covariance` both have labels, they are
    matched by label, and otherwise by position.

    >>> result = jaxci.propagate(lambda p: jnp.abs(p[0] - p[1]), [3, 1], np.eye(2))
    >>> print(f"{result.estimate:.0f} ± {result.standard_error:.4f}")
    2 ± 1.4142
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    options.function("g", g, "of the parameters")
    names = labels_of_vector(estimate)
    covariance = in_order_of(names, covariance, "covariance")
    if names is not None and not isinstance(estimate, dict):
        g = _by_name_or_position(g, names)
    if isinstance(estimate, dict):
        estimate = OrderedDict(estimate)  # JAX would sort a plain dict's keys
    elif library_of(estimate) or (
        isinstance(estimate, list | tuple) and all(np.ndim(x) == 0 for x in estimate)
    ):
        estimate = namespace(*estimate).asarray(estimate)
    at, argument = flatten_value(estimate)
    matrix = _checked_covariance(covariance, len(at))
    output, near, jacobian = _linearised(g, [argument], at)
    gradient = by_argument(jacobian, [argument], output)[0]
    return through_jacobian(output, level, near, jacobian, matrix, gradient=gradient, n=None)


def _by_name_or_position(g: Callable[..., Any], names: list[Any]) -> Callable[..., Any]:
    def either(vector: Array) -> Any:
        try:
            return g(vector)
        except TypeError as error:
            if "string index" not in str(error):
                raise
        return g(dict(zip(names, vector, strict=True)))

    return either


def _checked_covariance(covariance: Any, size: int) -> Array:
    matrix = namespace(*jax.tree.leaves(covariance)).asarray(covariance, widest_float())
    if matrix.shape != (size, size) and not size == matrix.size == 1:
        raise ValueError(
            f"covariance must be {size} × {size}, as there are {size} parameters, not of shape "
            f"{matrix.shape}. For independent parameters, pass np.diag(standard_errors**2)."
        )
    matrix = matrix.reshape(size, size)
    if is_tracer(matrix):
        return matrix
    values = np.asarray(matrix)
    scale = np.sqrt(np.abs(np.diag(values)))
    scaled = values / np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    if not np.allclose(scaled, scaled.T, atol=1e-5) or not np.linalg.eigvalsh(scaled)[0] > -1e-5:
        raise ValueError("covariance must be finite, symmetric and positive semi-definite.")
    return context.fetch(matrix)


@context.method
def influence(
    statistic: Callable[..., Any], *data: Any, paired: bool = True, nan_policy: str = "raise"
) -> Tree:
    """Each row's influence value, along axis 0; a tuple of them for independent samples.

    >>> jaxci.influence(np.mean, [1, 2, 6])
    array([-2., -1.,  3.])
    """
    form = bind("influence", statistic, data, paired, nan_policy).smooth("influence")
    return for_each_sample(form.output, list(form.influence()))


def for_each_sample(output: Output, values: list[Array]) -> Tree:
    """Matrices in the output's structure: one alone, or a tuple for independent samples."""
    trees = tuple(output.unflatten(context.fetch(each)) for each in values)
    return trees[0] if len(trees) == 1 else trees
