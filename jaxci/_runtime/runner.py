"""Runs a task over items 0 … count − 1 in chunks of bounded memory.

A task is a pytree whose call maps a vector of item numbers to arrays with one row for each. An
item's value depends on its number alone, so chunks, threads and devices never change a result.
"""

from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Future
from contextlib import closing
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import Array, Tree, ceil_power_of_two, floor_power_of_two, widest_int
from jaxci._runtime import context, memory, options, threads
from jaxci._runtime.devices import collective_lock, replicate, resolve_devices, sharded
from jaxci._runtime.progress import progress_bar
from jaxci._tracing.program import Program

Chunks: TypeAlias = Generator[tuple[int, Tree], None, None]
_ELEMENTS_PER_CALL = 2**24  # enough to hide the cost of a dispatch
_ELEMENTS_IN_CACHE = 2**18


@dataclass(frozen=True)
class Job:
    task: Callable[[Array], Tree]
    cost: int  # array elements that one item holds at once, roughly
    lanes: int | None = None  # a tuned chunk size, for a task that stores nothing of size `cost`
    finish: Callable[[Tree], Tree] | None = None  # maps a chunk's rows on, outside the task's jit
    repeat: bool = False  # the output is small and an item quick, so one call may do many chunks
    least_lanes: int = 32  # on a CPU, if memory allows: enough to hide the cost of a chunk
    most_rows: int = 2**15  # of output from one call, when it repeats
    finish_on_host: bool = False  # `finish` is the user's Python, which stays on the calling thread


@dataclass(frozen=True)
class Runner:
    batch: int | None = None
    devices: tuple[Any, ...] | None = None
    progress: bool = False
    meanwhile: Callable[[], object] = lambda: None  # other work, for while the threads run

    @staticmethod
    def of(batch: Any = None, devices: Any = None, progress: bool = False) -> "Runner":
        batch = None if batch is None else options.count("batch", batch)
        return Runner(batch, resolve_devices(devices), bool(progress))

    def run(self, job: Job, count: int, unit: str = "resamples") -> Array:
        """All rows of a job whose output is one array."""
        if context.is_traced():
            return self._run_traced(job, count)
        out = None
        with (
            progress_bar(self.progress, count, unit) as advance,
            closing(self.chunks(job, count)) as chunks,
        ):
            for start, rows in chunks:
                if out is None:
                    out = np.empty((count, *rows.shape[1:]), rows.dtype)
                out[start : start + len(rows)] = rows
                advance(len(rows))
        return out

    def chunks(self, job: Job, count: int, first: int = 0) -> Chunks:
        """(number of the first item, NumPy rows) for items first … first + count − 1, in order."""
        lanes = self._lanes(job)
        if self.devices is not None or context.on_accelerator():
            lanes = min(lanes, ceil_power_of_two(count / len(self.devices or [0])))
            return _halving(job, first, first + count, lanes, self.devices)
        return _threaded(job, first, first + count, lanes, self)

    def _lanes(self, job: Job) -> int:
        device = self.devices[0] if self.devices else context.default_device()
        if job.lanes is not None:
            lanes = job.lanes
        elif context.on_accelerator() or device.platform != "cpu":
            # Hosts must agree on the chunk, and free memory differs among them.
            shared = self.devices is not None and jax.process_count() > 1
            room = 2**30 if shared else memory.device_working_bytes(device)
            lanes = min(floor_power_of_two(room / _item_bytes(job)), 2**20)
        else:
            fitting = memory.WORKING_BYTES / _item_bytes(job) / min(memory.cpu_count(), 8)
            lanes = floor_power_of_two(
                min(max(_ELEMENTS_IN_CACHE / job.cost, job.least_lanes), fitting, 1024)
            )
        return min(lanes, self.batch or lanes)

    def _run_traced(self, job: Job, count: int) -> Array:
        devices = len(self.devices or [0])
        steps = -(-count // (self._lanes(job) * devices))
        lanes = -(-count // (steps * devices))

        def chunk(start: Array) -> Array:
            if self.devices is None:
                rows = _evaluate(job.task, start, lanes)
            else:
                rows = sharded(_evaluate, job.task, start, lanes, self.devices)
            return rows if job.finish is None else job.finish(rows)

        if steps == 1:
            return chunk(np.zeros((), widest_int()))[:count]
        # Without the checkpoint, grad would keep every resample.
        rows = lax.map(jax.checkpoint(chunk), jnp.arange(steps) * lanes * devices)
        return rows.reshape(-1, *rows.shape[2:])[:count]


def _item_bytes(job: Job) -> int:
    return 24 * max(job.cost, 1)  # a value, its index and one temporary


def _evaluate(task: Callable[[Array], Tree], start: Array, lanes: int) -> Tree:
    return task(start + jnp.arange(lanes, dtype=widest_int()))


def _evaluate_chunks(task: Any, start: Array, steps: Array, lanes: int, capacity: int) -> Tree:
    """`steps` chunks into room for `capacity`. The count is a value, so any B compiles once."""
    if capacity == 1:
        return _evaluate(task, start, lanes)
    # Traced once, though it is asked for its shapes first.
    chunk = jax.jit(lambda step: _evaluate(task, start + step * lanes, lanes))

    def fill(step: Array, out: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, rows: lax.dynamic_update_slice_in_dim(whole, rows, step * lanes, 0),
            out,
            chunk(step),
        )

    empty = jax.tree.map(
        lambda rows: jnp.zeros((capacity * lanes, *rows.shape[1:]), rows.dtype),
        chunk.eval_shape(steps),
    )
    return lax.fori_loop(jnp.zeros_like(steps), steps, fill, empty)


evaluate_chunks = context.jit(_evaluate_chunks, static_argnums=(3, 4))
_evaluate_on_cpu = context.jit(
    _evaluate_chunks, static_argnums=(3, 4), compiler_options={"xla_cpu_prefer_vector_width": 512}
)


def _deliver(job: Job, rows: Tree, wanted: int) -> Tree:
    def trimmed(rows: Tree) -> Tree:
        return jax.tree.map(lambda part: np.asarray(part)[:wanted], rows)

    if job.finish is not None:
        rows = job.finish(trimmed(rows) if job.finish_on_host else rows)
    return trimmed(rows)


def _threaded(job: Job, first: int, stop: int, lanes: int, runner: Runner) -> Chunks:
    """XLA keeps a loop on one core, so chunks are dispatched from a pool of threads."""
    device = context.default_device()
    # A callback may wait for JAX, whose threads must then not all be inside callbacks.
    alone = job.finish_on_host or threads.is_forked() or _calls_back((job.task, job.finish))
    workers = 1 if alone else memory.cpu_count()
    if job.lanes is None:
        workers = min(workers, max(memory.WORKING_BYTES // (lanes * _item_bytes(job)), 2))
    capacity = 1
    if job.repeat and runner.batch is None:
        capacity = ceil_power_of_two(_ELEMENTS_PER_CALL / (lanes * job.cost))
        capacity = max(min(capacity, job.most_rows // lanes), 1)
    total_steps = -(-(stop - first) // lanes)
    calls = workers * -(-total_steps // (capacity * workers))
    stride = lanes * -(-total_steps // calls)
    starts = range(first, stop, stride)
    task = jax.device_put(job.task, device) if len(starts) > 2 else job.task

    def work(start: int) -> tuple[int, Tree]:
        wanted = min(stride, stop - start)
        steps = np.int64(-(-wanted // lanes))
        rows = _evaluate_on_cpu(task, np.int64(start), steps, lanes, capacity)
        return start, _deliver(job, rows, wanted)

    if workers == 1:
        yield from map(work, starts)
        return
    # The caller runs no chunk itself, so Ctrl-C reaches it at once.
    pending: deque[Future[tuple[int, Tree]]] = deque()
    elsewhere = threads.with_callers_settings(work)
    try:
        for start in starts:
            pending.append(threads.submit(workers, elsewhere, start))
            if start == starts[: 2 * workers + 1][-1]:
                runner.meanwhile()
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _calls_back(tree: Tree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program))
    return any(isinstance(leaf, Program) and "pure_callback" in leaf.code.names for leaf in leaves)


def _halving(
    job: Job, first: int, stop: int, lanes: int, devices: tuple[Any, ...] | None
) -> Chunks:
    """Keeps a device's queue full, and goes on with half the chunk when memory runs out."""
    with collective_lock:
        task = jax.device_put(job.task) if devices is None else replicate(job.task, devices)
    while first < stop:
        try:
            for start, rows in _queued(job, task, first, stop, lanes, devices):
                first = start + len(jax.tree.leaves(rows)[0])
                yield start, rows
        except (RuntimeError, ValueError) as error:
            # One host cannot change the chunk without the others.
            alone = devices is None or jax.process_count() == 1
            if lanes == 1 or not alone or not memory.is_out_of_memory(error):
                raise
            lanes //= 2


def _queued(
    job: Job, task: Tree, first: int, stop: int, lanes: int, devices: tuple[Any, ...] | None
) -> Chunks:
    stride = lanes * len(devices or [0])
    queue: deque[tuple[int, Tree]] = deque()
    on_device = job if job.finish_on_host else Job(job.task, job.cost)

    def collect() -> tuple[int, Tree]:
        start, rows = queue.popleft()
        return start, _deliver(on_device, rows, min(stride, stop - start))

    for start in range(first, stop, stride):
        if devices is None:
            rows = evaluate_chunks(task, np.int64(start), np.int64(1), lanes, 1)
        else:
            with collective_lock:
                rows = sharded(_evaluate, task, np.int64(start), lanes, devices)
                if devices[0].platform == "cpu":
                    jax.block_until_ready(rows)
            rows = jax.tree.map(lambda part: part.addressable_data(0), rows)
        queue.append(
            (start, rows if job.finish_on_host or job.finish is None else job.finish(rows))
        )
        if len(queue) > 8:
            yield collect()
    while queue:
        yield collect()
