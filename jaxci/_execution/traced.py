"""Runs chunks under the caller's `jit`, `vmap` or `grad`, as one loop in the caller's program."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._execution.compiling import safe_jit
from jaxci._execution.devices import sharded
from jaxci._execution.job import Job, evaluate
from jaxci._mode import widest_int
from jaxci._types import Array, Devices, Scalar

_evaluate = safe_jit(evaluate, (2,))  # so that a kernel is traced once, and not at each call


def in_trace(job: Job, count: int, most_lanes: int, devices: Devices) -> Array:
    shares = max(len(devices), 1)
    steps = -(-count // (most_lanes * shares))
    lanes = -(-count // (steps * shares))

    def chunk(start: Scalar) -> Array:
        given = job.task, start, lanes
        rows = sharded(evaluate, *given, devices) if devices else _evaluate(*given)
        return cast(Array, job.finished(rows))

    if steps == 1:
        return chunk(np.zeros((), widest_int()))[:count]
    # Without the checkpoint, grad would keep every resample.
    rows: Array = lax.map(jax.checkpoint(chunk), jnp.arange(steps) * lanes * shares)
    return rows.reshape(-1, *rows.shape[2:])[:count]
