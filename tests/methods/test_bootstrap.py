"""The bootstrap's intervals, against their definitions, SciPy and R."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.special import ndtr, ndtri
from sklearn.metrics import dcg_score

import jaxci
from jaxci import IntervalWarning, Status, stats
from tests.support import (
    CITIES,
    R,
    close,
    naive_acceleration,
    naive_leave_out,
    naive_replicates,
    normal,
    quietly,
    replicates_of,
    same_interval,
    skewed,
)

x, y = skewed(2, 40)
METHODS = ["bca", "bc", "percentile", "basic", "normal", "studentized"]


@pytest.fixture(scope="module")
def run():
    return jaxci.bootstrap(np.mean, x, n_resamples=2000, rng=3, method="studentized")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_each_interval_meets_its_definition(run, method, alternative):
    draws = x[jaxci.bootstrap_indices(40, 2000, rng=3)]
    values, estimate = draws.mean(axis=1), x.mean()
    p = np.array([0.05, 0.95] if alternative == "two-sided" else [0.1, 0.9])
    z0 = ndtri((values < estimate).mean())
    a = naive_acceleration(naive_leave_out(np.mean, x))

    def q(p, values=values):
        return np.sort(values)[np.ceil(2000 * p - 1e-9).astype(int) - 1]

    expected = {
        "bca": q(ndtr(z0 + (z0 + ndtri(p)) / (1 - a * (z0 + ndtri(p))))),
        "bc": q(ndtr(2 * z0 + ndtri(p))),
        "percentile": q(p),
        "basic": 2 * estimate - q(p[::-1]),
        "normal": 2 * estimate - values.mean() + ndtri(p) * values.std(ddof=1),
        "studentized": estimate - x.std() * q(p[::-1], (values - estimate) / draws.std(axis=1)),
    }[method]
    expected = np.where(
        [alternative == "less", alternative == "greater"], [-np.inf, np.inf], expected
    )
    options = {"confidence_level": 0.9, "alternative": alternative.upper()}
    close(run.interval(method, **options).confidence_interval, expected)
    direct = jaxci.bootstrap(np.mean, x, n_resamples=2000, rng=3, method=method, **options)
    close(direct.confidence_interval, expected)
    assert direct.method == method


def test_summaries(run):
    values = naive_replicates(np.mean, x, count=2000, rng=3)
    close(run.replicates, values)
    close(run.bias, values.mean() - x.mean())
    close(run.mse, ((values - x.mean()) ** 2).mean())
    close(run.standard_error, values.std(ddof=1))
    assert (run.n, run.n_failed, run.seed, run.status) == (40, 0, 3, Status.OK)


def test_ranks_are_whole_despite_rounding():
    result = jaxci.bootstrap(
        np.mean, x, n_resamples=100, confidence_level=0.9, method="Pivot", rng=0
    )
    close(result.confidence_interval, 2 * x.mean() - np.sort(result.replicates)[[94, 4]])
    assert stats.quantile(0.07)(np.arange(1, 101)) == 7


@pytest.mark.parametrize("method", ["bca", "percentile", "basic", "normal", "studentized"])
def test_agrees_with_r(method):
    result = jaxci.bootstrap(stats.ratio, *CITIES[::-1], n_resamples=200_000, method=method, rng=0)
    tolerance = 4 * 2**0.5 * np.array(result.monte_carlo_error())
    assert (np.abs(result.confidence_interval - R[f"ratio_{method}"]) < tolerance).all()
    assert tolerance.max() < 0.003
    assert result.standard_error == approx(R["ratio_error"][0], rel=0.01)


@pytest.mark.parametrize("method", ["bca", "percentile", "basic"])
@pytest.mark.parametrize(
    ("ours", "theirs", "data", "paired"),
    [
        (np.std, np.std, (x,), True),
        (stats.ratio, lambda a, b, axis: a.mean(axis) / b.mean(axis), (x, y), True),
        (
            lambda a, b: a.var() / b.mean(),
            lambda a, b, axis: a.var(axis) / b.mean(axis),
            (x, y[:25]),
            False,
        ),
    ],
)
def test_agrees_with_scipy(method, ours, theirs, data, paired):
    options = {"n_resamples": 40_000, "method": method, "paired": paired, "rng": 0}
    result, expected = (
        jaxci.bootstrap(ours, *data, **options),
        scipy.stats.bootstrap(data, theirs, **options),
    )
    gap = np.subtract(result.confidence_interval, expected.confidence_interval)
    assert (np.abs(gap) < 4 * 2**0.5 * np.array(result.monte_carlo_error())).all()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_monte_carlo_error_is_the_spread_over_seeds(method):
    runs = [jaxci.bootstrap(np.mean, x, n_resamples=4000, method=method, rng=s) for s in range(200)]
    spread = np.std([run.confidence_interval for run in runs], axis=0)
    close(np.mean([run.monte_carlo_error() for run in runs], axis=0), spread, rtol=0.2)


def test_pytree_outputs_keep_their_structure():
    def summary(x, y):
        return {
            "means": jnp.stack([x.mean(), y.mean()]),
            "other": (jnp.max(x) > 2.5, (x > 1).sum()),
        }

    result = quietly(jaxci.bootstrap, summary, x, y, n_resamples=500, rng=0)
    assert result.replicates["means"].shape == (500, 2)
    assert (
        result.estimate["other"][1] == (x > 1).sum() and result.low["other"][0].dtype == np.float64
    )
    close(result.low["means"][1], jaxci.bootstrap(np.mean, y, n_resamples=500, rng=0).low)
    assert jax.tree.structure(result.status) == jax.tree.structure(result.estimate)


@pytest.mark.parametrize(
    "method",
    [
        jaxci.delta,
        jaxci.jackknife,
        jaxci.sectioning,
        jaxci.abc,
        lambda *a, **k: jaxci.bootstrap(*a, rng=0, **k),
    ],
)
def test_bonferroni_shares_the_risk(method):
    data = normal(60, 5)
    same_interval(
        method(stats.mean, data, simultaneous="Bonferroni"),
        method(stats.mean, data, confidence_level=0.99),
    )


def test_an_untraceable_function_runs_on_the_same_resamples():
    label, gain = y > 1, lambda label, x: dcg_score([label * 1], [x])
    count = 6 * len(x)  # so that the jackknife leaves out single rows
    result = jaxci.bootstrap(gain, label, x, n_resamples=count, rng=0)
    assert result.kernel == "host"
    close(result.replicates, naive_replicates(gain, label, x, count=count, rng=0))
    close(result.acceleration, naive_acceleration(naive_leave_out(gain, label, x)))


def test_a_bug_shows_its_own_error():
    with pytest.raises(AttributeError, match="meen"):
        jaxci.bootstrap(lambda x: x.meen(), x)
    with pytest.raises(ZeroDivisionError):
        jaxci.bootstrap(lambda x: x.mean() + 1 // 0, x)


def test_a_function_cannot_change_the_callers_data():
    def sorts_in_place(values):
        values = np.asarray(values)
        values.sort()
        return values[5]

    mine = x.copy()
    quietly(jaxci.bootstrap, sorts_in_place, mine, n_resamples=20, rng=0)
    np.testing.assert_array_equal(mine, x)
    assert mine.flags.writeable


def test_interval_names_the_call_for_what_it_lacks():
    result = jaxci.bootstrap(
        lambda x: jnp.sort(x)[5:].mean(), x, method="percentile", n_resamples=200, rng=5
    )
    assert result.acceleration is None
    with pytest.raises(ValueError, match='method="bca", rng=5'):
        result.interval("bca")
    with pytest.raises(ValueError, match='method="studentized"'):
        result.interval("studentized")


def test_too_few_resamples_for_the_tail():
    with pytest.warns(IntervalWarning, match="Raise n_resamples"):
        result = jaxci.bootstrap(
            np.mean, x, n_resamples=99, confidence_level=0.99, method="percentile", rng=0
        )
    assert result.status == Status.TOO_FEW_RESAMPLES
    assert result.interval(confidence_level=0.9).status == Status.OK


def test_infinite_replicates_keep_their_rank():
    with pytest.warns(IntervalWarning, match="infinite"):
        result = jaxci.bootstrap(stats.ratio, x[:6], np.arange(6) == 0, method="percentile", rng=0)
    assert result.high == np.inf and np.isfinite(result.low)
    assert result.status == Status.INFINITE_REPLICATES | Status.SAMPLE_TOO_SMALL
    assert result.n_failed == 0


def test_infinite_pivots_keep_their_rank():
    with pytest.warns(IntervalWarning, match="infinite"):
        result = jaxci.bootstrap(np.mean, np.arange(10) == 0, method="studentized", rng=0)
    assert result.high == np.inf and np.isfinite(result.low)


def test_infinite_bias_correction_and_breakdown():
    distinct = quietly(
        jaxci.bootstrap, lambda x: len(np.unique(x)), x, method="bca", n_resamples=200, rng=0
    )
    assert distinct.status & Status.INFINITE_BIAS_CORRECTION and distinct.bias_correction == np.inf
    outlier = quietly(
        jaxci.bootstrap, np.mean, np.r_[x, 1e4], method="bca", confidence_level=1 - 1e-11, rng=0
    )
    assert outlier.status & Status.BCA_BREAKDOWN
    assert outlier.high == outlier.replicates.max()


def test_var_has_the_bias_of_its_divisor():
    result = jaxci.bootstrap(stats.var, x, n_resamples=10**6, rng=0)
    assert result.bias == approx(-x.var(ddof=1) / 40, abs=4 * result.standard_error / 1000)


@given(st.integers(0, 2**32), st.floats(-1e3, 1e3), st.floats(1e-2, 1e3), st.sampled_from(METHODS))
def test_intervals_follow_an_affine_map_and_nest(seed, shift, scale, method):
    data = skewed(40, seed=seed)
    base, moved = (
        quietly(jaxci.bootstrap, np.mean, d, n_resamples=999, method=method, rng=seed)
        for d in (data, shift + scale * data)
    )
    close((np.array(moved.confidence_interval) - shift) / scale, base.confidence_interval, 1e-6)
    inner = base.interval(confidence_level=0.6)
    assert base.low < inner.low < inner.high < base.high


def test_replicates_that_cannot_fit_are_refused_with_their_size():
    with pytest.raises(ValueError, match=r"80,000.0 GB"):
        jaxci.bootstrap(np.mean, x, n_resamples=10**13)
    with pytest.raises(ValueError, match="GB"):
        jaxci.bootstrap(stats.mean, np.ones((2, 10**5)), n_resamples=10**8)
    with pytest.raises(ValueError, match="GB"):
        jaxci.bootstrap_indices(10**7, 10**7)


def test_progress_bar(capsys):
    close(replicates_of(np.mean, x, progress=True), replicates_of(np.mean, x))
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "percentil"}, "Did you mean 'percentile'"),
        ({"n_resamples": 1}, "at least 2"),
        ({"n_resamples": 10.5}, "whole number"),
        ({"alternative": "both"}, "'two-sided'"),
        ({"kernel": "order"}, "cannot compute"),
        ({"batch": 0}, "batch"),
        ({"rng": "a"}, "rng must be"),
        ({"rng": -1}, "between 0"),
        ({"devices": 99}, "jax.devices"),
        ({"scheme": "strata"}, "jaxci.schemes"),
        ({"simultaneous": True}, "bonferroni"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jaxci.bootstrap(np.mean, x, **options)


def test_habits_from_scipy():
    result = jaxci.bootstrap(scipy.stats.pearsonr, x, y, n_resamples=30, method="normal", rng=0)
    close(result.replicates["statistic"], replicates_of(stats.corr, x, y, count=30))
    with pytest.raises(TypeError, match="called rng"):
        jaxci.bootstrap(np.mean, x, random_state=0)
    with pytest.raises(TypeError, match="argument of its own"):
        jaxci.bootstrap(stats.mean, (x, y))
