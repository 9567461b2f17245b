"""Least squares, and the built-ins of ranks under fractional weights."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.stats import spearmanr

import jaxci
from jaxci import schemes, stats
from jaxci._evaluation.on_counts import OnCounts
from tests.support import (
    close,
    naive_acceleration,
    naive_leave_out,
    naive_replicates,
    normal,
    quietly,
    replicates_of,
    skewed,
)

N = 60
year = 1990.0 + np.arange(N) % 30
X = np.c_[np.ones(N), year, year**2]
y = 0.01 * (year - 2000) ** 2 + normal(N)


def exactly(X, y):
    """By the normal equations, in rational numbers."""
    rows = np.frompyfunc(Fraction, 1, 1)(np.c_[X, y])
    system = rows[:, :-1].T @ rows
    for i in range(len(system)):
        pivot = system[i] / system[i, i]
        system = system - np.outer(system[:, i], pivot)
        system[i] = pivot
    return system[:, -1].astype(float)


def lstsq(X, y):
    return np.linalg.lstsq(X, y)[0]


@pytest.mark.slow
def test_a_badly_scaled_design_is_as_accurate_as_by_lstsq():
    truth, theirs = (naive_replicates(f, X, y, count=64, rng=0) for f in (exactly, lstsq))
    ours, numpys = (
        np.abs(each / truth - 1).max() for each in (replicates_of(stats.ols, X, y), theirs)
    )
    assert ours < min(2 * numpys, 1e-10)


@pytest.mark.slow
def test_a_resample_without_an_outlier_keeps_its_digits():
    design, target = np.c_[np.ones(N), normal(2, N).T], y.copy()
    design[0, 1], target[1] = 1e9, 1e13
    rows = jaxci.bootstrap_indices(N, 64, rng=0)
    clean = ~np.isin(rows, [0, 1]).any(axis=1)
    expected = [exactly(design[each], target[each]) for each in rows[clean]]
    close(replicates_of(stats.ols, design, target)[clean], expected)


@pytest.mark.slow
def test_a_singular_resample_fails_unless_the_function_has_an_answer():
    design = np.c_[np.ones(N), normal(N, seed=1), np.arange(N) > 0]
    lacks = ~(jaxci.bootstrap_indices(N, 64, rng=0) == 0).any(axis=1)
    expected = naive_replicates(lstsq, design, y, count=64, rng=0)
    result = quietly(jaxci.bootstrap, stats.ols, design, y, n_resamples=64, method="normal", rng=0)
    close(result.replicates, np.where(lacks[:, None], np.nan, expected), equal_nan=True)
    assert lacks.any() and (result.status & jaxci.Status.FAILED_REPLICATES.value).all()
    result = quietly(jaxci.bootstrap, lstsq, design, y, n_resamples=64, method="normal", rng=0)
    assert result.kernel == "weights"
    close(result.replicates, expected)


@pytest.mark.slow
def test_delta_is_the_sandwich_and_a_frame_labels_it():
    frame, ids = pd.DataFrame({"one": 1, "dose": skewed(N), "age": year}), np.arange(N) % 31
    result, fit = jaxci.delta(stats.ols, frame, y), sm.OLS(y, frame).fit(cov_type="HC0")
    assert list(result.estimate) == ["one", "dose", "age"]
    close(list(result.estimate.values()), fit.params)
    close(result.covariance, fit.cov_params(), 1e-7)
    options = {"groups": ids, "use_correction": False}
    fit = sm.OLS(y, frame).fit(cov_type="cluster", cov_kwds=options)
    result = jaxci.delta(stats.ols, frame, y, scheme=schemes.Clusters(ids))
    close(result.covariance, fit.cov_params() * 31 / 30, 1e-7)


@pytest.mark.slow
def test_the_sandwich_far_from_the_datas_own_basis():
    design, target = np.c_[np.ones(4), [0, 0, 1, 1]], np.array([0, 1, 0, 1.0])
    result = jaxci.delta(stats.ols, design, target, scheme=schemes.Frequencies([1e7, 1e7, 20, 20]))
    close(result.standard_error, np.sqrt([0.25 / 2e7, 0.25 / 2e7 + 0.25 / 40]))
    design = np.c_[np.ones(N), np.append(normal(N - 1, seed=1), 1e5)]
    values = replicates_of(stats.ols, design, y, method="studentized")
    close(values, naive_replicates(lstsq, design, y, count=64, rng=0), 1e-8)


@pytest.mark.slow
def test_a_coefficient_of_one_row_is_flagged():
    result = quietly(jaxci.delta, stats.ols, np.c_[np.ones(N), year, np.arange(N) == 0], y)
    assert result.status.tolist() == [0, 0, jaxci.Status.SAMPLE_TOO_SMALL]


@pytest.mark.slow
def test_spearman_of_two_classes_is_pearson():
    a, b = (np.repeat(each, [44, 3, 3, 10]) for each in ([0, 0, 1, 1], [0, 1, 0, 1]))
    close(jaxci.influence(stats.spearman, a, b), jaxci.influence(stats.corr, a, b))


def test_a_collinear_design_is_named():
    frame = pd.DataFrame({"one": 1, "odd": np.arange(N) % 2, "even": 1 - np.arange(N) % 2})
    with pytest.raises(ValueError, match="Column 'even' of X"):
        jaxci.bootstrap(stats.ols, frame, y)
    assert np.isnan(stats.ols(frame.to_numpy(), y)).all()
    with pytest.raises(ValueError, match="paired"):
        jaxci.bootstrap(stats.ols, X, y, paired=False)


@pytest.mark.slow
def test_fractional_weights():
    x, options = skewed(N), {"scheme": schemes.Bayesian(), "count": 8}
    weights = replicates_of(stats.mean, np.eye(N), **options)
    gaps = np.einsum("bi,ij,bj->b", weights, np.abs(x[:, None] - x), weights)
    close(replicates_of(stats.gini, x, **options), gaps / (2 * weights @ x))
    ranks = [weights @ np.sign(each - each[:, None]) for each in (x, year)]
    products = [(weights * a * b).sum(axis=1) for a in ranks for b in ranks]
    expected = products[1] / np.sqrt(products[0] * products[3])
    close(replicates_of(stats.spearman, x, year, **options), expected)
    fits = [sm.WLS(y, X, each).fit(method="qr").params for each in weights]
    close(replicates_of(stats.ols, X, y, **options), fits, 1e-8)


@pytest.mark.slow
def test_bca_of_many_rows_leaves_none_out(monkeypatch):
    a, b = skewed(2, 1200)
    expected = naive_acceleration(naive_leave_out(lambda a, b: spearmanr(a, b)[0], a, a + b))
    monkeypatch.setattr(OnCounts, "without_each", None)
    result = jaxci.bootstrap(stats.spearman, a, a + b, n_resamples=1999, rng=0)
    close(result.acceleration, expected, 0.02)  # influence values differ from those by O(1/n)
