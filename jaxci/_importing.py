"""Shortens the import of the package, and that of JAX within it."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Imports make many objects and no garbage, yet searching those takes a sixth of their time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():  # this makes them old, or the first call would search them
            gc.freeze()
            gc.unfreeze()
        if was_enabled:
            gc.enable()
