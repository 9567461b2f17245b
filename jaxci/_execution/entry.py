"""The way into every public function: it decides the mode, and sets JAX up for it."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxci._arrays import is_tracer
from jaxci._execution import meshes
from jaxci._execution.compiling import compiled
from jaxci._execution.devices import resolve_devices
from jaxci._execution.memory import keep_freed_chunks
from jaxci._mode import Mode, has_cpu, in_mode, is_accelerator, mode
from jaxci._tracing.build import trace
from jaxci._types import Array, Devices

P = ParamSpec("P")
R = TypeVar("R")
_FROM_SCIPY = {
    "axis": "axis 0 always counts observations, so transpose the data",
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
_TRANSFERS = "host_to_device", "device_to_device", "device_to_host"
_GUARDS = [getattr(jax, f"transfer_guard_{way}") for way in _TRANSFERS]


@contextlib.contextmanager
def settings(chosen: Mode) -> Iterator[None]:
    """The settings of a call. All are local to the thread, so global state never changes."""
    # Numerical trouble is reported by status flags.
    with contextlib.ExitStack() as stack, in_mode(chosen), np.errstate(all="ignore"):
        if not chosen.traced and not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.set_mesh(None))  # `devices=` says where to run
        names_a_cpu = isinstance(chosen.default, jax.Device) and not is_accelerator(chosen.default)
        if not chosen.traced and has_cpu() and not names_a_cpu:
            stack.enter_context(jax.default_device("cpu"))  # `placement` sends large work elsewhere
        for setting, value in (*_WANTED, (jax.enable_x64, chosen.x64)):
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
        devices: Devices = ()
        with contextlib.suppress(TypeError, ValueError):  # the function reports a bad option
            devices = resolve_devices(kwargs.get("devices"))
        keep_freed_chunks()
        with settings(Mode.decide(devices)):
            return function(*args, **kwargs)

    return call


def interval_method(function: Callable[P, R]) -> Callable[P, R]:
    """An entry point that returns a pytree of arrays.

    Under `vmap` or `grad` without `jit`, it runs as one compiled program, where JAX would
    otherwise compile each of its thousands of operations alone. So it does under a mesh.
    """

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        meshed = meshes.is_typed()
        if not mode().traced or (mode().staging and not meshed):
            return function(*args, **kwargs)
        trees = []
        tracers: dict[int, Array] = {}
        if meshed:
            _map_tracers(lambda x: tracers.setdefault(id(x), x), (args, kwargs))

        def flat(*bare: Array) -> list[Array]:
            given, proxies = (args, kwargs), dict(zip(tracers, bare, strict=True))
            if bare:
                given = _map_tracers(lambda x: proxies[id(x)], given)
            leaves, tree = jax.tree.flatten(function(*given[0], **given[1]))
            trees.append(tree)
            return leaves

        staged = replace(mode(), for_one_call=not mode().under_jit)
        with in_mode(staged), meshes.without_mesh() if meshed else contextlib.nullcontext():
            program = trace(flat, *tracers.values())
        leaves = meshes.run(compiled, program, [*tracers.values()]) if meshed else compiled(program)
        return jax.tree.unflatten(trees[0], leaves)  # type: ignore[no-any-return]

    return entry_point(call)


def _map_tracers(change: Callable[[Array], Array], tree: object) -> Any:
    """Unlike `jax.tree.map`, it keeps the order of a dict's keys."""

    def visit(node: Any) -> Any:
        if isinstance(node, dict):
            return {key: _map_tracers(change, value) for key, value in node.items()}
        return change(node) if is_tracer(node) else node

    return jax.tree.map(visit, tree, is_leaf=lambda node: isinstance(node, dict))


def require_untraced(name: str) -> None:
    if mode().traced:
        raise TypeError(
            f"{name} decides what to do next from the values it sees, so it cannot run under "
            "jit, vmap or grad. Call it directly: it compiles its own kernels."
        )
