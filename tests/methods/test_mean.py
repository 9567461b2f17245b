"""The classical intervals for a mean."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxci
from jaxci import stats
from tests.support import close, normal, quietly, same_interval, skewed


def test_mean_intervals():
    data = normal(30)
    error = scipy.stats.sem(data)
    close(
        jaxci.mean_interval(data, "normal").confidence_interval,
        scipy.stats.norm.interval(0.95, data.mean(), error),
    )
    for side in ("two-sided", "less"):
        expected = scipy.stats.ttest_1samp(data, 0, alternative=side).confidence_interval()
        close(jaxci.mean_interval(data, "t", alternative=side).confidence_interval, expected)
    close(jaxci.mean_interval(data, "chebyshev").high, data.mean() + error / 0.05**0.5)
    same_interval(
        jaxci.mean_interval(normal(30, 5), "normal", simultaneous="bonferroni"),
        jaxci.delta(stats.mean, normal(30, 5), confidence_level=0.99),
    )


def test_the_default_is_t_or_wilson_as_each_column_calls_for():
    x, hit = normal(120), np.arange(120) % 60 == 0
    t, wilson = jaxci.mean_interval(x), jaxci.mean_interval(hit)
    assert (t.method, wilson.method) == ("t", "wilson")
    close(t.confidence_interval, scipy.stats.ttest_1samp(x, 0).confidence_interval())
    close(wilson.confidence_interval, scipy.stats.binomtest(2, 120).proportion_ci(method="wilson"))
    table = np.c_[x, hit]
    with jax.enable_x64(True):
        traced = jax.jit(jaxci.mean_interval)(table)
        summed = jax.jit(jaxci.mean_interval)(jaxci.Moments.of(table))
    for both in (jaxci.mean_interval(table), traced, summed):
        assert both.method == "t or wilson"
        close(both.high, [t.high, wilson.high], 1e-7)
        close(both.p_value(both.low), 0.05, 1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_zeros_and_ones_are_shares(dtype):
    chosen = lambda x: quietly(jaxci.mean_interval, np.asarray(x, dtype)).method
    rare = np.arange(10**6) == 7
    assert {chosen(x) for x in (np.zeros(9), np.ones(9), rare, ~rare, [0, 1])} == {"wilson"}
    others = (
        [0, 1, 0.5],
        [0, 2] * 9,
        [0.5] * 4,
        [-1, 0] * 9,
        1e-20 * skewed(50),
        1 - skewed(50) / 1e3,
    )
    assert {chosen(x) for x in others} == {"t"}
