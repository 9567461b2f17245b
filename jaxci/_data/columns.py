"""Turns one column, as people have it, into an array.

pandas, Polars and Arrow are recognised by what they can do, so none of them is imported.
"""

import decimal
import numbers
from collections.abc import Iterator, Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import is_resident, is_tracer, on_every_device
from jaxci._data.elsewhere import is_a_scan, is_of_dask
from jaxci._data.foreign import as_numpy, is_constant_on_the_card
from jaxci._data.nulls import library_of, split_nulls
from jaxci._mode import mode, widest_float
from jaxci._types import Array

_SEQUENCES = list, tuple, np.ndarray
_ROWS_FOR_AN_EXAMPLE = 1000  # where an error's example is sought, so that the error comes quickly


def refuse_sparse(item: object, name: str) -> None:
    if hasattr(type(item), "todense"):
        raise TypeError(f"{name} is a sparse matrix: make it dense, with .toarray() or .todense().")


def split_table(item: Any, name: str) -> dict[Any, Any] | None:
    """The columns of a dict, data frame or record array; None for anything else."""
    refuse_sparse(item, name)
    if isinstance(item, Mapping):
        return dict(item)
    if is_of_dask(item) or is_a_scan(item):
        raise TypeError(
            f"{name} is not in memory, and this call needs its rows: load it first, with "
            ".compute(), .collect() or .to_table(). bootstrap, delta and mean_interval take it as "
            "it is, for a statistic that adds."
        )
    if isinstance(item, np.ndarray) and item.dtype.names:
        keys = list(item.dtype.names)
    elif library_of(item) == "pyarrow" and hasattr(item, "column_names"):
        keys = list(item.column_names)
    elif library_of(item) and hasattr(type(item), "columns"):
        keys = list(item.columns)
    else:
        return None
    if len(set(keys)) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise ValueError(f"{name} has two columns named {twice!r}: rename one.")
    return {key: item[key] for key in keys}


def to_array(column: object, name: str) -> Array:
    values, nulls = read(column, name)
    refuse_ragged(values, name)
    return with_holes(values, nulls)


def with_holes(values: Array, nulls: Array | None) -> Array:
    """With NaN for whatever is missing among numbers. Text and dates stay as they are."""
    if nulls is None:
        return values
    if why_not_numbers(values):
        return np.where(nulls, np.array(None), values.astype(object))
    return np.where(nulls, np.nan, as_float(values))


def read(column: Any, name: str) -> tuple[Array, Array | None]:
    """The values, exactly, and which of them are only filler for a null."""
    refuse_sparse(column, name)
    if is_tracer(column):
        return on_every_device(column), None
    if is_resident(column) or is_constant_on_the_card(column):
        return column, None
    column = as_numpy(column)
    if isinstance(column, Set | Mapping):
        raise TypeError(f"{name} is a {type(column).__name__}, which has no rows: pass a list.")
    if (split := split_nulls(column)) is not None:
        return _plain(*split)
    if isinstance(column, Iterator) or type(column).__name__ == "dict_values":
        column = list(column)
    listed = isinstance(column, list | tuple)
    if listed and mode().traced and any(map(is_tracer, jax.tree.leaves(column))):
        return jnp.asarray(column), None
    kinds = set(map(type, column)) if listed else ()
    if any(hasattr(kind, "__dlpack__") for kind in kinds):
        column = list(map(as_numpy, column))
    try:
        if any(map(_may_hold_nulls, kinds)):
            return _stacked([split_nulls(row) or (np.asarray(row), None) for row in column])
        values, nulls = _plain(np.asarray(column))
        if not listed or not (values.dtype == object or _made_text(column, values)):
            return values, nulls
    except ValueError:  # the rows differ in length
        pass
    return np.fromiter(column, object, len(column)), None


def _made_text(rows: object, values: Array) -> bool:
    """NumPy turns numbers into text where a list holds both."""
    if values.dtype.kind not in "US":
        return False
    kinds = set(map(type, np.asarray(rows, object).flat))
    return not all(issubclass(kind, str | bytes) for kind in kinds)


def refuse_ragged(column: Array, name: str, cause: Exception | None = None) -> None:
    rows = column.ravel() if column.dtype == object else ()
    if len({len(row) for row in rows if isinstance(row, _SEQUENCES) or library_of(row)}) > 1:
        failed = f", and the statistic fails on a list of them ({cause!r})" if cause else ""
        raise ValueError(
            f"The rows of {name} differ in length{failed}. Pass samples of different lengths as "
            "separate arguments, with paired=False."
        ) from cause


def _may_hold_nulls(kind: type) -> bool:
    """Whether rows of this type are arrays that keep their nulls apart."""
    if issubclass(kind, np.ma.MaskedArray):
        return True
    return hasattr(kind, "to_numpy") and hasattr(kind, "__len__") and not hasattr(kind, "columns")


def _stacked(rows: list[tuple[Array, Array | None]]) -> tuple[Array, Array | None]:
    nulls = np.stack([np.zeros(row.shape, bool) if null is None else null for row, null in rows])
    return _plain(np.stack([row for row, _ in rows]), nulls if nulls.any() else None)


def _plain(array: Array, nulls: Array | None = None) -> tuple[Array, Array | None]:
    if array.dtype == object:
        return _from_objects(array if nulls is None else np.where(nulls, np.array(None), array))
    # A view, as JAX ties an array object to the precision that saw it first, even in its own code.
    native = array.view() if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))
    return native, nulls


def is_missing(value: object) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating | decimal.Decimal) and bool(value != value)


def _from_objects(array: Array) -> tuple[Array, Array | None]:
    number = (numbers.Real, decimal.Decimal, np.bool_)
    values = array.ravel().tolist()
    if not all(isinstance(value, number) or is_missing(value) for value in values):
        return array, None
    nulls = np.array(list(map(is_missing, values)), bool)
    present = [value for value, null in zip(values, nulls, strict=True) if not null]
    whole = present and all(type(value) in (int, bool) and abs(value) < 2**63 for value in present)
    converted = np.array(present if whole else list(map(float, present)))
    filled = np.zeros(len(values), converted.dtype)
    filled[~nulls] = converted
    return filled.reshape(array.shape), nulls.reshape(array.shape) if nulls.any() else None


def why_not_numbers(array: Array) -> str | None:
    """What a column holds in place of real numbers, and the fix."""
    kind = array.dtype.kind
    if kind in "biuf" or (kind == "V" and jnp.issubdtype(array.dtype, jnp.number)):
        return None
    example = next((v for v in array.ravel()[:_ROWS_FOR_AN_EXAMPLE] if not is_missing(v)), None)
    if kind == "O":
        odd = (v for v in array.ravel() if not (isinstance(v, numbers.Real) or is_missing(v)))
        example = next(odd, example)
    if kind == "c" or isinstance(example, complex):
        return "holds complex numbers: pass the real and imaginary parts as separate columns"
    if kind in "mM" or hasattr(example, "isoformat") or hasattr(example, "total_seconds"):
        return (
            "holds dates or durations: convert them to numbers in the unit you want, such as days"
        )
    if isinstance(example, str | bytes):
        return (
            f"holds text, such as {str(example)!r}: convert numbers stored as text with "
            ".astype(float), or leave it out"
        )
    return f"holds {type(example).__name__} objects: convert them to numbers"


def as_float(array: Array) -> Array:
    """float32 for floats of that size or less; otherwise the widest float in force."""
    narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
    dtype = np.dtype(np.float32) if narrow else widest_float()
    return array if array.dtype == dtype else array.astype(dtype)
