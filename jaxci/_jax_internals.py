"""All that jaxci knows of JAX's private names. `tests/test_jax_internals.py` holds JAX to each."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, cast

from jax._src import config, xla_bridge
from jax.extend import core

BEFORE_COMPILING = "/jax/core/compile/jaxpr_to_mlir_module_duration"  # a monitoring event
TEXT_OF_A_TRACER = "Tracer<", "Tracer(", "Traced<"
# The parameters of a primitive that hold a derivative rule, which is a new closure in every trace.
RULES = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
# The files whose derivative rules never change.
FIXED_SOURCE = re.compile(r"[/\\](jax[/\\]_src[/\\](?!custom_derivatives)|jaxci[/\\]_kernels)")


def is_tracing() -> bool:
    """Whether a transformation such as `jit`, `vmap` or `grad` is under way."""
    with core.take_current_trace() as current:
        return type(current).__name__ != "EvalTrace"


def has_started() -> bool:
    """Whether a backend is running. It takes no lock, which a thread lost to a fork might hold."""
    return bool(xla_bridge._backends)


def unchecked() -> AbstractContextManager[Any]:
    """A scope in which JAX does not check along which axes of a mesh a value varies."""
    return cast(AbstractContextManager[Any], config._check_vma(False))


def has_visible_effects(jaxpr: Any) -> bool:
    """Whether it prints or calls out."""
    return any(type(each).__name__.endswith(("DebugEffect", "IOEffect")) for each in jaxpr.effects)


def source_of_rule(params: Mapping[str, Any]) -> str:
    """The function, file and line of the derivative rule among a primitive's parameters."""
    rule = params.get("jvp_jaxpr_fun") or params["fwd_jaxpr_thunk"]
    return str(rule.debug_info.func_src_info)
