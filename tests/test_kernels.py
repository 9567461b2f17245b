"""Every fast kernel against the plain one, and the built-in statistics against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxci
from jaxci import schemes, stats
from jaxci._arrays import _scanned_segment_sum
from jaxci._kernels.order_statistics import select
from tests.support import (
    as_on_an_accelerator,
    close,
    compilations,
    naive_acceleration,
    naive_leave_out,
    naive_replicates,
    quietly,
    replicates_of,
    same_interval,
    same_law,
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
def test_numpy_reductions_are_fast_and_keep_their_meaning(module, name):
    result = quietly(jaxci.bootstrap, getattr(module, name), x[:36], rng=0)
    assert result.kernel == ("order" if name == "median" else "means")
    close(result.estimate, getattr(np, name)(x[:36]))
    matrix = skewed(20, 3)
    close(
        replicates_of(getattr(module, name), matrix),
        naive_replicates(getattr(np, name), matrix, count=64, rng=0),
    )


@pytest.mark.parametrize("n", [2, 7, 50])
@pytest.mark.parametrize("statistic", [stats.median, stats.iqr, stats.quantile([0.9, 0, 0.5, 1])])
@pytest.mark.mostly_slow
def test_order_kernel_has_the_joint_law_of_real_resamples(statistic, n):
    fast, plain = (
        replicates_of(statistic, skewed(n), count=40_000, kernel=k, rng=n)
        for k in ("order", "weights")
    )
    mix = np.arange(1.0, fast[0].size + 1)
    same_law(fast.reshape(40_000, -1) @ mix, plain.reshape(40_000, -1) @ mix)


@pytest.mark.parametrize("statistic", [stats.median, stats.iqr, stats.quantile([0.2, 0.9])])
@pytest.mark.slow
def test_studentized_quantiles_need_no_real_resamples(statistic):
    options = {"method": "studentized", "n_resamples": 40_000, "confidence_level": 0.8, "rng": 0}
    fast, plain = (
        jaxci.bootstrap(statistic, skewed(400), kernel=k, **options) for k in (None, "weights")
    )
    assert fast.kernel == "order"
    close(
        fast.confidence_interval,
        plain.confidence_interval,
        0,
        atol=0.08 * np.max(fast.standard_error),
    )


@pytest.mark.parametrize("n", [2, 3, 1025, 16_384])
@pytest.mark.parametrize("columns", [1, 3, 20])
def test_means_kernel_uses_the_published_rows(n, columns):
    data = skewed(n, columns)
    expected = naive_replicates(lambda d: d.mean(axis=0), data, count=9, rng=0)
    close(replicates_of(stats.mean, data, count=9), expected)


@pytest.mark.parametrize(
    ("statistic", "n", "scheme"),
    [
        (stats.skewness, 101, None),
        (stats.mean, 40_000, None),
        (stats.median, 101, None),
        (stats.trimmed_mean(0.1), 101, None),
        (lambda x: jnp.median(x) / x.std(), 101, None),
        (lambda x: x.std() / x.mean(), 101, None),
        (lambda x: np.sort(x)[9:].mean(), 101, None),
        (stats.mean, 120, schemes.Strata(np.arange(120) % 3)),
        (stats.var, 120, schemes.Clusters(np.arange(120) % 35)),
        (stats.mean, 120, schemes.Blocks(7, "stationary")),
    ],
)
@pytest.mark.mostly_slow
def test_the_accelerator_form_gives_the_same_result(statistic, n, scheme):
    def run(data):
        return quietly(jaxci.bootstrap, statistic, data, n_resamples=200, scheme=scheme, rng=0)

    on_cpu = run(skewed(n))
    with as_on_an_accelerator():
        with jax.enable_x64(True):
            resident = jnp.asarray(skewed(n))
        for wide in (run(skewed(n)), run(resident)):
            close(wide.replicates, on_cpu.replicates)
            same_interval(wide, on_cpu)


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
        quietly(jaxci.bootstrap, statistic, skewed(50), rng=0)
        with compilations() as seen:
            for n in (61, 333, 500):
                quietly(jaxci.bootstrap, statistic, skewed(n), n_resamples=20 * n, rng=n)
        assert seen == []


@given(st.lists(st.floats(width=32), min_size=12, max_size=12), st.integers(1, 12))
def test_selection_agrees_with_sorting(values, rank):
    values = np.array(values, np.float32)[:, None]
    values[np.abs(values) < 1e-30] = 0  # XLA flushes subnormals
    for xp in (np, jnp):
        np.testing.assert_array_equal(
            select(xp.asarray(values), xp.array([[rank]]))[0], np.sort(values, 0)[rank - 1]
        )


@pytest.mark.slow
def test_deterministic_segment_sum():
    labels = np.random.default_rng(0).choice([0, 1, 2, 4], 37)
    close(_scanned_segment_sum(x[:, None], labels, 6)[:, 0], np.bincount(labels, x, 6), 1e-5)


@pytest.mark.parametrize(
    "arrange", [np.asarray, np.sort, np.round, lambda v: np.where(v > 1, np.nan, v)]
)
def test_selection_among_many_values(arrange):
    values, ranks = (
        arrange(skewed(50_000))[:, None],
        np.array([[1], [1250], [24_000], [48_750], [50_000]]),
    )
    np.testing.assert_array_equal(select(values, ranks), np.sort(values, axis=0)[ranks[:, 0] - 1])
