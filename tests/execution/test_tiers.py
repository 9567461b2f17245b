"""Small work runs in NumPy and compiles nothing, and gives what compiled code does."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats as scipy_stats
from sklearn.metrics import f1_score, roc_auc_score

import jaxci
from jaxci import schemes, stats
from jaxci._execution import tiers
from tests.support import (
    all_compiled,
    close,
    in_numpy,
    naive_replicates,
    normal,
    quietly,
    replicates_of,
    run_python,
    same_interval,
    skewed,
)

N = 90
X, Y = skewed(2, N)
ARM, LABELS = np.arange(N) % 2, np.arange(N) % 3
DESIGN = np.c_[np.ones(N), X]
FRAME = pd.DataFrame({"arm": np.array(["a", "b"])[ARM], "x": X})
STATISTICS = {
    "mean": (np.mean, X),
    "ratio": (stats.ratio, X, Y),
    "correlation": (stats.corr, X, Y),
    "signal to noise": (lambda x: x.mean() / x.std(ddof=1), X),
    "skewness": (scipy_stats.skew, X),
    "mean deviation": (lambda x: np.abs(x - x.mean()).mean(), X),
    "many columns": (stats.mean, skewed(N, 12)),
    "of_means": (jaxci.of_means(lambda x, y: np.log(x) * y), X, Y),
    "median": (np.median, X),
    "ratio of quantiles": (lambda x: np.quantile(x, 0.75) / np.median(x), X),
    "medians by arm": (lambda d: d.groupby("arm").x.median().diff().iloc[1], FRAME),
    "trimmed mean": (stats.trimmed_mean(0.1), X),
    "median deviation": (scipy_stats.median_abs_deviation, X),
    "least squares": (lambda a, y: np.linalg.lstsq(a, y)[0][1], DESIGN, Y),
    "Spearman": (lambda x, y: scipy_stats.spearmanr(x, y).statistic, X, Y),
    "means by arm": (lambda d: d.groupby("arm").x.mean(), FRAME),
    "F1": (f1_score, ARM, 1 * (X > 1)),
    "area": (roc_auc_score, ARM, X),
}
RESAMPLING = {"n_resamples": 199, "rng": 0}


def left_out(statistic, *data, **options):
    """A quantile needs clusters."""
    try:
        return jaxci.jackknife(statistic, *data, **options)
    except ValueError as error:
        assert "quantile" in str(error)
        return jaxci.jackknife(statistic, *data, scheme=schemes.Clusters(np.arange(N) // 2))


CALLS = {
    "bootstrap": lambda *given: jaxci.bootstrap(*given, **RESAMPLING),
    "delta": jaxci.delta,
    "jackknife": left_out,
    "sectioning": lambda *given: jaxci.sectioning(*given, sections=3),
    "groups": lambda *given: jaxci.bootstrap(*given, by=LABELS, **RESAMPLING),
    "strata": lambda *given: jaxci.bootstrap(*given, scheme=schemes.Strata(LABELS), **RESAMPLING),
    "clusters": lambda *given: jaxci.bootstrap(
        *given, scheme=schemes.Clusters(np.arange(N) // 2), **RESAMPLING
    ),
}
FURTHER_CALLS = {
    "studentized": lambda *given: jaxci.bootstrap(*given, method="studentized", **RESAMPLING),
    "delta in groups": lambda *given: jaxci.delta(*given, by=LABELS),
    "jackknife in strata": lambda *given: left_out(*given, scheme=schemes.Strata(LABELS)),
    "clusters in groups": lambda *given: jaxci.bootstrap(
        *given, by=LABELS, scheme=schemes.Clusters(np.arange(N) // 6), **RESAMPLING
    ),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_a_first_call_compiles_nothing(name):
    with in_numpy() as (_, compiled):
        for call, method in CALLS.items():
            quietly(method, *STATISTICS[name])
            assert not compiled, call


@pytest.mark.parametrize("call", CALLS | FURTHER_CALLS)
@pytest.mark.parametrize("name", STATISTICS)
@pytest.mark.slow
@pytest.mark.compiles_much
def test_compiled_code_gives_the_same(name, call):
    method = (CALLS | FURTHER_CALLS)[call]
    with in_numpy():
        ours = quietly(method, *STATISTICS[name])
    with all_compiled():
        theirs = quietly(method, *STATISTICS[name])
    same_interval(ours, theirs)
    assert np.array_equal(*(jax.tree.leaves(each.status) for each in (ours, theirs)))
    if isinstance(ours, jaxci.BootstrapResult):
        assert ours.kernel == theirs.kernel
        close(*(jax.tree.leaves(each.replicates) for each in (ours, theirs)), equal_nan=True)


SUMS = {
    "few draws": (stats.mean, (skewed(7),), None),
    "pairs": (stats.ratio, skewed(2, 101), None),
    "rows": (stats.corr, skewed(2, 1001), None),
    "float32": (stats.mean, (skewed(777).astype(np.float32),), None),
    "tiny float32": (stats.mean, ((skewed(500) * 1e-38).astype(np.float32),), None),
    "small strata": (stats.ratio, skewed(2, 90), schemes.Strata(np.arange(90) % 7)),
    "large strata": (stats.mean, (skewed(1501),), schemes.Strata(np.arange(1501) % 2)),
    "clusters": (stats.mean, (skewed(999),), schemes.Clusters(np.arange(999) % 301)),
    "ranks": (stats.quantile([0.01, 0.5]), (skewed(300),), None),
    "ranks in parts": (lambda x, g: np.median(x[g == 1]) - np.median(x[g == 0]), (X, ARM), None),
    "counts": (stats.trimmed_mean(0.2), (skewed(333),), None),
    "rows for the host": (lambda x: sorted(x)[3], (X,), None),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize("count", [2, 700])
@pytest.mark.mostly_slow
def test_a_kernel_that_earlier_calls_have_had_compiled_changes_no_bit(name, count):
    statistic, data, scheme = SUMS[name]
    with in_numpy() as (_, compiled):
        before = replicates_of(statistic, *data, scheme=scheme, count=count)
        alone = replicates_of(statistic, *data, scheme=scheme, count=2, batch=1)
        assert not compiled
        with mock.patch.object(tiers, "_ALL_JOBS", 0):
            after = replicates_of(statistic, *data, scheme=scheme, count=count)
        assert compiled
    assert np.array_equal(before, after)
    assert name == "counts" or np.array_equal(before[:2], alone)


def test_abc_compiles_no_step_on_its_own():
    with in_numpy() as (_, compiled):
        quietly(jaxci.abc, stats.ratio, X, Y)
    assert len(compiled) <= 1


def test_a_kernel_is_compiled_when_a_job_of_some_length_comes_again():
    x = skewed(3000)
    with in_numpy() as (_, compiled):
        replicates_of(np.mean, x, count=9999)
        assert not compiled
        replicates_of(lambda x: np.log(x.mean()), x[1:], count=9999)
        assert len(compiled) == 1
        replicates_of(lambda x: x.sum() ** 2, x[2:], count=99)
        assert len(compiled) == 1


def test_a_kernel_is_compiled_for_a_loop_over_samples_of_one_size():
    with in_numpy() as (_, compiled):
        for n in range(40, 80):
            replicates_of(np.mean, X[:n])
        assert not compiled
        for seed in range(40):
            replicates_of(np.mean, skewed(50, seed=seed))
        assert len(compiled) == 1


def test_another_length_or_constant_is_not_traced_again():
    sharpe = lambda rate: lambda x: (x.mean() - rate) / x.std(ddof=1)
    with in_numpy() as (traced, compiled):
        quietly(jaxci.bootstrap, sharpe(0.1), skewed(50), **RESAMPLING)
        traced.clear()
        for n, rate in [(41, 0.1), (50, 0.2), (1009, 0.3), (2018, 0.0)]:
            x = skewed(n)
            result = quietly(jaxci.bootstrap, sharpe(rate), x, **RESAMPLING)
            assert result.kernel == "means"
            close(result.replicates, naive_replicates(sharpe(rate), x, count=199, rng=0))
    assert not traced and not compiled


@pytest.mark.parametrize(
    "share",
    [
        lambda x: (x <= x.min() + 0.1).mean(),
        lambda x: (x >= x.max() * 0.9).mean(),
        lambda x: (x <= np.median(x) + 0.2).mean(),
    ],
)
def test_a_constant_beside_float32_is_float32(share):
    x = (np.arange(41) / 10).astype(np.float32)
    result = quietly(jaxci.bootstrap, share, x, **RESAMPLING)
    close(result.estimate, share(x), 1e-6)
    close(result.replicates, naive_replicates(share, x, count=199, rng=0), 1e-6)


def test_a_result_is_no_view_of_the_callers_array():
    rows, point = skewed(20, 2), np.array([1.0, 2.0])
    first = quietly(jaxci.bootstrap, lambda rows: rows[0], rows, **RESAMPLING)
    same = jaxci.propagate(lambda point: point, point, np.eye(2))
    assert not np.shares_memory(first.estimate, rows) and not np.shares_memory(same.estimate, point)


def test_an_axis_as_long_as_the_traced_rows_keeps_its_length():
    x, spread = normal(30, 1009), lambda x: (x.var(axis=0) / len(x)).sum()
    close(replicates_of(spread, x, count=9), naive_replicates(spread, x, count=9, rng=0))


def test_what_numpy_has_no_rule_for_is_compiled():
    determinant = lambda a: jnp.linalg.det(a.T @ a / len(a))
    a, plain = normal(40, 4), lambda a: np.linalg.det(a.T @ a / len(a))
    close(replicates_of(determinant, a, count=9), naive_replicates(plain, a, count=9, rng=0))


def test_a_resample_that_is_singular_spoils_no_other():
    design = np.c_[np.ones(30), np.arange(30) < 2]
    rows = jaxci.bootstrap_indices(30, 200, rng=0)
    with in_numpy() as (_, compiled):
        found = replicates_of(stats.ols, design, X[:30], count=200)
    is_regular = (rows < 2).any(axis=1)
    assert not compiled and not is_regular.all() and np.isnan(found[~is_regular]).all()
    close(found[is_regular], [np.linalg.lstsq(design[r], X[r])[0] for r in rows[is_regular]])


def test_a_small_call_does_not_start_jax_and_leaves_the_collector_on():
    code = """
        import gc
        from jaxci._jax_internals import has_started
        x = np.random.default_rng(0).normal(5, size=1000)
        jaxci.bootstrap(lambda x: x.mean() / x.std(), x, rng=0), jaxci.delta(np.median, x)
        print(has_started(), gc.isenabled())
    """
    assert run_python(code).split() == ["False", "True"]
