"""The weighted quantile, against NumPy and plain loops."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxci
from jaxci import schemes, stats
from tests.support import quietly

pytestmark = pytest.mark.filterwarnings("ignore:::jaxci", "ignore::UserWarning")
slow = pytest.mark.slow
MEDIAN = stats.weighted_quantile(0.5)


def in_numpy(x, w, p=0.5):
    return np.quantile(x, p, axis=0, weights=w, method="inverted_cdf")


def kernel_of(statistic, *data):
    """Only the results of resampling name their kernel."""
    return jaxci.bootstrap(statistic, *data, rng=0, n_resamples=200).kernel


def sample(n=120, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(5, size=n), rng.uniform(0.2, 3, n) * (rng.random(n) > 0.1)


X, W = sample()
LABELS = np.arange(120) % 30


@pytest.mark.parametrize("scale", [1, 0.1, 1e-200, 1e200])
def test_it_equals_numpy_with_ties_and_zeros(scale):
    rng, levels = np.random.default_rng(1), [0, 0.1, 0.25, 0.5, 0.9, 1]
    for _ in range(20):
        x, w = rng.integers(9, size=(20, 2)), rng.integers(4, size=20) * scale
        # Unless the weights are whole, rounding decides a level that falls exactly on a step.
        slack = np.array([[-1], [1]]) * 1e-12 * (scale != 1)
        low, high = (in_numpy(x[w > 0], w[w > 0], p) for p in np.clip(levels + slack, 0, 1))
        found = stats.weighted_quantile(levels)(x, w)
        assert ((found == low) | (found == high)).all()


def test_bad_data_give_nan_and_bad_options_raise():
    for w in [[1, -1, 3], [1, np.nan, 1], [0, 0, 0], [1, np.inf, 1]]:
        assert np.isnan(MEDIAN([1, 2, 3], w))
    np.testing.assert_array_equal(MEDIAN([[1, 1], [2, 2], [3, np.nan]], [1, 1, 1]), [2, np.nan])
    assert MEDIAN([1, 2, np.nan], [1, 2, 0]) == 2
    with pytest.raises(ValueError, match="between 0 and 1"):
        stats.weighted_quantile(90)
    with pytest.raises(ValueError, match="one weight for each row"):
        MEDIAN(X, np.c_[W, W])


@slow
@pytest.mark.parametrize("scheme", [None, schemes.Strata(LABELS % 3), schemes.Clusters(LABELS)])
def test_replicates_equal_numpy(scheme):
    w, given = np.round(W), {"scheme": scheme, "rng": 0, "n_resamples": 200, "method": "percentile"}
    fast = jaxci.bootstrap(MEDIAN, X, w, **given)
    plain = jaxci.bootstrap(in_numpy, X, w, kernel="host", **given)
    assert (fast.kernel, plain.kernel) == ("weights", "host")
    np.testing.assert_array_equal(fast.replicates, plain.replicates)


@slow
@pytest.mark.parametrize("method", ["bca", "studentized"])
def test_intervals_of_many_levels_and_columns(method):
    x, statistic = np.c_[X, -X], stats.weighted_quantile([0.3, 0.6])
    found = jaxci.bootstrap(statistic, x, W, method=method, n_resamples=500, rng=0)
    assert found.kernel == "weights"
    np.testing.assert_array_equal(found.estimate, in_numpy(x, W, [0.3, 0.6]))
    assert np.all((found.low < found.estimate) & (found.estimate < found.high))


@slow
def test_delta_matches_the_spread_of_simulated_samples_at_any_scale():
    statistic, samples = stats.weighted_quantile([0.5, 0.9]), [sample(1000, s) for s in range(600)]
    samples = [(x, w * np.exp(0.3 * x)) for x, w in samples]
    spread = np.std([in_numpy(*each, [0.5, 0.9]) for each in samples], axis=0)
    found = [jaxci.delta(statistic, *each) for each in samples[:80]]
    assert kernel_of(statistic, *samples[0]) == "weights"
    np.testing.assert_allclose(np.mean([f.standard_error for f in found], 0), spread, rtol=0.12)
    for scale in [1e-200, 1e200]:
        scaled = jaxci.delta(statistic, samples[0][0], samples[0][1] * scale)
        np.testing.assert_allclose(scaled.standard_error, found[0].standard_error)


@slow
def test_delta_follows_hall_and_sheather():
    kish = W.sum() ** 2 / (W @ W)
    width = (norm.ppf(0.975) ** 2 * 1.5 * norm.pdf(0) ** 2 / kish) ** (1 / 3)
    low, at, high = in_numpy(X, W, [0.5 - width, 0.5, 0.5 + width])
    expected = (high - low) / (2 * width) * np.linalg.norm(W * (0.5 - (at >= X))) / W.sum()
    np.testing.assert_allclose(jaxci.delta(MEDIAN, X, W).standard_error, expected, rtol=0.02)


@slow
def test_jackknife_and_sectioning_equal_loops():
    sections = np.split(np.arange(120), 30)
    left = np.array([in_numpy(np.delete(X, rows), np.delete(W, rows)) for rows in sections])
    found = quietly(jaxci.jackknife, MEDIAN, X, W, sections=30)
    assert kernel_of(MEDIAN, X, W) == "weights"
    np.testing.assert_allclose(found.standard_error, np.sqrt(29 * left.var()))
    parts = np.array(list(map(in_numpy, np.split(X, 10), np.split(W, 10))))
    error = parts.std(ddof=1) / np.sqrt(10)
    found = jaxci.sectioning(MEDIAN, X, W, sections=10, center="sections")
    np.testing.assert_allclose(found.standard_error, error)


@slow
def test_permutation_test_equals_numpy():
    a, b, given = np.c_[X, W][:60], np.c_[X, W][60:], {"rng": 0, "n_resamples": 200}
    fast = jaxci.permutation_test(
        lambda a, b: MEDIAN(a[:, 0], a[:, 1]) - MEDIAN(b[:, 0], b[:, 1]), a, b, **given
    )
    host = jaxci.permutation_test(
        lambda a, b: in_numpy(*a.T) - in_numpy(*b.T), a, b, kernel="host", **given
    )
    assert fast.kernel == "weights"
    assert fast.pvalue == host.pvalue


@slow
def test_groups_and_jit_equal_plain_calls():
    group = LABELS % 3
    found = jaxci.delta(MEDIAN, X, W, by=group)
    alone = [jaxci.delta(MEDIAN, X[group == g], W[group == g]).standard_error for g in range(3)]
    assert jaxci.bootstrap(MEDIAN, X, W, by=group, rng=0, n_resamples=200).kernel == "weights"
    np.testing.assert_allclose(found.standard_error, alone)

    def low(x, w):
        return jaxci.bootstrap(MEDIAN, x, w, rng=0, n_resamples=200).low

    np.testing.assert_allclose(jax.jit(low)(X, W), low(X, W), rtol=1e-5)


@slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x, w: stats.weighted_quantile(0.9)(x, w) / x.mean(),
        lambda x, w: MEDIAN(x[x > 4.5], w[x > 4.5]),
        lambda x, w: np.quantile(x, [0.2, 0.9], axis=0, weights=w, method="inverted_cdf"),
        lambda x, w: np.quantile(x[w > 1], 0.5, weights=w[w > 1], method="inverted_cdf"),
    ],
)
def test_it_is_read_inside_a_function(function):
    given = {"rng": 0, "n_resamples": 200, "method": "percentile"}
    found = jaxci.bootstrap(function, X, W, **given)
    assert found.kernel == "weights"
    plain = jaxci.bootstrap(function, X, W, kernel="host", **given)
    np.testing.assert_allclose(found.replicates, plain.replicates)


@slow
def test_other_methods_are_not_read_as_it():
    with pytest.raises(ValueError, match="inverted_cdf"):
        jaxci.bootstrap(lambda x, w: np.quantile(x, 0.5, weights=w, method="linear"), X, W, rng=0)
    found = jaxci.bootstrap(lambda x: np.quantile(x, 0.5, method="linear"), X, rng=0)
    assert (found.kernel, found.estimate) == ("order", pytest.approx(np.median(X)))


def test_only_resamples_that_draw_a_nan_fail():
    x = np.append(np.arange(99.0), np.nan)
    given = {"paired": True, "nan_policy": "propagate", "method": "percentile", "rng": 0}
    ours, own = (
        jaxci.bootstrap(MEDIAN, x, np.ones(100), n_resamples=60, kernel=kernel, **given).replicates
        for kernel in ("weights", "host")
    )
    assert 20 < np.isnan(own).sum() < 55
    np.testing.assert_array_equal(ours, own)
