"""Runs chunks on an accelerator, or on several devices, and keeps their queues full."""

from collections import deque
from dataclasses import replace

import jax
import numpy as np

from jaxci._execution.devices import collective_lock, replicate, sharded
from jaxci._execution.job import Chunks, Job, evaluate, evaluate_chunks
from jaxci._types import Devices

_MOST_QUEUED = 8  # chunks in flight: the device never waits, and Ctrl-C is soon heard


def placed(job: Job, devices: Devices) -> Job:
    """With its task's arrays on every device that it will run on."""
    with collective_lock:
        task = replicate(job.task, devices) if devices else jax.device_put(job.task)
    return replace(job, task=task)


def queued(job: Job, devices: Devices, items: range, lanes: int) -> Chunks:
    stride = lanes * max(len(devices), 1)
    queue: deque[tuple[int, object]] = deque()

    def collect() -> tuple[int, object]:
        start, rows = queue.popleft()
        return start, job.delivered(rows, min(stride, items.stop - start), finished=True)

    for start in items[::stride]:
        if devices:
            with collective_lock:
                rows = sharded(evaluate, job.task, np.int64(start), lanes, devices)
                if devices[0].platform == "cpu":
                    jax.block_until_ready(rows)
            rows = jax.tree.map(lambda part: part.addressable_data(0), rows)
        else:
            rows = evaluate_chunks(job.task, np.int64(start), np.int64(1), lanes, 1)
        queue.append((start, rows if job.finish_on_host else job.finished(rows)))
        if len(queue) > _MOST_QUEUED:
            yield collect()
    while queue:
        yield collect()
