"""Where a call runs: under the caller's transformation or not, and on which kind of device."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxci._arrays import Array, Tree, is_tracer
from jaxci._runtime import meshes, threads
from jaxci._tracing import lapack
from jaxci._tracing.build import trace

P = ParamSpec("P")
R = TypeVar("R")
_FROM_SCIPY = {
    "axis": "axis 0 always counts observations, so transpose the data",
    "vectorized": "write the statistic for one sample, and leave the option out",
    "random_state": "it is called rng",
    "bootstrap_result": "call .interval() on the earlier result",
}
_WANTED: list[tuple[Any, Any]] = [
    (jax.debug_nans, False),  # a kernel makes NaN on purpose
    (jax.debug_infs, False),
    (jax.default_matmul_precision, "highest"),  # a GPU would use TF32
    (jax.numpy_rank_promotion, "allow"),
    (jax.numpy_dtype_promotion, "standard"),
]
_GUARDS = [
    jax.transfer_guard_host_to_device,
    jax.transfer_guard_device_to_device,
    jax.transfer_guard_device_to_host,
]
_MOST_STRUCTURES = 2048
_staging_for_one_call = contextvars.ContextVar("staging_for_one_call", default=False)


def is_traced() -> bool:
    """Whether we are under `jit`, `vmap` or `grad`, even if our arguments are plain arrays."""
    with core.take_current_trace() as current:
        return type(current).__name__ != "EvalTrace"


def _is_staging() -> bool:
    # Under vmap or grad alone, an operation on a constant still gives a concrete value.
    return is_traced() and is_tracer(jax.lax.stop_gradient(np.float32(0)))


def is_under_jit() -> bool:
    """Whether the caller is compiling us, so that what Python does now is frozen."""
    return _is_staging() and not _staging_for_one_call.get()


def default_device() -> Any:
    chosen = jax.config.jax_default_device
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)[0]
    return chosen


def on_accelerator() -> bool:
    return bool(default_device().platform != "cpu")


@contextlib.contextmanager
def settings() -> Iterator[None]:
    """The settings of a call. All are local to the thread, so global state never changes."""
    # Numerical trouble is reported by status flags.
    with contextlib.ExitStack() as stack, np.errstate(all="ignore"):
        if not is_traced():
            stack.enter_context(jax.enable_x64(True))
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))  # `devices=` says where to run
        for setting, value in _WANTED:
            if setting.value != value:
                stack.enter_context(setting(value))
        if any(guard.value not in (None, "allow") for guard in _GUARDS):
            stack.enter_context(jax.transfer_guard("allow"))
        yield


def entry_point(function: Callable[P, R]) -> Callable[P, R]:
    """Run a public function under `settings`."""

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in _FROM_SCIPY.keys() & kwargs:
            raise TypeError(f"There is no option {name!r}: {_FROM_SCIPY[name]}.")
        with settings():
            return function(*args, **kwargs)

    return call


def method(function: Callable[P, R]) -> Callable[P, R]:
    """An entry point that returns a pytree of arrays.

    Under `vmap` or `grad` without `jit`, it runs as one compiled program, where JAX would
    otherwise compile each of its thousands of operations alone. So it does under a mesh.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        meshed = meshes.is_typed()
        if not is_traced() or (_is_staging() and not meshed):
            return function(*args, **kwargs)
        trees = []
        tracers: dict[int, Array] = {}
        if meshed:
            _map_tracers(lambda x: tracers.setdefault(id(x), x), (args, kwargs))

        def flat(*bare: Array) -> list[Array]:
            given, stand_ins = (args, kwargs), dict(zip(tracers, bare, strict=True))
            if bare:
                given = _map_tracers(lambda x: stand_ins[id(x)], given)
            leaves, tree = jax.tree.flatten(function(*given[0], **given[1]))
            trees.append(tree)
            return leaves

        token = _staging_for_one_call.set(not is_under_jit())
        try:
            with meshes.without_mesh() if meshed else contextlib.nullcontext():
                program = trace(flat, *tracers.values())
        finally:
            _staging_for_one_call.reset(token)
        leaves = meshes.run(compiled, program, [*tracers.values()]) if meshed else compiled(program)
        return jax.tree.unflatten(trees[0], leaves)  # type: ignore[no-any-return]

    return entry_point(call)


def _map_tracers(change: Callable[[Array], Array], tree: Tree) -> Tree:
    """Unlike `jax.tree.map`, it keeps the order of a dict's keys."""

    def visit(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: _map_tracers(change, value) for key, value in node.items()}
        return change(node) if is_tracer(node) else node

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, dict))


def require_untraced(name: str) -> None:
    if is_traced():
        raise TypeError(
            f"{name} decides what to do next from the values it sees, so it cannot run under "
            "jit, vmap or grad. Call it directly: it compiles its own kernels."
        )


def fetch(array: Array) -> Array:
    """A NumPy array in an ordinary call, and a JAX array under a transformation."""
    return jnp.asarray(array) if is_traced() else np.asarray(array)


def settle(array: Array) -> Array:
    """Like `fetch`, but what is on an accelerator stays there."""
    return array if on_accelerator() and not is_traced() else fetch(array)


def jit(
    function: Callable[..., R], static_argnums: tuple[int, ...] = (), **options: Any
) -> Callable[..., R]:
    """`jax.jit`, for code that must not hang or crash, on any thread and for any function.

    JAX's own cache is corrupted if one thread adds to it while another compares the static parts
    of pytrees in Python. So each structure gets a function of its own, which takes only arrays.
    """

    @functools.lru_cache(_MOST_STRUCTURES)
    def for_structure(tree: Any, static: tuple[Any, ...]) -> Callable[..., R]:
        def flat(*leaves: Array) -> R:
            args = jax.tree.unflatten(tree, leaves)
            for i, value in zip(static_argnums, static, strict=True):
                args.insert(i, value)
            return function(*args)

        def staged(*leaves: Array) -> Any:
            if threads.is_forked():
                raise threads.ForkedError  # the compiler would wait for its threads
            if not lapack.BATCHES_CAN_DEADLOCK or on_accelerator():
                return flat(*leaves)
            return lapack.without_batches(flat, *leaves)

        staged.__name__ = function.__name__
        return jax.jit(staged, **options)

    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten([a for i, a in enumerate(args) if i not in static_argnums])
        with threads.lock:  # so that two threads share one compilation
            jitted = for_structure(tree, tuple(args[i] for i in static_argnums))
        if threads.is_forked() and not is_traced():
            return threads.unless_stalled(lambda: jax.block_until_ready(jitted(*leaves)))
        return jitted(*leaves)

    return call


@jit
def compiled(function: Callable[..., Tree], *args: Tree) -> Tree:
    """Call a pytree function. Compiled code is cached by its structure, not its identity."""
    return function(*args)
