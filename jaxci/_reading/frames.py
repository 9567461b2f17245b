"""Rules for frames that are put together from columns, some of which may hold estimates."""

import sys
from collections.abc import Hashable, Mapping
from dataclasses import replace
from operator import getitem

import jax.numpy as jnp
import numpy as np

from jaxci._data.containers import has_index
from jaxci._reading.arranging import columns, joined
from jaxci._reading.graph import as_numbers, found_in
from jaxci._reading.tape import ON_ESTIMATES, Call, Value
from jaxci._types import Array, Foreign

Columns = Mapping[Hashable, Foreign]  # each is a value with rows, or a constant


def _is_frame(x: Foreign) -> bool:
    return isinstance(x, Value) and bool(x.rows) and has_index(x.example) and len(x.shape) == 2


def column_of(call: Call, frame: Value, name: Hashable) -> Value:
    if frame.columns is not None or not frame.is_native:
        return columns(call, frame, name)
    # It is not noted as asked for, since the function may never read it.
    step = call.tape.native(getitem, frame, name)
    return Value(step, frame.example[name], frame.rows, frame.mask)


def _columns_of(call: Call, x: Value) -> dict[Hashable, Value]:
    if not _is_frame(x):
        return {x.example.name: x}
    return {name: column_of(call, x, name) for name in x.example.columns}


def _series(column: Foreign, like: Foreign, name: Hashable) -> Foreign:
    index = like.index if has_index(like) else range(len(like))
    return sys.modules["pandas"].Series(getattr(column, "array", column), index, name=name)


def _put_together(call: Call, given: Columns) -> Value:
    """The frame that the call gives, whose columns are among these."""
    if not all((isinstance(c, Value) and c.rows) or np.isscalar(c) for c in given.values()):
        call.refuse("with something that is not a column")
    call.require_same_rows(call.values)
    first, tape = call.values[0], call.tape
    assert first.rows is not None
    if all(value.is_native for value in call.values):
        result = call.natively(first.rows, first.mask)
        return result if result.shape[0] == first.shape[0] else call.refuse()
    example, known = call.example(), (c for c in found_in(Value, given) if c.is_native)
    like = next((each for each in known if has_index(each.example)), tape.ones(first.rows))
    if not example.columns.is_unique or len(example) != first.shape[0]:
        call.refuse()

    def column(name: Hashable) -> Value:
        own, shown = given[name], example[name]
        if not isinstance(own, Value) or own.is_native:
            return Value(tape.native(_series, own, like, name), shown, first.rows)
        if not np.array_equal(as_numbers(own.example), as_numbers(shown), equal_nan=True):
            call.refuse("on values whose labels differ")
        return replace(own, example=shown, mask=None)

    return Value(None, example, first.rows, first.mask, columns={k: column(k) for k in example})


def _with_columns(frame: Foreign, new: Columns) -> Foreign:
    frame = frame.copy(deep=False)
    for name, column in new.items():
        frame[name] = column
    return frame


def assigned(call: Call, x: Value, new: Columns) -> Value:
    """A frame with more columns."""
    if not _is_frame(x):
        call.refuse()
    call = replace(call, real=_with_columns, args=(x, new), options={})
    is_native = all(value.is_native for value in call.values)
    return _put_together(call, new if is_native else {**_columns_of(call, x), **new})


def dropped(
    call: Call, /, x: Value, labels: Foreign = None, *, axis: Foreign = 0, columns: Foreign = None
) -> Value:
    if not _is_frame(x) or (labels is not None and axis not in (1, "columns")):
        call.refuse("on rows")
    return _put_together(call, {} if x.is_native else _columns_of(call, x))


def as_frame(call: Call, /, data: Foreign) -> Value:
    if not isinstance(data, dict):
        call.refuse("on something other than a dict of columns")
    return _put_together(call, data)


def to_frame(call: Call, /, x: Value, name: Hashable = None) -> Value:
    return _put_together(call, {call.example().columns[0]: x})


def side_by_side(call: Call, /, objs: Foreign, *, axis: Foreign = 0) -> Value:
    if axis not in (1, "columns") or not all(isinstance(x, Value) and x.rows for x in objs):
        call.refuse("to join rows")
    parts = (_columns_of(call, x) for x in objs if not all(each.is_native for each in objs))
    return _put_together(call, {name: c for part in parts for name, c in part.items()})


def with_constant(
    call: Call, /, data: Value, prepend: bool = True, has_constant: str = "skip"
) -> Value:
    """A resample in which a column is constant has a singular design, with this one or without."""
    if not isinstance(data, Value) or data.rows is None or data.rows.axis:
        call.refuse()
    if call.example(masked=True).shape[1] == np.prod(data.shape[1:]):
        return data if len(data.shape) == 2 else call.refuse()
    call = replace(call, args=(data, prepend, "add"), options={})
    if has_index(data.example) or data.is_native:
        return _put_together(
            call, {} if data.is_native else {"const": 1.0, **_columns_of(call, data)}
        )
    pair = [replace(call.tape.ones(data.rows), mask=data.mask), data][:: 1 if prepend else -1]
    stacking = replace(call, real=np.column_stack, args=(pair,))
    return joined(jnp.column_stack)(stacking, pair)  # type: ignore[no-any-return]


def _dummies(x: Foreign, names: list[Hashable], **options: Foreign) -> Foreign:
    every = sys.modules["pandas"].get_dummies(x, **{**options, "drop_first": False})
    if len(unknown := every.columns.difference(names)):
        raise ValueError(
            f"The level of {unknown[0]!r} is not among those of the first rows. Make the column "
            "categorical, with all its categories."
        )
    return every.reindex(columns=names, fill_value=every.dtypes.iloc[-1].type(0))


def _all_there(dummies: Array) -> Array:
    return jnp.all(dummies.sum(axis=0) > 0)


def dummies(
    call: Call, /, data: Value, *, prefix: Foreign = None, columns: Foreign = None, **how: Foreign
) -> Value:
    """A resample that lacks a level would get other columns."""
    if not data.is_native or not has_index(data.example) or len(call.values) > 1:
        call.refuse(ON_ESTIMATES)
    if not how.keys() <= {"drop_first", "dtype"} or data.mask is not None:
        call.refuse()
    tape, options = call.tape, {**call.options, "drop_first": False}
    every = call.real(data.example, **options)
    tape.names.update(getattr(data.example, "columns", ()))
    step = tape.native(_dummies, data, list(every.columns), **options)
    whole, kept = Value(step, every, data.rows), list(getattr(data.example, "columns", ()))
    new = [name for name in every.columns if name not in kept and every[name].any()]

    def pick(names: list[Hashable]) -> Value:
        return Value(tape.native(getitem, whole, names), every[names], data.rows)

    tape.may_raise.append(tape.symbolic(_all_there, pick(new)))
    tape.defers = True
    return pick(list(call.example().columns))
