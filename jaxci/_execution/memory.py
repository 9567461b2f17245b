"""How much memory a call may use, and refusing what cannot fit."""

import contextlib
import functools
import os
from pathlib import Path

import jax

WORKING_BYTES = 192 * 2**20  # for all chunks in flight on a CPU: room for many, yet fits any laptop
_DEVICE_SHARE = 1 / 4  # of what is free on an accelerator; the rest is for XLA's temporaries


def cpu_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def host_bytes() -> int:
    """Physical memory, or the container's limit if that is less."""
    limits = [2**40]  # where the system does not say
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)


def device_working_bytes(device: jax.Device) -> int:
    stats = device.memory_stats() or {}
    if "bytes_limit" not in stats:
        return WORKING_BYTES
    return int(_DEVICE_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)))


def require_room(what: str, rows: int, columns: int, remedy: str, itemsize: int = 8) -> None:
    size = rows * columns * itemsize
    if 2 * size > host_bytes():
        raise ValueError(
            f"{what} ({rows:,} × {columns:,} values) would take {size / 1e9:,.1f} GB, and as much "
            f"again to work on; this machine has {host_bytes() / 1e9:.1f} GB of memory. {remedy}"
        )
