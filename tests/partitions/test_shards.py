"""JAX arrays whose rows are sharded over devices, or over hosts."""

import pytest

from tests.execution.test_devices import needs_gloo, two_processes
from tests.execution.test_placement import TWO_DEVICES
from tests.support import run_python

pytestmark = pytest.mark.slow


def test_each_device_reduces_its_own_rows():
    run_python(
        """
        import contextlib
        from unittest import mock
        from bench.gpu.rehearsal import rehearsal
        from jaxci import _mode
        from jaxci._execution import lineage
        from jaxci._partitions.of_shards import OfShards
        from tests.support import close, same_interval
        n, mesh = 400_000, jax.make_mesh((2, 2), ("a", "b"), devices=jax.devices()[1:])
        x = np.random.default_rng(0).random((n, 2)).astype(np.float32)
        ids, by = np.arange(n) % 4000, np.arange(n) % 3
        ratio = lambda x: x[:, 0].mean() / x[:, 1].mean()
        def run(x, ids):
            wide = jaxci.bootstrap(ratio, x, n_resamples=99, rng=0, method="normal")
            grouped = jaxci.delta(stats.mean, x, scheme=schemes.Clusters(ids), by=by)
            return wide, grouped, jaxci.mean_interval(x)
        expected = run(x, ids)
        def small_only(given):
            assert given.rows <= 2**14, "a shard left its card"
            return np.asarray(given.array)
        labels = jax.device_put(ids, jax.NamedSharding(mesh, jax.P("a")))
        for spec, on_cards in (jax.P(("a", "b")), 0), (jax.P("b", "a"), 0), (jax.P("a"), 1):
            sharded = jax.device_put(x, jax.NamedSharding(mesh, spec))
            reduced = {"autospec": True, "side_effect": OfShards.reduced}
            passes = mock.patch.object(OfShards, "reduced", **reduced)
            with contextlib.ExitStack() as stack:
                if on_cards:
                    stack.enter_context(rehearsal(jax.devices()[1], work=2**26))
                    _mode.PLAYING_ACCELERATORS.update(mesh.devices.flat)
                    stack.enter_context(mock.patch.object(lineage.Given, "_all", small_only))
                watched = stack.enter_context(passes)
                for found, wanted in zip(run(sharded, labels), expected):
                    same_interval(found, wanted, 1e-5)
            assert watched.call_count == 3
        close(jaxci.delta(stats.median, sharded).estimate, np.median(x, axis=0), 1e-4)
        """,
        env=TWO_DEVICES | {"JAX_NUM_CPU_DEVICES": "5"},
    )


@needs_gloo
def test_no_host_holds_all_the_rows():
    found = two_processes("""
        from jax.experimental import multihost_utils
        gather, sizes = multihost_utils.process_allgather, []
        multihost_utils.process_allgather = lambda x: (sizes.append(x.nbytes), gather(x))[1]
        rows = jax.NamedSharding(jax.make_mesh((2,), ("hosts",)), jax.P("hosts"))
        own = np.random.default_rng(rank).normal(rank, 1, 2_000_000).astype(np.float32)
        x = jax.make_array_from_process_local_data(rows, own)
        result = jaxci.bootstrap(np.mean, x, n_resamples=999)
        print("got", result.n, result.estimate, result.standard_error, max(sizes))
        holed = jax.make_array_from_process_local_data(rows, np.r_[own, [1, np.nan][rank]])
        for statistic, data in (np.median, x), (np.mean, holed):
            try:
                jaxci.bootstrap(statistic, data)
            except (TypeError, ValueError) as error:
                print(error)
    """)
    lines = []
    for out, errors, code in found:
        assert code == 0 and "process_allgather" in out and "In the shard on device" in out, errors
        lines.append(next(line for line in out.splitlines() if line.startswith("got")).split()[1:])
    n, estimate, error, largest = map(float, lines[0])
    assert lines[0][:3] == lines[1][:3] and n == 4e6 and largest < 2_000_000 * 4 / 2
    assert abs(estimate - 0.5) < 0.002 and abs(error / (1.25 / n) ** 0.5 - 1) < 4 / 2000**0.5
