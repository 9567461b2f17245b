"""Hashable descriptions of a primitive's parameters, equal when the computation is the same."""

import hashlib
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# A derivative rule is a new closure in every trace, so it is known by where it was written.
_RULES = {"jvp_jaxpr_fun", "jvp_jaxpr_thunk", "fwd_jaxpr_thunk", "bwd", "out_trees"}


def of_params(params: Mapping[str, Any]) -> Hashable:
    return tuple(
        (name, _source_of(value) if name in _RULES else freeze(value))
        for name, value in sorted(params.items())
    )


def _source_of(rule: Any) -> Hashable:
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tobytes()
    return (
        str(array.dtype),
        array.shape,
        hashlib.blake2b(content).digest() if array.ndim else content,
    )


def freeze(value: Any) -> Hashable:
    if isinstance(getattr(value, "jaxpr", value), core.Jaxpr):
        constants = tuple(map(of_array, getattr(value, "consts", ())))
        return _of_jaxpr(getattr(value, "jaxpr", value)), constants
    if isinstance(value, tuple | list):
        return tuple(map(freeze, value))
    if isinstance(value, np.ndarray | jax.Array):
        return of_array(value)
    return value if _is_hashable(value) else _Identity(value)


def _of_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return of_array(var.val), str(getattr(var.aval, "dtype", None))
        kind = getattr(var.aval, "shape", None), str(getattr(var.aval, "dtype", None))
        return numbers.setdefault(var, len(numbers)), kind

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (eqn.primitive.name, of_params(eqn.params), tuple(map(name, [*eqn.invars, *eqn.outvars])))
        for eqn in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars))


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Identity:
    """Equal only to the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
