"""Runs chunks on a CPU. XLA keeps a loop on one core, so they are dispatched from many threads."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import chain, pairwise
from typing import TypeVar

import jax
import numpy as np

from jaxci._execution import memory, threads
from jaxci._execution.job import Chunks, Job, evaluate_on_cpu, evaluate_tuned_loop
from jaxci._execution.plan import plan_workers

R = TypeVar("R")


def on_each_core(function: Callable[[int], R], count: int) -> list[R]:
    """Of 0 … count − 1. It is for NumPy's work, which lets go of the interpreter."""
    workers = memory.cpu_count()
    if min(workers, count) == 1:
        return list(map(function, range(count)))
    elsewhere = threads.with_callers_settings(function)
    pending = [threads.submit(workers, elsewhere, number) for number in range(count)]
    try:
        return [future.result() for future in pending]
    finally:
        for future in pending:
            future.cancel()


def on_threads(
    job: Job, items: range, lanes: int, capacity: int, meanwhile: Callable[[], object]
) -> Chunks:
    """`meanwhile` is other work, which is done once the threads are busy."""
    workers, total_steps = plan_workers(job, lanes), -(-len(items) // lanes)
    calls = workers * -(-total_steps // (capacity * workers))
    starts = items[:: lanes * -(-total_steps // calls)]
    task = jax.device_put(job.task) if len(starts) > 2 else job.task
    evaluate = evaluate_on_cpu if job.lanes is None else evaluate_tuned_loop

    def begin(start: int) -> Callable[[], tuple[int, object]]:
        wanted = min(starts.step, items.stop - start)
        steps = np.int64(-(-wanted // lanes))
        rows = evaluate(task, np.int64(start), steps, lanes, capacity)
        return lambda: (start, job.delivered(rows, wanted))

    def work(start: int) -> tuple[int, object]:
        return begin(start)()

    if job.finish_on_host:  # XLA draws the next chunk while the user's Python has this one
        for finish, _ in pairwise(chain(map(begin, starts), [None])):
            assert finish is not None
            yield finish()
        return
    if workers == 1:
        yield from map(work, starts)
        return
    # The caller runs no chunk itself, so Ctrl-C reaches it at once.
    pending: deque[Future[tuple[int, object]]] = deque()
    elsewhere = threads.with_callers_settings(work)
    try:
        for start in starts:
            pending.append(threads.submit(workers, elsewhere, start))
            if start == starts[: 2 * workers + 1][-1]:
                meanwhile()
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
