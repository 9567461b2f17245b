"""Memory, threads and interruption."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci._execution import device_queue, memory, mode_for
from jaxci._execution.chunking import plan_lanes
from jaxci._execution.job import Job
from jaxci._mode import Mode, in_mode
from tests.support import (
    as_on_an_accelerator,
    close,
    replicates_of,
    run_python,
    skewed,
    start_python,
)

pytestmark = pytest.mark.slow

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX resource use and signals")


def extra_mb(call, warm_up):
    """How much the peak grows, in a fresh process, from a small call to a large one."""
    return float(
        run_python(f"""
        import warnings; warnings.simplefilter("ignore")
        x = np.random.default_rng(0).random(400_000)
        def run(size): {call}
        run({warm_up})
        before = peak_mb()
        run(None)
        print(peak_mb() - before)
    """)
    )


@posix
@pytest.mark.parametrize(
    "call",
    [
        "jaxci.bootstrap(np.mean, x, n_resamples=size or 5000)",
        "jaxci.bootstrap(lambda v: jnp.cumsum(v).max(), x[:size], n_resamples=300, method='basic')",
        "jaxci.bootstrap(stats.trimmed_mean(0.1), x[:size], n_resamples=300)",
        "jaxci.jackknife(lambda v: jnp.cumsum(v)[-1] / len(v), x[:size or 15_000])",
        "jaxci.bootstrap_stream(np.mean, (x[:size] for _ in range(150)), n_resamples=8)",
        "jaxci.run_until(np.mean, jax.random.normal, abs_error=1e-9, max_samples=size or 6e7)",
    ],
)
def test_memory_is_bounded(call):
    assert extra_mb(call, warm_up=100) < 320


@posix
def test_a_thousand_calls_do_not_grow_memory():
    one = "jaxci.bootstrap(lambda v: (v * x[:2].copy()).mean(), x[:200].reshape(-1, 2)).low"
    call = f"[{one} for _ in range(size or 1000)]"
    assert extra_mb(call, warm_up=1000) < 15  # by then their kernel has been compiled


@posix
def test_many_outputs_take_under_a_gigabyte():
    found = run_python("""
        import warnings; warnings.simplefilter("ignore")
        import pandas as pd
        generator = np.random.default_rng(0)
        long = pd.DataFrame({"s": np.arange(200_000) % 50, "v": generator.normal(size=200_000)})
        wide = pd.DataFrame(generator.normal(size=(1260, 500)))
        for function, frame, error in [
            (lambda d: d.groupby("s").v.std(), long, 8000**-0.5),
            (lambda d: d.mean() / d.std(), wide, 1260**-0.5),
        ]:
            errors = list(jaxci.delta(function, frame).standard_error.values())
            np.testing.assert_allclose(np.mean(errors), error, rtol=0.02)
            jaxci.bootstrap(function, frame, n_resamples=8, rng=0)
        jaxci.bootstrap(lambda v: v.mean() * np.arange(1000), long.v, n_resamples=8, rng=0)
        print(peak_mb())
    """)
    assert float(found) < 1000


def test_influence_values_that_cannot_fit_are_refused():
    with (
        mock.patch.object(memory, "host_bytes", lambda: 10**7),
        pytest.raises(ValueError, match=r"influence values \(1,000 × 1,000.*fewer outputs"),
    ):
        jaxci.delta(lambda x: np.median(x) * np.arange(1000), skewed(1000))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.compiles_much
def test_compiled_code_is_evicted():
    """The limit is lowered, so that a few calls reach it."""
    counts = run_python("""
        import gc, warnings; warnings.simplefilter("ignore")
        from jaxci._execution import eviction
        eviction.MOST_COMPILATIONS = 6
        def maps_after(function, n):
            jaxci.bootstrap(function, np.arange(n) % 7, n_resamples=999, method="basic", rng=0)
            gc.collect()
            print(open("/proc/self/maps").read().count("\\n"))
        for n in range(100, 106):
            maps_after(lambda v: np.std(v) / np.mean(v), n)
            maps_after(lambda v: np.std(v) / (np.mean(v) + n), 100)
            maps_after(lambda v: float(jnp.mean(jnp.sin(v))), n)
    """).split()
    # Without eviction, these calls take 700 more.
    assert max(map(int, counts)) < int(counts[0]) + 150


@posix
@pytest.mark.parametrize("statistic", ["np.mean", "lambda v: v.max()", "lambda v: np.sort(v)[9]"])
def test_ctrl_c_stops_a_run_of_hours(statistic):
    process = start_python(f"""
        import signal; signal.signal(signal.SIGINT, signal.default_int_handler)
        x = np.random.default_rng(0).random(10**6)
        jaxci.bootstrap({statistic}, x, n_resamples=40, method="normal")
        print(flush=True)
        jaxci.bootstrap({statistic}, x, n_resamples=10**7, method="normal")
    """)
    try:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
    finally:
        process.kill()


def test_calls_from_many_threads():
    x = skewed(300)
    statistics = [np.mean, np.median, lambda v: v.std() / v.mean(), lambda v: jnp.sort(v)[9]]

    def work(i):
        with jax.enable_x64(i % 3 == 0):
            return jaxci.bootstrap(
                statistics[i % 4], x, n_resamples=2000, method="normal", rng=i
            ).replicates

    with ThreadPoolExecutor(8) as pool:
        together = list(pool.map(work, range(32)))
    np.testing.assert_array_equal(together, list(map(work, range(32))))


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_running_out_of_device_memory_halves_the_chunk(error):
    x, sizes, evaluate = skewed(100), [], device_queue.evaluate_chunks

    def small_device(task, start, steps, lanes, capacity):
        sizes.append(lanes)
        if lanes > 128 or (lanes > 64 and start >= 1500):
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return evaluate(task, start, steps, lanes, capacity)

    expected = replicates_of(np.mean, x, count=2000)
    with as_on_an_accelerator(), mock.patch.object(device_queue, "evaluate_chunks", small_device):
        close(replicates_of(np.mean, x, count=2000), expected)
    assert sizes[:5] == [2048, 1024, 512, 256, 128] and 32 < sizes[-1] <= 64


def test_chunks_follow_the_free_memory_of_the_device():
    def lanes(free):
        device = mock.Mock(platform="gpu")
        device.memory_stats.return_value = {"bytes_limit": 2**36, "bytes_in_use": 2**36 - free}
        with mock.patch.object(Mode, "default_device", device), in_mode(mode_for(np.inf)):
            return plan_lanes(Job(None, cost=10**5), None, ())

    assert lanes(2**35) == 16 * lanes(2**31) and lanes(2**31) * 10**5 * 8 < 2**31


@pytest.mark.skipif(memory.host_bytes() < 12e9, reason="needs 12 GB of memory")
def test_a_hundred_million_rows():
    found = run_python("""
        x = np.random.default_rng(0).random(10**8)
        mean = jaxci.bootstrap(np.mean, x, n_resamples=16, rng=0, confidence_level=0.5)
        median = jaxci.bootstrap(stats.median, x, rng=0)
        print(mean.standard_error * 1e4, median.standard_error * 1e4, peak_mb())
    """).split()
    assert float(found[0]) == pytest.approx(12**-0.5, rel=0.6)
    assert float(found[1]) == pytest.approx(0.5, rel=0.1)
    assert float(found[2]) < 6 * 800
