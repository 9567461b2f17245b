"""Many devices and many hosts, on virtual CPU devices and loopback processes."""

import os
import socket
import sys

import numpy as np
import pytest

import jaxci
from tests.support import close, run_python, start_python

pytestmark = [pytest.mark.slow, pytest.mark.compiles_much]

CPU = {**os.environ, "JAX_PLATFORMS": "cpu"}


def test_any_device_count_gives_the_replicates_of_one():
    checked = run_python(
        """
        import warnings; warnings.simplefilter("ignore")
        from concurrent.futures import ThreadPoolExecutor
        x = np.random.default_rng(0).lognormal(size=50)
        def scanned(v):
            return jax.lax.scan(lambda c, u: (c / 2 + u, None), 0.0, v)[0]
        def resampled(statistic, data=x, **options):
            return lambda d: jaxci.bootstrap(
                statistic, data, n_resamples=101, rng=0, devices=d, **options
            ).replicates
        def bca(key, v):
            return jaxci.bootstrap(np.mean, v, n_resamples=99, rng=key)
        calls = [
            resampled(np.mean), resampled(np.mean, np.tile(x, 400)), resampled(np.median),
            resampled(scanned, batch=8), resampled(lambda v: np.sort(v)[9]),
            resampled(np.var, scheme=schemes.Clusters(np.arange(50) % 17), method="studentized"),
            resampled(jaxci.root(lambda t, v: 1 / t - v, 0.5)),
            lambda d: jaxci.leave_one_out(scanned, x, devices=d),
            lambda d: jaxci.jackknife(lambda v: v.std(), x, sections=7, devices=d).pseudovalues,
            lambda d: jaxci.simulate(jax.random.normal, 10, rng=0, devices=d),
            lambda d: jaxci.coverage(
                bca, jax.random.exponential, truth=1, n=9, n_experiments=50, rng=0, devices=d
            ).mean_width,
            lambda d: jax.jit(lambda v: resampled(np.mean, v)(d))(x.astype(np.float32)),
        ]
        for call in calls:
            alone = call(None)
            for devices in ("all", 3):
                tolerance = 1e-6 if alone.dtype == np.float32 else 1e-11
                np.testing.assert_allclose(call(devices), alone, rtol=tolerance)
        with ThreadPoolExecutor(4) as pool:
            for values in pool.map(calls[0], [4, 3] * 8):
                np.testing.assert_allclose(values, calls[0](None))
        print(len(jax.devices()), len(calls))
        """,
        env={**CPU, "JAX_NUM_CPU_DEVICES": "4"},
    )
    assert checked.split() == ["4", "12"]


def two_processes(body):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = f"""
        import os, sys
        rank = int(sys.argv[1])
        jax.distributed.initialize(
            "{address}", 2, rank, cluster_detection_method="deactivate",
            coordinator_bind_address="{address}", heartbeat_timeout_seconds=20,
        )
        x = np.arange(50.0) ** 2
        {body}
    """
    processes = [start_python(code, rank, env=CPU) for rank in (0, 1)]
    try:
        return [(*process.communicate(timeout=180), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


needs_gloo = pytest.mark.skipif(sys.platform == "win32", reason="jaxlib has no gloo on Windows")


@needs_gloo
def test_two_hosts_agree_on_a_fresh_seed_and_give_the_answer_of_one():
    first, second = two_processes(
        """r = jaxci.bootstrap(np.mean, x, devices="all"); print("got", r.seed, r.low, r.high)"""
    )
    assert first[2] == second[2] == 0, first[1] + second[1]
    found = [out.partition("got")[2].split() for out, _, _ in (first, second)]
    assert found[0] == found[1]
    alone = jaxci.bootstrap(np.mean, np.arange(50.0) ** 2, rng=int(found[0][0]))
    close(np.array(found[0][1:], float), alone.confidence_interval)


@needs_gloo
def test_an_array_may_be_sharded_over_the_hosts():
    for out, errors, code in two_processes("""
        rows = jax.NamedSharding(jax.make_mesh((2,), ("hosts",)), jax.P("hosts"))
        spread = jax.make_array_from_callback(x.shape, rows, lambda own: x[own].astype(np.float32))
        print("got", jaxci.mean_interval(spread).estimate)
    """):
        assert code == 0 and "got 808.5" in out, errors


@needs_gloo
def test_hosts_with_different_data_are_refused():
    for _, errors, code in two_processes(
        "jaxci.bootstrap(np.mean, x ** (1 + rank), devices='all', rng=0)"
    ):
        assert code != 0 and "different data" in errors


@needs_gloo
@pytest.mark.parametrize("victim", [0, 1])
def test_if_one_host_dies_the_other_fails(victim):
    out, _, code = two_processes(f"""
        import threading
        jaxci.bootstrap(np.mean, np.tile(x, 200), n_resamples=2000, devices="all", rng=0)
        print("running", flush=True)
        if rank == {victim}:
            threading.Timer(0.5, os._exit, [9]).start()
        jaxci.bootstrap(np.mean, np.tile(x, 200), n_resamples=10**7, devices="all", rng=0)
        print("answered")
    """)[1 - victim]
    assert code != 0 and "running" in out and "answered" not in out
