"""Reads `by`: the groups, their order, and the group of each row."""

import contextlib
import difflib
import hashlib
import sys
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxci._arrays import join
from jaxci._data.axes import axes_of
from jaxci._data.checked import Data, Place
from jaxci._data.columns import split_table
from jaxci._data.nulls import library_of
from jaxci._designs.codes import MOST_SPARSE, codes_of
from jaxci._designs.labels import RowLabels
from jaxci._designs.scheme import Sample
from jaxci._designs.segments import Segments, stable_order
from jaxci._results.interval import GroupLabels
from jaxci._types import Arrays, Foreign, Matrix, Vector


class _Key(NamedTuple):
    name: Hashable
    columns: list[Foreign]  # one for each independent sample
    places: tuple[Place, ...] = ()  # if they are columns of the data


@dataclass(frozen=True)
class Groups:
    named: GroupLabels
    codes: Arrays  # for each sample, the group of each row
    places: tuple[Place, ...] = ()  # the columns of the data that `by` names

    @staticmethod
    def of(
        by: object, items: Sequence[object], data: Data, what: str = "The labels of by"
    ) -> "Groups":
        keys = _keys(by, items, data)
        columns = [
            [LabelColumn.of(c, data, s, what) for s, c in enumerate(key.columns)] for key in keys
        ]
        # A group all of whose rows were omitted is still one, with no rows.
        labelled = [
            None if kept is None else ~np.any([key[s].labels.missing() for key in columns], axis=0)
            for s, kept in enumerate(data.kept or [None] * len(data.sizes))
        ]
        labels, codes = _coded(columns[0], labelled)
        parts = [labels]
        for key in columns[1:]:
            labels, own = _coded(key, labelled)
            pairs, codes = _in_order(codes * len(labels) + own)
            parts = [*(part[pairs // len(labels)] for part in parts), labels[pairs % len(labels)]]
        if len(keys) > 1:
            labels = np.fromiter(zip(*map(listed, parts), strict=True), object, len(parts[0]))
        given = [key.name for key in keys]
        names = [
            name if name is not None and given.count(name) == 1
            else "group" if len(keys) == 1 else f"{name or 'group'}{i}"
            for i, name in enumerate(given, 1)
        ]  # fmt: skip
        places = tuple(place for key in keys for place in key.places)
        if data.kept:
            masks = zip(data.kept, labelled, data.sizes, strict=True)
            is_kept = [np.ones(n, bool) if kept is None else kept[own] for kept, own, n in masks]
            codes = codes[join(is_kept)]
        each = np.split(codes, np.cumsum(data.sizes)[:-1])
        return Groups(GroupLabels(labels, tuple(names)), each, places)

    @staticmethod
    def if_any(by: object, items: Sequence[object], data: Data) -> "Groups | None":
        return None if by is None else Groups.of(by, items, data)

    def __len__(self) -> int:
        return len(self.named.labels)

    def dropped_from(self, data: Data) -> Data:
        """Without the columns that `by` names, unless an item has no others."""
        rest = data.without(self.places)
        return rest if rest.item_samples == data.item_samples else data

    @cached_property
    def sizes(self) -> Matrix:
        """The rows of each group, in each sample."""
        return np.array([np.bincount(codes, minlength=len(self)) for codes in self.codes])

    @cached_property
    def _orders(self) -> list[Vector | slice]:
        return list(map(stable_order, self.codes))

    def rows(self, sample: int, chosen: Vector) -> tuple[Vector | slice, Segments]:
        """Those of some groups, one group after another."""
        order, sizes = self._orders[sample], self.sizes[sample]
        if len(chosen) == len(self):
            return order, Segments(sizes)
        places = self._runs[sample].members(chosen)
        return places if isinstance(order, slice) else order[places], Segments(sizes[chosen])

    @cached_property
    def _runs(self) -> list[Segments]:
        return list(map(Segments, self.sizes))

    def rows_of(self, group: int) -> list[Vector]:
        """In each sample."""
        found = (self.rows(sample, np.array([group]))[0] for sample in range(len(self.codes)))
        pairs = zip(found, self.sizes[:, group], strict=True)
        return [np.arange(int(n)) if isinstance(rows, slice) else rows for rows, n in pairs]

    @cached_property
    def marks(self) -> Matrix:
        """64 bits for each group that follow from its label alone, whatever type holds that."""
        labels = map(_plain, listed(self.named.labels))
        texts = (repr(label).encode(errors="replace") for label in labels)
        digests = b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts)
        return np.frombuffer(digests, "<u4").astype(np.uint32).reshape(-1, 2)


def listed(labels: Vector) -> list[Any]:
    return list(labels) if labels.dtype.kind in "mM" else labels.tolist()


def _plain(label: Any) -> object:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, np.datetime64) or (hasattr(label, "isoformat") and hasattr(label, "year")):
        return str(np.datetime64(str(label).partition("+")[0][:26], "us"))
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, int) or (isinstance(label, float) and label.is_integer()):
        return int(label)
    return label if isinstance(label, float) else str(label)


def _keys(by: Any, items: Sequence[object], data: Data) -> list[_Key]:
    places = [place for place in data.places if place.in_table]
    names, samples = [place.key for place in places], len(data.sizes)
    rows = list(data.given_sizes)

    def is_name(key: Any) -> bool:
        return (np.isscalar(key) or isinstance(key, tuple)) and key in names

    def is_column(key: Any) -> bool:
        return hasattr(key, "__len__") and not isinstance(key, str | bytes | tuple)

    def one(key: Any) -> _Key:
        if is_column(key) or (isinstance(key, tuple) and not is_name(key)):
            name = getattr(key, "name", None)
            return _Key(None if name == "" else name, [key] * samples)
        own = {p.sample: p for p in reversed(places) if is_name(key) and p.key == key}
        if len(own) < samples:
            close = difflib.get_close_matches(str(key), list(map(str, names)), n=1)
            raise ValueError(
                f"by={key!r} is no column of {'each sample' if own else 'a table in the data'}. "
                + (
                    f"Did you mean {close[0]!r}?"
                    if close and not own
                    else "Pass the labels themselves, one for each row; for a level of the index, "
                    "call .reset_index() first."
                )
            )
        tables: list[Foreign] = [items[own[sample].item] for sample in range(samples)]
        return _Key(key, [table[key] for table in tables], tuple(own.values()))

    if (table := split_table(by, "by")) is not None:
        return [_Key(name, [column] * samples) for name, column in table.items()]
    if callable(by) or (np.iterable(by) and not hasattr(by, "__len__")) or isinstance(by, set):
        raise TypeError(
            f"by must be labels, a column's name or a list of either, not a {type(by).__name__}."
        )
    if not isinstance(by, list | tuple) or is_name(by):
        return [one(by)]
    if not by:
        raise ValueError("by is empty. For no groups, leave it out.")
    if samples > 1 and all(map(is_column, by)) and list(map(len, by)) == rows:
        return [_Key(getattr(by[0], "name", None) or None, list(by))]
    are_few = len(by) not in rows and len(by) <= len(names)
    are_names = are_few and all(isinstance(k, str) for k in by)
    are_keys = all(is_name(key) or is_column(key) for key in by) and len(by) not in rows
    are_keys = are_keys or all(map(is_column, by))
    are_keys = are_keys or (all(map(is_name, by)) and len(set(by)) == len(by))
    return list(map(one, by)) if are_names or are_keys else [one(list(by))]


def categories_of(column: Foreign) -> tuple[Foreign, Vector | None, bool]:
    """The codes and the labels of a column that has them, and whether their order is its own."""
    library, kind = library_of(column), str(getattr(column, "dtype", ""))
    if library == "pandas" and kind == "category":
        array: Foreign = getattr(column, "array", column)
        return np.ma.masked_less(array.codes, 0), array.categories.to_numpy(), True
    if library == "pandas" and column.dtype.kind in "OU":
        codes, labels = sys.modules["pandas"].factorize(column)
        return np.ma.masked_less(codes, 0), labels.to_numpy(), False
    if library == "polars" and kind.startswith("Enum"):
        return column.to_physical(), column.dtype.categories.to_numpy(), True
    if library == "pyarrow" and getattr(column.type, "ordered", False):
        whole = column.combine_chunks() if hasattr(column, "chunks") else column
        return whole.indices, whole.dictionary.to_numpy(zero_copy_only=False), True
    if library == "polars" and kind.startswith(("String", "Categorical")):
        labels = (text := column.cast(str)).unique().drop_nulls()
        return text.cast(sys.modules["polars"].Enum(labels)).to_physical(), labels.to_numpy(), False
    return column, None, False


class LabelColumn(NamedTuple):
    """One key of one sample."""

    labels: RowLabels  # or their codes
    categories: Vector | None
    has_own_order: bool

    @staticmethod
    def of(column: Foreign, data: Data, sample: int, what: str) -> "LabelColumn":
        values, categories, has_own_order = categories_of(column)
        labels = RowLabels(values, what)
        labels.axes = axes_of(column)
        labels.for_rows(Sample(data, sample, lambda: None))  # which checks them
        return LabelColumn(labels, categories, has_own_order)


def _coded(columns: list[LabelColumn], labelled: Sequence[Vector | None]) -> tuple[Vector, Vector]:
    """The labels that occur, in order, and the codes of all samples' labelled rows."""
    found, categories = [], columns[0].categories
    for (checked, own, is_ordered), rows in zip(columns, labelled, strict=True):
        labels, codes = _in_order(checked.values if rows is None else checked.values[rows])
        found.append((labels if own is None else own[labels], codes))
        if len(columns) == 1 and (is_ordered or own is None):
            return found[0]
    ordered = all(c.has_own_order and np.array_equal(c.categories, categories) for c in columns)  # type: ignore[arg-type]
    alike = len({labels.dtype.kind for labels, _ in found}) == 1
    every = np.concatenate([labels if alike else labels.astype(object) for labels, _ in found])
    if ordered and categories is not None:
        place = {label: i for i, label in enumerate(listed(categories))}
        used, numbers = _in_order(np.array([place[label] for label in listed(every)]))
        labels = categories[used]
    else:
        labels, numbers = _in_order(every)
    parts = np.split(numbers, np.cumsum([len(each) for each, _ in found])[:-1])
    pairs = zip(parts, found, strict=True)
    return labels, np.concatenate([part[codes] for part, (_, codes) in pairs])


def _in_order(values: Vector) -> tuple[Vector, Vector]:
    """As `np.unique` with its inverse, but sooner, and for labels of mixed types too."""
    are_counts = values.dtype.kind in "iub" and values.min() >= 0
    if are_counts and values.max() < MOST_SPARSE * len(values):
        numbers = values.astype(np.intp, copy=False)
        present = np.bincount(numbers) > 0
        labels: Vector = np.flatnonzero(present).astype(values.dtype)
        return labels, numbers if present.all() else (np.cumsum(present) - 1)[numbers]
    if values.dtype.kind not in "OUT":
        return np.unique(values, return_inverse=True)
    codes = codes_of(values.astype(object, copy=False))
    a_row = np.empty(codes.max() + 1, np.intp)
    a_row[codes] = np.arange(len(codes))
    labels, order = values[a_row], None
    with contextlib.suppress(TypeError):
        order = np.argsort(labels)
    if order is None:
        order = np.argsort([f"{type(label).__name__} {label}" for label in labels])
    return labels[order], np.argsort(order)[codes]
