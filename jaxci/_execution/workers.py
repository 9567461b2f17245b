"""Spreads calls of the user's Python over processes: of joblib's pool, or of its cluster."""

import pickle
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import TypeVar

import jax
import numpy as np

from jaxci import _options as options
from jaxci._execution import memory
from jaxci._execution.entry import entry_point
from jaxci._execution.progress import note_calls
from jaxci._types import Values

T = TypeVar("T")
_RUNS_EACH = 8  # so that sending one overlaps the work on another, and no process waits long


def _has_a_cluster() -> bool:
    """Whether the caller has given joblib other machines, as Dask's. Its threads would not do."""
    from joblib.parallel import get_active_backend

    return not type(get_active_backend()[0]).__module__.startswith("joblib._parallel_backends")


def count_workers(workers: int) -> int:
    if workers == -1:
        from joblib import effective_n_jobs

        return max(int(effective_n_jobs(-1)), 2) if _has_a_cluster() else memory.cpu_count()
    try:
        return options.count("workers", workers)
    except (TypeError, ValueError) as error:
        fix = f"workers must be a number of processes, or -1 for every core, not {workers!r}."
        raise type(error)(fix) from None


def _keep_to_the_cpu() -> None:
    """In each worker, JAX would take three quarters of an accelerator's memory."""
    jax.config.update("jax_platforms", "cpu")


@entry_point
def _work(function: Callable[[Sequence[T]], Values], items: Sequence[T]) -> Values:
    return function(items)


def spread(function: Callable[[Sequence[T]], Values], items: Sequence[T], workers: int) -> Values:
    """`function(items)`, of which each process does some runs."""
    if workers == 1 or len(items) == 1:
        return function(items)
    from joblib import Parallel, delayed

    edges = np.linspace(0, len(items), min(_RUNS_EACH * workers, len(items)) + 1).astype(int)
    runs = (delayed(_work)(function, items[first:last]) for first, last in pairwise(edges))
    pool = {} if _has_a_cluster() else {"backend": "loky", "initializer": _keep_to_the_cpu}
    try:
        parts = []
        for part in Parallel(workers, batch_size=1, return_as="generator", **pool)(runs):
            parts.append(part)
            note_calls(len(part), by_workers=True)
        return np.concatenate(parts)
    except pickle.PicklingError as error:
        raise TypeError(
            "The statistic, or something that it closes over, cannot be sent to another process. "
            "Open files, connections and locks inside it, or leave workers at 1."
        ) from error
