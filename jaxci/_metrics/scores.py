"""The metrics of a classifier's scores or probabilities."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._metrics.classes import is_multilabel, positive_class
from jaxci._metrics.definition import (
    Argument,
    Codes,
    Counted,
    Metric,
    Weights,
    arguments,
    classes_in,
    in_order,
    indicators,
    listed,
    numbers,
    share,
    where_all_occur,
)
from jaxci._reductions.rank_sums import Area, areas_within_rows
from jaxci._tracing.marking import reduce_rows
from jaxci._types import Array, Foreign, Item, Matrix, Vector

_Average: TypeAlias = Literal["micro", "macro", "weighted", "samples"]
_MultiClass: TypeAlias = Literal["raise", "ovr", "ovo"]
_Labels: TypeAlias = Sequence[Hashable] | Array | None
_SUM_SLACK = 1e-5  # by which probabilities may miss 1, as in scikit-learn


def _area(counted: Counted, truth: Array, scores: Array, area: Area) -> Array:
    return reduce_rows(area, scores, counted.weighted(truth), counted.weighted(1 - truth))


def _of_two(counted: Counted, codes: Vector, scores: Vector, area: Area, positive: int) -> Array:
    return _area(counted, (codes == positive) + 0 * codes, scores, area)


@dataclass(frozen=True)
class _WithinRows:
    of_precision: bool

    def __call__(self, truth: Foreign, scores: Foreign) -> Vector:
        return areas_within_rows(numbers(truth), numbers(scores), self.of_precision)


def _of_labels(
    counted: Counted, truth: Matrix, scores: Matrix, area: Area, average: _Average | None
) -> Array:
    areas = _area(counted, truth, scores, replace(area, pooled=average == "micro"))
    if average != "weighted":
        return namespace(areas).mean(areas) if average == "macro" else areas
    members = counted.total(truth)
    return share((namespace(areas).where(members == 0, 0, areas) * members).sum(), members.sum(), 0)


def _of_pairs(counted: Counted, truth: Matrix, scores: Matrix, average: _Average | None) -> Array:
    """Hand and Till's (2001) mean over the pairs of classes that occur."""
    xp, classes, members = namespace(truth, scores), truth.shape[1], counted.total(truth)
    held, areas = counted.weighted(truth), []
    for own in range(classes):
        others = np.delete(np.arange(classes), own)
        each = xp.broadcast_arrays(scores[:, own, None], held[:, own, None], held[:, others])
        areas.append(reduce_rows(Area(), *each))
    first, second = np.nonzero(1 - np.eye(classes))
    occur = (members[first] != 0) & (members[second] != 0)
    weights = xp.where(occur, members[first] + members[second] if average == "weighted" else 1.0, 0)
    return (xp.where(occur, xp.concatenate(areas), 0) * weights).sum() / weights.sum()


def _of_classes(
    counted: Counted,
    codes: Vector,
    scores: Matrix,
    *,
    area: Area,
    average: _Average | None,
    in_pairs: bool,
    are_fixed: bool,
) -> Array:
    truth = indicators(codes, scores.shape[1])
    if in_pairs:
        value = _of_pairs(counted, truth, scores, average)
    else:
        value = _of_labels(counted, truth, scores, area, average)
    return value if are_fixed else where_all_occur(value, counted, codes, scores.shape[1])


def _a_class_for_each_column(true: Argument, scores: Argument, labels: _Labels) -> Codes:
    seen, columns = classes_in(true), (*scores.shape, 2)[1]
    classes = (
        seen or tuple(range(columns)) if labels is None else in_order(listed(labels), "labels")
    )
    if unknown := set(seen or ()) - set(classes):
        raise ValueError(f"{true.name} has the class {unknown.pop()!r}, which labels lacks.")
    if len(classes) != columns or len(true.shape) > 1:
        raise ValueError(
            f"{scores.name} has shape {scores.shape}, but there are {len(classes)} classes. It "
            "needs a column for each, in sorted order; name those that do not occur with labels=."
        )
    return Codes(classes)


def _averaged(
    given: tuple[Argument, Argument, Weights],
    area: Area,
    average: str | None,
    labels: _Labels = None,
) -> Metric:
    true, scores, weights = given
    settings = {"area": area, "average": average}
    if is_multilabel(true):
        if true.shape != scores.shape:
            raise ValueError(f"y_score needs the shape of y_true, {true.shape}: {scores.shape}.")
        if average == "samples" and area.max_fpr != 1:
            raise ValueError('max_fpr does not go with average="samples".')
        if average == "samples":
            return Metric(Counted.mean, [(_WithinRows(area.of_precision), true, scores)], weights)
        return Metric(_of_labels, [(numbers, true), (numbers, scores)], weights, settings)
    if average == "samples":
        raise ValueError('average="samples" needs a matrix y_true with a column for each label.')
    features = [(_a_class_for_each_column(true, scores, labels), true), (numbers, scores)]
    more = {"in_pairs": False, "are_fixed": labels is not None}
    return Metric(_of_classes, features, weights, {**settings, **more})  # type: ignore[arg-type]


def _is_binary(true: Argument, scores: Argument) -> bool:
    if len(true.shape) > 1 or len(classes_in(true) or ()) > 2:
        return False
    if scores.shape[1:] == (2,):
        raise ValueError("Two classes need one score for each row: pass y_score[:, 1].")
    return len(scores.shape) == 1


def roc_auc_score(
    y_true: Item,
    y_score: Item,
    *,
    average: _Average | None = "macro",
    sample_weight: Item | None = None,
    max_fpr: float | None = None,
    multi_class: _MultiClass = "raise",
    labels: _Labels = None,
) -> Metric:
    """The area under the ROC curve. Of two classes, the later in sorted order is the positive.

    Parameters
    ----------
    average : {"micro", "macro", "weighted", "samples"} or None
        How the areas of several classes or labels are combined. None gives each.
    max_fpr : float
        Takes the standardised area up to this false positive rate, for two classes.
    multi_class : {"raise", "ovr", "ovo"}
        For more than two classes: each against the rest, or each pair.

    References
    ----------
    DeLong, DeLong and Clarke-Pearson (1988). Comparing the areas under two or more correlated
    receiver operating characteristic curves. *Biometrics*.

    Examples
    --------
    >>> jaxci.metrics.roc_auc_score([0, 1, 0, 1], [1, 2, 3, 4])
    0.75
    """
    given = true, scores, weights = arguments(sample_weight, y_true=y_true, y_score=y_score)
    scores.require_numbers()
    average = average if average is None else options.choice("average", average, _Average)
    multi_class = options.choice("multi_class", multi_class, _MultiClass)
    area = Area(max_fpr=1.0 if max_fpr is None else options.real("max_fpr", max_fpr))
    if not 0 < area.max_fpr <= 1:
        raise ValueError(f"max_fpr must lie in (0, 1], not {max_fpr}.")
    if _is_binary(true, scores):
        features = [(Codes(classes_in(true) or (0, 1)), true), (numbers, scores)]
        return Metric(_of_two, features, weights, {"area": area, "positive": 1})  # type: ignore[arg-type]
    plan = _averaged(given, area, average, labels)
    if len(true.shape) > 1:
        return plan
    if multi_class == "raise":
        raise ValueError('There are more than two classes: pass multi_class="ovr" or "ovo".')
    if area.max_fpr != 1:
        raise ValueError("max_fpr is for two classes: leave it out.")
    if multi_class == "ovo" and (average not in ("macro", "weighted") or weights is not None):
        raise ValueError('multi_class="ovo" takes "macro" or "weighted", and no sample_weight.')
    if scores.is_known and (np.abs(scores.values.sum(axis=1) - 1) > _SUM_SLACK).any():
        raise ValueError("With more than two classes, each row of y_score must add up to 1.")
    return replace(plan, options={**plan.options, "in_pairs": multi_class == "ovo"})


def average_precision_score(
    y_true: Item,
    y_score: Item,
    *,
    average: _Average | None = "macro",
    pos_label: Hashable = 1,
    sample_weight: Item | None = None,
) -> Metric:
    """The mean, over the positive rows, of the precision at each one's score.

    Parameters
    ----------
    average : {"micro", "macro", "weighted", "samples"} or None
        How the values of several classes or labels are combined. None gives each.

    Examples
    --------
    >>> round(jaxci.metrics.average_precision_score([0, 1, 0, 1], [1, 2, 3, 4]), 3)
    0.833
    """
    given = true, scores, weights = arguments(sample_weight, y_true=y_true, y_score=y_score)
    scores.require_numbers()
    average = average if average is None else options.choice("average", average, _Average)
    area = Area(of_precision=True)
    if _is_binary(true, scores):
        features = [(positive_class(classes_in(true), pos_label), true), (numbers, scores)]
        return Metric(_of_two, features, weights, {"area": area, "positive": 0})  # type: ignore[arg-type]
    if pos_label != 1:
        raise ValueError("pos_label is for two classes: leave it out.")
    return _averaged(given, area, average)


def _require_probabilities(given: Argument) -> None:
    values = given.require_numbers().values
    if given.is_known and (values.min() < 0 or values.max() > 1):
        raise ValueError(
            f"{given.name} must hold probabilities, not values from {values.min():g} to "
            f"{values.max():g}."
        )


def _log_loss(
    counted: Counted, codes: Vector, chances: Array, *, eps: float, normalize: bool, are_fixed: bool
) -> Array:
    xp, classes = namespace(codes, chances), (*chances.shape, 2)[1]
    if chances.ndim == 1:
        own = xp.where(codes == 1, chances, 1 - chances) + 0 * codes
    else:
        own = (indicators(codes, classes) * chances).sum(axis=1)
    losses = -xp.log(xp.clip(own, eps, 1 - eps))
    value = counted.mean(losses) if normalize else counted.total(losses)
    return value if are_fixed else where_all_occur(value, counted, codes, classes)


def log_loss(
    y_true: Item,
    y_proba: Item | None = None,
    *,
    normalize: bool = True,
    sample_weight: Item | None = None,
    labels: _Labels = None,
    y_pred: Item | None = None,
) -> Metric:
    """The mean of −log of the probability of the true class.

    Parameters
    ----------
    y_pred : array_like
        The older name of `y_proba`. Pass one of the two.

    Examples
    --------
    >>> round(jaxci.metrics.log_loss([0, 1], [0.5, 0.5]), 3)
    0.693
    """
    if (y_proba is None) == (y_pred is None):
        raise TypeError("log_loss takes the probabilities once, as y_proba.")
    given = y_pred if y_proba is None else y_proba
    true, chances, weights = arguments(sample_weight, y_true=y_true, y_proba=given)
    _require_probabilities(chances)
    eps = float(np.finfo(chances.dtype if chances.dtype.kind == "f" else float).eps)
    settings = {"eps": eps, "normalize": bool(normalize), "are_fixed": labels is not None}
    codes = _a_class_for_each_column(true, chances, labels)
    return Metric(_log_loss, [(codes, true), (numbers, chances)], weights, settings)


def _brier(
    counted: Counted, codes: Vector, chances: Array, *, scale: float, needs: int, positive: int
) -> Array:
    if chances.ndim == 1:
        errors = 2 * ((codes == positive) + 0 * codes - chances) ** 2
    else:
        errors = ((indicators(codes, chances.shape[1]) - chances) ** 2).sum(axis=1)
    value = counted.mean(errors) * scale
    return where_all_occur(value, counted, codes, needs) if needs else value


def brier_score_loss(
    y_true: Item,
    y_proba: Item,
    *,
    sample_weight: Item | None = None,
    pos_label: Hashable = None,
    labels: _Labels = None,
    scale_by_half: bool | Literal["auto"] = "auto",
) -> Metric:
    """The mean squared error of the probabilities.

    Parameters
    ----------
    pos_label : label
        The class that a vector of probabilities is for. It is needed if the classes are text.
    scale_by_half : bool or "auto"
        Whether to halve the sum over the classes, so that it is at most 1. "auto" does for two.

    References
    ----------
    Brier (1950). Verification of forecasts expressed in terms of probability. *Monthly Weather
    Review*.

    Examples
    --------
    >>> round(jaxci.metrics.brier_score_loss([0, 1], [0.2, 0.6]), 3)
    0.1
    """
    true, chances, weights = arguments(sample_weight, y_true=y_true, y_proba=y_proba)
    _require_probabilities(chances)
    columns, seen = (*chances.shape, 2)[1], classes_in(true) or (0, 1)
    halves = columns == 2 if scale_by_half == "auto" else bool(scale_by_half)
    if len(chances.shape) > 1 or len(seen) > 2 or len(true.shape) > 1:
        codes = _a_class_for_each_column(true, chances, labels)
        needs, positive = columns * (labels is None), 0
    elif pos_label is not None or set(seen) <= {0, 1} or set(seen) <= {-1, 1}:
        codes, needs, positive = Codes((1 if pos_label is None else pos_label,), -1.0), 0, 0
    elif isinstance(seen[0], str):
        raise ValueError(f"Say which of {list(seen)} the probabilities are for, with pos_label=.")
    else:
        codes, needs, positive = Codes(seen), len(seen), len(seen) - 1
    settings = {"scale": 0.5 if halves else 1.0, "needs": needs, "positive": positive}
    return Metric(_brier, [(codes, true), (numbers, chances)], weights, settings)
