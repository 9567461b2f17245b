"""Compiles in such a way that no function, thread or fork can make JAX hang or crash."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxci._arrays import ceil_power_of_two, floor_power_of_two, namespace, pad_rows
from jaxci._execution import threads
from jaxci._execution.precision import require_float64
from jaxci._mode import mode, settle
from jaxci._tracing import lapack
from jaxci._types import Array

_LEAST_PADDED_ROWS = 4096  # so that short runs of rows share compiled code

_VALUES_AT_ONCE = 2**17  # 1 MB, so that a step stays in the cache
_FEW_ROWS, _MANY_ROWS = 1024, 2**14  # steps are padded to these at least, so few shapes compile

R = TypeVar("R")
_MOST_STRUCTURES = 2048  # kept compiled; each holds memory maps, of which a process has 65,530


def safe_jit(
    function: Callable[..., R], static_argnums: tuple[int, ...] = (), **options: Any
) -> Callable[..., R]:
    """`jax.jit`, for code that must not hang or crash, on any thread and for any function.

    JAX's own cache is corrupted if one thread adds to it while another compares the static parts
    of pytrees in Python. So each structure gets a function of its own, which takes only arrays.
    """

    @functools.lru_cache(_MOST_STRUCTURES)
    def for_structure(
        tree: jax.tree_util.PyTreeDef, static: Sequence[object], accelerator: bool
    ) -> Callable[..., R]:
        def flat(*leaves: Array) -> R:
            args = jax.tree.unflatten(tree, leaves)
            for i, value in zip(static_argnums, static, strict=True):
                args.insert(i, value)
            return function(*args)

        def staged(*leaves: Array) -> object:
            if threads.is_forked():
                raise threads.ForkedError  # the compiler would wait for its threads
            if not lapack.BATCHES_CAN_DEADLOCK or accelerator:
                return flat(*leaves)
            return lapack.without_batches(flat, *leaves)

        staged.__name__ = function.__name__
        return jax.jit(staged, **options)

    def call(*args: object) -> R:
        require_float64()
        leaves, tree = jax.tree.flatten([a for i, a in enumerate(args) if i not in static_argnums])
        key = tree, tuple(args[i] for i in static_argnums), mode().accelerator
        with threads.lock:  # so that two threads share one compilation
            jitted = for_structure(*key)
        if threads.is_forked() and not mode().traced:
            return cast(R, threads.unless_stalled(lambda: jax.block_until_ready(jitted(*leaves))))
        return jitted(*leaves)

    return call


def compiled(function: Callable[..., R], *args: object) -> R:
    """Call a pytree function. Compiled code is cached by its structure, not its identity."""
    return cast(R, _call(function, *args))


@safe_jit
def _call(function: Callable[..., object], *args: object) -> object:
    return function(*args)


def padded_size(rows: int) -> int:
    return max(ceil_power_of_two(rows), _LEAST_PADDED_ROWS)


def map_rows(function: Callable[..., Array], *arrays: Array) -> Array:
    """A compiled row-wise function on any number of rows, padded so that few shapes compile."""
    if namespace(*arrays) is not np or mode().traced:
        return settle(compiled(function, *arrays))
    rows, out = len(arrays[0]), np.empty(0)
    most = floor_power_of_two(_VALUES_AT_ONCE / arrays[0][0].size)
    step = min(_FEW_ROWS if rows <= _FEW_ROWS else max(ceil_power_of_two(rows), _MANY_ROWS), most)
    for start in range(0, rows, step):
        chunk = [pad_rows(array[start : start + step], step) for array in arrays]
        values = np.asarray(compiled(function, *chunk))
        out = np.empty((rows, *values.shape[1:])) if start == 0 else out
        out[start : start + step] = values[: rows - start]
    return out
