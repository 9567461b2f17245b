"""Runs a call that is traced under the caller's mesh, as inside `shard_map`.

There JAX types each value by how it lies on the mesh, and loops and solvers insist that types
match. So the call is traced on bare shapes, it runs unchecked, and its results are typed anew.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax

from jaxci._arrays import add_up, is_float, on_every_device
from jaxci._jax_internals import unchecked
from jaxci._tracing.program import Program
from jaxci._types import Array, Arrays, Function


def is_typed() -> bool:
    """Whether a mesh is in force that shows in the types of values."""
    mesh = jax.sharding.get_abstract_mesh()
    return bool(mesh.manual_axes or mesh.explicit_axes)


@contextlib.contextmanager
def without_mesh() -> Iterator[None]:
    with unchecked(), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        yield


def _axes(value: Array) -> frozenset[Any]:
    return frozenset(jax.typeof(value).manual_axis_type.varying)


def run(call: Callable[..., list[Array]], program: Program, inputs: Arrays) -> list[Array]:
    """`call(program, *inputs)`, whose results vary along every axis that an operand does."""
    operands = list(map(on_every_device, (*inputs, *program.constants)))
    axes = frozenset().union(*map(_axes, operands))

    def typed(values: Arrays) -> list[Array]:
        vary: Function = lambda x: jax.lax.pcast(x, (*axes - _axes(x),), to="varying")
        return [x if x.dtype == jax.float0 else vary(x) for x in values]

    def plain(operands: list[Array]) -> list[Array]:
        held = replace(program, constants=tuple(operands[len(inputs) :]))
        return call(held, *operands[: len(inputs)])

    def bare(operands: list[Array]) -> list[Array]:
        # While unchecked, the result of an operation varies along no axis.
        return [x[None].reshape(x.shape) for x in operands]

    # Without a rule of its own, autodiff would answer the retyping with a sum over the devices.
    @jax.custom_vjp
    @jax.jit
    def retyped(operands: list[Array]) -> list[Array]:
        with unchecked():
            results = plain(bare(operands))
        return typed(results)

    @jax.jit
    def backward(operands: list[Array], cotangents: list[Array]) -> tuple[list[Array]]:
        def along(operands: list[Array]) -> Array:
            pairs = zip(plain(operands), cotangents, strict=True)
            return add_up((x * weight).sum() for x, weight in pairs if is_float(x))

        with unchecked():
            slopes = jax.grad(along, allow_int=True)(bare(operands))
        return (typed(slopes),)

    retyped.defvjp(lambda operands: (retyped(operands), operands), backward)
    return retyped(typed(operands)) if axes else plain(operands)
