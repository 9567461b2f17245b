"""The classical intervals for a mean."""

import scipy.stats

import jaxci
from jaxci import stats
from tests.support import close, normal, same_interval


def test_mean_intervals():
    data = normal(30)
    error = scipy.stats.sem(data)
    close(
        jaxci.mean_interval(data).confidence_interval,
        scipy.stats.norm.interval(0.95, data.mean(), error),
    )
    for side in ("two-sided", "less"):
        expected = scipy.stats.ttest_1samp(data, 0, alternative=side).confidence_interval()
        close(jaxci.mean_interval(data, "t", alternative=side).confidence_interval, expected)
    close(jaxci.mean_interval(data, "chebyshev").high, data.mean() + error / 0.05**0.5)
    same_interval(
        jaxci.mean_interval(normal(30, 5), simultaneous="bonferroni"),
        jaxci.delta(stats.mean, normal(30, 5), confidence_level=0.99),
    )
