"""Looks for, and replaces, operations at any depth of JAX's loops, branches and calls."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
from jax.extend import core

from jaxci._types import Array, Arrays

# From an equation to what should be done to its operands instead, or None to leave it.
Replacer = Callable[[core.JaxprEqn], Callable[..., Arrays] | None]


def bind(primitive: core.Primitive, params: Mapping[str, Any], values: Arrays) -> list[Array]:
    result = primitive.bind(*values, **primitive.get_bind_params(params))
    return list(result) if primitive.multiple_results else [result]


def _is_jaxpr(value: object) -> bool:
    return isinstance(getattr(value, "jaxpr", value), core.Jaxpr)


def equations(value: Any, skip: Collection[str] = ()) -> Iterator[Any]:
    """All those in a jaxpr or in an operation's parameters, but none inside `skip` operations."""
    if _is_jaxpr(value):
        for eqn in value.eqns:
            yield eqn
            if eqn.primitive.name not in skip:
                yield from equations(eqn.params, skip)
    elif isinstance(value, dict | tuple):
        for member in value.values() if isinstance(value, dict) else value:
            yield from equations(member, skip)


def replaced(value: Any, replacer: Replacer) -> Any:
    """A jaxpr, or an operation's parameters, with replacements. Without any, the same object."""
    if not any(map(replacer, equations(value))):
        return value
    if isinstance(value, dict):
        return {name: replaced(member, replacer) for name, member in value.items()}
    if isinstance(value, tuple):
        members = [replaced(member, replacer) for member in value]
        return type(value)(*members) if hasattr(value, "_fields") else tuple(members)
    if not isinstance(value, core.Jaxpr):
        return value.replace(jaxpr=replaced(value.jaxpr, replacer))
    return value.replace(eqns=[_replaced_equation(eqn, replacer) for eqn in value.eqns])


def _replaced_equation(eqn: core.JaxprEqn, replacer: Replacer) -> Any:
    if (instead := replacer(eqn)) is None:
        return eqn.replace(params=replaced(eqn.params, replacer))
    (call,) = jax.make_jaxpr(jax.jit(instead))(*(var.aval for var in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)
