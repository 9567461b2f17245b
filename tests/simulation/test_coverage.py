"""The true coverage of an interval."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from pytest import approx

import jaxci
from jaxci import IntervalWarning, stats
from tests.support import close, either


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


def test_the_truth_of_a_table_goes_by_name():
    def procedure(key, x):
        return jaxci.delta(stats.mean, {"b": x + 5, "a": x})

    result = jaxci.coverage(procedure, jax.random.normal, truth={"a": 0, "b": 5}, n=30, rng=0)
    assert result.estimate["a"] == result.estimate["b"] > 0.9
