"""How many draws an error calls for, and running until it is met."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.random import exponential
from pytest import approx

import jaxci
from jaxci import IntervalWarning, Status, stats
from tests.support import host_exponential, quietly, same_interval, skewed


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
@pytest.mark.slow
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


def test_required_samples_follows_a_chebyshev_interval():
    pilot = jaxci.mean_interval(skewed(200), "chebyshev")
    assert jaxci.required_samples(pilot, abs_error=1.001 * (pilot.high - pilot.estimate)) == 200
