"""Runs chunks on an accelerator, or on several devices, and keeps their queues full."""

from collections import deque
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Compilable
from jaxci._execution.compiling import bound, compiled
from jaxci._execution.devices import collective_lock, replicate, sharded
from jaxci._execution.job import Chunks, Job, Task, evaluate, evaluate_chunks
from jaxci._execution.placement import running_in
from jaxci._mode import Mode
from jaxci._types import Devices, Function

_MOST_QUEUED = 8  # chunks in flight: the device never waits, and Ctrl-C is soon heard


def _put(task: Task, device: jax.Device | None) -> Task:
    put: Function = lambda x: x if isinstance(x, Compilable) else jax.device_put(x, device)
    return cast(Task, jax.tree.map(put, task))


def _evaluated(task: Task) -> Task:
    """With a JAX array in place of each resident one."""
    value: Function = lambda x: compiled(bound(jnp.asarray), x) if isinstance(x, Compilable) else x
    return cast(Task, jax.tree.map(value, task))


def placed(job: Job, devices: Devices, where: Mode) -> Job:
    """With its task's arrays on every device that it will run on."""
    with collective_lock, running_in(where):
        task = replicate(_evaluated(job.task), devices) if devices else _put(job.task, where.card)
    return replace(job, task=task)


def queued(
    job: Job, devices: Devices, where: Mode, items: range, lanes: int, meanwhile: Function
) -> Chunks:
    """`meanwhile` is other work, which is done while the last chunks run."""
    stride = lanes * max(len(devices), 1)
    queue: deque[tuple[int, object]] = deque()

    def dispatch(start: int) -> object:
        if not devices:
            return evaluate_chunks(job.task, np.int64(start), np.int64(1), lanes, 1)
        with collective_lock:
            rows = sharded(evaluate, job.task, np.int64(start), lanes, devices)
            if devices[0].platform == "cpu":
                jax.block_until_ready(rows)
        return jax.tree.map(lambda part: part.addressable_data(0), rows)

    def collect() -> tuple[int, object]:
        start, rows = queue.popleft()
        with running_in(where):  # a device reports its errors when the rows are read
            rows = jax.device_get(rows)
        return start, job.delivered(rows, min(stride, items.stop - start), finished=True)

    for start in items[::stride]:
        with running_in(where):
            rows = dispatch(start)
            queue.append((start, rows if job.finish_on_host else job.finished(rows)))
        if len(queue) > _MOST_QUEUED:
            yield collect()
    meanwhile()
    while queue:
        yield collect()
