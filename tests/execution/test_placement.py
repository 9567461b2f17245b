"""What goes to an accelerator, what it compiles there, and what crosses. A CPU plays the card."""

import json
import os
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxci
from jaxci._execution import device_queue, placement
from jaxci._execution.chunking import even_lanes
from tests.support import as_on_an_accelerator, replicates_of, run_python, skewed

pytestmark = pytest.mark.compiles_much

TWO_DEVICES = {**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
N = 20_000

# It notes each array that crosses, and the device of each program, at JAX's and NumPy's own doors.
WATCHING = """
    import json, warnings
    from bench.gpu.rehearsal import rehearsal
    from bench.gpu.worker import compilations
    warnings.simplefilter("ignore")
    card, seen = jax.devices()[1], {"to": [], "from": [], "programs": [], "own": []}
    def on_card(x):
        is_real = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
        return is_real and card in x.devices()
    def noting(function, note):
        def call(*args, **options):
            result = function(*args, **options)
            note(jax.tree.leaves(args), jax.tree.leaves(result))
            return result
        return call
    def sent(args, results):
        if any(map(on_card, results)):
            seen["to"] += [x.size for x in args if isinstance(x, np.ndarray)]
    def ran(args, results):
        sent(args, results)
        seen["programs"].append(any(map(on_card, results)))
    def read(args, results):
        seen["from"] += [x.size for x in args if on_card(x)]
    from jaxci._execution import compiling
    jit = jax.jit
    def watched_jit(function, **options):
        jitted = jit(function, **options)
        if not function.__qualname__.endswith("staged"):
            return jitted
        (watched := noting(jitted, ran)).trace = jitted.trace
        return watched
    jax.jit, jax.device_put = watched_jit, noting(jax.device_put, sent)
    jax.device_get, np.asarray = noting(jax.device_get, read), noting(np.asarray, read)
    from jaxci._calling import caller as calling
    def real_call(*arguments, counted=calling.counted):
        with compilations() as compiled:  # of the operations of the user's own function
            value = counted(*arguments)
        seen["own"] += compiled
        return value
    calling.counted = real_call
    def watched(call, *data, **limits):
        for each in seen.values():
            each.clear()
        with rehearsal(card, **limits), compilations() as compiled:
            call(*data)
        ours = len(compiled) - len(seen["own"])
        return {"compilations": ours, **{key: list(x) for key, x in seen.items()}}
    def boot(statistic, **options):
        return lambda *data: jaxci.bootstrap(statistic, *data, n_resamples=64, rng=0, **options)
"""


def watching(code):
    return json.loads(run_python(WATCHING + code, env=TWO_DEVICES))


# The call, its data, and the most programs that it may compile at a new n.
ON_THE_DEVICE = {
    "mean": ("boot(np.mean)", "x", 2),
    "a function": ("boot(lambda a, b: (a * b).mean() / jnp.log1p(b).mean())", "xy", 2),
    "correlation": ("boot(stats.corr)", "xy", 2),
    "columns": ("boot(stats.mean)", "X", 2),
    "quantile": ("boot(np.median)", "x", 2),
    "rounded": ("boot(np.mean)", "r", 2),
    "clusters": ("lambda *d: boot(stats.ratio, scheme=clusters(len(d[0])))(*d)", "xy", 2),
    "least squares": ("boot(stats.ols)", "Xy", 4),
    "delta": ("lambda *d: jaxci.delta(stats.ratio, *d)", "xy", 2),
    "jackknife": ("lambda *d: jaxci.jackknife(stats.ratio, *d)", "xy", 2),
    "sectioning": ("lambda x: jaxci.sectioning(np.mean, x)", "x", 2),
}


@pytest.fixture(scope="module")
def on_the_device():
    calls = ", ".join(
        f"{name!r}: ({call}, {data!r})" for name, (call, data, _) in ON_THE_DEVICE.items()
    )
    return watching(f"""
    clusters, found = lambda n: schemes.Clusters(np.arange(n) % 301), {{}}
    for name, (call, letters) in {{{calls}}}.items():
        jax.clear_caches()
        for n in ({N}, {N} + 2001):
            values = 1 + np.random.default_rng(0).random((n, 12))
            data = dict(x=values[:, 0], y=values[:, 1], X=values[:, 2:], r=values[:, 0].round(1))
            with jax.enable_x64(True):
                data = jax.device_put([data[letter] for letter in letters], card)
            found.setdefault(name, []).append(watched(call, *data, resident=2**14, padded=2**19))
    print(json.dumps(found))
    """)


@pytest.mark.slow
def test_data_on_the_device_compile_little_and_stay_there(on_the_device):
    for name, (first, again) in on_the_device.items():
        assert first["compilations"] <= 8 and again["compilations"] <= ON_THE_DEVICE[name][2], name
        # The jackknife's result holds a pseudovalue for each row.
        assert sum(size >= N for size in first["from"]) == (name == "jackknife"), name
        assert any(first["programs"]), name


@pytest.mark.slow
def test_numpy_data_cross_once_and_only_for_large_work():
    found = watching(f"""
    x, y = 1 + np.random.default_rng(0).random((2, {N}))
    usual = dict(work=2**24, resident=2**17)
    def small(x):
        for statistic in (np.mean, np.median, stats.gini, lambda v: jnp.sort(v)[9], sorted):
            boot(statistic)(x)
        jaxci.jackknife(np.std, x), jaxci.delta(np.std, x), jaxci.simulate(jax.random.normal, 9)
        jaxci.permutation_test(lambda a, b: a.mean() - b.mean(), x, x + 1, n_resamples=99)
    print(json.dumps(dict(
        small=watched(small, x[:100], **usual),
        small_on_the_card=watched(small, jax.device_put(x[:100], card), **usual),
        one_pass=watched(lambda *d: jaxci.delta(stats.ratio, *d), x, y, crossing=1),
        on_the_host=watched(boot(lambda v: max(v.tolist()[:9]), method="normal"), x),
        features=watched(boot(stats.ratio), x, y),
        whole=watched(boot(stats.ratio), x, y, crossing=1),
    )))
    """)
    assert found["small"]["programs"] and found["small_on_the_card"]["programs"]
    for name in ("small", "small_on_the_card", "one_pass", "on_the_host"):
        assert not any(found[name]["programs"]) and not found[name]["to"], name
    large = {name: [size for size in each["to"] if size >= N] for name, each in found.items()}
    assert large["features"] == [2 * 2**15] and large["whole"] == [N, N]
    assert max(found["features"]["from"] + found["whole"]["from"]) < N


@pytest.mark.slow
def test_an_array_that_is_sharded_on_any_mesh_gives_the_result_of_numpys():
    run_python(
        """
        import contextlib
        from bench.gpu.rehearsal import rehearsal
        from jax.sharding import AxisType, NamedSharding
        from jaxci import _mode
        x = np.random.default_rng(0).random((400, 2)).astype(np.float32)
        ids = np.arange(400) % 40
        def run(x, ids):
            options = dict(n_resamples=99, rng=0, scheme=schemes.Clusters(ids))
            return jaxci.bootstrap(stats.mean, x, **options).low, jaxci.delta(stats.median, x).low
        expected = run(x, ids)
        for kind in (AxisType.Explicit, AxisType.Auto):
            mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind), devices=jax.devices()[1:])
            labels = jax.device_put(ids, NamedSharding(mesh, jax.P("a")))
            for spec in (jax.P(), jax.P("a"), jax.P(("a", "b")), jax.P("b", "a")):
                sharded = jax.device_put(x, NamedSharding(mesh, spec))
                for scope in (contextlib.nullcontext, lambda: jax.set_mesh(mesh)):
                    with scope():
                        np.testing.assert_allclose(run(sharded, labels), expected, rtol=1e-6)
                    with scope(), rehearsal(jax.devices()[1]):
                        _mode.PLAYING_ACCELERATORS.update(mesh.devices.flat)
                        np.testing.assert_allclose(run(sharded, labels), expected, rtol=1e-6)
        """,
        env=TWO_DEVICES | {"JAX_NUM_CPU_DEVICES": "5"},
    )


@pytest.mark.slow
def test_a_worker_process_keeps_to_the_cpu():
    found = run_python(
        """
        keeps_off = lambda x: float(jax.config.jax_platforms == "cpu") + 0 * max(x.tolist())
        model = schemes.Parametric(lambda key, x: jax.random.normal(key, x.shape))
        options = dict(n_resamples=8, rng=0, scheme=model, method="percentile", workers=2)
        result = jaxci.bootstrap(keeps_off, np.arange(9.0), **options)
        print(result.estimate, result.replicates.min())
        """,
        env={name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"},
    )
    assert found.split() == ["0.0", "1.0"]


def test_a_function_on_the_host_runs_where_its_model_lies():
    seen, weight = set(), jax.numpy.ones(())

    def statistic(x):
        if x.__class__ is np.ndarray:  # and not a proxy
            seen.add(jax.config.jax_default_device)
        return max(x.tolist()[:9]) * float(weight)

    with as_on_an_accelerator():
        replicates_of(statistic, skewed(30))
    assert seen == {jax.devices()[0]}


@given(st.integers(1, 10**7), st.integers(1, 2**20))
def test_chunks_hold_the_resamples_to_within_a_tenth(count, most):
    lanes = even_lanes(count, most)
    assert lanes <= most and (-(-count // lanes) * lanes <= 1.1 * count or count < 100)


@pytest.mark.parametrize(
    ("by", "resamples_in_an_item"), [(None, lambda task: 1), (2, lambda task: task.width)]
)
@pytest.mark.mostly_slow
def test_an_accelerator_computes_about_as_many_resamples_as_are_wanted(by, resamples_in_an_item):
    x, groups = skewed(40), by and np.arange(40) % by
    watched = mock.patch.object(device_queue, "evaluate_chunks", wraps=device_queue.evaluate_chunks)
    with as_on_an_accelerator(), watched as evaluate:
        replicates_of(np.mean, x, count=9999, by=groups)
    computed = sum(
        call.args[3] * resamples_in_an_item(call.args[0]) for call in evaluate.mock_calls
    )
    assert 9999 <= computed / (by or 1) <= 1.1 * 9999


@pytest.mark.parametrize(
    ("text", "runs", "error", "message"),
    [
        ("RESOURCE_EXHAUSTED", True, MemoryError, "out of memory, even for.*empty_cache.*cpu"),
        ("INTERNAL: no kernel image", False, RuntimeError, "cannot run even a sum.*plugin"),
        ("INTERNAL: a fault of ours", True, jax.errors.JaxRuntimeError, "a fault of ours"),
    ],
)
def test_a_device_that_is_full_or_unsupported_says_so(text, runs, error, message):
    with (
        as_on_an_accelerator(),
        mock.patch.object(
            device_queue, "evaluate_chunks", side_effect=jax.errors.JaxRuntimeError(text)
        ),
        mock.patch.object(placement, "_runs_a_program", return_value=runs),
        pytest.raises(error, match=message),
    ):
        jaxci.bootstrap(np.mean, skewed(40))
