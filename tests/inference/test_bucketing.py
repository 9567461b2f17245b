"""Random buckets in place of very many units, in memory."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import skew

import jaxci
from jaxci import Status, schemes, stats
from tests.support import (
    as_on_an_accelerator,
    autoregressive,
    close,
    normal,
    quietly,
    same_interval,
    same_law,
    skewed,
)

N, B = 300_000, 2000
ERRORS = 4 / (2 * B) ** 0.5  # of a standard error
X, Y = skewed(2, N)
run = partial(jaxci.bootstrap, n_resamples=B, rng=0)


def test_they_stand_for_many_rows_and_the_result_says_so():
    result = run(stats.ratio, X, Y)
    assert 64_000 < result.buckets <= 2**16 and (result.n, result.kernel) == (N, "means")
    assert f"{result.buckets:,} buckets" in str(result) and result.status is Status.OK
    close(result.estimate, X.sum() / Y.sum(), 1e-13)
    close(result.standard_error, (X - result.estimate * Y).std() / Y.mean() / N**0.5, ERRORS)
    for other in (result.interval("percentile"), pickle.loads(pickle.dumps(result))):
        assert other.buckets == result.buckets


def test_few_units_a_named_kernel_or_a_quantile_draw_each_unit(capsys):
    few = {"n_resamples": 9, "method": "normal"}
    assert run(np.mean, X[: 2**18], **few).buckets is None
    assert run(np.mean, X, kernel="means", **few).buckets is None
    assert run(np.median, X, **few).buckets is None
    jaxci.explain(np.mean, X)
    assert "random buckets" in capsys.readouterr().out


def test_a_longer_run_begins_as_a_shorter_one_until_it_needs_more_buckets():
    short, long = (run(np.mean, X, n_resamples=count) for count in (99, 999))
    np.testing.assert_array_equal(short.replicates, long.replicates[:99])
    assert run(np.mean, X, n_resamples=14_000, method="normal").buckets is None


@pytest.mark.slow
@pytest.mark.parametrize("arrange", [np.asarray, np.sort])
def test_they_add_under_a_tenth_to_the_monte_carlo_error(arrange):
    """The spread of the buckets' totals is what infinitely many resamples would show."""
    from jaxci._inference.bucketing import Bucketing

    x = arrange(normal(N) * skewed(N, seed=1) ** 2)
    with jax.enable_x64(True):
        bucketing = Bucketing.of(stats.mean.best_evaluation(stats.mean.prepare([x])), 9999)
        cells = (bucketing.totalled(np.array([0, i], np.uint32)).features(0) for i in range(200))
        errors = np.array([each.std() * len(each) ** 0.5 for each in cells]) / (x.std() * N**0.5)
    assert np.mean((errors - 1) ** 2) < 0.21 / (2 * 9999)


def test_a_total_keeps_its_number_of_rows_unless_that_is_poissons():
    total = lambda x: x.sum()
    close(run(total, X).standard_error, X.std() * N**0.5, ERRORS)
    by_poisson = run(total, X, scheme=schemes.Poisson(), n_resamples=200)
    close(by_poisson.standard_error, (X @ X) ** 0.5, 4 / 400**0.5)
    assert by_poisson.buckets


@pytest.mark.slow
def test_strata_keep_their_sizes_and_the_one_with_the_variance_its_buckets():
    stratum, noise = np.arange(4 * N) % 40, normal(4 * N)
    noise *= np.where(stratum == 7, 30, 1)
    result = run(np.mean, 1000 * stratum + noise, scheme=schemes.Strata(stratum))
    close(result.standard_error, noise.std() / (4 * N) ** 0.5, ERRORS)
    assert result.buckets == 30_000 + 39 * 1024


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [stats.mean, lambda x: x.sum()])
def test_clusters_go_whole(statistic):
    ids = np.random.default_rng(0).integers(N + 50_000, size=3 * N)
    x, scheme = 3 + normal(N + 50_000)[ids] + normal(3 * N, seed=1), schemes.Clusters(ids)
    result = run(statistic, x, scheme=scheme)
    close(result.standard_error, jaxci.delta(statistic, x, scheme=scheme).standard_error, ERRORS)
    assert result.buckets


@pytest.mark.slow
def test_samples_and_groups_are_kept_apart():
    gap = run(lambda a, b: a.mean() - b.mean(), X, Y[:1000], paired=False)
    close(gap.standard_error, np.hypot(X.std() / N**0.5, Y[:1000].std() / 1000**0.5), ERRORS)
    both, by = np.r_[X, Y[:1000]], np.arange(N + 1000) >= N
    grouped = run(np.mean, both, by=by)
    close(grouped.standard_error, jaxci.delta(np.mean, both, by=by).standard_error, ERRORS)
    assert gap.buckets > 60_000 and grouped.buckets > 60_000


@pytest.mark.slow
def test_rare_events_heavy_tails_and_a_small_subgroup_keep_their_law():
    rare, small = X * (np.arange(N) % 40_000 == 0), np.arange(N) % 100_000 == 5
    data = {"rare": rare, "heavy": X**6, "y": Y, "small": small}

    def three(d):
        return [d["rare"].mean(), d["heavy"].mean(), d["y"][d["small"]].mean()]

    ours, each = (quietly(run, three, data, kernel=kernel) for kernel in (None, "means"))
    for own, plain in zip(ours.replicates, each.replicates, strict=True):
        same_law(*(np.nan_to_num(values / np.nanmax(plain), nan=-1) for values in (own, plain)))
    assert ours.buckets and ours.status == each.status and ours.n_failed[2] > 0
    close(ours.acceleration, each.acceleration, 0.02)
    close(skew(ours.replicates[1]), skew(each.replicates[1]), 0.3)


@pytest.mark.slow
def test_least_squares_adds_too():
    design = np.c_[np.ones(N), 2000 + X, Y > 1]
    y = X + normal(N) * Y
    fit = sm.OLS(y, design).fit(cov_type="HC0")
    frame = pd.DataFrame({"x": design[:, 1], "arm": np.where(Y > 1, "b", "a"), "y": y})
    by_formula = run(lambda d: smf.ols("y ~ x + arm", d).fit().params[["Intercept", "x"]], frame)
    for result, kept in ((run(stats.ols, design, y), 3), (by_formula, 2)):
        close(np.ravel(jax.tree.leaves(result.estimate)), fit.params[:kept], 1e-7)
        close(np.ravel(jax.tree.leaves(result.standard_error)), fit.bse[:kept], ERRORS)
        assert result.buckets and result.kernel == "means"


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [np.std, lambda x: x.std() / x.mean() * 1e9])
def test_moments_far_from_zero_and_the_studentized_interval(statistic):
    x = 1e9 + X
    result, linear = run(statistic, x, method="studentized"), jaxci.delta(statistic, x)
    close(result.estimate, statistic(x), 1e-9)
    close(result.confidence_interval, linear.confidence_interval, 0, 0.4 * linear.standard_error)
    assert result.buckets


@pytest.mark.slow
def test_the_flags_of_the_rows_remain():
    assert quietly(run, np.mean, autoregressive(N, 0.8)).status is Status.DEPENDENT_ROWS
    assert quietly(run, np.mean, np.full(N, 0.1), by=None).status is Status.DEGENERATE
    users = schemes.Clusters(np.arange(N))
    none = run(np.mean, np.zeros(N), scheme=users)
    assert none.buckets and none.low == 0
    close(none.high, 1.96**2 / N, 0.01)


@pytest.mark.slow
def test_a_branch_that_resamples_may_take_gets_their_rows():
    at = X.mean() - X.std() / N**0.5 / 2
    result = run(lambda x: x.mean() if x.mean() >= at else 0.0, X, n_resamples=20, method="normal")
    assert result.buckets is None and (result.replicates == 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", [None, schemes.Strata(np.arange(N) % 2)], ids=repr)
def test_data_on_an_accelerator_get_the_same_buckets(scheme):
    x = np.r_[X, Y] if scheme else X
    scheme = scheme and schemes.Strata(np.arange(2 * N) % 2)
    call = partial(run, lambda x: x.mean() ** 2, scheme=scheme, n_resamples=50, method="normal")
    expected = call(x)
    with as_on_an_accelerator(), jax.enable_x64(True):
        found = call(jax.device_put(x))
    same_interval(found, expected)
    assert found.buckets == expected.buckets > 0
