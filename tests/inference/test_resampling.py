"""What resampling finds beside the replicates: the acceleration and the pivots."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxci
from jaxci import stats
from tests.support import (
    close,
    naive_acceleration,
    naive_leave_out,
    quietly,
    replicates_of,
    skewed,
)

x, y = skewed(2, 40)


@pytest.mark.parametrize(
    "function", [lambda x: jnp.sort(x)[100:].mean(), lambda x: np.sort(x)[100:].mean()]
)
@pytest.mark.slow
def test_acceleration_at_large_n_comes_from_groups(function):
    data = np.random.default_rng(0).lognormal(size=3000)
    result = jaxci.bootstrap(function, data, n_resamples=999, rng=0)
    groups = 999 // 6 if result.kernel == "host" else 999
    exact = naive_acceleration(naive_leave_out(function, data))
    assert result.acceleration == approx(exact, abs=3 * 0.41 / groups)


@pytest.mark.parametrize(
    ("statistic", "data"),
    [
        (stats.corr, (x, y)),
        (lambda x: x.std() / x.mean(), (x,)),
        (stats.trimmed_mean(0.1), (x,)),
        (stats.mean, (skewed(40, 14),)),
        (stats.ols, (np.c_[np.ones(40), x], y)),
        (stats.ols, (np.c_[np.ones(40), np.append(x[1:], 1e4)], y)),  # resamples lack its outlier
        (stats.gini, (np.c_[x, y],)),
        (stats.spearman, (x, y.round(1))),
        (jaxci.metrics.roc_auc_score, (np.arange(40) % 2, x.round(1))),
        (jaxci.metrics.average_precision_score, (np.arange(40) % 2, x.round(1))),
    ],
)
@pytest.mark.mostly_slow
def test_studentized_errors_are_the_delta_method_on_each_resample(statistic, data):
    options = {"n_resamples": 20, "confidence_level": 0.5, "method": "studentized", "rng": 0}
    result = quietly(jaxci.bootstrap, statistic, *data, **options)
    assert result.kernel in ("means", "weights")
    whole = quietly(jaxci.delta, statistic, *data)
    parts = [
        quietly(jaxci.delta, statistic, *(d[rows] for d in data))
        for rows in jaxci.bootstrap_indices(40, 20, rng=0)
    ]
    pivots = np.sort(
        [(part.estimate - whole.estimate) / part.standard_error for part in parts], axis=0
    )
    close(result.confidence_interval, whole.estimate - whole.standard_error * pivots[[14, 4]], 1e-7)


@pytest.mark.parametrize("strata", [3, 40])
@pytest.mark.parametrize("kernel", ["means", "weights"])
@pytest.mark.mostly_slow
def test_pivots_in_strata_are_those_of_a_loop_however_far_apart_they_lie(kernel, strata):
    stratum = np.arange(240) % strata
    noise, scheme = skewed(240), jaxci.schemes.Strata(stratum)
    options = {"scheme": scheme, "n_resamples": 199, "rng": 0}
    result = quietly(
        jaxci.bootstrap,
        np.mean,
        noise + 1e6 * stratum,
        method="studentized",
        kernel=kernel,
        **options,
    )
    assert result.kernel == kernel

    def error(values):
        return (sum(values[stratum == h].var(ddof=1) for h in range(strata)) / strata / 240) ** 0.5

    pivot = lambda values: (values.mean() - noise.mean()) / error(values)
    pivots = np.sort(replicates_of(pivot, noise, count=199, scheme=scheme, kernel="host"))
    ends = np.subtract(result.confidence_interval, result.estimate)
    close(ends, -error(noise) * pivots[[194, 4]], 1e-5)


@pytest.mark.mostly_slow
def test_pivots_of_many_means_in_strata_are_those_of_the_delta_method():
    stratum, table = np.arange(60) % 3, skewed(60, 2)
    options = {"scheme": jaxci.schemes.Strata(stratum), "n_resamples": 39, "rng": 0}
    result = quietly(jaxci.bootstrap, stats.corr, *table.T, method="studentized", **options)
    assert result.kernel == "means"

    def error(table):
        u, v = ((table - table.mean(axis=0)) / table.std(axis=0)).T
        influence = u * v - (u * v).mean() * (u**2 + v**2) / 2
        return (sum(influence[stratum == h].var(ddof=1) for h in range(3)) / 180) ** 0.5

    pivot = lambda table: (np.corrcoef(table.T)[0, 1] - result.estimate) / error(table)
    pivots = np.sort(quietly(jaxci.bootstrap, pivot, table, kernel="host", **options).replicates)
    close(result.confidence_interval, result.estimate - error(table) * pivots[[38, 0]], 1e-7)
