"""Says where a job runs, and sizes its chunks so that they fit in memory and repay a dispatch."""

import jax

from jaxci._arrays import ceil_power_of_two, floor_power_of_two
from jaxci._execution import memory, threads
from jaxci._execution.job import Job
from jaxci._execution.placement import mode_for
from jaxci._mode import Mode, mode
from jaxci._tracing.program import Program
from jaxci._types import Devices

# Enough to hide the cost of a dispatch. A mean at n = 100 and B = 10⁶ takes 598, 368 and 161 ms
# with 2¹⁶, 2²⁰ and 2²⁴.
_ELEMENTS_PER_CALL = 2**24
_PER_TUNED_CALL = 2**26  # which take under 0.1 s; a mean at n = 10⁴ gains 5% over the first
# Of a chunk on a CPU. A gather at n = 1,000 takes 82, 60 and 83 ms with 2¹⁴, 2¹⁸ and 2²².
_ELEMENTS_IN_CACHE = 2**18
_MOST_CPU_LANES, _MOST_DEVICE_LANES = 1024, 2**20  # a short run pads to a whole chunk, so no more
_MOST_SHARES = 8  # of the working memory; more cores run fewer chunks at once, not smaller ones
_SHARED_BYTES = 2**30  # on a device of several hosts: little enough for a small card
_BYTES_PER_ELEMENT = 24  # a value, its index and one temporary
_MOST_DEVICE_BYTES = 24 * 2**30  # so that 32 bits number the elements of a chunk
_TURNS = 64  # that a loop in the user's function is taken to make, as its cost shows only one
_SIZES_IN_AN_OCTAVE = 16  # of a device's chunk, so that few compile and none is padded by much


def _item_bytes(job: Job) -> int:
    return _BYTES_PER_ELEMENT * max(job.cost, 1)


def plan_mode(job: Job, count: int) -> Mode:
    """Where it runs. Rows for the user's Python are drawn on the host, which must read them."""
    if job.built_for is not None:
        return job.built_for
    loops = not _operations(job).isdisjoint({"scan", "while"})
    work = 0 if job.finish_on_host else count * job.cost * (_TURNS if loops else 1)
    return mode_for(work, *jax.tree.leaves(job.task))


def even_lanes(count: int, most: int) -> int:
    """The items in each of the fewest chunks, such that the last is nearly full too."""
    lanes = -(-count // -(-count // most))
    step = floor_power_of_two(lanes / _SIZES_IN_AN_OCTAVE)
    return min(lanes + -lanes % step, most)


def plan_lanes(job: Job, batch: int | None, devices: Devices) -> int:
    """The most items in one chunk. `batch` is the caller's limit."""
    if job.lanes is not None:
        lanes = job.lanes
    elif mode().accelerator and not job.finish_on_host:
        # Hosts must agree on the chunk, and free memory differs among them.
        shared = devices and jax.process_count() > 1
        room = _SHARED_BYTES if shared else memory.device_working_bytes(mode().card)
        fitting = min(room, _MOST_DEVICE_BYTES) / _item_bytes(job)
        lanes = min(floor_power_of_two(fitting), _MOST_DEVICE_LANES)
    else:
        fitting = memory.working_bytes() / _item_bytes(job) / min(memory.cpu_count(), _MOST_SHARES)
        wanted = max(_ELEMENTS_IN_CACHE / job.cost, job.least_lanes)
        lanes = floor_power_of_two(min(wanted, fitting, _MOST_CPU_LANES))
    return min(lanes, batch or lanes)


def plan_workers(job: Job, lanes: int) -> int:
    """The threads of a CPU that may each hold a chunk."""
    if job.finish_on_host or threads.is_forked() or calls_back(job):
        return 1
    fitting = max(memory.working_bytes() // (lanes * _item_bytes(job)), 2)
    return min(memory.cpu_count(), fitting) if job.lanes is None else memory.cpu_count()


def plan_capacity(job: Job, lanes: int, batch: int | None) -> int:
    """The most chunks that one call of compiled code does on a CPU."""
    if not job.small_output or batch is not None:
        return 1
    elements = _ELEMENTS_PER_CALL if job.lanes is None else _PER_TUNED_CALL
    capacity = ceil_power_of_two(elements / (lanes * job.cost))
    return max(min(capacity, job.most_rows // lanes), 1)


def calls_back(job: Job) -> bool:
    """A callback may wait for JAX, whose threads must then not all be inside callbacks."""
    return "pure_callback" in _operations(job)


def _operations(job: Job) -> set[str]:
    """The names of those in the user's functions that it runs."""
    leaves = jax.tree.leaves((job.task, job.finish), lambda node: isinstance(node, Program))
    return {name for leaf in leaves if isinstance(leaf, Program) for name in leaf.code.names}
