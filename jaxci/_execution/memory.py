"""How many cores and how much memory a call may use, and refusing what cannot fit."""

import contextlib
import functools
import math
import os

import jax
import numpy as np

from jaxci._execution import cgroups

# For all chunks in flight on a CPU: room for many, yet within any laptop. A small container gives
# them this share of its memory.
_WORKING_BYTES, _WORKING_SHARE = 192 * 2**20, 1 / 8
_FREED_BYTES = 2**24  # more than any array of a chunk, and under the 32 MB that glibc will keep
_DEVICE_SHARE = 1 / 4  # of what is free on an accelerator; the rest is for XLA's temporaries

_cpu_quota = functools.cache(cgroups.cpu_quota)


def cpu_count() -> int:
    """The cores that the process may run on, or its container's quota if that is less."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


@functools.cache
def host_bytes() -> int:
    """Physical memory, or the container's limit if that is less."""
    physical = 2**40  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return int(min(physical, cgroups.memory_limit()))


def working_bytes() -> int:
    return min(_WORKING_BYTES, int(_WORKING_SHARE * host_bytes()))


@functools.cache
def keep_freed_chunks() -> None:
    """Free one large block, which is never touched.

    From then on glibc keeps smaller blocks for the next request. Until then it returns each of
    NumPy's temporaries to the system, and the page faults double the time of a job.
    """
    np.empty(_FREED_BYTES, np.uint8)


def device_working_bytes(device: jax.Device) -> int:
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return _WORKING_BYTES
    return int(_DEVICE_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)))


def require_room(what: str, rows: int, columns: int, remedy: str, itemsize: int = 8) -> None:
    size = rows * columns * itemsize
    if 2 * size > host_bytes():
        raise ValueError(
            f"{what} ({rows:,} × {columns:,} values) would take {size / 1e9:,.1f} GB, and as much "
            f"again to work on; this machine has {host_bytes() / 1e9:.1f} GB of memory. {remedy}"
        )
