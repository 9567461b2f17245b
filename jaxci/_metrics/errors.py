"""The metrics of a regression."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._arrays import as_matrix, eps_of, namespace
from jaxci._metrics.definition import Argument, Counted, Metric, Weights, arguments, numbers, share
from jaxci._types import Array, Foreign, Item, Matrix, Vector

_Named: TypeAlias = Literal["raw_values", "uniform_average"]
_ByVariance: TypeAlias = Literal["raw_values", "uniform_average", "variance_weighted"]
_Weighted: TypeAlias = Sequence[float] | Array
_ROUNDINGS = 16  # a sum of squares about the mean this small beside that about the pivot is 0


def _checked(
    y_true: Item, y_pred: Item, sample_weight: Item | None, multioutput: Foreign, names: Foreign
) -> tuple[Argument, Argument, Weights, str | tuple[float, ...]]:
    true, fitted, weights = arguments(sample_weight, y_true=y_true, y_pred=y_pred)
    if true.require_numbers().shape != fitted.require_numbers().shape:
        raise ValueError(f"y_true has shape {true.shape}, but y_pred has {fitted.shape}.")
    if isinstance(multioutput, str):
        return true, fitted, weights, options.choice("multioutput", multioutput, names)
    if np.shape(multioutput) != true.shape[1:] or len(true.shape) == 1:
        raise ValueError(f"multioutput needs a weight for each column of y_true, {true.shape}.")
    return true, fitted, weights, tuple(map(float, multioutput))


def _over_outputs(values: Vector, multioutput: str | tuple[float, ...]) -> Array:
    if isinstance(multioutput, tuple):
        return (values * np.array(multioutput)).sum() / sum(multioutput)
    return values if multioutput == "raw_values" else namespace(values).mean(values)


def _error(
    counted: Counted, true: Array, fitted: Array, power: int, root: bool, multioutput: Foreign
) -> Array:
    errors = counted.mean(as_matrix(namespace(true, fitted).abs(true - fitted) ** power))
    return _over_outputs(namespace(errors).sqrt(errors) if root else errors, multioutput)


def _of_errors(power: int, root: bool, *given: Foreign) -> Metric:
    true, fitted, weights, multioutput = _checked(*given, _Named)  # type: ignore[call-arg]
    settings = {"power": power, "root": root, "multioutput": multioutput}
    return Metric(_error, [(numbers, true), (numbers, fitted)], weights, settings)


def mean_absolute_error(
    y_true: Item,
    y_pred: Item,
    *,
    sample_weight: Item | None = None,
    multioutput: _Named | _Weighted = "uniform_average",
) -> Metric:
    """The mean distance of `y_pred` from `y_true`.

    Examples
    --------
    >>> jaxci.metrics.mean_absolute_error([1, 2], [2, 9])
    4.0
    """
    return _of_errors(1, False, y_true, y_pred, sample_weight, multioutput)


def mean_squared_error(
    y_true: Item,
    y_pred: Item,
    *,
    sample_weight: Item | None = None,
    multioutput: _Named | _Weighted = "uniform_average",
) -> Metric:
    """The mean squared distance of `y_pred` from `y_true`.

    Examples
    --------
    >>> jaxci.metrics.mean_squared_error([1, 2], [2, 9])
    25.0
    """
    return _of_errors(2, False, y_true, y_pred, sample_weight, multioutput)


def root_mean_squared_error(
    y_true: Item,
    y_pred: Item,
    *,
    sample_weight: Item | None = None,
    multioutput: _Named | _Weighted = "uniform_average",
) -> Metric:
    """The square root of each output's `mean_squared_error`.

    Examples
    --------
    >>> jaxci.metrics.root_mean_squared_error([1, 2], [2, 9])
    5.0
    """
    return _of_errors(2, True, y_true, y_pred, sample_weight, multioutput)


@dataclass(frozen=True)
class _LessPivot:
    """About a typical value, a variance takes one pass and keeps its digits."""

    pivot: tuple[float, ...] | None  # unless the values are traced

    def __call__(self, given: Foreign) -> Matrix:
        values = as_matrix(numbers(given))
        return values - (values.mean(axis=0) if self.pivot is None else np.array(self.pivot))


def _r2(
    counted: Counted, true: Array, fitted: Array, moved: Matrix, finite: bool, multioutput: Foreign
) -> Array:
    xp, missed = namespace(true, fitted), counted.total(as_matrix((true - fitted) ** 2))
    squares = counted.total(moved**2)
    spread = squares - counted.total(moved) ** 2 / counted.size(moved)
    spread = xp.where(spread <= _ROUNDINGS * eps_of(spread) * squares, 0, spread)
    if_constant = xp.where(missed == 0, 0, 1.0)
    scores = 1 - (share(missed, spread, if_constant) if finite else missed / spread)
    scores = xp.where(counted.unweighted().size(moved) < 2, np.nan, scores)
    if multioutput == "variance_weighted":
        return share(xp.sum(scores * spread), xp.sum(spread), xp.mean(scores))
    return _over_outputs(scores, multioutput)


def r2_score(
    y_true: Item,
    y_pred: Item,
    *,
    sample_weight: Item | None = None,
    multioutput: _ByVariance | _Weighted = "uniform_average",
    force_finite: bool = True,
) -> Metric:
    """1 less the squared error over the variance of `y_true`.

    Parameters
    ----------
    multioutput : {"uniform_average", "raw_values", "variance_weighted"} or array_like
        How the values of several columns are combined, or a weight for each.
    force_finite : bool
        Whether a constant `y_true` gives 1 for a perfect fit and otherwise 0, not NaN and −∞.

    Examples
    --------
    >>> round(jaxci.metrics.r2_score([1, 2, 3], [1, 2, 4]), 3)
    0.5
    """
    true, fitted, weights, named = _checked(y_true, y_pred, sample_weight, multioutput, _ByVariance)
    pivot = None
    if true.is_known:
        middle = len(true.values) // 2
        pivot = tuple(np.partition(as_matrix(numbers(true.values)), middle, 0)[middle].tolist())
    features = [(numbers, true), (numbers, fitted), (_LessPivot(pivot), true)]
    return Metric(_r2, features, weights, {"finite": bool(force_finite), "multioutput": named})  # type: ignore[arg-type]
