"""Gathers of rows whose derivatives have the same last bits in every run.

In reverse mode a gather adds up the copies of each row, which a GPU does in any order. So there,
the derivative reads each row once, and a scan hands it on to its copies.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import as_matrix, namespace, sum_along_runs, take_rows
from jaxci._mode import mode
from jaxci._types import Arrays, ByLane, Vector

_Linear = Callable[[ByLane, Vector], ByLane]


def _each_once(change: ByLane, rows: Vector) -> ByLane:
    return jnp.asarray(change).at[rows].get(mode="fill", fill_value=0, unique_indices=True)


def _in_runs(change: ByLane, rows: Vector) -> ByLane:
    once = jnp.where(jnp.diff(rows, prepend=-1) > 0, rows, len(change) + jnp.arange(len(rows)))
    firsts = _each_once(change, once)
    return sum_along_runs(as_matrix(firsts), rows).reshape(firsts.shape)


def _in_any_order(change: ByLane, rows: Vector) -> ByLane:
    order = jnp.argsort(rows)
    back = jnp.zeros_like(order).at[order].set(jnp.arange(len(rows)), unique_indices=True)
    return _each_once(_in_runs(change, rows[order]), back)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_slope(linear: _Linear, array: ByLane, rows: Vector) -> ByLane:
    # XLA would read from wherever the array was made, often with a row's values far apart.
    in_rows = jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)
    return take_rows(in_rows, rows)


@_with_slope.defjvp
def _value_and_change(linear: _Linear, primals: Arrays, tangents: Arrays) -> tuple[ByLane, ByLane]:
    return _with_slope(linear, *primals), linear(tangents[0], jnp.asarray(primals[1]))


def _take(linear: _Linear, array: ByLane, rows: Vector) -> ByLane:
    if namespace(array, rows) is np:
        return np.take(array, rows, axis=0, mode="wrap")
    return _with_slope(linear, array, rows) if mode().accelerator else take_rows(array, rows)


# By what is known of the rows' numbers. The more that is, the less there is to compile.
take_distinct = partial(_take, _each_once)
take_ascending = partial(_take, _in_runs)
take_any = partial(_take, _in_any_order)
