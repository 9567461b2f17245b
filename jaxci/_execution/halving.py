"""Goes on with half the chunk when a device runs out of memory."""

from collections.abc import Callable

import jax

from jaxci._execution.job import Chunks


def halving(run: Callable[[range, int], Chunks], items: range, lanes: int) -> Chunks:
    """The chunks of `run(items, lanes)`, which is taken up again where it failed."""
    while items:
        try:
            for start, rows in run(items, lanes):
                items = range(start + len(jax.tree.leaves(rows)[0]), items.stop)
                yield start, rows
        except MemoryError:
            if lanes == 1:
                raise
            lanes //= 2
