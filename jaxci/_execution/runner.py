"""Runs a job over items 0 … count − 1, in the way that the mode of the call asks for."""

import contextlib
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import NeedsJax
from jaxci._execution import tiers
from jaxci._execution.chunking import even_lanes, plan_capacity, plan_lanes, plan_mode
from jaxci._execution.device_queue import placed, queued
from jaxci._execution.devices import resolve_devices
from jaxci._execution.halving import halving
from jaxci._execution.job import Chunks, Job
from jaxci._execution.pool import in_numpy, kernel_of, on_threads
from jaxci._execution.progress import progress_bar
from jaxci._execution.traced import in_trace
from jaxci._execution.workers import count_workers
from jaxci._mode import in_mode, mode
from jaxci._types import Array, Devices


@dataclass(frozen=True)
class Runner:
    batch: int | None = None
    devices: Devices = ()
    progress: bool | None = False  # with None, a long run shows it by itself
    workers: int = 1  # processes for the user's Python
    meanwhile: Callable[[], object] = lambda: None  # other work, for while the chunks run

    @staticmethod
    def of(
        batch: int | None, devices: object, progress: bool | None = False, workers: int = 1
    ) -> "Runner":
        batch = None if batch is None else options.count("batch", batch)
        shows = None if progress is None else bool(progress)
        return Runner(batch, resolve_devices(devices), shows, count_workers(workers))

    def run(self, job: Job, count: int, unit: str = "resamples") -> Array:
        """All rows of a job whose output is one array."""
        if mode().traced:
            return in_trace(job, count, plan_lanes(job, self.batch, self.devices), self.devices)
        out = np.empty(0)
        chunks = self.chunks(job, count)
        with (
            progress_bar(self.progress, count, unit, job.finish_on_host) as advance,
            closing(chunks),
        ):
            for start, rows in chunks:
                if start == 0:
                    out = np.empty((count, *rows.shape[1:]), rows.dtype)
                out[start : start + len(rows)] = rows
                advance(len(rows))
        return out

    def chunks(self, job: Job, count: int, first: int = 0) -> Chunks:
        """The NumPy rows of items first … first + count − 1, in order."""
        items = range(first, first + count)
        if self.suits_numpy(job, count):
            return self._numpy_first(job, items)
        return self._compiled(job, items)

    def suits_numpy(self, job: Job, count: int) -> bool:
        if job.in_numpy is None or self.devices or plan_mode(job, count).accelerator:
            return False
        if not tiers.may_use_numpy(*jax.tree.leaves(job.task)):
            return False
        seconds = count * job.in_numpy.nanoseconds / 1e9
        if not job.in_numpy.is_exact:
            return seconds <= tiers.MOST_SECONDS
        lanes = plan_lanes(job, self.batch, ())
        given = job.task, np.int64(0), np.int64(0), lanes, plan_capacity(job, lanes, self.batch)
        return not tiers.repays(kernel_of(job), given, seconds)

    def _numpy_first(self, job: Job, items: range) -> Chunks:
        with contextlib.suppress(NeedsJax), closing(in_numpy(job, items, self.batch)) as chunks:
            for start, rows in chunks:
                items = range(start + len(jax.tree.leaves(rows)[0]), items.stop)
                yield start, rows
        if items:
            yield from self._compiled(job, items)

    def _compiled(self, job: Job, items: range) -> Chunks:
        count, where = len(items), plan_mode(job, len(items))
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
