"""Simulators, run lengths, unbiased estimates and coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import simpy
from jax.random import exponential
from pytest import approx

import jaxci
from jaxci import IntervalWarning, Status, stats
from jaxci._kernels.ranked import Quantiles
from jaxci._simulation.unbiased import _NearQuantiles
from tests.support import close, quietly, same_interval, skewed

host_exponential = jaxci.host_simulator(lambda rng, size: rng.exponential(size=size))
either = pytest.mark.parametrize("simulator", [exponential, host_exponential], ids=["jax", "host"])


@either
def test_simulate_has_the_law_and_repeats(simulator):
    draws = jaxci.simulate(simulator, 100_000, rng=0)
    assert draws.dtype == np.float64 and len(np.unique(draws)) == 100_000
    assert scipy.stats.kstest(draws, "expon").pvalue > 1e-4
    close(jaxci.simulate(simulator, 1000, rng=0, batch=64), draws[:1000])
    assert not np.array_equal(jaxci.simulate(simulator, 1000, rng=1), draws[:1000])


def test_simulate_keeps_structure_and_works_under_jit():
    def simulator(key):
        return {"a": jax.random.normal(key, (2,))}, jax.random.bernoulli(key)

    table, coin = jaxci.simulate(simulator, 7, rng=3)
    assert table["a"].shape == (7, 2) and coin.dtype == bool
    with jax.enable_x64(True):
        close(
            jax.jit(lambda key: jaxci.simulate(simulator, 7, rng=key))(jax.random.key(3))[0]["a"],
            table["a"],
        )


def test_a_simpy_model():
    def two_jobs(generator):
        env = simpy.Environment()
        env.run(env.timeout(generator.exponential()) & env.timeout(generator.exponential()))
        return env.now

    simulator = jaxci.host_simulator(lambda rng, size: [two_jobs(rng) for _ in range(size)])
    assert jaxci.run_until(np.mean, simulator, abs_error=0.05, rng=0).estimate == approx(
        1.5, abs=0.1
    )


@pytest.mark.slow
def test_errors_name_the_draw():
    first = int((jaxci.simulate(exponential, 5000, rng=0) > 7).argmax())

    def fails(key):
        return jnp.log(7 - exponential(key))

    for call in (
        lambda: jaxci.simulate(fails, 5000, rng=0),
        lambda: jaxci.run_until(np.mean, fails, abs_error=1e-4, rng=0),
        lambda: jaxci.coverage(lambda key, x: jaxci.mean_interval(x), fails, truth=0, n=7, rng=0),
    ):
        with pytest.raises(ValueError, match=f"NaN at draw {first} "):
            call()
    for simulator, message in [
        (
            jaxci.host_simulator(lambda rng, size: [np.zeros(1 + (i == 4)) for i in range(size)]),
            "shape at draw 4",
        ),
        (
            jaxci.host_simulator(lambda rng, size: np.zeros((size, 1 + (size < 9999)))),
            "shape at draw 65536",
        ),
        (jaxci.host_simulator(lambda rng, size: np.zeros(3)), "at draw 0"),
        (lambda key: jnp.zeros(int(jax.random.poisson(key, 3))), "shape at draw"),
        (lambda key: float(exponential(key)), "host_simulator"),
        (lambda key: np.random.default_rng().normal(), "does not use its key"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jaxci.simulate(simulator, 66_000, rng=0)


def test_required_samples():
    x = skewed(500)
    pilot, z = jaxci.delta(np.mean, x), scipy.stats.norm.ppf(0.975)
    absolute, relative = (np.ceil((x.std(ddof=1) * z / e) ** 2) for e in (0.01, 0.002 * x.mean()))
    assert jaxci.required_samples(pilot, abs_error=0.01) == absolute
    assert jaxci.required_samples(pilot, rel_error=0.002) == relative
    assert jaxci.required_samples(pilot, abs_error=0.01, rel_error=0.002) == absolute
    with pytest.raises(ValueError, match="longer pilot"):
        jaxci.required_samples(quietly(jaxci.delta, np.mean, 0 * x), abs_error=1)
    with pytest.raises(TypeError, match="abs_error or rel_error"):
        jaxci.required_samples(pilot)


@pytest.mark.parametrize("method", ["sequential", "two-stage"])
@pytest.mark.parametrize(
    ("statistic", "truth", "spread"),
    [
        (np.mean, 1, 1),
        (jaxci.of_means(jnp.log, lambda x: (x**2,)), np.log(2), 5**0.5),
        (jaxci.root(lambda rate, x: 1 / rate - x, 0.5), 1, 1),
        (stats.quantile(0.9), np.log(10), 3),
        (lambda x: x.std(), 1, 2**0.5),
    ],
    ids=["mean", "of_means", "root", "quantile", "two stages"],
)
@pytest.mark.mostly_slow
def test_run_until_stops_near_the_textbook_n(method, statistic, truth, spread):
    result = jaxci.run_until(
        statistic, exponential, rel_error=0.02, method=method, min_samples=4000, rng=0
    )
    assert result.n == approx(
        (1.96 * spread / (0.02 * truth)) ** 2, rel=0.2 if method == "sequential" else 0.5
    )
    assert abs(result.estimate - truth) < 4 * result.standard_error
    if method == "sequential":
        assert result.high - result.estimate <= 0.02 * result.estimate
        same_interval(
            result, jaxci.delta(statistic, jaxci.simulate(exponential, result.n, rng=0)), 1e-7
        )


@pytest.mark.parametrize("method", ["sequential", "two-stage"])
@pytest.mark.slow
def test_run_until_covers(method):
    runs = [
        jaxci.run_until(np.mean, host_exponential, abs_error=0.04, method=method, rng=s)
        for s in range(500)
    ]
    assert np.mean([run.low < 1 < run.high for run in runs]) == approx(0.95, abs=0.035)


def test_either_error_is_enough_and_never_before_min_samples():
    result = jaxci.run_until(
        np.mean, jax.random.normal, abs_error=1, rel_error=1e-9, min_samples=777, rng=0
    )
    assert result.n == 777


@pytest.mark.parametrize("method", ["sequential", "two-stage"])
def test_max_samples_returns_what_it_has(method, capsys):
    with pytest.warns(IntervalWarning, match="max_samples"):
        result = jaxci.run_until(
            np.mean,
            jax.random.normal,
            rel_error=1e-3,
            max_samples=50_000,
            method=method,
            rng=0,
            progress=True,
        )
    assert result.n == 50_000 and result.status == Status.MAX_SAMPLES
    assert result.standard_error == approx(50_000**-0.5, rel=0.02)
    assert "draws" in capsys.readouterr().err


@pytest.mark.parametrize("method", ["sequential", "two-stage"])
def test_a_rare_event_does_not_stop_with_no_hit(method):
    result = jaxci.run_until(
        np.mean, lambda key: jax.random.bernoulli(key, 1e-4), abs_error=0.01, method=method, rng=0
    )
    assert result.low > 0 and abs(result.estimate - 1e-4) < 4 * result.standard_error


@either
def test_unbiased_removes_a_large_bias(simulator):
    square = jaxci.of_means(lambda m: m**2)  # on two draws, its mean is 1.5
    result = jaxci.unbiased(square, simulator, n_replications=100_000, burn_in=1, rng=0)
    assert abs(result.estimate - 1) < 4 * result.standard_error < 0.06
    close(result.estimate, result.replicates.mean())
    assert result.n > 4 * 100_000


def test_unbiased_quantiles():
    result = jaxci.unbiased(
        stats.quantile([0.5, 0.9]), exponential, n_replications=100_000, burn_in=2, rng=0
    )
    assert (abs(result.estimate - np.log([2, 10])) < 4 * result.standard_error).all()
    assert result.standard_error[0] < (np.log(2) - 7 / 12) / 8  # the second of four has mean 7/12


@pytest.mark.parametrize("statistic", [np.var, stats.quantile([0.01, 0.5])])
@pytest.mark.parametrize("burn_in", [3, 17])
def test_replications_meet_their_definition_also_when_streamed(statistic, burn_in):
    seen = []

    def record(rng, size):
        seen.append(rng.exponential(size=size))
        return seen[-1]

    with pytest.warns(IntervalWarning, match="max_level"):
        result = jaxci.unbiased(
            statistic,
            jaxci.host_simulator(record),
            n_replications=3,
            burn_in=burn_in,
            max_level=burn_in,
            rng=0,
        )
    draws = np.concatenate(seen[1:]).reshape(3, -1)
    expected = [
        statistic(d[: 2**burn_in]) + statistic(d) - (statistic(d[::2]) + statistic(d[1::2])) / 2
        for d in draws
    ]
    close(result.replicates, expected)
    assert result.n == draws.size and np.all(result.status & Status.LEVEL_CAP.value)


def test_a_streamed_quantile_keeps_few_draws():
    blocks = np.random.default_rng(0).normal(size=(8, 65_536))
    summary = _NearQuantiles(Quantiles((0.5,), False), blocks[0], 16)
    for block in blocks:
        summary.add(block)
    with jax.enable_x64(True):
        values = summary.values()
    close(
        values[[0, 3], 0],
        [np.sort(blocks[0, :16])[7], stats.quantile(0.5)(blocks.ravel())],
    )
    assert sum(len(values) for part in summary.parts for values, _ in part) < blocks.size / 15


def test_coverage_of_an_exact_interval_and_of_a_wrong_one():
    def procedure(key, x):
        return jaxci.mean_interval(x, "t", confidence_level=0.8)

    result = jaxci.coverage(procedure, jax.random.normal, truth=0, n=5, n_experiments=40_000, rng=0)
    close([result.estimate, result.miss_low, result.miss_high], [0.8, 0.1, 0.1], 0, atol=0.008)
    assert result.mean_width == approx(2 * scipy.stats.t.ppf(0.9, 4) * 0.93999 / 5**0.5, rel=0.01)
    wilson = scipy.stats.binomtest(round(result.estimate * 40_000), 40_000).proportion_ci(
        method="wilson"
    )
    close(result.confidence_interval, wilson)
    assert jaxci.coverage(procedure, jax.random.normal, truth=-9, n=5, rng=0).miss_low == 1


@either
@pytest.mark.slow
def test_coverage_is_a_loop_of_ordinary_calls(simulator):
    def traced(key, x):
        return jaxci.bootstrap(np.mean, x, n_resamples=199, rng=key)

    options = {"truth": 1, "n": 15, "n_experiments": 150, "rng": 0}
    fast = jaxci.coverage(traced, simulator, **options)
    slow = jaxci.coverage(lambda key, x: traced(key, np.asarray(x)), simulator, **options)
    close(
        [fast.estimate, fast.miss_high, fast.mean_width, fast.n_flagged],
        [slow.estimate, slow.miss_high, slow.mean_width, slow.n_flagged],
    )


def test_coverage_of_several_outputs_and_of_failures():
    def procedure(key, x):
        return jnp.array([-jnp.inf, jnp.where(x[0] > 0, jnp.nan, -1)]), jnp.ones(2)

    with pytest.warns(IntervalWarning, match="count as misses"):
        result = jaxci.coverage(procedure, jax.random.normal, truth=[0, 0], n=2, rng=0)
    close(result.estimate, [1, 1 - result.n_failed[1] / 1000])
    assert result.n_failed[1] == approx(500, abs=64)


def test_a_high_quantile_runs_until_its_tail_is_seen():
    result = jaxci.run_until(stats.quantile(0.9999), exponential, rel_error=0.2, rng=1)
    assert result.n >= 500_000 and abs(result.estimate - np.log(1e4)) < 4 * result.standard_error
    with pytest.warns(IntervalWarning, match="too small"):
        short = jaxci.delta(stats.quantile([0.5, 0.999]), skewed(200))
    assert short.status.tolist() == [0, Status.SAMPLE_TOO_SMALL]


@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: jnp.where(x > 1, x, 0).mean(),
        lambda x: jax.nn.relu(x - 1).mean(),
        lambda x: x.std() / x.mean(),
    ],
)
def test_plain_functions_follow_the_growing_sample(statistic):
    result = jaxci.run_until(statistic, exponential, abs_error=0.03, rng=0)
    same_interval(result, jaxci.delta(statistic, jaxci.simulate(exponential, result.n, rng=0)))


def test_what_would_give_a_meaningless_run_is_refused():
    with pytest.raises(ValueError, match="freeze"):
        jaxci.simulate(lambda key: exponential(key) + np.random.default_rng().normal(), 9)
    with pytest.raises(ValueError, match="grows with n"):
        jaxci.run_until(np.sum, exponential, rel_error=0.1)
    with pytest.raises(ValueError, match="grows with n"):
        jaxci.unbiased(np.sum, exponential)


def test_the_truth_of_a_table_goes_by_name():
    def procedure(key, x):
        return jaxci.delta(stats.mean, {"b": x + 5, "a": x})

    result = jaxci.coverage(procedure, jax.random.normal, truth={"a": 0, "b": 5}, n=30, rng=0)
    assert result.estimate["a"] == result.estimate["b"] > 0.9


def test_required_samples_follows_a_chebyshev_interval():
    pilot = jaxci.mean_interval(skewed(200), "chebyshev")
    assert jaxci.required_samples(pilot, abs_error=1.001 * (pilot.high - pilot.estimate)) == 200
