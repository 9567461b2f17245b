"""Work on other threads: with the caller's JAX settings, at exit, and after a fork."""

import contextlib
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxci._jax_internals import has_started
from jaxci._mode import in_mode, mode

P = ParamSpec("P")
R = TypeVar("R")
_SETTINGS = [value for value in vars(jax).values() if isinstance(value, type(jax.enable_x64))]
# A child that uses under this share of a core for this long is waiting for threads that are gone.
_STALL_SHARE, _STALL_SECONDS = 1 / 500, 3

_NAME = "jaxci"  # of the pools' threads
_pools: dict[int, ThreadPoolExecutor] = {}
lock = threading.Lock()  # for brief bookkeeping; a forked child gets a new one
_xla_threads_are_gone = False


def with_callers_settings(function: Callable[P, R]) -> Callable[P, R]:
    """The function, to be run on another thread under the settings that are local to this one."""
    wanted, errors, own = [setting.value for setting in _SETTINGS], np.geterr(), mode()

    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        with contextlib.ExitStack() as stack, in_mode(own), np.errstate(**errors):
            for setting, value in zip(_SETTINGS, wanted, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))
            return function(*args, **kwargs)

    return call


def is_in_a_pool() -> bool:
    """Such a thread must not wait for more work from its pool, whose threads may all be busy."""
    return threading.current_thread().name.startswith(_NAME)


def submit(workers: int, function: Callable[[int], R], argument: int) -> Future[R]:
    with lock:
        if workers not in _pools:
            _pools[workers] = ThreadPoolExecutor(workers, thread_name_prefix=_NAME)
    try:
        return _pools[workers].submit(function, argument)
    except RuntimeError:  # Python is shutting down, and starts no more work on threads
        done: Future[R] = Future()
        done.set_result(function(argument))
        return done


def _after_fork() -> None:
    global _pools, lock, _xla_threads_are_gone
    _pools, lock = {}, threading.Lock()
    _xla_threads_are_gone = has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def is_forked() -> bool:
    """Whether this process was forked from one in which JAX had started its threads."""
    return _xla_threads_are_gone


class ForkedError(RuntimeError):
    def __init__(self) -> None:
        super().__init__(
            "This process was forked after JAX had started, and this call needs JAX's threads, "
            "which a fork does not copy. Start workers with "
            'multiprocessing.get_context("spawn"), or fork before JAX is first used.'
        )


def unless_stalled(function: Callable[[], R]) -> R:
    """In a forked process, the result of compiled code, or an error if it waits for no one."""
    outcome: Future[R] = Future()

    def run() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=with_callers_settings(run), daemon=True).start()
    while True:
        before = time.process_time()
        with contextlib.suppress(TimeoutError):
            outcome.exception(_STALL_SECONDS)
            return outcome.result()
        if time.process_time() - before < _STALL_SHARE * _STALL_SECONDS:
            raise ForkedError
