"""Runs a job over items 0 … count − 1, in the way that the mode of the call asks for."""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass

import jax
import numpy as np

from jaxci import _options as options
from jaxci._execution.chunking import even_lanes, plan_capacity, plan_lanes, plan_mode
from jaxci._execution.device_queue import placed, queued
from jaxci._execution.devices import resolve_devices
from jaxci._execution.halving import halving
from jaxci._execution.job import Chunks, Job
from jaxci._execution.pool import on_threads
from jaxci._execution.traced import in_trace
from jaxci._execution.workers import count_workers
from jaxci._mode import in_mode, mode
from jaxci._types import Array, Devices


@dataclass(frozen=True)
class Runner:
    batch: int | None = None
    devices: Devices = ()
    progress: bool = False
    workers: int = 1  # processes for the user's Python
    meanwhile: Callable[[], object] = lambda: None  # other work, for while the chunks run

    @staticmethod
    def of(
        batch: int | None, devices: object, progress: bool = False, workers: int = 1
    ) -> "Runner":
        batch = None if batch is None else options.count("batch", batch)
        return Runner(batch, resolve_devices(devices), bool(progress), count_workers(workers))

    def run(self, job: Job, count: int, unit: str = "resamples") -> Array:
        """All rows of a job whose output is one array."""
        if mode().traced:
            return in_trace(job, count, plan_lanes(job, self.batch, self.devices), self.devices)
        out = np.empty(0)
        chunks = self.chunks(job, count)
        with progress_bar(self.progress, count, unit) as advance, closing(chunks):
            for start, rows in chunks:
                if start == 0:
                    out = np.empty((count, *rows.shape[1:]), rows.dtype)
                out[start : start + len(rows)] = rows
                advance(len(rows))
        return out

    def chunks(self, job: Job, count: int, first: int = 0) -> Chunks:
        """The NumPy rows of items first … first + count − 1, in order."""
        items, where = range(first, first + count), plan_mode(job, count)
        with in_mode(where):
            lanes = plan_lanes(job, self.batch, self.devices)
        if not self.devices and not where.accelerator:
            capacity = plan_capacity(job, lanes, self.batch)
            return on_threads(job, items, lanes, capacity, self.meanwhile)
        job, shares = placed(job, self.devices, where), max(len(self.devices), 1)

        def run(items: range, most: int) -> Chunks:
            lanes = even_lanes(-(-len(items) // shares), most)
            return queued(job, self.devices, where, items, lanes, self.meanwhile)

        lanes = even_lanes(-(-count // shares), lanes)
        # One host cannot change the chunk without the others.
        alone = not self.devices or jax.process_count() == 1
        return halving(run, items, lanes) if alone else run(items, lanes)


@contextlib.contextmanager
def progress_bar(show: bool, total: int | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yields the function to call with each amount of work done."""
    if not show:
        yield lambda done: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=f" {unit}", unit_scale=True) as bar:
        yield bar.update
