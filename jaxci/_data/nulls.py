"""Reads a column's values apart from its nulls.

Asked for one NumPy array, the libraries round wide integers, pick float32 for short ones, or lose
the nulls of a dictionary. Without the nulls, each gives its values as they are.
"""

import functools
import importlib
from typing import Any

import numpy as np

from jaxci._types import Array


def library_of(value: object) -> str:
    """The package that defines the value's type, or one of its bases."""
    kind: Any = type(value)
    return _library_of_type(kind)


@functools.lru_cache(256)  # bounded, as a program may make types without end
def _library_of_type(kind: Any) -> str:
    names = {cls.__module__.partition(".")[0] for cls in kind.__mro__}
    return next(iter(names & {"pandas", "polars", "pyarrow"}), "")


def split_nulls(column: Any) -> tuple[Array, Array | None] | None:
    """The values, with filler at the nulls, and where those are. None for other containers."""
    if isinstance(column, np.ma.MaskedArray):
        return column.data, np.ma.getmaskarray(column) if np.ma.is_masked(column) else None
    if not (library := library_of(column)):
        return None
    present, nulls = _READERS[library](column)
    if nulls is None or not nulls.any():
        return present, None
    values = np.zeros((len(nulls), *present.shape[1:]), present.dtype)
    values[~nulls] = present
    return values, np.broadcast_to(nulls.reshape(-1, *[1] * (values.ndim - 1)), values.shape)


def _of_arrow(column: Any) -> tuple[Array, Array | None]:
    if hasattr(column.type, "run_end_type"):
        column = importlib.import_module("pyarrow.compute").run_end_decode(column)
    if hasattr(column.type, "index_type"):
        column = column.cast(column.type.value_type)
    if not column.null_count:
        return column.to_numpy(zero_copy_only=False), None
    nulls = column.is_null().to_numpy(zero_copy_only=False)
    return column.drop_null().to_numpy(zero_copy_only=False), nulls


def _of_polars(column: Any) -> tuple[Array, Array | None]:
    nulls = column.is_null().to_numpy() if column.null_count() else None
    present = column if nulls is None else column.drop_nulls()
    if str(column.dtype).endswith("Int128"):  # NumPy has no such type
        return np.array(present.to_list(), object), nulls
    values = present.to_numpy()
    # Nulls inside an array of short integers.
    widened = values.dtype == np.float32 and "Float" not in str(column.dtype)
    return values.astype(np.float64) if widened else values, nulls


def _of_pandas(column: Any) -> tuple[Array, Array | None]:
    dtype = getattr(column, "dtype", None)
    if dtype is None or isinstance(dtype, np.dtype):
        return column.to_numpy(), None
    array = getattr(column, "array", column)
    if hasattr(dtype, "pyarrow_dtype"):
        return _of_arrow(array.__arrow_array__())
    nulls = np.asarray(array.isna())
    return (array[~nulls] if nulls.any() else array).to_numpy(), nulls


_READERS = {"pyarrow": _of_arrow, "polars": _of_polars, "pandas": _of_pandas}
