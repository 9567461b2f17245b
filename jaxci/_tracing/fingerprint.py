"""Hashable descriptions of a primitive's parameters, equal when the computation is the same."""

import functools
import hashlib
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxci._jax_internals import FIXED_SOURCE, RULES, source_of_rule
from jaxci._tracing import nested
from jaxci._types import Array, Arrays

_HIGHEST_DERIVATIVE = 2  # that any method takes
_name_of = functools.cache(str)  # NumPy is slow to name a dtype


def of_equation(eqn: Any, params: Mapping[str, Any], order: int = 0) -> Hashable:
    """`order` is that of the derivative in which the equation stands."""
    plain = tuple((k, freeze(v, order)) for k, v in sorted(params.items()) if k not in RULES)
    if len(plain) == len(params):
        return plain
    source = source_of_rule(params)
    if order == _HIGHEST_DERIVATIVE or FIXED_SOURCE.search(source):
        return plain, source
    try:
        return plain, freeze(_derivative(eqn), order + 1)
    except Exception:
        return plain, source  # a rule that cannot be traced can never give a stale slope


def _derivative(eqn: Any) -> Any:
    """What a user's rule does now. The rule, or a global that it reads, may have changed."""
    closed_over = eqn.params.get("num_consts", 0)

    def both_ways(*operands: Array) -> Any:
        def call(*free: Array) -> Arrays:
            results = nested.bind(eqn.primitive, eqn.params, [*operands[:closed_over], *free])
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        results, pull_back = jax.vjp(call, *operands[closed_over:])
        return results, [x for x in pull_back(results) if x.dtype != jax.dtypes.float0]

    return jax.make_jaxpr(both_ways)(*(var.aval for var in eqn.invars))


def of_array(value: object) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return _Identity(value)
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tobytes()
    digest = hashlib.blake2b(content).digest() if array.ndim else content
    return _name_of(array.dtype), array.shape, digest


def freeze(value: Any, order: int) -> Hashable:
    if isinstance(getattr(value, "jaxpr", value), core.Jaxpr):
        constants = tuple(map(of_array, getattr(value, "consts", ())))
        return _of_jaxpr(getattr(value, "jaxpr", value), order), constants
    if isinstance(value, tuple | list):
        return tuple(freeze(member, order) for member in value)
    if isinstance(value, np.ndarray | jax.Array):
        return of_array(value)
    return value if _is_hashable(value) else _Identity(value)


def _of_jaxpr(jaxpr: Any, order: int) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(var: Any) -> Hashable:
        if isinstance(var, core.Literal):
            return of_array(var.val), _name_of(getattr(var.aval, "dtype", None))
        kind = getattr(var.aval, "shape", None), _name_of(getattr(var.aval, "dtype", None))
        return numbers.setdefault(var, len(numbers)), kind

    def step(eqn: Any) -> Hashable:
        variables = tuple(map(name, [*eqn.invars, *eqn.outvars]))
        return eqn.primitive.name, of_equation(eqn, eqn.params, order), variables

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(step, jaxpr.eqns)), tuple(map(name, jaxpr.outvars))


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Identity:
    """Equal only to the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
