"""Runs chunks on a CPU. XLA keeps a loop on one core, so they are dispatched from many threads."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import chain, pairwise
from typing import TypeVar

import jax
import numpy as np

from jaxci._execution import memory, threads, tiers
from jaxci._execution.chunking import calls_back, plan_workers
from jaxci._execution.compiling import safe_jit
from jaxci._execution.job import Chunks, Job, evaluate_on_cpu, evaluate_tuned_loop

R = TypeVar("R")
_BRIEF_NANOSECONDS = 4e6  # of NumPy's work, which a second thread would not shorten
MOST_NUMPY_THREADS = 4  # more would only wait for the interpreter
_LEAST_IN_A_SHARE = 8  # pieces of about a megabyte; fewer are done before a thread would wake
_BRIEF = 2**21  # elements, or a millisecond: handing them to threads would take as long


def on_each_core(function: Callable[[int], R], count: int) -> list[R]:
    """Of 0 … count − 1. It is for NumPy's work, which lets go of the interpreter."""
    workers = memory.cpu_count()
    if min(workers, count) == 1 or threads.is_in_a_pool():
        return list(map(function, range(count)))
    elsewhere = threads.with_callers_settings(function)
    pending = [threads.submit(workers, elsewhere, number) for number in range(count)]
    try:
        return [future.result() for future in pending]
    finally:
        for future in pending:
            future.cancel()


def in_shares(function: Callable[[int], R], count: int, least: int = _LEAST_IN_A_SHARE) -> list[R]:
    """The same for many short pieces of work. A thread takes a run of `least` or more."""
    shares = min(memory.cpu_count(), count // least)
    if shares <= 1:
        return list(map(function, range(count)))
    runs = [range(count * i // shares, count * (i + 1) // shares) for i in range(shares)]
    return list(chain(*on_each_core(lambda i: list(map(function, runs[i])), shares)))


def in_numpy(job: Job, items: range, batch: int | None) -> Chunks:
    """All chunks have one size, which the number of cores has no say in."""
    assert job.in_numpy is not None
    chunks = -(-len(items) // min(job.in_numpy.lanes, batch or len(items)))
    starts = items[:: -(-len(items) // chunks)]
    task = job.in_numpy.adapted(tiers.on_host(job.task), len(items))

    def work(start: int) -> tuple[int, object]:
        rows = task(np.arange(start, start + starts.step))
        return start, job.delivered(rows, min(starts.step, items.stop - start))

    is_brief = len(items) * job.in_numpy.nanoseconds <= _BRIEF_NANOSECONDS or chunks == 1
    workers = min(memory.cpu_count(), MOST_NUMPY_THREADS)
    return _in_order(work, starts, 1 if is_brief or job.finish_on_host else workers, lambda: None)


def kernel_of(job: Job) -> safe_jit[object]:
    return evaluate_on_cpu if job.lanes is None else evaluate_tuned_loop


def on_threads(
    job: Job, items: range, lanes: int, capacity: int, meanwhile: Callable[[], object]
) -> Chunks:
    """`meanwhile` is other work, which is done once the threads are busy."""
    total_steps = -(-len(items) // lanes)
    is_brief = total_steps <= capacity and len(items) * job.cost <= _BRIEF
    workers = 1 if is_brief else plan_workers(job, lanes)
    calls = workers * -(-total_steps // (capacity * workers))
    starts = items[:: lanes * -(-total_steps // calls)]
    task = jax.device_put(job.task) if len(starts) > 2 else job.task
    evaluate = kernel_of(job)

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
    # A tuned task holds no callback, so it is spared the search for one.
    if is_brief and (job.lanes is not None or not calls_back(job)):
        finish = begin(items.start)
        meanwhile()
        yield finish()
        return
    yield from _in_order(work, starts, workers, meanwhile)


def _in_order(
    work: Callable[[int], tuple[int, object]],
    starts: range,
    workers: int,
    meanwhile: Callable[[], object],
) -> Chunks:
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
