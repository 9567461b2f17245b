"""Compiles in such a way that no function, thread or fork can make JAX hang or crash."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from jaxci._arrays import Compilable, ceil_power_of_two
from jaxci._execution import threads
from jaxci._execution.eviction import MOST_COMPILATIONS, counted
from jaxci._execution.expressions import Argument
from jaxci._execution.placement import on_the_card
from jaxci._mode import fetch, mode
from jaxci._tracing import lapack
from jaxci._types import Array, Function, Shaped

_LEAST_PADDED_ROWS = 4096  # so that short runs of rows share compiled code

R = TypeVar("R")


def safe_jit(
    function: Callable[..., R], static_argnums: tuple[int, ...] = (), **options: Any
) -> Callable[..., R]:
    """`jax.jit`, for code that must not hang or crash, on any thread and for any function.

    JAX's own cache is corrupted if one thread adds to it while another compares the static parts
    of pytrees in Python. So each structure gets a function of its own, which takes only arrays.
    A call that reads resident data runs on their device.
    """

    @functools.lru_cache(MOST_COMPILATIONS)
    def for_structure(
        tree: PyTreeDef, held: PyTreeDef | None, static: Sequence[object], accelerator: bool
    ) -> Callable[..., R]:
        def flat(*leaves: Array) -> R:
            arrays = leaves if held is None else jax.tree.unflatten(held, leaves)
            values = (x.value() if type(x) is Argument else x for x in arrays)
            args = jax.tree.unflatten(tree, values)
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
        leaves, tree = jax.tree.flatten([a for i, a in enumerate(args) if i not in static_argnums])
        static = tuple(args[i] for i in static_argnums)
        if not any(map(_is_compilable, map(type, leaves))):
            return run(leaves, tree, None, static)
        with on_the_card():
            arguments = [x.argument() if isinstance(x, Compilable) else x for x in leaves]
            leaves, held = jax.tree.flatten(arguments)
            return run(leaves, tree, held, static)

    def run(leaves: list[Array], *structure: object) -> R:
        key = *structure, mode().accelerator
        with threads.lock:  # so that two threads share one compilation
            jitted = for_structure(*key)
        return jitted(*leaves) if mode().traced else cast(R, counted(jitted, *leaves))

    return call


@functools.cache
def _is_compilable(kind: type) -> bool:
    return issubclass(kind, Compilable)


def compiled(function: Callable[..., R], *args: object) -> R:
    """Call a pytree function. Compiled code is cached by its structure, not its identity."""
    return cast(R, _call(function, *args))


@safe_jit
def _call(function: Callable[..., object], *args: object) -> object:
    return function(*args)


def fetched(function: Callable[..., R], *args: object) -> R:
    """The same, with its results on the host, unless they are traced."""
    on_card = any(map(_is_compilable, map(type, jax.tree.leaves(args))))
    # An error may come only as the results are read.
    with on_the_card() if on_card else contextlib.nullcontext():
        return cast(R, jax.tree.map(fetch, compiled(function, *args)))


def shape_of_result(function: Function, *args: Shaped) -> jax.ShapeDtypeStruct:
    """Of a pytree function, which is traced only once for each structure."""
    leaves, tree = jax.tree.flatten((function, *args))
    shapes = (jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
    return _shape_of_result(tree, *shapes)


@functools.lru_cache(MOST_COMPILATIONS)
def _shape_of_result(tree: PyTreeDef, *leaves: Shaped) -> jax.ShapeDtypeStruct:
    call: Function = lambda *leaves: operator.call(*jax.tree.unflatten(tree, leaves))
    return cast(jax.ShapeDtypeStruct, jax.eval_shape(call, *leaves))


@dataclass(frozen=True)
class _Bound:
    function: Function
    constants: tuple[tuple[str, object], ...]

    def __call__(self, *args: object) -> object:
        return self.function(*args, **dict(self.constants))


def bound(function: Function, *first: object, **constants: object) -> Function:
    """A pytree function with its `first` arguments, and keywords that are part of the program."""
    return Partial(_Bound(function, tuple(constants.items())), *first)


def padded_size(rows: int) -> int:
    return max(ceil_power_of_two(rows), _LEAST_PADDED_ROWS)
