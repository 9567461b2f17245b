"""Checked data: flat columns, which sample each belongs to, and how to hand them back."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxci import _options as options
from jaxci._arrays import as_matrix, is_float, namespace, pad_rows
from jaxci._data.axes import axes_of, require_one_order, require_same_dimensions, require_same_rows
from jaxci._data.columns import as_float, read, split_table, why_not_numbers, with_holes
from jaxci._mode import mode, widen, widest_float, widest_int
from jaxci._types import Array, Arrays, Axes, Dtype, Mask, Sizes

_MOST_EXACT = 2**53  # float64 holds every whole number up to here

_WHOLE_ITEM = object()
MOST_ROWS = 2**31 - 1  # indices are 32-bit


class Place(NamedTuple):
    """Where a column came from."""

    item: int
    key: Hashable
    sample: int
    kind: str = "f"  # NumPy's letter for its type before it became a float
    narrow: bool = False  # it is float32, or was until it was widened
    nulls: bool = False

    @property
    def name(self) -> str:
        item = f"data item {self.item}"
        return f"column {self.key!r} of {item}" if self.in_table else item

    @property
    def in_table(self) -> bool:
        return self.key is not _WHOLE_ITEM


@dataclass(frozen=True)
class Data:
    columns: Arrays
    places: tuple[Place, ...]
    sizes: Sizes  # rows in each independent sample
    kept: tuple[Array | None, ...] = ()  # for each sample, the rows that "omit" left in
    has_nan: Mask = False
    axes: dict[int, Axes] = field(default_factory=dict)  # of each sample whose rows have labels
    exact_integers: dict[Place, Array] = field(default_factory=dict)  # as they were before rounding

    @property
    def n(self) -> int | Sizes:
        return self.sizes[0] if len(self.sizes) == 1 else self.sizes

    @property
    def samples(self) -> tuple[int, ...]:
        return tuple(place.sample for place in self.places)

    @property
    def dtype(self) -> Dtype:
        """The precision of the kernels."""
        narrow = all(column.dtype == np.float32 for column in self.columns)
        return np.dtype(np.float32) if narrow else widest_float()

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def items(self, columns: Arrays | None = None) -> list[Any]:
        """The statistic's arguments."""
        items: dict[int, Any] = {}
        for place, column in zip(self.places, columns or self.columns, strict=True):
            if place.in_table:
                items.setdefault(place.item, {})[place.key] = column
            else:
                items[place.item] = column
        return list(items.values())

    def by_place(self) -> dict[Hashable, Array]:
        """The columns by item and name, which are the same for other rows of the same kind."""
        return {place[:2]: column for place, column in zip(self.places, self.columns, strict=True)}

    def with_columns(self, columns: Arrays) -> "Data":
        sizes = {place.sample: len(c) for place, c in zip(self.places, columns, strict=True)}
        return replace(self, columns=tuple(columns), sizes=tuple(sizes.values()), exact_integers={})

    def like(self, other: "Data") -> "Data":
        """These rows in the columns and types of `other`."""
        own, wanted = self.by_place(), other.by_place().items()
        return other.with_columns([own[key].astype(c.dtype, copy=False) for key, c in wanted])

    def padded(self, rows: int) -> "Data":
        return self.with_columns([pad_rows(column, rows) for column in self.columns])

    def take(self, rows: Sequence[Any]) -> "Data":
        """Index each sample by its entry of `rows`."""
        pairs = zip(self.columns, self.samples, strict=True)
        return self.with_columns([column[rows[sample]] for column, sample in pairs])

    def widened(self) -> "Data":
        return replace(self, columns=tuple(widen(c) if is_float(c) else c for c in self.columns))

    def as_given(self) -> "Data":
        """The reverse of `widened`."""
        pairs = list(zip(self.columns, self.places, strict=True))
        if not any(p.narrow and c.dtype == np.float64 for c, p in pairs):
            return self
        return self.with_columns([c.astype(np.float32) if p.narrow else c for c, p in pairs])

    def with_integers(self) -> "Data":
        """With integer and boolean columns as such, for a statistic that indexes or masks."""
        types = {"b": np.dtype(bool), "i": widest_int(), "u": widest_int()}
        pairs = zip(self.columns, self.places, strict=True)
        whole = [c.astype(types[p.kind]) if p.kind in types else c for c, p in pairs]
        return self.with_columns(list(map(self.exact_integers.get, self.places, whole)))

    def replacing(self, columns: dict[Place, Array]) -> "Data":
        return replace(self, columns=tuple(map(columns.get, self.places, self.columns)))

    def non_numeric(self) -> dict[Place, str]:
        reasons = zip(self.places, map(why_not_numbers, self.columns), strict=True)
        return {place: f"{place.name} {why}." for place, why in reasons if why}

    def require_numbers(self) -> None:
        for message in self.non_numeric().values():
            raise TypeError(message[0].upper() + message[1:])

    def numeric_part(self) -> "Data":
        """Without the tables' other columns. An item that has no numbers at all is an error."""
        left_out = self.non_numeric()
        if not left_out:
            return self
        keep = [i for i, place in enumerate(self.places) if place not in left_out]
        if len({self.places[i].item for i in keep}) <= self.places[-1].item:
            self.require_numbers()
        columns = tuple(self.columns[i] for i in keep)
        return replace(self, columns=columns, places=tuple(self.places[i] for i in keep))


def prepare(
    items: Sequence[object], paired: bool = True, nan_policy: str = "raise", least: int = 2
) -> Data:
    nan_policy = options.choice("nan_policy", nan_policy, options.NanPolicy)
    if not isinstance(paired, bool | np.bool_):
        raise TypeError(f"paired must be True or False, not {paired!r}.")
    if not items:
        raise TypeError("No data were given. Pass them after the statistic: method(statistic, x).")
    sources = _sources(items, paired)
    columns, places = [], []
    exact: dict[Place, Array] = {}
    for place, source in sources.items():
        values, nulls = read(source, place.name)
        if values.ndim == 0:
            raise TypeError(
                f"{place.name.capitalize()} is a single value ({type(source).__name__}), not an "
                "array of observations. Options are passed by keyword, as in n_resamples=1000."
            )
        column = with_holes(values, nulls)
        if not why_not_numbers(column):
            column = as_float(column)
            column = jnp.asarray(column) if mode().traced else column
        narrow = column.dtype == np.float32
        # What still holds NaN cannot go back to being integers.
        kind = (values if nulls is None or nan_policy == "omit" else column).dtype.kind
        place = place._replace(kind=kind, narrow=narrow, nulls=nulls is not None)
        if kind in "iu" and not mode().traced and _is_beyond_floats(values):
            exact[place] = np.asarray(values)
        places.append(place)
        columns.append(column)
    _check_lengths(columns, places)
    data = Data((), tuple(places), (), axes=_shared_axes(sources)).with_columns(columns)
    _check_sizes(data, least, "")
    data = _apply_nan_policy(data, nan_policy)
    _check_sizes(data, least, " once the rows with NaN are omitted")
    for place, values in exact.items():
        if data.kept and data.kept[place.sample] is not None:
            exact[place] = values[data.kept[place.sample]]
    return replace(data, exact_integers=exact) if exact else data


def _is_beyond_floats(integers: Array) -> bool:
    can_be = integers.dtype.itemsize == 8 and integers.size
    return bool(can_be and max(int(integers.max()), -int(integers.min())) > _MOST_EXACT)


def _sources(items: Sequence[Any], paired: bool) -> dict[Place, Any]:
    sources = {}
    for number, item in enumerate(items):
        if isinstance(item, tuple) and item and getattr(item[0], "shape", ())[:1] > (len(item),):
            raise TypeError(
                f"Data item {number} is a tuple of arrays. Pass each as an argument of its own: "
                "method(statistic, x, y)."
            )
        table = split_table(item, f"Data item {number}")
        if table is not None and not table:
            raise ValueError(f"Data item {number} is empty: it has no columns.")
        for key, column in (table or {_WHOLE_ITEM: item}).items():
            place = Place(number, key, 0 if paired else number)
            sources[place] = column = list(column) if isinstance(column, Iterator) else column
            if isinstance(column, list | tuple):
                require_one_order(map(axes_of, column), f"the rows of {place.name}")
    return sources


def _shared_axes(sources: dict[Place, Any]) -> dict[int, Axes]:
    """The labels of each sample's rows, once all the items are known to agree on theirs."""
    labelled = {place: axes for place, source in sources.items() if (axes := axes_of(source))}
    indexed: dict[int, Place] = {}
    for place, axes in labelled.items():
        if axes[0][1] is not None:
            first = indexed.setdefault(place.sample, place)
            fix = " For independent samples, use paired=False."
            require_same_rows(labelled[first], axes, f"{first.name} and {place.name}", fix)
    named = [place for place, axes in labelled.items() if axes[0][0] is not None]
    for one, other in itertools.combinations(named, 2):
        require_same_dimensions(labelled[one], labelled[other], f"{one.name} and {other.name}")
    return {sample: labelled[place] for sample, place in indexed.items()}


def _check_lengths(columns: list[Array], places: list[Place]) -> None:
    seen: dict[int, tuple[Place, int]] = {}
    for column, place in zip(columns, places, strict=True):
        first, rows = seen.setdefault(place.sample, (place, len(column)))
        if len(column) != rows:
            fix = "Items share their rows; for independent samples, pass paired=False."
            if first.item == place.item:
                fix = "The columns of one item must have the same length."
            raise ValueError(
                f"There are {rows} rows in {first.name} but {len(column)} in {place.name}. {fix}"
            )


def _check_sizes(data: Data, least: int, when: str) -> None:
    for column, place in zip(data.columns, data.places, strict=True):
        if column.size == 0 and least:
            raise ValueError(f"There are no observations: {place.name} is empty{when}.")
        if len(column) < least:
            hint = " Axis 0 counts observations: perhaps you meant its transpose."
            raise ValueError(
                f"There is only one observation in {place.name}, of shape {column.shape}{when}; "
                f"at least {least} are needed.{hint if column.size > 1 else ''}"
            )
        if len(column) > MOST_ROWS:
            raise ValueError(f"{place.name} has over 2**31 rows: use bootstrap_stream.")


def _apply_nan_policy(data: Data, policy: str) -> Data:
    numeric = [(c, p) for c, p in zip(data.columns, data.places, strict=True) if is_float(c)]
    if mode().traced:
        if policy == "omit":
            raise ValueError(
                'nan_policy="omit" cannot work under jit or vmap, where shapes are fixed. '
                "Drop the rows before the transformation."
            )
        found = jnp.array([jnp.isnan(column).any() for column, _ in numeric]).any()
        return replace(data, has_nan=found if policy == "raise" else False)
    if policy == "propagate":
        return data
    kept: list[Any] = [None] * len(data.sizes)
    for column, place in numeric:
        xp = namespace(column)
        # The minimum is NaN if any value is, and needs no temporary.
        whole = place.kind in "biu" and not place.nulls
        if whole or not column.size or not xp.isnan(column.min()):
            continue
        missing = np.asarray(xp.isnan(as_matrix(column)).any(axis=1))
        if policy == "raise":
            raise ValueError(
                f"NaN or a missing value in {place.name}, first at row {missing.argmax()} "
                f'({missing.sum()} in all). Pass nan_policy="omit" to drop such rows, or '
                '"propagate" to hand them to the statistic.'
                + (" If the column is not used, leave it out." if place.in_table else "")
            )
        kept[place.sample] = ~missing & (True if kept[place.sample] is None else kept[place.sample])
    if all(rows is None for rows in kept):
        return data
    return replace(data.take([slice(None) if r is None else r for r in kept]), kept=tuple(kept))
