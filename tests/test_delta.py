"""The delta method, ABC, and the intervals for a mean and for quantiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from pytest import approx

import jaxci
from jaxci import IntervalWarning, Status, stats
from tests.support import CITIES, R, close, normal, quietly, same_interval, skewed

x, y = skewed(2, 200)


def test_ratio_has_its_closed_form():
    result, r = jaxci.delta(jaxci.of_means(lambda a, b: a / b), x, y), x.mean() / y.mean()
    error = (x - r * y).std(ddof=1) / y.mean() / 200**0.5
    close(result.confidence_interval, scipy.stats.norm.interval(0.95, r, error))
    close(result.gradient, [1 / y.mean(), -r / y.mean()])
    close(result.covariance, error**2)


def test_ratio_in_cache_sized_pieces():
    a, b = skewed(2, 200_001)
    error = (a - a.mean() / b.mean() * b).std(ddof=1) / b.mean() / len(a) ** 0.5
    close(jaxci.delta(stats.ratio, a, b).standard_error, error)


@pytest.mark.parametrize(
    "variance",
    [
        np.var,
        lambda x: ((x - x.mean()) ** 2).mean(),
        jaxci.of_means(lambda m, s: s - m**2, features=lambda x: (x, x**2)),
        jaxci.weighted(lambda w, x: w @ (x - w @ x) ** 2),
    ],
)
def test_variance_has_its_closed_form(variance):
    squares = (x - x.mean()) ** 2
    close(jaxci.influence(variance, x), squares - squares.mean())
    close(jaxci.delta(variance, x).standard_error, squares.std(ddof=1) / 200**0.5)


def test_vector_output_has_a_covariance():
    g = jaxci.of_means(lambda a, b: jnp.stack([a + b, a * b, a]))
    result, jacobian = jaxci.delta(g, x, y), np.array([[1, 1], [y.mean(), x.mean()], [1, 0]])
    close(result.covariance, jacobian @ np.cov(x, y) @ jacobian.T / 200)
    close(result.gradient, jacobian.T)


def test_many_means():
    data = skewed(50, 100)
    close(jaxci.delta(stats.mean, data).covariance, np.cov(data.T) / 50)
    close(
        jaxci.delta(jaxci.of_means(jnp.sum), data).standard_error,
        data.sum(axis=1).std(ddof=1) / 50**0.5,
    )


def test_independent_samples_add_their_variances():
    result = jaxci.delta(lambda a, b: a.mean() - b.mean(), x, y[:70], paired=False)
    close(result.standard_error**2, x.var(ddof=1) / 200 + y[:70].var(ddof=1) / 70)
    ends = jaxci.abc(lambda a, b: a.mean() - b.mean(), x, y[:70], paired=False).confidence_interval
    bca = jaxci.bootstrap(
        lambda a, b: a.mean() - b.mean(), x, y[:70], paired=False, n_resamples=10**6, rng=0
    )
    close(ends, bca.confidence_interval, 0, atol=0.03 * result.standard_error)


def test_influence_and_abc_agree_with_r():
    close(jaxci.influence(stats.ratio, *CITIES[::-1]), R["ratio_influence"], 1e-4, atol=1e-6)
    close(jaxci.influence(stats.corr, *CITIES), R["corr_influence"], 1e-4, atol=1e-6)
    close(jaxci.abc(stats.ratio, *CITIES[::-1]).confidence_interval, R["ratio_abc"], 1e-4)
    by_root = jaxci.root(lambda r, u, x: x - r * u, 1.0)
    close(jaxci.abc(by_root, *CITIES).confidence_interval, R["ratio_abc"], 1e-4)
    close(
        jaxci.abc(lambda u, x: jnp.corrcoef(u, x)[0, 1], *CITIES).confidence_interval,
        R["corr_abc"],
        1e-4,
    )


@pytest.mark.parametrize("p", [0.1, 0.5, 0.99])
def test_quantile_error_follows_the_density(p):
    n = 400_000
    expected = (p * (1 - p) / n) ** 0.5 / scipy.stats.norm.pdf(scipy.stats.norm.ppf(p))
    assert jaxci.delta(stats.quantile(p), normal(n)).standard_error == approx(expected, rel=0.1)


@pytest.mark.parametrize(
    "statistic",
    [stats.trimmed_mean(0.2), stats.tail_mean(0.9), stats.tail_mean(0.2, "lower"), stats.iqr],
)
def test_estimated_thresholds_are_in_the_error(statistic):
    spread = statistic(skewed(2000, 1500)).std()
    errors = jaxci.delta(statistic, skewed(2000, 60, seed=1)).standard_error
    assert errors.mean() == approx(spread, rel=0.08)


def test_a_gradient_that_is_not_finite_is_flagged():
    with pytest.warns(IntervalWarning, match="gradient is not finite"):
        result = jaxci.delta(jaxci.of_means(jnp.sqrt), [-1, 0, 1])
    assert result.status == Status.NONFINITE_GRADIENT


@pytest.mark.parametrize(
    "method",
    [jaxci.delta, jaxci.abc, jaxci.influence, lambda *a: jaxci.bootstrap(*a, method="studentized")],
)
@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda x: jnp.median(x), "`sort`.*bootstrap"),
        (lambda x: np.sort(x)[3], "cannot be traced"),
        (jaxci.weighted(lambda w, x: w @ (x > w @ x)), "threshold is estimated"),
    ],
)
def test_what_has_no_derivative_is_refused(method, statistic, message):
    with pytest.raises(ValueError, match=message):
        method(statistic, x)


def test_features_must_be_row_wise():
    with pytest.raises(TypeError, match="row by row"):
        jaxci.delta(jaxci.of_means(lambda v: v, features=lambda x: ((x - x.mean()) ** 2,)), x)


def test_propagate():
    covariance = np.array([[0.04, 0.01], [0.01, 0.09]])
    expected = (np.array([0.5, -0.75]) @ covariance @ [0.5, -0.75]) ** 0.5
    for g, estimate in [
        (lambda p: p[0] / p[1], np.array([3.0, 2.0])),
        (lambda p: p[0] / p[1], pd.Series([3, 2], index=["z", "a"])),
        (lambda p: p["z"] / p["a"], pd.Series([3, 2], index=["z", "a"])),
        (lambda p: p["z"] / p["a"], {"z": 3, "a": 2}),
    ]:
        close(jaxci.propagate(g, estimate, pd.DataFrame(covariance)).standard_error, expected)
    close(jaxci.propagate(jnp.exp, 0.0, 0.25).standard_error, 0.5)
    for bad, message in [
        (np.eye(3), "2 × 2"),
        ([[1, 2], [2, 1]], "semi-definite"),
        ([[1, np.nan], [0, 1]], "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxci.propagate(jnp.sum, [3, 2], bad)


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


@pytest.mark.parametrize("method", [jaxci.jackknife, jaxci.sectioning])
def test_sections_too_short_for_a_quantile_are_flagged(method):
    with pytest.warns(IntervalWarning, match="each section"):
        method(stats.quantile(0.99), normal(2000), sections=10)
    assert method(stats.quantile(0.99), normal(200_000), sections=10).status == Status.OK
