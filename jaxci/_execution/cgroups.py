"""The limits that Linux puts on this process, as a container or a batch system sets them.

A limit may sit in the process's own control group or in any above it, so the least counts.
"""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """Those that may hold a limit, in version 2 or 1. A container may see only the topmost."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    for line in ["0::/", f"0:{controller}:/", *lines]:
        _, controllers, path = line.split(":", 2)
        own = PurePosixPath(path.lstrip("/"))
        if (not controllers or controller in controllers.split(",")) and ".." not in own.parts:
            mount = root / "sys/fs/cgroup" / (controllers and controller)
            yield from (mount / each for each in (own, *own.parents))


def _least(root: Path, controller: str, *readers: Callable[[Path], float]) -> float:
    limits = [float("inf")]
    for folder in set(_folders(root, controller)):
        for read in readers:
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(read(folder))
    return min(limit for limit in limits if limit > 0)  # version 1 writes -1 for none


def _number(name: str) -> Callable[[Path], float]:
    return lambda folder: int((folder / name).read_text())


def memory_limit(root: Path = Path("/")) -> float:
    """In bytes, or infinity."""
    return _least(root, "memory", _number("memory.max"), _number("memory.limit_in_bytes"))


def cpu_quota(root: Path = Path("/")) -> float:
    """In cores, or infinity."""

    def of_version_2(folder: Path) -> float:
        quota, period = map(int, (folder / "cpu.max").read_text().split())
        return quota / period

    def of_version_1(folder: Path) -> float:
        return _number("cpu.cfs_quota_us")(folder) / _number("cpu.cfs_period_us")(folder)

    return _least(root, "cpu", of_version_2, of_version_1)
