"""Silences the trials of a function that its user did not ask for, on this thread alone."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator
from typing import Any

_is_unasked = contextvars.ContextVar("unasked", default=False)


class _Every(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_unasked.get()


class _InATrial(Warning, metaclass=_Every):
    """All threads share the filters. One for this category means nothing outside a trial."""


@contextlib.contextmanager
def unasked() -> Iterator[None]:
    filters: Any = warnings.filters
    entry, token = ("ignore", None, _InATrial, None, 0), _is_unasked.set(True)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _is_unasked.reset(token)
        with contextlib.suppress(ValueError):  # another thread may have reset them
            filters.remove(entry)
