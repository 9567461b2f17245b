"""Rules for statsmodels' models and their results."""

import inspect
import re
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, namespace
from jaxci._data.containers import has_index, take
from jaxci._kernels.families import LINKS, Family
from jaxci._reading import fits
from jaxci._reading.arranging import as_value
from jaxci._reading.design_matrices import Side, matrix_of
from jaxci._reading.fits import LINEAR, Coefficients, Held, Problem, by_row, like_rows
from jaxci._reading.graph import Step, as_numbers, found_in, replaced
from jaxci._reading.tape import Call, Value
from jaxci._types import Array, Foreign, Function, Matrix, Vector

_FAMILIES = {
    "OLS": LINEAR, "WLS": LINEAR, "Poisson": Family("poisson", "log"),
    "Logit": Family("binomial", "logit"), "Probit": Family("binomial", "probit"),
}  # fmt: skip
_WEIGHTS = "weights", "freq_weights", "var_weights"
_OF_A_MODEL = {"endog", "exog", "offset", "exposure", "family", "missing", "hasconst", "check_rank"}
_OF_A_FIT = {"method", "cov_type", "cov_kwds", "use_t", "start_params", "maxiter", "tol", "scale"}
_OF_A_FIT |= {"full_output", "disp", "warn_convergence", "skip_hessian", "gtol"}
_EXACT = "pinv", "qr", "newton", "irls"


@dataclass(frozen=True)
class Model(Held):
    owner: ClassVar[str] = "statsmodels_model"
    problem: Problem
    trials: Value | None  # of a binomial response that has two columns
    side: Side | None  # the right one of its formula
    index: Foreign  # of all rows, if they have one


@dataclass(frozen=True)
class Result(Held):
    owner: ClassVar[str] = "statsmodels_result"
    model: Model
    coefficients: Coefficients


@dataclass(frozen=True)
class Margins(Held):
    owner: ClassVar[str] = "statsmodels_margins"
    effects: Step


def _family_of(call: Call, model: Foreign) -> Family:
    if (known := _FAMILIES.get(type(model).__name__)) is not None:
        return known
    kinds = type(model.family), type(model.family.link)
    name, link = (kind.__name__.lower().replace("_", "").removesuffix("power") for kind in kinds)
    are_own = all(kind.__module__.startswith("statsmodels.") for kind in kinds)
    if not are_own or link not in LINKS.get(name, ()):  # type: ignore[call-overload]
        call.refuse(f"with the {kinds[0].__name__} family and the {kinds[1].__name__} link")
    return Family(name, link)  # type: ignore[arg-type]


def _of_rows(call: Call, like: Value, given: Foreign) -> Value:
    """An argument that has an entry for each row, or one number for all."""
    if np.isscalar(given):
        return by_row(call, _filled, like, float(given))  # type: ignore[arg-type]
    return fits.of_the_same_rows(call, like, given)[1]


def _filled(like: Array, number: float) -> Vector:
    return namespace(like).full(len(like), number)


def _times(*factors: Array) -> Vector:
    return namespace(*factors).stack([x.reshape(len(x)) for x in factors]).prod(axis=0)


def _plus_log(offset: Array | float, exposure: Vector) -> Vector:
    return offset + namespace(exposure).log(exposure)


def _offsets(call: Call, like: Value, offset: Foreign, exposure: Foreign) -> Foreign:
    """They are constants at points that are no rows."""
    if like.rows is None:
        if found_in(Value, (offset, exposure)):
            call.refuse("with an estimated offset")
        total = np.log(1.0 if exposure is None else exposure) + (0 if offset is None else offset)
        return np.asarray(total, float)
    offset, exposure = (x if x is None else _of_rows(call, like, x) for x in (offset, exposure))
    return offset if exposure is None else by_row(call, _plus_log, offset or 0.0, exposure)


def _total(counts: Matrix) -> Vector:
    return counts.sum(axis=1)


def _share(counts: Matrix) -> Vector:
    return counts[:, 0] / counts.sum(axis=1)


def _model(
    call: Call, own: Foreign, given: dict[str, Any], side: Side | None, like: Value
) -> Model:
    if unknown := given.keys() - {*_OF_A_MODEL, *_WEIGHTS}:
        call.refuse(f"with `{min(unknown)}`")
    family, trials = _family_of(call, own), None
    targets, design = fits.of_the_same_rows(call, given["endog"], given["exog"])
    factors = [_of_rows(call, design, given[k]) for k in _WEIGHTS if given.get(k) is not None]
    if targets.shape[1:] == (2,) and family.name == "binomial":
        trials, targets = by_row(call, _total, targets), by_row(call, _share, targets)
    elif len(targets.shape) > 1:
        targets = by_row(call, _times, targets)
    factors += [trials] if trials else []
    weights = by_row(call, _times, *factors) if factors else None
    offsets = _offsets(call, design, given.get("offset"), given.get("exposure"))
    problem = Problem(family, design, targets, weights, offsets)
    may_drop = given.get("missing", "drop" if side else "none") == "drop"
    if len(own.endog) < len(design.shown()) or (may_drop and call.tape.is_part):
        problem = fits.complete_rows(call, problem)
    index = like.example.index if has_index(like.example) else None
    return Model(own, problem, trials, side, index)


def by_arrays(call: Call, /, *args: Foreign, **options: Foreign) -> Model:
    given = inspect.signature(call.real).bind(*args, **options).arguments
    given = {**given.pop("kwargs", {}), **given}
    like = next((x for x in call.values if has_index(x.example)), call.values[0])
    return _model(call, call.example(masked=True), given, None, like)


def _in_scope(
    names: dict[str, Any], real: Function, /, *args: object, **options: object
) -> Foreign:
    """A formula looks names up in the frame that calls it."""
    return eval(
        "_call(*_args, **_named)", {**names, "_call": real, "_args": args, "_named": options}
    )


def by_formula(call: Call, /, formula: str, data: Foreign, **options: Foreign) -> Model:
    if not isinstance(data, Value):
        call.refuse("on something other than a pandas frame of the rows")
    names = call.tape.scope(set(re.findall(r"\w+", formula)) - set(data.example.columns))
    scoped = replace(call, real=lambda *args, **named: _in_scope(names, call.real, *args, **named))
    own = parsed = scoped.example(masked=True)
    if gone := getattr(own.data, "missing_row_idx", None):  # the matrices then forget their terms
        kept = np.delete(np.arange(len(own.endog) + len(gone)), gone)
        args, named = replaced(Value, lambda x: take(x.shown(), kept), (call.args, call.options))
        parsed = scoped.real(*args, **named)
    left, right = (Side.of(x, formula) for x in (parsed.data.orig_endog, parsed.data.orig_exog))
    matrices = {"endog": matrix_of(call, left, data), "exog": matrix_of(call, right, data)}
    return _model(call, own, {**matrices, **options}, right, data)


def fit(call: Call, /, model: Model, **options: Foreign) -> Result:
    if unknown := options.keys() - _OF_A_FIT:
        call.refuse(f"with `{min(unknown)}`")
    if found_in(Value, options.get("start_params")):
        options = {**options, "start_params": options["start_params"].example}
    if found_in(Value, options.get("cov_kwds")):  # they change no coefficient
        options["cov_kwds"] = replaced(Value, Value.shown, options["cov_kwds"])
    own = model.example.fit(**options)
    has_converged = getattr(own, "mle_retvals", None) or {"converged": getattr(own, "converged", 1)}
    is_exact = options.get("method", "newton").lower() in _EXACT and "tol" not in options
    how = np.asarray(own.params), bool(has_converged["converged"]), is_exact
    return Result(own, model, fits.fitted(call, model.problem, *how))


def model_of(call: Call, /, result: Result) -> Model:
    return result.model


def names_of(call: Call, /, model: Model) -> list[str]:
    return list(model.example.exog_names)


def _own_rows(result: Result | Model, step: Step, own: Foreign) -> Value:
    model = result if isinstance(result, Model) else result.model
    return like_rows(step, own, model.problem.design, model.index)


def design_of(call: Call, /, model: Model) -> Value:
    return by_row(call, as_matrix, model.problem.design)


def params(call: Call, /, result: Result) -> Value:
    return Value(result.coefficients.shown, result.example.params)


def _own_predictor(call: Call, result: Result, with_offsets: bool = True) -> Step:
    problem = result.model.problem
    offsets = problem.offsets if with_offsets else None
    return fits.predictor(call, problem.design, result.coefficients, offsets)


def _own_mean(call: Call, result: Result) -> Step:
    family = result.model.problem.family
    return call.tape.symbolic(fits.mean_at, family, _own_predictor(call, result))


def fitted_values(call: Call, /, result: Result) -> Value:
    """Those of Logit, Probit and Poisson are the linear predictor, without any offset."""
    is_linear = type(result.model.example).__name__ in ("Logit", "Probit", "Poisson")
    step = _own_predictor(call, result, False) if is_linear else _own_mean(call, result)
    return _own_rows(result, step, call.real(result.example))


def residuals(call: Call, /, result: Result) -> Value:
    step = call.tape.symbolic(jnp.subtract, result.model.problem.targets, _own_mean(call, result))
    if result.model.trials is not None:
        step = call.tape.symbolic(jnp.multiply, step, result.model.trials)
    return _own_rows(result, step, call.real(result.example))


def _points(call: Call, result: Result, exog: Foreign, transform: bool) -> Value:
    """The design at which it predicts."""
    side = result.model.side if transform else None
    if side is not None and found_in(Value, exog):
        return matrix_of(call, side, exog, is_tried=True)
    if found_in(Value, exog):
        points = as_value(call, exog)
    else:
        frame = type(result.model.example.data.frame)(exog) if side else None
        fixed = side(frame) if side else as_numbers(exog)
        points = Value(call.tape.symbolic(jnp.asarray, fixed), fixed)
    if points.rows is not None:
        return points if not points.rows.axis else call.refuse()
    shape = -1, len(result.example.params)
    step = call.tape.symbolic(jnp.reshape, points, shape)
    return Value(step, as_numbers(points.example).reshape(shape))


def predict(
    call: Call,
    /,
    result: Result,
    exog: Foreign = None,
    transform: bool = True,
    *,
    offset: Foreign = None,
    exposure: Foreign = None,
    which: str = "mean",
) -> Value:
    if which not in ("mean", "linear") or (exog is None and (offset, exposure) != (None, None)):
        call.refuse()
    own = replace(call, args=(result.example, *call.args[1:])).example(masked=True)
    points, index = result.model.problem.design, result.model.index
    if exog is None:
        eta = _own_predictor(call, result)
    else:
        points, index = _points(call, result, exog, transform), None
        if isinstance(exog, Value) and has_index(exog.example):
            index = exog.example.index
        offsets = _offsets(call, points, offset, exposure)
        eta = fits.predictor(call, points, result.coefficients, offsets)
    family = result.model.problem.family if which == "mean" else LINEAR
    return like_rows(call.tape.symbolic(fits.mean_at, family, eta), own, points, index)


def _rows_in(mask: Array | None, y: Vector) -> Array:
    return fits.over_rows(mask, y).count.reshape(())


def observations(call: Call, /, result: Result) -> Value:
    y = result.model.problem.targets
    return Value(call.tape.symbolic(_rows_in, y.mask, y), result.example.nobs)


def _adjusted(plain: Array, n: Array, constants: int, columns: int) -> Array:
    return 1 - (n - constants) / (n - columns) * (1 - plain)


def _require_all_levels(call: Call, result: Result) -> None:
    """For what counts the columns."""
    if result.coefficients.free is not None:
        call.refuse("of a model whose levels may be lacking in parts of the data")


def r_squared(call: Call, /, result: Result) -> Value:
    own, (_, _, y, weights, *_) = result.example, result.model.problem
    given = y.mask, y, _own_mean(call, result), weights, bool(own.k_constant)
    step = call.tape.symbolic(fits.explained, *given)
    if call.name == ".rsquared_adj":
        _require_all_levels(call, result)
        sizes = observations(call, result), int(own.k_constant), len(own.params)
        step = call.tape.symbolic(_adjusted, step, *sizes)
    return Value(step, call.real(own))


def _errors(
    mask: Array | None, family: Family, design: Matrix, y: Vector, eta: Vector, weights: Foreign
) -> Vector:
    """The model's own standard errors, from columns that are scaled to a length of 1."""
    over, weights = fits.over_rows(mask, y), 1.0 if weights is None else weights
    scores, slopes = family.terms(eta, over.kept(y))
    design = fits.over_rows(mask, as_matrix(design)).kept(as_matrix(design))
    information = (design * over.kept(weights * slopes)[:, None]).T @ design
    scale = jnp.sqrt(jnp.diagonal(information))
    variances = jnp.diagonal(jnp.linalg.inv(information / scale / scale[:, None])) / scale**2
    if family == LINEAR:
        variances = variances * over.divided(over.total(weights * scores**2), len(scale))
    return jnp.sqrt(variances)


def standard_errors(call: Call, /, result: Result) -> Value:
    own, (family, design, y, weights, *_) = result.example, result.model.problem
    if own.cov_type != "nonrobust" or type(result.model.example).__name__ == "GLM":
        call.refuse("of a GLM, or of a robust covariance")
    _require_all_levels(call, result)
    eta = _own_predictor(call, result)
    step = call.tape.symbolic(_errors, y.mask, family, design, y, eta, weights)
    if call.name == ".tvalues":
        step = call.tape.symbolic(jnp.divide, params(call, result), step)
    return Value(step, call.real(own))


def _effects(
    mask: Array | None,
    family: Family,
    design: Matrix,
    shown: Vector,
    fit: Vector,
    at_the_mean: bool,
    method: str,
    columns: tuple[int, ...],
    dummies: tuple[int, ...],
) -> Vector:
    design = as_matrix(design)
    over = fits.over_rows(mask, design)
    points = over.mean(design) if at_the_mean else over.kept(design)
    average: Function = lambda x: (x if at_the_mean else over.mean(x))[0]
    eta = (points @ fit)[:, None]
    eta = eta if over.mask is None or at_the_mean else jnp.where(over.mask, eta, 1)
    mean, _, slope, _ = family.curve(eta)
    slope = slope / mean if "ey" in method else slope
    effects = fit * average(slope * points if "ex" in method else slope)

    def at(column: int, level: int) -> Matrix:
        mean = fits.mean_at(family, eta + (level - points[:, column, None]) * fit[column])
        return jnp.log(mean) if "ey" in method else mean

    each = (average(at(j, 1) - at(j, 0))[0] if j in dummies else effects[j] for j in columns)
    return jnp.stack(list(each)) + 0 * shown[np.array(columns)]  # NaN if that is undetermined


def margins(
    call: Call, /, result: Result, at: str = "overall", method: str = "dydx", *, dummy: bool = False
) -> Margins:
    if at not in ("overall", "mean"):
        call.refuse(f"with at={at!r}")
    own, (family, design, *_) = (
        result.example.get_margeff(at, method, dummy=dummy),
        result.model.problem,
    )
    columns = tuple(np.flatnonzero(result.model.example.exog.var(axis=0)).tolist())
    dummies = () if own.dummy_idx is None else tuple(own.dummy_idx.tolist())
    how = at == "mean", method.lower(), columns, dummies
    given = design.mask, family, design, *result.coefficients[:2]
    return Margins(own, call.tape.symbolic(_effects, *given, *how))


def effects(call: Call, /, margins: Margins) -> Value:
    return Value(margins.effects, margins.example.margeff)
