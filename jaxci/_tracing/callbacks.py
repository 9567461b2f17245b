"""Makes `pure_callback` work under `vmap`, and in a precision that is local to our thread.

XLA calls back from a thread of its own, where JAX would round 64-bit operands and results. So they
cross as pairs of 32-bit words.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._types import Array, Arrays, Dtype


def _is_64bit(dtype: Dtype) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


@dataclass(frozen=True)
class _InWords:
    callback: Callable[..., Arrays]
    operands: tuple[Dtype, ...]  # their dtypes
    results: tuple[Dtype, ...]
    x64: bool

    def __call__(self, *crossed: Array) -> list[Array]:
        operands = list(map(_from_words, crossed, self.operands))
        with jax.enable_x64(self.x64):
            # Outside jaxci the operands might have been float32, as the declared results are.
            results = list(map(np.asarray, self.callback(*operands), self.results))
        return [x[..., None].copy().view(np.uint32) if _is_64bit(x.dtype) else x for x in results]


def portable(eqn: Any) -> Callable[..., Arrays] | None:
    if eqn.primitive.name != "pure_callback":
        return None
    given, made = (tuple(var.aval.dtype for var in side) for side in (eqn.invars, eqn.outvars))
    callback = _InWords(eqn.params["callback"], given, made, jax.enable_x64.value)

    @jax.custom_jvp
    def call(*operands: Array) -> list[Array]:
        shapes = jax.eval_shape(_to_words, [var.aval for var in eqn.outvars])
        method = eqn.params["vmap_method"] or "sequential"
        results = jax.pure_callback(callback, shapes, *_to_words(operands), vmap_method=method)
        return list(map(lax.bitcast_convert_type, results, callback.results))

    @call.defjvp
    def refuse(primals: Arrays, tangents: Arrays) -> Any:
        # Words have no slope, so autodiff would quietly give 0.
        raise ValueError("A pure_callback has no derivative: give it one with jax.custom_jvp.")

    return lambda *operands: call(*operands)


def _from_words(x: Array, dtype: Dtype) -> Array:
    return np.ascontiguousarray(x).view(dtype)[..., 0] if _is_64bit(dtype) else np.asarray(x)


def _to_words(arrays: Arrays) -> list[Array]:
    return [lax.bitcast_convert_type(x, jnp.uint32) if _is_64bit(x.dtype) else x for x in arrays]
