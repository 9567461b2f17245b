"""Recognises data whose rows are not all at hand, without importing their libraries."""

import jax

from jaxci._arrays import is_tracer
from jaxci._data.nulls import library_of
from jaxci._types import Foreign


def is_of_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def is_a_scan(value: object) -> bool:
    """Whether it reads a table in batches: a lazy frame of Polars, or a dataset of Arrow's."""
    ways = {
        "polars": ["collect_batches"],
        "pyarrow": ["scanner", "fragments", "iter_batches", "read_next_batch", "scan_batches"],
    }
    return any(hasattr(type(value), way) for way in ways.get(library_of(value), ()))


def has_sharded_rows(value: Foreign) -> bool:
    if not isinstance(value, jax.Array) or is_tracer(value) or not value.ndim:
        return False
    return bool(value.sharding.shard_shape(value.shape)[0] < len(value))


def is_on_other_hosts(value: Foreign) -> bool:
    return has_sharded_rows(value) and not value.is_fully_addressable
