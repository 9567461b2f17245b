"""A container's limits, read from a copy of the files that Linux shows."""

import math
import threading
from unittest import mock

import numpy as np
import pytest

import jaxci
from jaxci._execution import Job, cgroups, chunking, job, memory
from tests.support import skewed

GB = 2**30
MACHINES = {
    "version 2, in a parent": (
        "0::/pods/one/main",
        {"pods/cpu.max": "150000 100000", "pods/one/cpu.max": "max 100000"}
        | {"pods/memory.max": 4 * GB, "pods/one/memory.max": GB, "pods/one/main/memory.max": "max"},
        (1.5, GB),
    ),
    "version 2, in its own namespace": (
        "0::/",
        {"cpu.max": "50000 100000", "memory.max": GB},
        (0.5, GB),
    ),
    "version 1, with the host's path": (
        "4:memory:/docker/a:b\n2:cpu,cpuacct:/docker/a:b\n1:cpuset:/other\n0::/",
        {"cpu/cpu.cfs_quota_us": 300_000, "cpu/cpu.cfs_period_us": 100_000}
        | {"memory/memory.limit_in_bytes": 2 * GB, "memory/other/memory.limit_in_bytes": 1},
        (3, 2 * GB),
    ),
    "version 1, nested": (
        "4:memory:/job/step\n2:cpu:/job",
        {"cpu/job/cpu.cfs_quota_us": -1, "cpu/job/cpu.cfs_period_us": 100_000}
        | {"memory/job/memory.limit_in_bytes": GB, "memory/job/step/memory.limit_in_bytes": 2**62},
        (math.inf, GB),
    ),
    "no control groups": (None, {}, (math.inf, math.inf)),
}


@pytest.mark.parametrize("machine", MACHINES)
def test_the_least_limit_above_the_process_counts(machine, tmp_path):
    own, limits, expected = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": value for name, value in limits.items()}
    for name, value in (files | ({"proc/self/cgroup": own} if own else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert (cgroups.cpu_quota(tmp_path), cgroups.memory_limit(tmp_path)) == expected


def test_a_quota_of_one_core_keeps_the_work_on_one_thread():
    def threads_used():
        seen, delivered = set(), job.Job.delivered

        def noting(*args):
            seen.add(threading.current_thread())
            return delivered(*args)

        with mock.patch.object(job.Job, "delivered", noting):
            jaxci.bootstrap(np.mean, skewed(5000), rng=0)
        return seen

    with mock.patch("os.sched_getaffinity", lambda _: range(8), create=True):
        with mock.patch.object(memory, "_cpu_quota", lambda: 0.5):
            assert threads_used() == {threading.current_thread()}
        with mock.patch.object(memory, "_cpu_quota", lambda: 2.5):
            assert memory.cpu_count() == 3
            assert threading.current_thread() not in threads_used()


def test_a_small_container_gets_smaller_chunks_and_an_early_refusal():
    heavy = Job(None, cost=10**5)
    roomy = chunking.plan_lanes(heavy, None, ())
    with mock.patch.object(memory, "host_bytes", memory.host_bytes.__wrapped__):  # noqa: SIM117
        with mock.patch.object(cgroups, "memory_limit", lambda: GB / 8):
            assert chunking.plan_lanes(heavy, None, ()) < roomy
            with pytest.raises(ValueError, match=r"has 0\.1 GB"):
                jaxci.bootstrap(np.mean, skewed(50), n_resamples=10**7)
