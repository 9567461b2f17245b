"""Rules for pandas' `groupby`. Each group is a mask."""

import sys
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxci._data.containers import has_index
from jaxci._reading import formulas
from jaxci._reading.arranging import columns
from jaxci._reading.formulas import ByGroup
from jaxci._reading.graph import replaced
from jaxci._reading.tape import ON_ESTIMATES, Call, Value
from jaxci._tracing.reasons import Cause, FallbackReason
from jaxci._types import Array, Foreign, Function

# Each group adds a feature to every row, while the host's time does not grow with the groups.
_MOST_GROUPS, _MOST_CELLS = 64, 2**25


@dataclass(frozen=True)
class Grouped:
    table: Value
    keys: list[Value]
    example: Foreign  # pandas' own object
    selection: Foreign = None


def grouped(
    call: Call, /, x: Value, by: Foreign, *, observed: Any = None, sort: bool = True
) -> Grouped:
    if not sort:
        how = "with sort=False, which orders the groups anew in each resample"
        call.refuse(FallbackReason(how, Cause.GROUP_ORDER))
    if x.rows is None or (x.mask is not None and not x.mask.is_native):
        call.refuse(ON_ESTIMATES)
    given = by if isinstance(by, list) else [by]
    keys = [key if isinstance(key, Value) else columns(call, x, key) for key in given]
    if not all(key.is_native and len(key.shape) == 1 for key in keys):
        call.refuse("by something that is estimated from the rows")
    call.require_same_rows([x, *keys])
    call.tape.groups = True
    return Grouped(x, keys, call.example(masked=True))


def selected(call: Call, /, groups: Grouped, key: Foreign) -> Grouped:
    return replace(groups, example=groups.example[key], selection=key)


@dataclass(frozen=True, eq=False)
class _Codes:
    """The number of each row's group, or −1."""

    labels: Foreign

    def __call__(self, mask: Array | None, *keys: Foreign) -> Array:
        pandas = sys.modules["pandas"]
        index = pandas.MultiIndex.from_arrays(keys) if len(keys) > 1 else pandas.Index(keys[0])
        codes = self.labels.get_indexer(index)
        counted = np.logical_and.reduce([np.asarray(pandas.notna(key)) for key in keys])
        counted = counted if mask is None else counted & mask
        if (unknown := counted & (codes < 0)).any():
            raise ValueError(
                f"The group {index[unknown][0]!r} is not among those of the first rows. Make the "
                "column categorical, with all its categories, and group with observed=False; or "
                "pick each group by a mask."
            )
        return np.where(counted, codes, -1)


def _blank(values: Array, sizes: Array) -> Array:
    return jnp.where(sizes > 0, values.T, jnp.nan).T


def _all_there(sizes: Array) -> Array:
    return jnp.all(sizes > 0)


def by_group(formula: Function, of_rows: bool = False, **defaults: object) -> Function:
    """The rule for a summary of each group: of its values or, `of_rows`, of its rows alone."""

    def rule(call: Call, /, groups: Grouped, *args: object, **named: object) -> Value:
        options = {**dict(zip(defaults, args, strict=False)), **named}
        if len(args) > len(defaults) or not options.keys() <= {*defaults, "numeric_only"}:
            call.refuse()
        if not all(map(np.isscalar, options.values())):
            call.refuse()
        tape, x = call.tape, groups.table
        example = call.real(groups.example, **options)
        options.pop("numeric_only", None)
        count, most = len(example), min(_MOST_GROUPS, _MOST_CELLS // max(x.shape[0], 1))
        if not has_index(example):
            call.refuse()
        if count > most:
            how = f"on too many groups ({count:,}; at most {most} are read)"
            call.refuse(FallbackReason(how, Cause.MANY_GROUPS))
        coder, given = _Codes(example.index), (x.mask, *groups.keys)
        numbers = coder(*replaced(Value, lambda value: value.example, given))
        codes = Value(tape.native(coder, *given), numbers, x.rows)
        sizes = step = tape.symbolic(ByGroup(formulas.count, count, False), codes, codes)
        if not of_rows:
            if len(x.shape) == 2:
                x = columns(call, x, groups.selection if example.ndim == 1 else [*example.columns])
            summary = ByGroup(formula, count, tape.may_hold_nan(x))
            step = tape.symbolic(summary, codes, x, **{**defaults, **options})
        if not groups.example.observed and all(k.example.dtype == "category" for k in groups.keys):
            return Value(step, example)
        gaps = tape.symbolic(_all_there, sizes)
        if formula in (formulas.count, formulas.Over.total):  # the others give NaN by themselves
            step = tape.symbolic(_blank, step, sizes)
        return Value(step, example, gaps=gaps)

    return rule
