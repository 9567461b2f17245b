"""Compiles in such a way that no function, thread or fork can make JAX hang or crash."""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from jaxci._arrays import Compilable, ceil_power_of_two
from jaxci._execution import disk, threads
from jaxci._execution.eviction import MOST_COMPILATIONS, counted
from jaxci._execution.expressions import Argument
from jaxci._execution.fixed_kernels import FixedKernel, description_of
from jaxci._execution.placement import on_the_card
from jaxci._jax_internals import is_tracing
from jaxci._mode import fetch, has_one_device, mode, widest_float
from jaxci._tracing import lapack
from jaxci._types import Array, Arrays, Foreign, Function, Shaped

_LEAST_PADDED_ROWS = 4096  # so that short runs of rows share compiled code
_MOST_FIXED_KERNELS = 128  # that stay loaded

# XLA would time many ways to run each step, which takes seconds and much memory, and may choose
# others in the next process, whose last bits differ.
ON_A_CARD = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}

R = TypeVar("R")
_only_traces = contextvars.ContextVar("only_traces", default=False)


class safe_jit(Generic[R]):
    """`jax.jit`, for code that must not hang or crash, on any thread and for any function.

    JAX's own cache is corrupted if one thread adds to it while another compares the static parts
    of pytrees in Python. So each structure gets a function of its own, which takes only arrays.
    A call that reads resident data runs on their device.
    """

    def __init__(
        self, function: Callable[..., R], static_argnums: tuple[int, ...] = (), **options: Any
    ) -> None:
        self._function, self._static_argnums, self._options = function, static_argnums, options
        self._for_structure = functools.lru_cache(MOST_COMPILATIONS)(self._new)

    def _new(
        self,
        tree: PyTreeDef,
        held: PyTreeDef | None,
        static: Sequence[object],
        accelerator: bool,
        is_outermost: bool,
    ) -> "Jitted":
        def flat(*leaves: Array) -> R:
            arrays = leaves if held is None else jax.tree.unflatten(held, leaves)
            values = (x.value() if type(x) is Argument else x for x in arrays)
            args = jax.tree.unflatten(tree, values)
            for i, value in zip(self._static_argnums, static, strict=True):
                args.insert(i, value)
            return self._function(*args)

        def staged(*leaves: Array) -> object:
            if threads.is_forked() and not _only_traces.get():
                raise threads.ForkedError  # the compiler would wait for its threads
            if not lapack.BATCHES_CAN_DEADLOCK or accelerator:
                return flat(*leaves)
            return lapack.without_batches(flat, *leaves)

        staged.__name__ = self._function.__name__
        options: Any = self._options | ({"compiler_options": ON_A_CARD} if is_outermost else {})
        parts = self._function, repr(options), tree, held, static
        return Jitted(jax.jit(staged, **options), parts)

    def _split(self, args: Sequence[object]) -> tuple[list[Array], PyTreeDef, Sequence[object]]:
        traced = [each for i, each in enumerate(args) if i not in self._static_argnums]
        return *jax.tree.flatten(traced), tuple(args[i] for i in self._static_argnums)

    def _jitted(self, tree: PyTreeDef, held: PyTreeDef | None, static: object) -> "Jitted":
        # JAX takes the compiler's options only from a program that is part of no other.
        is_outermost = mode().accelerator and not mode().traced and not is_tracing()
        key = tree, held, static, mode().accelerator, is_outermost
        with threads.lock:  # so that two threads share one compilation
            return self._for_structure(*key)

    def on_host(self, *args: object) -> tuple["Jitted", list[Array]]:
        """The function of flat arrays that a call would run, and those arrays."""
        leaves, tree, static = self._split(args)
        return self._jitted(tree, None, static), leaves

    def __call__(self, *args: object) -> R:
        leaves, tree, static = self._split(args)
        if not any(map(_is_compilable, map(type, leaves))):
            return cast(R, self._jitted(tree, None, static)(*leaves))
        with on_the_card():
            arguments = [x.argument() if isinstance(x, Compilable) else x for x in leaves]
            leaves, held = jax.tree.flatten(arguments)
            return cast(R, self._jitted(tree, held, static)(*leaves))


class Jitted:
    """A function of flat arrays. Its `parts` say what it computes."""

    def __init__(self, function: Foreign, parts: Sequence[object]) -> None:
        self._function, self._parts = function, parts

    @functools.cached_property
    def _description(self) -> str | None:
        return description_of(*self._parts)

    def fixed_kernel(self, leaves: Arrays) -> FixedKernel | None:
        """None if it may not be kept on disk."""
        if not disk.is_on() or self._description is None or jax.config.jax_disable_jit:
            return None
        key = (
            self._function,
            self._description,
            mode().card if mode().accelerator else None,
            types_of(leaves),
            jax.config.read("jax_disable_most_optimizations"),
        )
        with threads.lock:
            return _fixed_kernel(*key)

    def __call__(self, *leaves: Array) -> Foreign:
        if mode().traced:
            return self._function(*leaves)
        kernel = None if is_tracing() else self.fixed_kernel(leaves)
        is_stored = kernel is not None and not mode().devices and has_one_device(leaves)
        return counted(cast(Function, kernel) if is_stored else self._function, *leaves)

    def traced(self, leaves: Sequence[Shaped]) -> Foreign:
        """JAX keeps the trace, so that a call need not repeat it."""
        token = _only_traces.set(True)
        try:
            return self._function.trace(*leaves)
        finally:
            _only_traces.reset(token)


def types_of(leaves: Arrays) -> Hashable:
    return widest_float(), *map(jax.typeof, leaves)


@functools.lru_cache(_MOST_FIXED_KERNELS)
def _fixed_kernel(
    function: Function, description: str, card: jax.Device | None, *arguments: Hashable
) -> FixedKernel:
    return FixedKernel(function, description + repr(arguments), card)


@functools.cache
def _is_compilable(kind: type) -> bool:
    return issubclass(kind, Compilable)


def compiled(function: Callable[..., R], *args: object) -> R:
    """Call a pytree function. Compiled code is cached by its structure, not its identity."""
    return cast(R, jitted_call(function, *args))


def _call(function: Callable[..., object], *args: object) -> object:
    return function(*args)


jitted_call = safe_jit(_call)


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
