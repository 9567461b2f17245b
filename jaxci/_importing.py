"""Shortens the import of the package, and that of JAX within it."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Imports make many objects and no garbage, yet would have them searched again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.collect()  # once and now, or it would fall due in the first call
            gc.enable()
