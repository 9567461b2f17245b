"""Rules for pandas' `groupby`. Its methods are those of a series or a frame, in each group."""

import operator
import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxci._data.containers import has_index
from jaxci._reading import groups
from jaxci._reading.arranging import column, columns
from jaxci._reading.by_key import among
from jaxci._reading.graph import Step, as_list, replaced
from jaxci._reading.groups import Groups
from jaxci._reading.rearranging import rearranged, unordered, with_labels_of
from jaxci._reading.tape import ON_ESTIMATES, Call, Held, Value, in_no_known_order, side_by_side
from jaxci._types import Array, Foreign, Function

_NEW = -2  # the code of a group that the data lack
_LIKE_METHODS = np.mean, np.sum, np.median, np.std, np.var, np.min, np.max, sum, min, max


@dataclass(frozen=True)
class GroupBy(Held):
    """Its example has the groups as its index, whatever `as_index` says."""

    owner: ClassVar[str] = "groupby"
    table: Value
    by: list[Foreign]  # names of columns, and values
    groups: Groups
    labels: Foreign  # pandas' index
    as_index: bool = True
    is_sorted: bool = True
    selection: Foreign = None


@dataclass(frozen=True, eq=False)
class _Codes:
    """The number of each row's group, or −1."""

    labels: Foreign
    is_strict: bool = True

    def __call__(self, mask: Array | None, *keys: Foreign) -> Array:
        pandas = sys.modules["pandas"]
        index = pandas.MultiIndex.from_arrays(keys) if len(keys) > 1 else pandas.Index(keys[0])
        codes = self.labels.get_indexer(index)
        counted = np.logical_and.reduce([np.asarray(pandas.notna(key)) for key in keys])
        counted = counted if mask is None else counted & mask
        if self.is_strict and (unknown := counted & (codes < 0)).any():
            raise ValueError(
                f"The group {index[unknown][0]!r} is not among those of the first rows. Make the "
                "column categorical, with all its categories, and group with observed=False; or "
                "pick each group by a mask."
            )
        return np.where(counted, np.where(codes < 0, _NEW, codes), -1)


def native_codes(
    call: Call, labels: Foreign, keys: list[Value], mask: Value | None, is_strict: bool
) -> Value:
    coder, given = _Codes(labels, is_strict), (mask and replace(mask, keys=None), *keys)
    numbers = coder(*replaced(Value, lambda value: value.example, given))
    return Value(call.tape.native(coder, *given), numbers, keys[0].rows)


def _level(key: Array, levels: Array) -> Array:
    same = key[:, None] == levels
    found = (same * np.arange(len(levels), dtype=float)).sum(axis=1)
    return jnp.where(same.any(axis=1), found, jnp.where(key != key, -1, _NEW))


def _combined(table: Array, levels: list[Array]) -> Array:
    code = jnp.asarray(table)[tuple(jnp.maximum(each, 0).astype(np.int32) for each in levels)]
    least, is_missing = jnp.stack(levels).min(axis=0), (jnp.stack(levels) == -1).any(axis=0)
    return jnp.where(is_missing, -1, jnp.where(least < 0, _NEW, code))


def as_held(levels: Foreign) -> Array:
    """The numbers that stand for some labels in the graph. For text, those are its categories'."""
    is_text = levels.dtype == "category" and levels.dtype.categories.dtype.kind not in "biuf"
    return np.asarray(levels.codes if is_text else levels, float)


def _estimated_codes(call: Call, labels: Foreign, keys: list[Value]) -> Value:
    each, levels = [labels.get_level_values(i) for i in range(len(keys))], list[Value | Step]()
    distinct = [own.unique() for own in each]
    for key, own in zip(keys, distinct, strict=True):
        if key.is_native:
            levels.append(native_codes(call, own, [key], None, False))
        else:
            levels.append(call.tape.symbolic(_level, key, as_held(own)))
    table = np.full(list(map(len, distinct)), float(_NEW))
    table[tuple(own.get_indexer(x) for own, x in zip(distinct, each, strict=True))] = range(
        len(labels)
    )
    step = levels[0] if len(keys) == 1 else call.tape.symbolic(_combined, table, levels)
    assert isinstance(step, Step)
    return Value(step, _Codes(labels, False)(None, *(key.example for key in keys)), keys[0].rows)


def _has_no_new_group(codes: Array) -> Array:
    return (codes == _NEW).astype(float).sum() == 0


def _codes(call: Call, labels: Foreign, keys: list[Value], mask: Value | None) -> Value:
    are_native = all(key.is_native for key in keys)
    if are_native and (mask is None or mask.is_native):
        return native_codes(call, labels, keys, mask, True)
    every = (
        native_codes(call, labels, keys, None, False)
        if are_native
        else _estimated_codes(call, labels, keys)
    )
    codes = among(call, every, mask)
    if not are_native or call.tape.is_part or (every.example == _NEW).any():
        call.tape.guard(call.tape.symbolic(_has_no_new_group, codes))
    return codes


def _of_estimates(call: Call, x: Value, by: list[Foreign], as_index: bool, sort: bool) -> GroupBy:
    """Groups of groups, by their labels."""
    if len(call.values) > 1 or not all(
        k is None or k in (*x.labels, *x.example.index.names) for k in by
    ):
        call.refuse(ON_ESTIMATES)
    example = replace(call, options={**call.options, "as_index": True, "observed": True}).example()
    labels, codes = example.size().index, Value(None, example.ngroup().to_numpy())
    return GroupBy(example, x, by, Groups(codes, len(labels), bool(x.gaps)), labels, as_index, sort)


def grouped(
    call: Call,
    /,
    x: Value,
    by: Foreign = None,
    *,
    as_index: bool = True,
    sort: bool = True,
    group_keys: bool = True,
    **options: Foreign,
) -> GroupBy:
    given = as_list(by)
    if x.rows is None:
        return _of_estimates(call, x, given, as_index, sort)
    if not options.keys() <= {"observed", "dropna"}:
        call.refuse()
    keys = [key if isinstance(key, Value) else columns(call, x, key) for key in given]
    if not all(len(key.shape) == 1 for key in keys):
        call.refuse()
    call.require_same_rows([x, *keys])
    if x.mask is not None and x.mask.keys is not None:
        call.tape.refuse_at_once()
    example = replace(call, options={**options, "sort": sort}, args=(x, by)).example(masked=True)
    labels = example.size().index
    if any(labels.get_level_values(i).hasnans for i in range(len(keys))):
        call.refuse("with dropna=False")
    shows_all = not example.observed and all(key.example.dtype == "category" for key in keys)
    found = Groups(_codes(call, labels, keys, x.mask), len(labels), not shows_all)
    return GroupBy(example, x, given, found, labels, as_index, sort)


def selected(call: Call, /, by: GroupBy, key: Foreign) -> GroupBy:
    return replace(by, example=by.example[key], selection=key)


def _values(call: Call, by: GroupBy) -> Foreign:
    """What the methods of the groups work on."""
    if len(by.table.shape) == 1:
        return by.table
    names = [key for key in by.by if not isinstance(key, Value)]
    others = [name for name in by.table.example.columns if name not in names]
    return column(call, by.table, others if by.selection is None else by.selection)


def _on_the_library(call: Call, by: GroupBy) -> Foreign:
    return replace(call, args=(by.example, *call.args[1:])).example(masked=True)


def _finished(
    call: Call, by: GroupBy, step: Step, example: Foreign, name: Hashable = None
) -> Foreign:
    """The estimates of all groups, one group after another, as pandas gives them."""
    if not has_index(example):
        call.refuse()
    step = call.tape.symbolic(jnp.reshape, step, example.shape)
    value = Value(step, example, gaps=groups.gaps_of(call, by.groups, step))
    return _as_asked(call, by, value if by.is_sorted else unordered(call, value), name)


def _as_asked(call: Call, by: GroupBy, value: Value, name: Hashable = None) -> Foreign:
    if by.as_index:
        return value
    if value.example.index.nlevels > len(by.by) and name is None:
        call.refuse("with as_index=False")
    reset = operator.methodcaller("reset_index", **({} if name is None else {"name": name}))
    return rearranged(call.instead(reset, value), by_label=True)


def _size(group: Foreign) -> Foreign:
    return group.shape[0]


def _as_function(call: Call, how: Foreign, *args: Foreign, **options: Foreign) -> Function:
    """Of one group, from what `agg` takes."""
    if any(how is each for each in _LIKE_METHODS):
        # pandas 2 takes its own method of that name in their place.
        trial = sys.modules["pandas"].Series([0, 1, 3, np.nan]).groupby([0] * 4)
        how = how.__name__ if trial.agg(how).equals(trial.agg(how.__name__)) else how
    if not isinstance(how, str):
        return lambda group: call.tape.follow(how, group, *args, **options)
    if options.get("interpolation") == "nearest" or "nearest" in args:
        call.refuse('with "nearest", for which groups have their own rule')
    return partial(
        call.tape.follow, _size if how == "size" else operator.methodcaller(how, *args, **options)
    )


def summary(call: Call, /, by: GroupBy, *args: Foreign, **options: Foreign) -> Foreign:
    """The rule for a method that a series has too."""
    name, example = call.name.lstrip("."), _on_the_library(call, by)
    if call.values:
        call.refuse("with estimates")
    x = by.table if name == "size" else _values(call, by)
    if options.pop("numeric_only", False) and len(x.shape) == 2:
        x = column(call, x, list(example.columns))
    step = groups.of_each_group(call, by.groups, x, _as_function(call, name, *args, **options))
    return _finished(call, by, step, example, "size" if name == "size" else None)


def _listed(how: Foreign) -> list[Foreign]:
    return [own[1] if isinstance(own, tuple) else own for own in as_list(how)]


def _columns_asked(
    x: Value, how: Foreign, named: dict[str, Foreign]
) -> list[tuple[Foreign, Foreign]]:
    """For each column of what `agg` gives: the column that it is taken of, and how."""
    if len(x.shape) == 1:
        return [(None, own) for own in (named.values() if how is None else _listed(how))]
    if how is None:
        return [
            (own.column, own.aggfunc) if hasattr(own, "column") else own for own in named.values()
        ]
    by_column = how if isinstance(how, dict) else dict.fromkeys(x.example.columns, how)
    return [(name, own) for name, each in by_column.items() for own in _listed(each)]


def aggregated(
    call: Call, /, by: GroupBy, func: Foreign = None, *args: Foreign, **named: Foreign
) -> Foreign:
    if isinstance(func, str):
        method = Call(call.tape, f".{func}", partial(_method, func), (by, *args), named)
        return summary(method, by, *args, **named)
    example, x = _on_the_library(call, by), _values(call, by)
    options, steps = {} if func is None else named, []
    for name, how in _columns_asked(x, func, named):
        own = x if len(x.shape) == 1 else column(call, by.table, name)
        function = _as_function(call, how, *args, **options)
        steps.append(groups.of_each_group(call, by.groups, own, function))
    step = steps[0] if len(steps) == 1 else call.tape.symbolic(side_by_side, steps)
    return _finished(call, by, step, example)


def _method(name: str, owner: Foreign, /, *args: Foreign, **options: Foreign) -> Foreign:
    return getattr(owner, name)(*args, **options)


def applied(
    call: Call, /, by: GroupBy, func: Function, *args: Foreign, **named: Foreign
) -> Foreign:
    seen = []

    def noting(group: Foreign, *args: Foreign, **named: Foreign) -> Foreign:
        seen.append(getattr(group, "columns", None))
        return func(group, *args, **named)

    example = call.instead(by.example.apply, noting, *args, **named).example(masked=True)
    named.pop("include_groups", None)
    # Versions of pandas differ in whether a group holds its keys.
    names = set(call.tape.names)
    x = _values(call, by) if seen[0] is None else column(call, by.table, list(seen[0]))
    call.tape.names &= names
    function: Function = lambda group: call.tape.follow(func, group, *args, **named)
    if not by.as_index and example.ndim == 1:
        call.refuse("with as_index=False")
    return _finished(call, by, groups.of_each_group(call, by.groups, x, function), example)


def transformed(
    call: Call, /, by: GroupBy, func: Foreign, *args: Foreign, **named: Foreign
) -> Value:
    shown, x = _on_the_library(call, by), _values(call, by)
    if len(x.shape) != shown.ndim:
        x = by.groups.codes
    step = groups.within_each_group(call, by.groups, x, _as_function(call, func, *args, **named))
    numbers, index = groups.with_every_row(by.table, shown), by.table.example.index
    example = type(shown)(numbers, index, *shown.axes[1:])
    example = example.rename(shown.name) if shown.ndim == 1 else example
    return Value(step, example, x.rows, by.table.mask)


def _whole_or_selected(call: Call, by: GroupBy) -> Foreign:
    return by.table if by.selection is None else _values(call, by)


def one_group(call: Call, /, by: GroupBy, name: Hashable) -> Value:
    number = by.labels.get_loc(name[0] if isinstance(name, tuple) and len(name) == 1 else name)
    call.tape.guard(*groups.gaps_of(call, replace(by.groups, may_lack=True)))
    return groups.one_group(call, by.groups, _whole_or_selected(call, by), int(number))


def each_group(call: Call, /, by: GroupBy) -> list[tuple[Hashable, Value]]:
    groups.require_few(call, by.groups)
    if not by.is_sorted:
        call.tape.guard(call.tape.symbolic(in_no_known_order))
    return [(name, one_group(call, by, name)) for name, _ in by.example]


def value_counts(
    call: Call,
    /,
    by: GroupBy,
    *,
    normalize: bool = False,
    sort: bool = True,
    ascending: bool = False,
) -> Foreign:
    x, example = _values(call, by), _on_the_library(call, by)
    if len(x.shape) != 1:
        call.refuse("on several columns")

    def counts(table: Foreign, keys: list[Foreign], x: Foreign) -> Foreign:
        found = table.groupby([*keys, x], observed=True).size()
        return (
            found / x.groupby([_key(table, k) for k in keys], observed=True).count()
            if normalize
            else found
        )

    found = call.tape.follow(counts, by.table, by.by, x)
    return _as_asked(
        call, by, unordered(call, with_labels_of(call, found, example, 0)), example.name
    )


def _key(table: Foreign, key: Foreign) -> Foreign:
    return table[key] if np.isscalar(key) else key
