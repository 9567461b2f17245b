"""Runs a user's function on tracers or proxies, so that none is left in its objects or logs."""

import contextlib
import contextvars
import functools
import gc
import io
import logging
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import jax

from jaxci._jax_internals import TEXT_OF_A_TRACER
from jaxci._tracing.reasons import Cause, Unfaithful
from jaxci._tracing.state import Proxy, Reach, has_handler, undo
from jaxci._unasked import unasked

TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_PRINTING = {"print", "pprint", "write", "writelines"}
_CACHE = type(functools.cache(abs))
_is_isolated = contextvars.ContextVar("isolated", default=False)


@contextlib.contextmanager
def isolation(function: object) -> Iterator[Reach]:
    """For a call of the function on tracers or proxies.

    Only slots that then hold one are put back, as another thread may have changed the others.
    """
    reach, token = Reach(function), _is_isolated.set(True)
    cached = (each for _, each, _ in reach.found if type(each) is _CACHE)
    caches = [(each, each.cache_info().misses) for each in cached]
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(unasked())
            stack.enter_context(_LOGS.muted())
            for stream in _STREAMS if reach.names & _PRINTING else ():
                stack.enter_context(stream.muted())
            if reach.has_handler:
                stack.enter_context(_refusing_caught_errors(reach))
            yield reach
    finally:
        _is_isolated.reset(token)
        undo([change for change in reach.changes() if _holds_a_proxy(change.value)])
        for cache, misses in caches:
            if cache.cache_info().misses > misses and any(map(_holds_a_proxy, _results(cache))):
                cache.cache_clear()


def writes_to_a_file(reach: Reach) -> bool:
    """What a function wrote there of a tracer could not be taken back."""
    if reach.names & {"writerow", "writerows", "write_text"}:
        return True
    files = (each for _, each, _ in reach.found if issubclass(type(each), io.IOBase))
    is_other = (each not in (sys.stdout, sys.stderr) for each in files)
    return bool(reach.names & _PRINTING) and ("open" in reach.names or any(is_other))


def _results(cache: object) -> list[object]:
    """A cache of `functools` shows what it holds only to the garbage collector."""
    return [each for each in gc.get_referents(cache) if not callable(each)]


def _holds_a_proxy(value: object) -> bool:
    def is_one(each: object) -> bool:
        if type(each) is str:
            return any(text in each for text in TEXT_OF_A_TRACER)
        return issubclass(type(each), jax.core.Tracer | Proxy)

    return is_one(value) or any(is_one(each) for _, each, _ in Reach(value).found)


@contextlib.contextmanager
def _refusing_caught_errors(reach: Reach) -> Iterator[None]:
    """A trace that went through a handler shows the handler, and not the function."""
    handling, caught = set(filter(has_handler, reach.codes)), []

    def in_frame(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and issubclass(details[0], TRACER_ERRORS):
            caught.append(details[0])
        return in_frame

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: in_frame if frame.f_code in handling else None)
    try:
        yield
    finally:
        sys.settrace(before)
    if caught:
        raise Unfaithful("catches the error with which JAX refuses to trace it", Cause.CAUGHT)


class _Shared:
    """An outlet that all threads share. It is wrapped while any of them is isolated."""

    def __init__(self, get: Callable[[], Any], put: Callable[[Any], object], wrap: Any) -> None:
        self._get, self._put, self._wrap = get, put, wrap
        self._lock, self._users = threading.Lock(), 0

    @contextlib.contextmanager
    def muted(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._real = self._get()
                self._wrapper = self._wrap(self._real)
                self._put(self._wrapper)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users and self._get() is self._wrapper:
                    self._put(self._real)


class _Stream:
    def __init__(self, real: Any) -> None:
        self._real = real

    def write(self, text: str) -> Any:
        return len(text) if _is_isolated.get() else self._real.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


def _record(real: Any, name: str, *args: Any, **options: Any) -> Any:
    """No handler takes a record whose level is negative."""
    if _is_isolated.get():
        return real(name, -1, "", 0, "", (), None)
    return real(name, *args, **options)


def _stream(name: str) -> _Shared:
    get, put = (functools.partial(each, sys, name) for each in (getattr, setattr))
    return _Shared(get, put, _Stream)


_STREAMS = _stream("stdout"), _stream("stderr")
_LOGS = _Shared(
    logging.getLogRecordFactory,
    logging.setLogRecordFactory,
    lambda real: functools.partial(_record, real),
)
