"""Compiles the device kernels for an A100, and lowers them for a TPU, with neither present.

It needs 1 GB of packages, so the ordinary test run leaves it out:

    pip install jax-cuda12-plugin nvidia-cuda-nvcc-cu12
    JAX_PLATFORMS=cpu pytest tests/accelerators/check_compilation.py
"""

import contextlib
import re
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import topologies

import jaxci
from jaxci import metrics, schemes, stats
from jaxci._execution import memory, runner
from jaxci._execution.entry import settings
from jaxci._execution.job import evaluate_chunks
from jaxci._execution.plan import plan_lanes
from jaxci._mode import Mode
from tests.support import as_on_an_accelerator, skewed

FREE = 36 * 2**30
N = 10_000
ids = np.arange(N) % 500


def resampled(statistic, items=1, **options):
    return lambda x, y: jaxci.bootstrap(statistic, *(x, y)[:items], n_resamples=8, rng=0, **options)


def permuted(statistic, kind):
    options = {"permutation_type": kind, "n_resamples": 8, "rng": 0}
    return lambda x, y: jaxci.permutation_test(statistic, x, y, **options)


def logistic(x, y):
    fit = jaxci.root(lambda b, x, y: x * (y - jax.nn.sigmoid(x @ b)), np.zeros(2))
    return jaxci.bootstrap(fit, x.reshape(-1, 2), y[::2] > 1, n_resamples=8, rng=0)


def areas(x, y):
    return metrics.roc_auc_score(y > 1, x) + metrics.average_precision_score(y > 1, x)


def tallies(x, y):
    kappa = partial(metrics.cohen_kappa_score, labels=range(40))
    return resampled(kappa, 2, method="normal")(x[:64] // 0.1, y[:64] // 0.1)


def draw(dtype):
    return lambda key: jax.random.normal(key, dtype=dtype)


ON_DATA = {
    "means": resampled(stats.corr, 2),
    "means in tiles": lambda x, y: resampled(np.mean)(x.repeat(4), y),
    "many means": lambda x, y: resampled(stats.mean)(x.reshape(-1, 50), y),
    "studentized means": resampled(stats.ratio, 2, method="studentized"),
    "order": resampled(np.median),
    "weights": resampled(stats.trimmed_mean(0.1)),
    "studentized weights": resampled(lambda x: x.std() / x.mean(), method="studentized"),
    "gather": resampled(lambda x, y: jnp.corrcoef(x, y)[0, 1], 2),
    "numpy": resampled(lambda x, y: np.log(np.mean(x[y > 1])) + np.cov(x, y)[0, 1], 2),
    "stages as sums": resampled(lambda x: np.log(np.std(x)), scheme=schemes.Clusters(ids)),
    "sorting": resampled(lambda x: jnp.median(jnp.abs(x - jnp.median(x)))),
    "ranks": resampled(
        lambda x, y: stats.spearman(x, y) + stats.gini(x) + stats.mad(y), 2, method="normal"
    ),
    "areas": resampled(areas, 2, method="normal"),
    "tallies": tallies,
    "least squares": lambda x, y: resampled(stats.ols, 2)(x.reshape(-1, 2), y[::2]),
    "two orders": resampled(lambda a, b: np.median(a) - np.percentile(b, 90), 2, paired=False),
    "orders by group": resampled(lambda x, y: np.median(x[y > 1]) - np.median(x[y <= 1]), 2),
    "root": logistic,
    "strata": resampled(np.mean, scheme=schemes.Strata(ids % 7)),
    "clusters": resampled(stats.ratio, 2, scheme=schemes.Clusters(ids), method="studentized"),
    "frequencies": resampled(np.mean, scheme=schemes.Frequencies(ids)),
    "blocks": resampled(np.mean, scheme=schemes.Blocks(20, "stationary")),
    "gathered blocks": resampled(jnp.max, scheme=schemes.Blocks(20, "stationary")),
    "poisson": resampled(np.mean, scheme=schemes.Poisson()),
    "bayesian": resampled(np.median, scheme=schemes.Bayesian()),
    "parametric": resampled(
        np.mean, scheme=schemes.Parametric(lambda key, x: jax.random.normal(key, x.shape, x.dtype))
    ),
    "leave out": lambda x, y: jaxci.jackknife(
        lambda x: x.std(), x, scheme=schemes.Clusters(ids, ids % 4)
    ),
    "sections": lambda x, y: (
        jaxci.sectioning(jnp.max, x),
        jaxci.jackknife(np.median, x, sections=9),
    ),
    "abc": lambda x, y: jaxci.abc(lambda x: x.std(), x[:500]),
    "no resampling": lambda x, y: (
        jaxci.delta(stats.ratio, x, y),
        jaxci.Moments.of(x, y),
        jaxci.quantile_interval(x, 0.9),
    ),
}
IN_EXPERIMENTS = {
    "sums in groups": resampled(stats.ratio, 2, by=ids % 9, scheme=schemes.Strata(ids % 2)),
    "orders in groups": resampled(np.median, by=ids % 9),
    "weights in groups": resampled(stats.trimmed_mean(0.1), by=ids),
    "dealt": permuted(stats.ratio, "independent"),
    "swapped": permuted(stats.ratio, "samples"),
    "shuffled": permuted(stats.corr, "pairings"),
}
HARD_DESIGNS = {
    "rescaled": resampled(stats.ratio, 2, scheme=schemes.Rescaled(ids, ids // 2)),
    "a full grid": resampled(np.mean, scheme=schemes.Multiway(ids, np.arange(N) // 500)),
    "a sparse grid": resampled(np.mean, scheme=schemes.Multiway(ids, np.arange(N) % 499)),
    "subsample": resampled(jnp.max, scheme=schemes.Subsample(rate=1)),
    "wild": lambda x, y: resampled(stats.ols, 2, scheme=schemes.Wild(ids[::2]))(
        x.reshape(-1, 2), y[::2]
    ),
}
ON_A_SIMULATOR = {
    "simulate": lambda dtype: jaxci.simulate(draw(dtype), 8, rng=0),
    "minimum": lambda dtype: jaxci.minimum(
        lambda t, x: (x - t) ** 2 + (x > t), draw(dtype), bounds=(0, 1), n_replications=2, rng=0
    ),
    "coverage": lambda dtype: jaxci.coverage(
        lambda key, x: jaxci.bootstrap(np.mean, x, n_resamples=1999, rng=key),
        draw(dtype),
        truth=0,
        n=20,
        n_experiments=2,
        rng=0,
    ),
}
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.fixture(scope="module")
def a100():
    config = Path(__file__).with_name("a100.txtpb").read_text()
    topology = topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices, "card"), jax.P())


@contextlib.contextmanager
def as_on_a_gpu():
    with (
        as_on_an_accelerator(),
        mock.patch.object(memory, "device_working_bytes", lambda device: FREE // 4),
        warnings.catch_warnings(action="ignore", category=jaxci.IntervalWarning),
    ):
        yield


def check(function, arguments, a100):
    """Gives the bytes of temporary memory."""
    on_card = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x), sharding=a100), arguments
    )
    lowered = jax.jit(function).lower(*on_card)
    compiled = lowered.compile()
    text = compiled.as_text()
    assert not re.search(r'custom_call_target="[^"]*callback|outfeed|infeed', text)
    for line in lowered.as_text().splitlines():
        if "stablehlo.dot_general" in line and "f32>" in line:
            assert "precision = [HIGHEST, HIGHEST]" in line
    assert "tf32" not in text.lower()
    assert jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
    return compiled.memory_analysis().temp_size_in_bytes


def check_each_job(call, a100):
    """Run a small call here, then compile each of its jobs at the chunk size that an A100 gets."""
    jobs, chunks = [], runner.Runner.chunks

    def record(self, job, count, first=0):
        jobs.append(job)
        return chunks(self, job, count, first)

    with as_on_a_gpu():
        with mock.patch.object(runner.Runner, "chunks", record):
            call()
        assert jobs
        for job in jobs:
            lanes, finish = plan_lanes(job, None, ()), job.finished

            def chunk(task, start, lanes=lanes, finish=finish):
                return finish(evaluate_chunks(task, start, start, lanes, 1))

            with settings(Mode.decide()):
                used = check(chunk, (job.task, np.int64(0)), a100)
            print(type(job.task).__name__, f"{lanes:,} at once: {used / 2**20:,.1f} MB")
            assert used < FREE / 4


# In an ordinary call, only sums and gathered rows stay in float32. Under jit, JAX's default does.
ORDINARY = [(name, np.float64) for name in ON_DATA if name != "no resampling"]
ORDINARY += [(name, np.float32) for name in ON_DATA if re.search("means|gather|sorting", name)]
NOT_UNDER_JIT = {"tallies", "orders by group"}
# Their kernels are compiled in float32 by another case.
REPEATS = {"means in tiles", "many means", "studentized means", "gathered blocks", "sorting"}
REPEATS |= {"numpy", "stages as sums"}
WHOLE = [(name, np.float32) for name in ON_DATA if name not in NOT_UNDER_JIT | REPEATS]
WHOLE += [(name, np.float64) for name in ("means", "order", "no resampling")]


@pytest.mark.parametrize(("name", "dtype"), ORDINARY)
def test_chunks_of_an_ordinary_call(name, dtype, a100):
    check_each_job(lambda: ON_DATA[name](*skewed(2, N).astype(dtype)), a100)


@pytest.mark.parametrize("name", IN_EXPERIMENTS)
def test_chunks_of_groups_and_permutations(name, a100):
    check_each_job(lambda: IN_EXPERIMENTS[name](*skewed(2, N)), a100)


@pytest.mark.parametrize("name", HARD_DESIGNS)
def test_hard_designs_in_chunks_and_under_jit(name, a100):
    check_each_job(lambda: HARD_DESIGNS[name](*skewed(2, N)), a100)
    with as_on_a_gpu():
        assert check(HARD_DESIGNS[name], tuple(skewed(2, N).astype(np.float32)), a100) < 2**30


@both_precisions
@pytest.mark.parametrize("name", ON_A_SIMULATOR)
def test_chunks_of_a_simulation(name, dtype, a100):
    check_each_job(lambda: ON_A_SIMULATOR[name](dtype), a100)


@pytest.mark.parametrize(("name", "dtype"), WHOLE)
def test_a_whole_call_under_jit(name, dtype, a100):
    with as_on_a_gpu(), jax.enable_x64(dtype == np.float64):
        assert check(ON_DATA[name], tuple(skewed(2, N).astype(dtype)), a100) < 2**30


def test_the_wide_mean_stores_no_resample(a100):
    def call(x):
        return jaxci.bootstrap(np.mean, x, n_resamples=10_000, rng=0)

    with as_on_a_gpu(), jax.enable_x64(True):
        assert check(call, (skewed(N),), a100) < 10_000 * N * 8 / 100


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ x,
        lambda x: jax.pure_callback(np.sort, jax.ShapeDtypeStruct(x.shape, x.dtype), x),
    ],
)
def test_the_check_notices_tf32_and_callbacks(function, a100):
    with pytest.raises((AssertionError, RuntimeError)):
        check(function, (np.ones((64, 64), np.float32),), a100)
