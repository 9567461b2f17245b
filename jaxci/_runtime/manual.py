"""Runs a program inside the caller's `shard_map`.

There JAX types each value by the mesh axes along which it varies, and a loop must keep the types
of its carry. A program has no such types, so it runs unchecked, and its results are typed anew.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
from jax._src import config

from jaxci._arrays import Array, is_float
from jaxci._tracing.program import Program

_CHECK = getattr(config, "_check_vma", None)  # JAX has no public switch


def is_checked() -> bool:
    return bool(_CHECK is not None and _CHECK.value)


def unchecked() -> contextlib.AbstractContextManager[Any]:
    return _CHECK(False) if _CHECK is not None and _CHECK.value else contextlib.nullcontext()


def _axes(value: Array) -> frozenset[Any]:
    return frozenset(jax.typeof(value).manual_axis_type.varying)


def untyped(value: Array) -> Array:
    """While unchecked, the result of an operation varies along no axis."""
    return jax.lax.select(True, value, value) if _axes(value) else value


def run(program: Program, call: Callable[[Program], list[Array]]) -> list[Array]:
    """`call(program)`, whose results vary along every axis that a constant of it does."""
    axes = frozenset().union(*map(_axes, program.constants))

    def typed(values: Sequence[Array]) -> list[Array]:
        return [
            x
            if x.dtype == jax.dtypes.float0
            else jax.lax.pcast(x, (*axes - _axes(x),), to="varying")
            for x in values
        ]

    def plain(constants: Sequence[Array]) -> list[Array]:
        with unchecked():
            return call(replace(program, constants=tuple(constants)))

    # Without a rule of its own, autodiff would answer the retyping with a sum over the devices.
    @jax.custom_vjp
    def whole(constants: list[Array]) -> list[Array]:
        return typed(plain(constants))

    def backward(constants: list[Array], cotangents: list[Array]) -> tuple[list[Array]]:
        def along(constants: list[Array]) -> Array:
            pairs = zip(plain(constants), cotangents, strict=True)
            return sum((x * weight).sum() for x, weight in pairs if is_float(x))

        with unchecked():
            slopes = jax.grad(along, allow_int=True)(list(map(untyped, constants)))
        return (typed(slopes),)

    whole.defvjp(lambda constants: (whole(constants), constants), backward)
    return whole(typed(program.constants))
