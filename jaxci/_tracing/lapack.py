"""Keeps batches of matrices away from LAPACK where they can deadlock.

Before 0.11.2, jaxlib shares a batch among XLA's threads and waits for them on one of those same
threads. Once every thread is waiting, none is left to work. A single matrix is never shared.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxci._tracing import nested, primitives
from jaxci._types import Array, Arrays

BATCHES_CAN_DEADLOCK = jax.__version_info__ < (0, 11, 2)  # whose jaxlib no longer waits so
# The axes of the first operand that are not batch axes.
_OWN_AXES = dict.fromkeys(primitives.OF_A_MATRIX, 2) | {"tridiagonal_solve": 1}


def without_batches(function: Callable[..., object], *args: Array) -> object:
    """`function(*args)`, with a loop over the matrices in place of each batched LAPACK call."""
    # As one call, the function is not traced a second time.
    closed, shapes = jax.make_jaxpr(jax.jit(lambda *a: function(*a)), return_shape=True)(*args)
    leaves = jaxpr_as_fun(nested.replaced(closed, _as_a_loop))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


def _as_a_loop(eqn: Any) -> Callable[..., Arrays] | None:
    if eqn.primitive.name not in _OWN_AXES:
        return None
    batch = eqn.invars[0].aval.shape[: -_OWN_AXES[eqn.primitive.name]]
    if (count := math.prod(batch)) <= 1:
        return None

    def loop(*operands: Array) -> list[Array]:
        stacks = [x.reshape(count, *x.shape[len(batch) :]) for x in operands]
        results = lax.map(lambda one: nested.bind(eqn.primitive, eqn.params, one), stacks)
        return [x.reshape(*batch, *x.shape[1:]) for x in results]

    return loop
