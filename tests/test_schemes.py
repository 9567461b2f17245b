"""Strata, clusters, frequencies, blocks and the other schemes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
from arch.bootstrap import optimal_block_length
from pytest import approx
from scipy.signal import lfilter

import jaxci
from jaxci import IntervalWarning, Status, stats
from jaxci._schemes.block_length import best_block_length
from jaxci.schemes import Bayesian, Blocks, Clusters, Frequencies, Parametric, Poisson, Strata
from tests.support import (
    CITIES,
    R,
    close,
    naive_acceleration,
    naive_leave_out,
    normal,
    quietly,
    replicates_of,
    same_interval,
    same_law,
    skewed,
)

x, y = skewed(2, 150)
ids = np.random.default_rng(0).integers(36, size=150)
members = [np.flatnonzero(ids == each) for each in pd.unique(ids)]
counts = np.random.default_rng(1).integers(4, size=150)


@pytest.mark.parametrize(
    "scheme",
    [
        Strata(ids % 3),
        Clusters(ids),
        Clusters(ids, strata=ids % 2),
        Frequencies(counts),
        Poisson(),
        Blocks(7),
        Blocks(7, "moving"),
        Blocks(6.5, "stationary"),
    ],
    ids=repr,
)
@pytest.mark.parametrize(
    ("statistic", "plain"),
    [
        (stats.var, lambda v: np.asarray(v).var(ddof=1)),
        (stats.median, lambda v: np.median(np.asarray(v))),
        (lambda v: v.std() / v.mean(), lambda v: float(v.std() / v.mean())),
    ],
)
@pytest.mark.mostly_slow
def test_fast_kernels_agree_with_the_host(scheme, statistic, plain):
    close(replicates_of(statistic, x, scheme=scheme), replicates_of(plain, x, scheme=scheme))


def test_strata_agree_with_r():
    u, x = CITIES
    result = jaxci.bootstrap(np.mean, x, scheme=Strata(u > 70), n_resamples=200_000, rng=0)
    assert result.standard_error == approx(R["strata_error"][0], rel=0.01)
    assert (
        abs(result.confidence_interval - R["strata_bca"]) < 6 * np.array(result.monte_carlo_error())
    ).all()


def test_large_strata_keep_their_sizes_and_variance():
    label = np.arange(60_000) % 3 == 0
    data = np.c_[label, skewed(60_000) * (1 + label)]
    values = replicates_of(stats.mean, data, scheme=Strata(label), count=4000)
    close(values[:, 0], 1 / 3)
    expected = (
        sum(data[label == side, 1].var() * (label == side).sum() for side in (0, 1)) ** 0.5 / 60_000
    )
    assert values[:, 1].std() == approx(expected, rel=0.05)


@pytest.mark.parametrize("method", [jaxci.delta, jaxci.jackknife])
def test_stratified_mean_has_the_textbook_error(method):
    """Deleting a row without reweighting its stratum would give about (nⱼ − 1)/nⱼ of it."""
    label = np.arange(150) % 50
    expected = sum(3 * x[label == each].var(ddof=1) for each in range(50)) ** 0.5 / 150
    result = method(np.mean, x, scheme=Strata(label))
    close((result.estimate, result.standard_error), (x.mean(), expected))
    deleted = naive_leave_out(np.mean, x).reshape(3, 50)
    assert (2 * deleted.var(axis=0)).sum() ** 0.5 == approx(expected * 2 / 3, rel=0.01)


def test_stratified_pseudovalues_are_in_row_order():
    result = jaxci.jackknife(lambda v: float(np.mean(v)), x, scheme=Strata(ids % 2))
    size = np.bincount(ids % 2)[ids % 2]
    close(result.pseudovalues, size * x.mean() - (size - 1) * naive_leave_out(np.mean, x))


@pytest.mark.parametrize("method", [jaxci.bootstrap, jaxci.jackknife, jaxci.delta])
def test_thin_designs_are_flagged(method):
    with pytest.warns(IntervalWarning, match="strata are small"):
        assert method(np.mean, x, scheme=Strata(np.arange(150) == 0)).status & Status.SMALL_STRATA
    with pytest.warns(IntervalWarning, match="few clusters"):
        assert method(np.mean, x, scheme=Clusters(ids % 8)).status & Status.FEW_CLUSTERS


def test_clusters_are_drawn_whole():
    drawn = jaxci.bootstrap_indices(len(members), 64, rng=0)
    rows = [np.concatenate([members[i] for i in chosen]) for chosen in drawn]
    close(
        replicates_of(stats.ratio, x, y, scheme=Clusters(ids)),
        [x[r].mean() / y[r].mean() for r in rows],
    )
    unweighted = jaxci.bootstrap(
        lambda v: jnp.sort(v)[:50].mean(),
        x[:150],
        scheme=Clusters(ids),
        n_resamples=3,
        rng=0,
        method="normal",
    )
    assert unweighted.kernel == "host"
    close(unweighted.replicates, [np.sort(x[r])[:50].mean() for r in rows[:3]])


@pytest.mark.parametrize(
    "statistic", [np.var, np.median, stats.trimmed_mean(0.1), lambda v: float(np.var(v))]
)
def test_acceleration_and_jackknife_go_by_cluster(statistic):
    left_out = naive_leave_out(statistic, x, groups=members)
    close(
        jaxci.bootstrap(statistic, x, scheme=Clusters(ids), rng=0).acceleration,
        naive_acceleration(left_out),
        1e-7,
    )
    h = np.array([150 / len(rows) for rows in members])
    close(
        quietly(jaxci.jackknife, statistic, x, scheme=Clusters(ids)).pseudovalues,
        h * statistic(x) - (h - 1) * left_out,
    )


def test_studentized_clusters_of_equal_size_are_their_means():
    options = {"method": "studentized", "n_resamples": 999, "rng": 0}
    by_cluster = jaxci.bootstrap(np.mean, x, scheme=Clusters(np.arange(150) // 3), **options)
    same_interval(by_cluster, jaxci.bootstrap(np.mean, x.reshape(50, 3).mean(axis=1), **options))


@pytest.mark.parametrize(
    "labels",
    [
        [f"user {99 - i}" for i in ids],
        pd.Series(ids).astype("category"),
        pl.Series([str(i) for i in ids], dtype=pl.Categorical),
        np.datetime64("2020-01-01") + ids,
        pd.Series(pd.to_datetime(ids, unit="D", utc=True)),
        -1.5 * ids,
        [(i % 6, i // 6) for i in ids],
    ],
    ids=["text", "categorical", "polars", "dates", "timestamps", "floats", "tuples"],
)
def test_labels_of_any_kind(labels):
    close(
        replicates_of(np.mean, x, scheme=Clusters(labels)),
        replicates_of(np.mean, x, scheme=Clusters(ids)),
    )


def test_labels_follow_omitted_rows():
    result = jaxci.delta(np.mean, np.r_[np.nan, x[1:]], scheme=Clusters(ids), nan_policy="omit")
    same_interval(result, jaxci.delta(np.mean, x[1:], scheme=Clusters(ids[1:])))


@pytest.mark.parametrize(
    "statistic",
    [stats.std, stats.trimmed_mean(0.1), lambda v: v.std() / v.mean(), stats.quantile(0.3)],
)
@pytest.mark.slow
def test_frequencies_are_repeated_rows(statistic):
    expanded = np.repeat(x, counts)
    for method in (jaxci.delta, jaxci.jackknife):
        same_interval(
            quietly(method, statistic, x, scheme=Frequencies(counts)),
            quietly(method, statistic, expanded),
            1e-7,
        )
    compact, plain = (
        quietly(jaxci.bootstrap, statistic, x, scheme=Frequencies(counts), rng=0),
        quietly(jaxci.bootstrap, statistic, expanded, rng=1),
    )
    same_law(compact.replicates, plain.replicates)
    close(compact.acceleration, plain.acceleration, 1e-6)


def test_frequencies_cost_nothing_in_their_total():
    result = jaxci.bootstrap(np.mean, [0, 1], scheme=Frequencies([9 * 10**11, 10**11]), rng=0)
    assert result.standard_error == approx(3e-7, rel=0.03)


@pytest.mark.parametrize("kind", ["circular", "moving", "stationary"])
def test_blocks_agree_with_tsboot(kind):
    result = jaxci.bootstrap(
        np.mean, R["lynx"], scheme=Blocks(10, kind), n_resamples=100_000, rng=0
    )
    mean, error = R[f"blocks_{kind}"]
    assert result.method == "percentile"
    assert result.standard_error == approx(error, rel=0.017)
    assert result.replicates.mean() == approx(mean, abs=4 * error * (1 / 40_000 + 1e-5) ** 0.5)


@pytest.mark.parametrize("memory", [0.3, 0.7, 0.9])
def test_block_length_agrees_with_arch(memory):
    series = lfilter([1], [1, -memory], normal(3000))
    expected = optimal_block_length(series).iloc[0]
    close([best_block_length(series, stationary) for stationary in (True, False)], expected, 1e-6)
    close(
        replicates_of(np.mean, series, scheme=Blocks()),
        replicates_of(np.mean, series, scheme=Blocks(np.ceil(expected["circular"]))),
    )


def covered(scheme, simulator):
    def procedure(key, sets):
        return jaxci.bootstrap(np.mean, sets[0], scheme=scheme, n_resamples=499, rng=key)

    return jaxci.coverage(procedure, simulator, truth=0, n=1, n_experiments=1000, rng=0).estimate


@pytest.mark.slow
def test_clusters_cover_where_rows_do_not():
    user = np.repeat(np.arange(60), 1 + np.arange(60) % 9)

    def simulator(key):
        shared, own = jax.random.normal(key, (2, len(user)))
        return shared[user] + own

    assert covered(None, simulator) < 0.8
    assert covered(Clusters(user), simulator) == approx(0.945, abs=0.028)


@pytest.mark.slow
def test_blocks_cover_where_rows_do_not():
    series = jaxci.host_simulator(
        lambda rng, size: lfilter([1], [1, -0.7], rng.normal(size=(size, 1100)))[:, 100:]
    )
    assert covered(None, series) < 0.66
    for kind in ("circular", "stationary"):
        assert covered(Blocks(25, kind), series) == approx(0.93, abs=0.033)


def test_poisson_and_bayesian_have_their_laws():
    data = np.arange(40) < 10
    values = replicates_of(np.mean, data, scheme=Bayesian(), count=50_000)
    assert scipy.stats.kstest(values, scipy.stats.beta(10, 30).cdf).pvalue > 1e-4
    totals = replicates_of(np.sum, data, scheme=Poisson(), count=50_000)
    same_law(totals, np.random.default_rng(0).poisson(10, 50_000))


@pytest.mark.parametrize("statistic", [np.mean, lambda v: float(np.mean(v))])
@pytest.mark.slow
def test_parametric_has_the_law_of_its_model(statistic):
    scheme = Parametric(lambda key, v: v.mean() * jax.random.exponential(key, v.shape))
    values = replicates_of(statistic, x[:10], scheme=scheme, count=2000)
    assert (
        scipy.stats.kstest(values, scipy.stats.gamma(10, scale=x[:10].mean() / 10).cdf).pvalue
        > 1e-4
    )


def test_a_scheme_for_each_sample():
    result = jaxci.delta(
        lambda a, b: a.mean() - b.mean(), x, y[:50], paired=False, scheme=[Clusters(ids), None]
    )
    parts = jaxci.delta(np.mean, x, scheme=Clusters(ids)), jaxci.delta(np.mean, y[:50])
    close(result.covariance, sum(part.covariance for part in parts))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.delta(np.mean, x, scheme=Blocks(5)), "needs bootstrap"),
        (lambda: jaxci.jackknife(np.mean, x, scheme=Strata(ids), sections=5), "only one"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Bayesian(), method="studentized"), "posterior"),
        (
            lambda: jaxci.bootstrap(np.mean, x, scheme=Blocks(5), rng=0).interval("bca"),
            "independent rows",
        ),
        (lambda: jaxci.bootstrap(jnp.max, x, scheme=Bayesian()), "weighted form"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Blocks(150)), "longer series"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Strata(ids[1:])), "149 values for 150"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Strata([None, *ids[1:]])), "missing value"),
        (
            lambda: jaxci.bootstrap(np.mean, x, scheme=Clusters(ids, np.arange(150) % 2)),
            "more than one stratum",
        ),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Clusters(0 * ids)), "one cluster"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Frequencies(x)), "whole numbers"),
        (
            lambda: jaxci.bootstrap(stats.ratio, x, y, paired=False, scheme=Strata(ids)),
            "each sample",
        ),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Parametric(lambda key, v: v[1:])), "shapes"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("kernel", ["means", "weights"])
def test_a_total_varies_with_the_sizes_of_the_clusters(kernel):
    totals = np.array([x[rows].sum() for rows in members])
    same_interval(jaxci.delta(np.sum, x, scheme=Clusters(ids)), jaxci.delta(np.sum, totals))
    options = {"method": "studentized", "n_resamples": 999, "rng": 0}
    by_cluster = jaxci.bootstrap(np.sum, x, scheme=Clusters(ids), kernel=kernel, **options)
    same_interval(by_cluster, jaxci.bootstrap(np.sum, totals, **options))


@pytest.mark.parametrize(("kind", "breaks"), [("circular", 19), ("stationary", 199 / 10)])
def test_blocks_have_the_length_asked_for(kind, breaks):
    def count_breaks(rows):
        return (jnp.diff(rows) % 200 != 1).sum()

    counts = replicates_of(count_breaks, np.arange(200), scheme=Blocks(10, kind), count=4000)
    # One new block in 200 begins just where the last would have gone on.
    assert counts.mean() == approx(breaks * 199 / 200, abs=4 * counts.std() / 4000**0.5)
