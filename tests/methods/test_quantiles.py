"""Intervals for quantiles that need no resampling."""

import jax
import numpy as np
import pytest
import scipy.stats
from pytest import approx

import jaxci
from jaxci import IntervalWarning, Status, stats
from tests.support import close, normal, quietly, same_interval, skewed

x, y = skewed(2, 200)


@pytest.mark.parametrize("side", ["two-sided", "less", "greater"])
@pytest.mark.parametrize(("n", "p"), [(200, 0.5), (37, 0.25), (200, 0.95), (6, 0.5)])
def test_quantile_interval_agrees_with_scipy(n, p, side):
    expected = scipy.stats.quantile_test(x[:n], p=p, alternative=side).confidence_interval(0.95)
    close(jaxci.quantile_interval(x[:n], p, alternative=side).confidence_interval, expected)


def test_quantile_interval_says_when_n_is_too_small():
    with pytest.warns(IntervalWarning, match="368 are needed"):
        result = jaxci.quantile_interval(x, [0.5, 0.99])
    assert result.status.tolist() == [0, Status.SAMPLE_TOO_SMALL] and result.high[1] == np.inf
    assert jaxci.quantile_interval(skewed(368), 0.99).status == Status.OK


def test_extreme_quantile_leaves_out_sections_of_the_extremes():
    data = normal(20_013)
    blocks = data[:20_000].reshape(-1, 50)
    upper, lower = (jaxci.extreme_quantile(data, p, 50) for p in (0.99, 0.01))
    for result, p, ends in [(upper, 0.99**50, blocks.max(1)), (lower, 1 - 0.99**50, blocks.min(1))]:
        same_interval(result, quietly(jaxci.jackknife, stats.quantile(p), ends, sections=10))
    assert upper.leftover == 13 and "13 rows left over" in repr(upper)
    assert upper.plug_in == approx(2.326, abs=0.08)
    assert quietly(jaxci.extreme_quantile, data, 0.6, 50).status & Status.SAMPLE_TOO_SMALL


def test_ecdf():
    data, points = np.round(x, 1), np.array([[-1, 0.5], [1.0, 99]])
    close(jaxci.ecdf(data)(points), scipy.stats.ecdf(data).cdf.evaluate(points))
    close(jax.jit(jaxci.ecdf(data))(1.05), (data <= 1.05).mean(), 1e-6)
    assert np.isnan(jaxci.ecdf(data)(np.nan))
