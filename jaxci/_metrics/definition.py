"""A metric looks at its arguments once, and makes a plan that then serves any of their rows."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import is_tracer, namespace
from jaxci._data.columns import is_missing, split_table, to_array, why_not_numbers
from jaxci._mode import widen, widest_float
from jaxci._reductions.tallies import Tally
from jaxci._tracing.marking import is_marking, reduce_rows
from jaxci._types import Array, Dtype, Foreign, Function, Sizes, Vector

_MOST_COLUMNS = 32  # classes, beyond which a column for each costs more than adding rows by class


class UnseenClasses(TypeError):
    pass


def as_rows(given: Foreign, name: str = "an argument") -> Array:
    """As an array. A matrix of one column is a vector."""
    if (table := split_table(given, name)) is not None:
        given = np.stack([to_array(column, name) for column in table.values()], axis=1)
    array = to_array(given, name)
    return array[:, 0] if array.shape[1:] == (1,) else array


def numbers(given: Foreign) -> Array:
    return widen(as_rows(given))


@dataclass(frozen=True)
class Argument:
    """One that has an entry for each row."""

    source: Foreign  # what its features are made from
    values: Array  # of the rows that count
    is_known: bool  # they are not traced, nor made up for a trace
    name: str = ""

    @staticmethod
    def of(given: object, name: str) -> "Argument":
        if not isinstance(given, Argument):
            values = as_rows(given, name)
            given = Argument(values, values, not is_tracer(values))
        if given.values.ndim not in (1, 2) or not len(given.values):
            raise ValueError(f"{name} needs an entry or a row for each case, not {given.shape}.")
        return replace(given, name=name)

    @property
    def shape(self) -> Sizes:
        return tuple(self.values.shape)

    @property
    def dtype(self) -> Dtype:
        return np.dtype(self.values.dtype)

    def require_numbers(self) -> "Argument":
        if reason := why_not_numbers(self.values):
            raise TypeError(f"{self.name} {reason}.")
        return self

    def labels(self) -> set[Hashable] | None:
        """Those that occur in it, if that can be known."""
        if not self.is_known and not (is_tracer(self.values) and is_marking()):
            return None
        values = np.asarray(self.values)  # which ends a trace of ours, so the function is read
        found = set((values.ravel() if values.dtype == object else np.unique(values)).tolist())
        if any(map(is_missing, found)):
            raise ValueError(f"{self.name} has a missing label: leave those rows out.")
        if any(isinstance(label, float) and not label.is_integer() for label in found):
            raise ValueError(
                f"{self.name} holds scores where classes are wanted: compare them with a "
                f"threshold, as in {self.name} > 0.5, or take .argmax(axis=1)."
            )
        return found


def arguments(sample_weight: Foreign, **given: Foreign) -> tuple[Argument, Argument, "Weights"]:
    first, second = (Argument.of(value, name) for name, value in given.items())
    weights = None if sample_weight is None else Argument.of(sample_weight, "sample_weight")
    for other in (second, weights or second):
        if other.shape[0] != first.shape[0]:
            raise ValueError(
                f"{first.name} has {first.shape[0]} rows, but {other.name} has {other.shape[0]}."
            )
    if weights is not None and len(weights.require_numbers().shape) > 1:
        raise ValueError(f"sample_weight needs one number for each row, not {weights.shape}.")
    return first, second, weights


Weights = Argument | None


def classes_in(*given: Argument) -> tuple[Hashable, ...] | None:
    """In sorted order, if they can be known."""
    found = [each.labels() for each in given]
    if any(each is None for each in found):
        return None
    return in_order(set().union(*filter(None, found)), " and ".join(each.name for each in given))


def in_order(labels: Foreign, name: str) -> tuple[Hashable, ...]:
    try:
        return tuple(sorted(labels))
    except TypeError:
        raise TypeError(f"The labels of {name} mix text and numbers: use one kind.") from None


def listed(labels: Foreign) -> tuple[Hashable, ...]:
    given = tuple(np.asarray(labels).ravel().tolist())
    if not given or len(set(given)) < len(given):
        raise ValueError(f"labels must name at least one class, and each only once: {given}.")
    return given


def require_known(classes: tuple[Hashable, ...] | None) -> tuple[Hashable, ...]:
    if classes is None:
        raise UnseenClasses("Under jit or vmap the classes cannot be seen: name them with labels=.")
    return classes


@dataclass(frozen=True)
class Codes:
    """The number of each row's class, as a float, or `other` if it has none."""

    classes: tuple[Hashable, ...]
    other: float = np.nan
    is_strict: bool = False  # so that a class that comes late in a stream is named

    def __call__(self, given: Foreign) -> Vector:
        codes = self._of(labels := as_rows(given))
        if self.is_strict and namespace(codes) is np and np.isnan(codes).any():
            raise ValueError(
                f"The class {labels[np.isnan(codes)].tolist()[0]!r} is not among those of the "
                "first rows. Name all the classes with labels=, or put a row of each first."
            )
        return codes

    def _of(self, labels: Vector) -> Vector:
        classes = np.array(self.classes)
        if labels.dtype.kind not in "biuf" or classes.dtype.kind not in "biuf":
            number = {label: float(i) for i, label in enumerate(self.classes)}
            return np.array([number.get(label, self.other) for label in labels.tolist()])
        if namespace(labels) is not np:
            same = labels[:, None] == classes
            codes = (same * np.arange(len(classes), dtype=widest_float())).sum(axis=1)
            return jnp.where(same.any(axis=1), codes, self.other)
        order = np.argsort(classes)
        place = order[np.minimum(np.searchsorted(classes[order], labels), len(classes) - 1)]
        return np.where(classes[place] == labels, place, self.other)


class Counted(NamedTuple):
    """How much each row counts."""

    mask: Vector | None
    weights: Vector | None

    def weighted(self, x: Array) -> Array:
        along = (slice(None), *[None] * (x.ndim - 1))
        x = widen(x) if self.weights is None else x * self.weights[along]
        return x if self.mask is None else namespace(x, self.mask).where(self.mask[along], x, 0)

    def total(self, x: Array) -> Array:
        return self.weighted(x).sum(axis=0)

    def size(self, like: Array) -> Array:
        xp = namespace(like, *self)
        if self.mask is None and self.weights is None:
            return xp.asarray(len(like), widest_float())
        return self.total(xp.ones(len(like), widest_float()))

    def mean(self, x: Array) -> Array:
        return self.total(x) / self.size(x)

    def tally(self, codes: Vector, classes: int) -> Vector:
        """The total of each class. A code that is NaN spoils it."""
        if classes > _MOST_COLUMNS:
            return reduce_rows(Tally(classes), codes, self.weighted(1 + 0 * codes))
        return self.total(indicators(codes, classes))

    def unweighted(self) -> "Counted":
        return Counted(self.mask, None)


def indicators(codes: Vector, classes: int) -> Array:
    return (codes[:, None] == np.arange(classes, dtype=codes.dtype)) + 0 * codes[:, None]


def share(top: Array, bottom: Array, otherwise: Array | float) -> Array:
    xp = namespace(top, bottom)
    return xp.where(bottom == 0, otherwise, top / xp.where(bottom == 0, 1, bottom))


def where_all_occur(value: Array, counted: Counted, codes: Vector, classes: int) -> Array:
    """NaN on rows that lack a class, for which scikit-learn raises an error."""
    totals = counted.unweighted().tally(codes, classes)
    return namespace(value, totals).where((totals > 0).all(), value, np.nan)


@dataclass(frozen=True)
class Metric:
    formula: Function  # of `Counted`, the features and the options, for NumPy and JAX alike
    features: Sequence[tuple[Function, *tuple[Argument, ...]]]  # each works row by row
    weights: Weights
    options: Mapping[str, object] = field(default_factory=dict)
    by_class: bool = False  # it has an entry for each class that occurs, and NaN for the others

    def value(self) -> Array:
        weights = None if self.weights is None else numbers(self.weights.source)
        features = (feature(*(each.source for each in given)) for feature, *given in self.features)
        return computed(self.formula, None, weights, *features, **self.options)


def computed(
    formula: Function,
    mask: Array | None,
    weights: Array | None,
    /,
    *features: Array,
    **options: object,
) -> Array:
    counted = Counted(None if mask is None else mask == 1, weights)
    return formula(counted, *features, **options)  # type: ignore[no-any-return]
