"""Gives the statistic the caller's own kinds of objects, holding any rows."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxci._data.nulls import library_of
from jaxci._types import Array, Dtype, Foreign, Vector

_CODED = ("category", "Categorical", "Enum", "dictionary")  # how such types' names begin
_EXTREME = 1e30  # beyond all data
_MUTABLE = list, dict, set, np.ndarray


class Column(NamedTuple):
    """What a column now holds."""

    key: Hashable
    values: Array  # NaN stands for a null among numbers
    nulls: bool
    altered: bool  # so that its values are not those of any of the caller's rows
    as_read: bool = False  # the caller's own column serves, whatever the type of `values`


class Listed(NamedTuple):
    """Rows that reach the statistic as a list."""

    rows: Vector


@dataclass(frozen=True)
class Container:
    """How the caller held one item, or one column of a dict."""

    source: Foreign = None  # None for what a plain array stands for
    dtypes: Mapping[Hashable, Dtype] | None = None  # of its values, as they were read
    is_table: bool = False
    members: Mapping[Hashable, "Container"] | None = None  # of a dict
    kept: Vector | None = None  # the rows of `source` that are left once NaN are omitted
    is_list: bool = False  # a list or a tuple of numbers, for which a plain array stands

    @property
    def has_list(self) -> bool:
        return self.is_list or any(member.is_list for member in (self.members or {}).values())

    def as_lists(self) -> "Container":
        """One that gives lists where the caller had them."""
        if self.members is not None:
            return replace(self, members={k: m.as_lists() for k, m in self.members.items()})
        return Container(Listed(np.empty(0, object))) if self.is_list else self

    def with_named_index(self) -> "Container":
        """One whose unnamed integer index goes with its rows."""
        if self.members is not None:
            return replace(self, members={k: m.with_named_index() for k, m in self.members.items()})
        is_numbered = has_index(self.source) and only_numbers_rows(self.source.index)
        return replace(self, source=self.source.rename_axis("index")) if is_numbered else self

    @property
    def is_plain(self) -> bool:
        return self.source is None and all(m.is_plain for m in (self.members or {}).values())

    def holds_as_integers(self, key: Hashable) -> bool:
        """Whether a column's own values serve as they are, with no need to widen them."""
        if self.members is not None:
            return self.members[key].holds_as_integers(key)
        is_own = library_of(self.source) and self.dtypes and self.dtypes[key] in (bool, np.int64)
        column = self.source[key] if is_own and self.is_table else self.source
        return bool(is_own) and not _holds_objects(column)

    def keeping(self, rows: Vector) -> "Container":
        """With only these rows, which keep their labels."""
        if self.members is not None:
            return replace(self, members={k: m.keeping(rows) for k, m in self.members.items()})
        return replace(self, kept=rows)

    def only(self, rows: Vector) -> "Container":
        """With only these of the rows that it has now."""
        if self.members is not None:
            return replace(self, members={k: m.only(rows) for k, m in self.members.items()})
        if not library_of(self.source):
            return self
        source = _takeable(self.source) if library_of(self.source) == "pyarrow" else self.source
        rows = rows if self.kept is None else self.kept[rows]
        return replace(self, source=take(source, rows, renumber=False), kept=None)

    def build(self, columns: Sequence[Column], origin: Vector | None) -> Foreign:
        """`origin` says which of the caller's rows these are, unless they are all, in order."""
        if self.members is not None:
            return {c.key: self.members[c.key].build([c], origin) for c in columns}
        source = self.source
        if source is None:
            return columns[0].values
        if isinstance(source, Listed):
            return Listed(columns[0].values)
        if isinstance(source, np.ndarray):
            return _like_numpy(source, columns)
        if self.is_table:
            source = _selected(source, [column.key for column in columns])
        source = _takeable(source) if library_of(source) == "pyarrow" else source
        source = source if self.kept is None else take(source, self.kept, renumber=False)
        source = source if origin is None else take(source, origin)
        for position, column in enumerate(columns):
            old = source[column.key] if self.is_table else source
            if self._differs(old, column):
                new = _MAKERS[library_of(old)](old, column)
                source = _with_column(source, position, new) if self.is_table else new
        return source

    def _differs(self, old: Foreign, column: Column) -> bool:
        kind = _type_name(old)
        if column.as_read:
            return False
        if column.altered or kind.startswith(_CODED) or column.values.dtype.kind not in "biuf":
            return column.altered
        assert self.dtypes is not None
        read = self.dtypes[column.key]
        if _holds_objects(old):
            return True
        holed = column.nulls and read in (bool, np.int64) and np.isnan(column.values).any()
        return read != column.values.dtype and not holed


def container_of(item: Foreign, dtypes: Mapping[Hashable, Dtype], is_table: bool) -> Container:
    """`dtypes` are those of the item's columns."""
    if isinstance(item, Mapping):
        members = {key: container_of(item[key], {key: dtypes[key]}, False) for key in dtypes}
        return Container(is_table=True, members=members)
    if isinstance(item, list | tuple) and next(iter(dtypes.values())).kind == "O":
        return Container(Listed(np.empty(0, object)))
    is_own = library_of(item) or is_table or np.ma.is_masked(item)
    is_list = isinstance(item, list | tuple)
    return Container(item if is_own else None, dtypes, is_table, is_list=is_list)


def take(item: Foreign, rows: Vector, renumber: bool = True) -> Foreign:
    """A copy with these rows. An unnamed integer index is numbered afresh."""
    if isinstance(item, np.ndarray):
        return item.take(rows, axis=0)
    if isinstance(item, dict):
        return {key: take(column, rows, renumber) for key, column in item.items()}
    if isinstance(item, Listed):
        return Listed(item.rows[rows])
    if library_of(item) == "polars" or isinstance(item, jax.Array):
        return item[rows]
    taken = item.take(rows)
    if renumber and has_index(item) and only_numbers_rows(item.index):
        taken.index = sys.modules["pandas"].RangeIndex(len(rows))
    return taken


def copy_of(item: Foreign, writeable: bool = True) -> Foreign:
    """One through which a function cannot change the item."""
    if not writeable and type(item) is np.ndarray:
        return np.broadcast_to(item, item.shape)  # a view that is read-only
    if isinstance(item, dict):
        return {key: copy_of(column, writeable) for key, column in item.items()}
    if isinstance(item, Listed | jax.Array) or library_of(item) == "pyarrow":
        return item
    if has_index(item) and int(sys.modules["pandas"].__version__.partition(".")[0]) >= 3:
        return item.copy(deep=False)  # pandas copies it when it is written to
    return item.clone() if library_of(item) == "polars" else item.copy()


def with_stray_columns(table: Foreign) -> Foreign:
    """With first columns that only a look at the whole table notices: text, nulls and extremes."""
    odd = np.arange(len(next(iter(table.values())) if type(table) is dict else table)) % 2
    values = np.where(odd, np.array(None), "text"), odd + _EXTREME, -odd * _EXTREME
    stray = {f"stray column {i}": column for i, column in enumerate(values)}
    if isinstance(table, dict):
        return stray | table
    if isinstance(table, np.ndarray):
        columns = stray | {key: table[key] for key in table.dtype.names or ()}
        return _like_numpy(table, [Column(*each, False, False) for each in columns.items()])
    table = table.copy(deep=False) if has_index(table) else copy_of(table)
    for name, column in stray.items():
        if library_of(table) == "pyarrow":
            table = table.add_column(0, name, sys.modules["pyarrow"].array(column))
        elif library_of(table) == "polars":
            table.insert_column(0, sys.modules["polars"].Series(name, column.tolist()))
        else:
            table.insert(0, name, column)
    return table


def as_argument(item: Foreign) -> Foreign:
    if isinstance(item, dict):
        return {key: as_argument(column) for key, column in item.items()}
    if isinstance(item, Listed) and item.rows.dtype != object:
        return item.rows.tolist()
    if isinstance(item, Listed):  # copies, as the function may sort or fill a row in place
        return [row.copy() if isinstance(row, _MUTABLE) else row for row in item.rows]
    return item


def has_index(item: object) -> bool:
    return library_of(item) == "pandas" and hasattr(item, "reset_index")


def only_numbers_rows(index: Foreign) -> bool:
    return index.name is None and index.dtype.kind in "iu"


def _type_name(column: Foreign) -> str:
    return str(column.type if library_of(column) == "pyarrow" else column.dtype)


def _holds_objects(column: Foreign) -> bool:
    return _type_name(column) == "object" or "decimal" in _type_name(column).lower()


def _like_numpy(source: Foreign, columns: Sequence[Column]) -> Foreign:
    if not source.dtype.names:
        values = columns[0].values
        holed = values.dtype.kind == "f" and np.isnan(values).any()
        return np.ma.masked_where(np.isnan(values), values) if holed else values
    fields = [(column.key, column.values.dtype, column.values.shape[1:]) for column in columns]
    records = np.empty(len(columns[0].values), fields)
    for column in columns:
        records[str(column.key)] = column.values
    return records.view(np.recarray) if isinstance(source, np.recarray) else records


def _takeable(source: Foreign) -> Foreign:
    """Arrow cannot take rows from some of its encodings."""
    if hasattr(source, "column_names"):
        for position, column in enumerate(source.columns):
            source = _with_column(source, position, _takeable(column))
        return source
    try:
        source.take(np.zeros(1, int))
    except RuntimeError:
        return sys.modules["pyarrow"].array(source.to_pylist())
    return source


def _selected(table: Foreign, keys: list[Any]) -> Foreign:
    if library_of(table) == "pyarrow":
        return table.select(keys)
    if library_of(table) == "polars":
        return table[keys]
    if len(keys) == table.shape[1]:
        return table.copy(deep=False)
    return table.iloc[:, table.columns.get_indexer(keys)]


def _with_column(table: Foreign, position: int, column: Foreign) -> Foreign:
    if library_of(table) == "pyarrow":
        return table.set_column(position, table.column_names[position], column)
    if library_of(table) == "polars":
        return table.with_columns(column)
    table.isetitem(position, column.array)
    return table


def _like_pandas(old: Foreign, column: Column) -> Foreign:
    pandas, values = sys.modules["pandas"], column.values
    if _type_name(old) == "category":
        known = pandas.isna(values) | (old.dtype.categories.get_indexer(values) >= 0)
        values = pandas.Categorical(values, dtype=old.dtype) if known.all() else values
    elif not isinstance(old.dtype, np.dtype) and not (
        old.dtype.kind == "i" and values.dtype == object
    ):
        values = pandas.array(values, None if values.dtype.kind in "biuf" else old.dtype)
        values = values.astype("Float64") if column.values.dtype == np.float64 else values
    return pandas.Series(values, old.index, name=old.name) if has_index(old) else values


def _like_polars(old: Foreign, column: Column) -> Foreign:
    values = column.values.tolist() if column.values.dtype == object else column.values
    new = sys.modules["polars"].Series(old.name, values, nan_to_null=column.nulls)
    if column.values.dtype.kind in "biuf":
        return new
    return new.cast(sys.modules["polars"].Int128 if old.dtype.is_integer() else old.dtype)


def _like_arrow(old: Foreign, column: Column) -> Foreign:
    arrow = sys.modules["pyarrow"]
    new = arrow.array(column.values, from_pandas=column.nulls)
    return arrow.chunked_array([new]) if isinstance(old, arrow.ChunkedArray) else new


_MAKERS = {"pandas": _like_pandas, "polars": _like_polars, "pyarrow": _like_arrow}
