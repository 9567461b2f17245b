"""Decides what NumPy computes, as compiling it would take longer.

NumPy rounds otherwise than XLA does, so the choice follows from the call alone. Only a kernel that
gives the same bits both ways is compiled once earlier calls have shown that this will be repaid.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Compilable, NeedsJax
from jaxci._execution import threads
from jaxci._execution.compiling import Jitted, jitted_call, safe_jit, types_of
from jaxci._execution.eviction import MOST_COMPILATIONS
from jaxci._interpreter.interpreting import Steps
from jaxci._jax_internals import is_tracing
from jaxci._mode import mode

R = TypeVar("R")
# Seconds are those of NumPy on one core, as a job reckons them from its size.
MOST_SECONDS = 0.25  # beyond, a statistic is compiled, as SciPy would then take longer than that
# A fixed kernel is compiled for one job of the first length, for any but the first job of the
# second, and once all its jobs add up to the third. It is loaded once they add up to the fourth.
_LONG_JOB, _REPEATED_JOB, _ALL_JOBS, _LOADING = 0.2, 0.02, 1, 0.08
_REPEATS_OF_A_LOOP = 32  # jobs of one size in a row, after which many more are likely to come
# In the arguments of a function that is called once, and in all of its steps.
MOST_VALUES, _MOST_WORK = 2**22, 2**26
_may_trace = contextvars.ContextVar("may_trace", default=True)


def may_use_numpy(*leaves: object) -> bool:
    """Whether these are all on the host, and no trace is being made."""
    is_away = lambda x: isinstance(x, Compilable | jax.core.Tracer) or _is_key(x)
    others = (each for each in leaves if type(each) is not np.ndarray)
    is_allowed = MOST_SECONDS > 0 and not (mode().traced or mode().insists or is_tracing())
    return is_allowed and not any(map(is_away, others))


def _is_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(tree: R) -> R:
    """With a NumPy array for each of JAX's."""
    leaves, structure = jax.tree.flatten(tree)
    if not any(type(x) is not np.ndarray and isinstance(x, jax.Array) for x in leaves):
        return tree
    return cast(R, jax.tree.unflatten(structure, map(np.asarray, leaves)))


def is_small(*leaves: Any) -> bool:
    return may_use_numpy(*leaves) and sum(map(np.size, leaves)) <= MOST_VALUES


@contextlib.contextmanager
def without_traces() -> Iterator[None]:
    """For work on so many shapes that a trace of each would take longer than compiling."""
    token = _may_trace.set(False)
    try:
        yield
    finally:
        _may_trace.reset(token)


def interpreted(function: Callable[..., R], *args: object) -> R:
    """Run the trace of a pytree function in NumPy. If that is long, it raises NeedsJax too."""
    if not _may_trace.get():
        raise NeedsJax("a trace for each of many sizes")
    jitted, leaves = jitted_call.on_host(function, *args)
    arrays = [np.asarray(x, jax.typeof(x).dtype) for x in leaves]
    if (found := _steps(jitted, types_of(leaves))) is None:
        raise NeedsJax("a trace")
    return cast(R, found[1].unflatten(map(np.array, found[0](dict(enumerate(arrays))))))


@functools.lru_cache(MOST_COMPILATIONS)
def _steps(jitted: Jitted, types: tuple[Any, ...]) -> tuple[Steps, Any] | None:
    with contextlib.suppress(NeedsJax):
        traced = jitted.traced(
            [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in types[1:]]
        )
        if (steps := Steps.of_jaxpr(traced.jaxpr)).work <= _MOST_WORK:
            return steps, jax.tree.structure(traced.out_info)
    return None


@dataclass
class _Account:
    """What NumPy has done in place of a kernel."""

    seconds: float = 0
    last_job: float = 0
    repeats: int = 0  # of a job of that very size


@functools.lru_cache(MOST_COMPILATIONS)
def _account(jitted: Jitted, types: Hashable) -> _Account:
    return _Account()


def forget() -> None:
    """Start all kernels' accounts afresh."""
    _account.cache_clear()


def repays(kernel: safe_jit[Any], args: tuple[object, ...], seconds: float) -> bool:
    """Whether to run a kernel whose NumPy form gives the same bits, and would take so long."""
    if threads.is_forked():
        return False
    jitted, leaves = kernel.on_host(*args)
    account = _account(jitted, types_of(leaves))
    is_long = seconds >= (_REPEATED_JOB if account.seconds else _LONG_JOB)
    account.repeats = account.repeats + 1 if seconds == account.last_job else 0
    account.seconds, account.last_job = account.seconds + seconds, seconds
    wanted = is_long or account.seconds >= _ALL_JOBS or account.repeats >= _REPEATS_OF_A_LOOP
    if not wanted and account.seconds >= _LOADING:
        wanted = (fixed := jitted.fixed_kernel(leaves)) is not None and fixed.is_on_disk
    account.seconds = np.inf if wanted else account.seconds
    return wanted
