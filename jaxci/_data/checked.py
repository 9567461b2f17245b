"""Checked data: flat columns, which sample each belongs to, and how to hand them back."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxci._arrays import is_float, is_resident, is_tracer, namespace, pad_rows
from jaxci._data.columns import refuse_ragged, why_not_numbers
from jaxci._data.containers import Column, Container
from jaxci._execution.placement import mode_for
from jaxci._execution.resident import as_passed, residents
from jaxci._mode import mode, widen, widest_float, widest_int
from jaxci._types import Array, Arrays, Axes, Dtype, Foreign, Function, Mask, Sizes

_MOST_EXACT = 2**53  # float64 holds every whole number up to here
# Values from which the host's own passes over them, a tenth of a second, would hold up a device.
LEAST_CROSSING = 2**22

WHOLE_ITEM = Ellipsis  # the key of an item that is no table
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
        return self.key is not WHOLE_ITEM


@dataclass(frozen=True)
class Data:
    columns: Arrays
    places: tuple[Place, ...]
    sizes: Sizes  # rows in each independent sample
    kept: tuple[Array | None, ...] = ()  # for each sample, the rows that "omit" left in
    has_nan: Mask = False
    axes: dict[int, Axes] = field(default_factory=dict)  # of each sample whose rows have labels
    exact_integers: dict[Place, Array] = field(default_factory=dict)  # as they were before rounding
    containers: tuple[Container, ...] = ()  # how the caller held each item
    origin: tuple[Array, ...] | None = None  # for each sample, which of the caller's rows these are
    altered: frozenset[Place] = frozenset()  # the columns whose values are no longer the caller's
    own: bool = False  # the statistic gets the caller's kinds of objects, and not dicts of floats
    as_read: Arrays = ()  # under a transformation, the columns before they became JAX's
    is_part: bool = False  # more rows will come, which may hold what these lack

    @property
    def given_sizes(self) -> Sizes:
        """Before any rows were omitted."""
        masks = zip(self.kept or [None] * len(self.sizes), self.sizes, strict=True)
        return tuple(n if mask is None else len(mask) for mask, n in masks)

    @cached_property
    def given_rows(self) -> Arrays:
        """For each sample, the number that each row has among all that the caller passed."""
        pairs = zip(self.kept or [None] * len(self.sizes), self.sizes, strict=True)
        return [np.arange(n) if kept is None else np.flatnonzero(kept) for kept, n in pairs]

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
        """Each item as an array, or as a dict of them."""
        items: dict[int, Any] = {}
        for place, column in zip(self.places, columns or self.columns, strict=True):
            if place.in_table:
                items.setdefault(place.item, {})[place.key] = column
            else:
                items[place.item] = column
        return list(items.values())

    @property
    def are_arrays(self) -> bool:
        """Whether the caller's objects are arrays, or dicts of them."""
        return all(container.is_plain for container in self.containers)

    @property
    def are_floats(self) -> bool:
        """Whether `items` are, as they stand, the caller's kinds of objects."""
        return self.are_arrays and all(place.kind not in "biu" for place in self.places)

    @property
    def is_resident(self) -> bool:
        return any(map(is_resident, self.columns))

    def as_passed(self) -> "Data":
        """For a call of the function: in NumPy arrays, but for the caller's on an accelerator."""
        if not self.is_resident:
            return self.on_host()
        return replace(self, columns=tuple(map(as_passed, self.columns)), own=False)

    def on_host(self) -> "Data":
        """In NumPy arrays. A column that is traced gets arbitrary values."""
        if all(type(column) is np.ndarray for column in self.columns):
            return self
        columns, generator = [], np.random.default_rng(0)
        as_read = self.as_read or self.columns
        for column, given, place in zip(self.columns, as_read, self.places, strict=True):
            if is_tracer(given):
                given = generator.random(given.shape)
                given = given.round() if place.kind in "biu" else given
            columns.append(np.asarray(given, column.dtype))
        return replace(self, columns=tuple(columns), as_read=())

    def for_work(self, passes: int) -> "Data":
        """Large NumPy arrays cross to the accelerator, if so many passes over them go there."""
        values = sum(column.size for column in self.columns)
        if values < LEAST_CROSSING or mode().traced or not mode_for(values * passes).accelerator:
            return self
        are_plain = all(type(column) is np.ndarray and is_float(column) for column in self.columns)
        suits = are_plain and self.are_arrays
        return replace(self, columns=tuple(residents(self.columns))) if suits else self

    def objects(self) -> list[Foreign]:
        """What the statistic's arguments are taken from. They may share the caller's memory."""
        if self.is_resident:
            return self.on_host().objects()
        if not self.own:
            return self.items()
        parts: dict[int, list[Column]] = {}
        whole = (p for p in self.places if p.kind in "bi" and p not in self.altered)
        ready = [p for p in whole if self.containers[p.item].holds_as_integers(p.key)]
        typed = self.without(ready).with_integers().by_place()
        for place, held in zip(self.places, self.columns, strict=True):
            values, altered = typed.get(place[:2], held), place in self.altered
            column = Column(place.key, values, place.nulls, altered, place in ready)
            parts.setdefault(place.item, []).append(column)
        origins = [self.origin[sample] if self.origin else None for sample in self.item_samples]
        return list(map(Container.build, self.containers, parts.values(), origins))

    @property
    def item_samples(self) -> list[int]:
        return list({place.item: place.sample for place in self.places}.values())

    def by_place(self) -> dict[Hashable, Array]:
        """The columns by item and name, which are the same for other rows of the same kind."""
        return {place[:2]: column for place, column in zip(self.places, self.columns, strict=True)}

    def with_columns(self, columns: Arrays) -> "Data":
        sizes = {place.sample: len(c) for place, c in zip(self.places, columns, strict=True)}
        return replace(self, columns=tuple(columns), sizes=tuple(sizes.values()), exact_integers={})

    def holding(self, columns: Arrays) -> "Data":
        """Some other rows of a stream, in the same kinds of objects."""
        pairs = zip(self.places, columns, strict=True)
        exact = {p: c for p, c in pairs if c.dtype.kind in "iu" and is_beyond_floats(c)}
        data = self.with_columns([widen(c) if c.dtype.kind in "biu" else c for c in columns])
        origin = None if self.are_arrays else tuple(np.zeros(n, np.intp) for n in data.sizes)
        data = replace(data, origin=origin, altered=frozenset(self.places), is_part=True)
        return replace(data, exact_integers=exact, kept=(), axes={})

    def like(self, other: "Data") -> "Data":
        """These rows in the columns and types of `other`."""
        own, wanted = self.by_place(), other.by_place().items()
        return other.with_columns([own[key].astype(c.dtype, copy=False) for key, c in wanted])

    def padded(self, rows: int) -> "Data":
        return self.with_columns([pad_rows(column, rows) for column in self.columns])

    def take(self, rows: Sequence[Any]) -> "Data":
        """Index each sample by its entry of `rows`."""
        pairs = zip(self.columns, self.samples, strict=True)
        taken = self.with_columns([column[rows[sample]] for column, sample in pairs])
        exact = {place: c[rows[place.sample]] for place, c in self.exact_integers.items()}
        if self.are_arrays:
            return replace(taken, exact_integers=exact)
        before = self.origin or map(np.arange, self.sizes)
        origin = tuple(each[chosen] for each, chosen in zip(before, rows, strict=True))
        return replace(taken, exact_integers=exact, origin=origin)

    def omitting(self, kept: Sequence[Array | None]) -> "Data":
        """As if the caller had passed only the rows that are true in each sample's mask."""
        pairs = zip(kept, self.sizes, strict=True)
        rows = [np.arange(n) if mask is None else np.flatnonzero(mask) for mask, n in pairs]
        held = map(Container.keeping, self.containers, (rows[s] for s in self.item_samples))
        return replace(self.take(rows), kept=tuple(kept), containers=tuple(held), origin=None)

    def only(self, rows: Arrays) -> "Data":
        """As if the caller had passed only these rows of each sample, with their labels."""
        held = map(Container.only, self.containers, (rows[s] for s in self.item_samples))
        pairs = zip(self.columns, self.samples, strict=True)
        data = self.with_columns([column[rows[sample]] for column, sample in pairs])
        exact = {place: c[rows[place.sample]] for place, c in self.exact_integers.items()}
        read = [c[rows[sample]] for c, sample in zip(self.as_read, self.samples, strict=False)]
        data = replace(data, containers=tuple(held), exact_integers=exact, as_read=read)
        return replace(data, kept=(), axes={})

    def altering(self, columns: Mapping[Place, Array]) -> "Data":
        """With values in some columns that the caller's rows do not have."""
        exact = {place: c for place, c in self.exact_integers.items() if place not in columns}
        altered = self.altered.union(columns)
        return replace(self.replacing(columns), altered=altered, exact_integers=exact)

    def without(self, places: Collection[Place]) -> "Data":
        keep = [i for i, place in enumerate(self.places) if place not in places]
        kept: Function = lambda each: tuple(each[i] for i in keep) if each else ()
        columns, places, as_read = map(kept, (self.columns, self.places, self.as_read))
        return replace(self, columns=columns, places=places, as_read=as_read)

    def widened(self) -> "Data":
        return replace(self, columns=tuple(widen(c) if is_float(c) else c for c in self.columns))

    def as_given(self) -> "Data":
        """The reverse of `widened`."""
        pairs = list(zip(self.columns, self.places, strict=True))
        if not any(p.narrow and c.dtype == np.float64 for c, p in pairs):
            return self
        return self.with_columns([c.astype(np.float32) if p.narrow else c for c, p in pairs])

    def with_integers(self, kinds: str = "biu") -> "Data":
        """With integer and boolean columns as such, where they still hold whole numbers."""
        whole = {}
        for column, place in zip(self.columns, self.places, strict=True):
            if place.kind in kinds and is_float(column):
                cast = column.astype(bool if place.kind == "b" else widest_int())
                doubtful = place.nulls or place in self.altered or self.is_part
                if not doubtful or (namespace(column) is np and (cast == column).all()):
                    whole[place] = self.exact_integers.get(place, cast)
        return self.replacing(whole)

    def with_floats(self, places: Collection[Place]) -> "Data":
        """As if the caller had passed these columns of integers as floats."""
        pairs = zip(self.places, self.columns, strict=True)
        data = self.replacing({p: widen(c) for p, c in pairs if p in places and not is_float(c)})
        floats = (place._replace(kind="f") if place in places else place for place in self.places)
        return replace(data, places=tuple(floats))

    def with_exact_integers(self) -> "Data":
        """With the integers that a float would round as such, unless some are missing."""
        pairs = zip(self.places, self.columns, strict=True)
        full = (p for p, c in pairs if p in self.exact_integers and not np.isnan(c.min()))
        return self.replacing({place: self.exact_integers[place] for place in full})

    def replacing(self, columns: Mapping[Place, Array]) -> "Data":
        return replace(self, columns=tuple(map(columns.get, self.places, self.columns)))

    def non_numeric(self) -> dict[Place, str]:
        reasons = zip(self.places, map(why_not_numbers, self.columns), strict=True)
        return {place: f"{place.name} {why}." for place, why in reasons if why}

    def require_numbers(self) -> None:
        for column, place in zip(self.columns, self.places, strict=True):
            refuse_ragged(column, place.name)
        for message in self.non_numeric().values():
            raise TypeError(message[0].upper() + message[1:])

    def numeric_part(self) -> "Data":
        """Without the tables' other columns. An item that has no numbers at all is an error."""
        left_out = self.non_numeric()
        if not left_out:
            return self
        numeric = self.without(left_out)
        if len(numeric.item_samples) < len(self.item_samples):
            self.require_numbers()
        return numeric


def is_beyond_floats(integers: Array) -> bool:
    can_be = integers.dtype.itemsize == 8 and integers.size
    return bool(can_be and max(int(integers.max()), -int(integers.min())) > _MOST_EXACT)
