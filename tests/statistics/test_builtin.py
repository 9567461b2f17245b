"""The built-in statistics on every kernel, against NumPy and SciPy."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxci
from jaxci import stats
from tests.support import (
    close,
    compilations,
    naive_acceleration,
    naive_leave_out,
    naive_replicates,
    quietly,
    replicates_of,
    skewed,
)

x, y = skewed(2, 37)


def lowest_quantile(x, p):
    return np.quantile(x, p, method="inverted_cdf")


BUILTINS = {
    "mean": (stats.mean, np.mean, 1),
    "var": (stats.var, lambda x: x.var(ddof=1), 1),
    "std": (stats.std, lambda x: x.std(ddof=1), 1),
    "skewness": (stats.skewness, scipy.stats.skew, 1),
    "kurtosis": (stats.kurtosis, scipy.stats.kurtosis, 1),
    "ratio": (stats.ratio, lambda x, y: x.mean() / y.mean(), 2),
    "cov": (stats.cov, lambda x, y: np.cov(x, y)[0, 1], 2),
    "corr": (stats.corr, lambda x, y: np.corrcoef(x, y)[0, 1], 2),
    "median": (stats.median, np.median, 1),
    "iqr": (stats.iqr, scipy.stats.iqr, 1),
    "quantiles": (stats.quantile([0.9, 0.25]), lambda x: lowest_quantile(x, [0.9, 0.25]), 1),
    "linear": (stats.quantile(0.3, method="linear"), lambda x: np.quantile(x, 0.3), 1),
    "mad": (stats.mad, scipy.stats.median_abs_deviation, 1),
    "spearman": (stats.spearman, lambda x, y: scipy.stats.spearmanr(x, y).statistic, 2),
    "gini": (stats.gini, lambda x: np.abs(x[:, None] - x).mean() / (2 * x.mean()), 1),
    "ols": (stats.ols, lambda x, y: np.linalg.lstsq(x[:, None], y)[0], 2),
    "trimmed": (stats.trimmed_mean(0.15), lambda x: scipy.stats.trim_mean(x, 0.15), 1),
    "upper": (stats.tail_mean(0.8), lambda x: x[x >= lowest_quantile(x, 0.8)].mean(), 1),
    "lower": (stats.tail_mean(0.3, "lower"), lambda x: x[x <= lowest_quantile(x, 0.3)].mean(), 1),
}


@pytest.mark.parametrize("name", BUILTINS)
@pytest.mark.mostly_slow
def test_a_builtin_on_every_kernel(name):
    statistic, plain, arity = BUILTINS[name]
    data = (np.round(x, 1), y)[:arity]  # with ties
    close(statistic(*data), plain(*data))
    close(jax.jit(statistic)(*data), plain(*data), 1e-4)
    expected = naive_replicates(plain, *data, count=64, rng=0)
    fastest = quietly(jaxci.bootstrap, statistic, *data, rng=0)
    for kernel in {"weights", "gather", "host", fastest.kernel} - {"order"}:
        close(replicates_of(statistic, *data, kernel=kernel), expected)
    left_out = naive_leave_out(plain, *data)
    close(jaxci.leave_one_out(statistic, *data), left_out)
    with np.errstate(invalid="ignore"):
        defined = np.ptp(left_out, axis=0) > 1e-12
        close(fastest.acceleration, np.where(defined, naive_acceleration(left_out), 0), 1e-7)
    sections = np.array_split(np.arange(37), 5)
    close(
        jaxci.leave_section_out(statistic, *data, sections=5),
        naive_leave_out(plain, *data, groups=sections),
    )
    by_section = quietly(jaxci.sectioning, statistic, *data, sections=5).section_estimates
    close(by_section, [plain(*(item[rows] for item in data)) for rows in sections])


@pytest.mark.parametrize("name", ["var", "corr", "quantiles", "trimmed"])
@pytest.mark.slow
def test_a_builtin_reduces_axis_0(name):
    statistic, _, arity = BUILTINS[name]
    data = skewed(arity, 30, 2, 3)
    for method in (replicates_of, jaxci.leave_one_out, jaxci.leave_section_out, jaxci.influence):
        options = {"kernel": "weights"} if method is replicates_of else {}
        close(method(statistic, *data)[..., 1, 2], method(statistic, *data[:, :, 1, 2], **options))


@pytest.mark.parametrize("module", [np, jnp])
@pytest.mark.parametrize("name", ["mean", "median", "var", "std"])
@pytest.mark.mostly_slow
def test_numpy_reductions_are_fast_and_keep_their_meaning(module, name):
    result = quietly(jaxci.bootstrap, getattr(module, name), x[:36], rng=0)
    assert result.kernel == ("order" if name == "median" else "means")
    close(result.estimate, getattr(np, name)(x[:36]))
    matrix = skewed(20, 3)
    close(
        replicates_of(getattr(module, name), matrix),
        naive_replicates(getattr(np, name), matrix, count=64, rng=0),
    )


@pytest.mark.slow
def test_float32_data_are_centred_and_give_float64_results():
    data = (skewed(5000) + 1e4).astype(np.float32)
    for statistic in (stats.mean, stats.std):
        narrow, wide = (
            jaxci.bootstrap(statistic, d, n_resamples=999, rng=0)
            for d in (data, data.astype(float))
        )
        close(narrow.replicates, wide.replicates, 0, atol=1e-3 * wide.standard_error)
        assert narrow.replicates.dtype == narrow.low.dtype == np.float64


def test_moments_do_not_cancel():
    close(
        replicates_of(stats.var, np.round(x * 64) + 1e12),
        replicates_of(stats.var, np.round(x * 64)),
    )


def test_new_sizes_counts_and_seeds_compile_nothing():
    for statistic in (np.mean, stats.median):
        for n in (50, 300):  # under 256 rows, a mean has a kernel of its own
            quietly(jaxci.bootstrap, statistic, skewed(n), rng=0)
        with compilations() as seen:
            for n in (61, 333, 500):
                quietly(jaxci.bootstrap, statistic, skewed(n), n_resamples=20 * n, rng=n)
        assert seen == []


def test_each_can_be_sent_to_another_process():
    for statistic, formula, items in BUILTINS.values():
        close(pickle.loads(pickle.dumps(statistic))(*(x, y)[:items]), formula(*(x, y)[:items]))
