"""Statistics that are not smooth at the truth, and replicates in two heaps."""

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats

import jaxci
from bench import defaults
from jaxci import IntervalWarning, Status, bootstrap, stats
from tests.support import close, flags_of, normal, quietly

X = normal(200, 4)
ERROR = 200**-0.5


def spread_of_groups(d):
    means = d.groupby("g").y.mean()
    return means.max() - means.min()


@pytest.mark.parametrize(
    ("statistic", "data", "quantile"),
    [
        (defaults.best, X, scipy.stats.norm.ppf(0.975**0.25)),
        (lambda X: max(X[:, 0].mean(), X[:, 1].mean()), X, scipy.stats.norm.ppf(0.975**0.5)),
        (jaxci.of_means(lambda m: m.max()), X, scipy.stats.norm.ppf(0.975**0.25)),
        (lambda X: np.ptp(X.mean(axis=0)) - 5, X, scipy.stats.studentized_range.ppf(0.975, 4, 1e9)),
    ],
)
def test_the_low_end_allows_for_the_error_at_a_tie(statistic, data, quantile):
    result = bootstrap(statistic, data, rng=0)
    assert result.kernel == "means"
    close(result.estimate - result.low, quantile * ERROR, 0.1)
    assert quietly(result.interval, "bca").status == Status.KINK


def test_the_worst_of_several_moves_the_high_end():
    best, worst = (
        bootstrap(f, x, rng=0) for f, x in ((defaults.best, X), (lambda X: X.mean(0).min(), -X))
    )
    close(worst.high, -best.low, 0.1)


@pytest.mark.parametrize(
    ("statistic", "data"),
    [
        (spread_of_groups, pd.DataFrame({"g": np.arange(800) % 4, "y": X.ravel()})),
        (lambda X: (X.mean(axis=0) ** 2).sum(), X),
        (lambda X: np.linalg.norm(X.mean(axis=0)), X),
        (lambda X: abs(np.median(X[:, 0]) - np.median(X[:, 1])), X),
    ],
)
def test_a_distance_of_nothing_holds_zero(statistic, data):
    result = bootstrap(statistic, data, rng=0)
    assert result.low == 0 and result.p_value(0) > 0.05


@pytest.mark.parametrize(
    "statistic",
    [
        lambda X: (X.mean(axis=0) + np.arange(4)).max(),
        lambda X: abs(X[:, 0].mean() + 3),
        lambda X: (X[:, 0].mean() + 1) ** 2,
        lambda X: (X[:, 0] ** 2).mean() - X[:, 0].mean() ** 2,
        lambda X: np.clip(X[:, 0].mean(), -0.6, 0.6),
    ],
)
def test_a_kink_that_is_far_or_slight_changes_nothing(statistic):
    result = bootstrap(statistic, X[:40], rng=0)
    assert result.kernel == "means" and not quietly(result.interval, "bca").has(Status.KINK)
    close(
        result.confidence_interval,
        bootstrap(statistic, X[:40], kernel="host", rng=0).confidence_interval,
        1e-3,
    )


def test_a_normal_interval_is_flagged_only_where_it_falls_short():
    many = normal(200, 10)
    for method in (jaxci.delta, jaxci.jackknife):
        assert flags_of(method, defaults.best, many) & {"KINK", "ZERO_GRADIENT"}
        assert not flags_of(method, defaults.best, many + np.arange(10))
    near = quietly(jaxci.propagate, np.max, np.arange(10) / 20, np.eye(10))
    assert near.has(Status.KINK | Status.ZERO_GRADIENT)


@pytest.mark.parametrize(
    ("errors", "is_unbounded"), [(0.2, True), (1.2, True), (3, False), (8, False)]
)
def test_a_ratio_is_unbounded_where_fiellers_is(errors, is_unbounded):
    a, b = normal(2, 100)
    b = (b - b.mean()) / b.std(ddof=1) + errors / 10
    for statistic in (stats.ratio, lambda a, b: 2 + a.mean() / b.mean()):
        result = quietly(bootstrap, statistic, a + 3, b, rng=0)
        assert (result.confidence_interval == (-np.inf, np.inf)) == is_unbounded
        for each in (result, quietly(result.interval, "bca")):
            assert each.has(Status.ZERO_DENOMINATOR) == is_unbounded


def test_a_denominator_that_cannot_change_its_sign_is_no_pole():
    for x, y in np.exp(normal(20, 2, 10)):
        for statistic in (stats.ratio, lambda x, y: np.cov(x, y)[0, 1] / x.var()):
            assert np.isfinite(quietly(bootstrap, statistic, x, y, rng=0).confidence_interval).all()


def test_a_two_sided_test_of_a_distance_is_told_its_side():
    a, b = normal(2, 20)
    b += a.mean() - b.mean() + 0.001
    distance = lambda a, b: abs(a.mean() - b.mean())
    with pytest.warns(IntervalWarning, match='^KINK.*alternative="greater"'):
        jaxci.permutation_test(distance, a, b, rng=0)
    assert jaxci.permutation_test(distance, a, b, alternative="greater", rng=0).pvalue > 0.99
    for sound in (stats.ratio, lambda a, b: a.var() / b.var()):
        assert jaxci.permutation_test(sound, a[:5] ** 2, 9 * b[:5] ** 2, rng=0).status == Status.OK


NAMED = {
    "the best of 10 equal means, on the host": Status.BIASED | Status.KINK,
    "the distance of a mean, on the host": Status.KINK,
    "a denominator near zero, on the host": Status.ZERO_DENOMINATOR,
    "the mean of the top 5 of 200": Status.EXTREME,
    "the largest gap of two uniform columns": Status.EXTREME,
    "a principal component whose sign flips": Status.TWO_HEAPS,
    "a direction near north": Status.TWO_HEAPS,
    "a reference level of 2 rows": Status.TWO_HEAPS,
    "cross-validation of a nearest neighbour": Status.BIASED,
}


@pytest.mark.parametrize("title", NAMED)
def test_a_function_that_is_not_read_gets_the_flag_of_its_cause(title):
    case, generator = defaults.FLAGGED[title], np.random.default_rng(0)
    found = [quietly(case.call, generator, *case.data(generator)).status for _ in range(5)]
    assert sum(bool(each) and each in NAMED[title] for each in found) >= 3, found


def test_a_residual_bootstrap_gets_the_one_flag_that_concerns_it():
    x = np.linspace(0, 4, 50)
    curve = lambda x, a, b: a * np.exp(-b * x)
    y = curve(x, 2, 1) + normal(50) / 10
    fitted = curve(x, *scipy.optimize.curve_fit(curve, x, y)[0])
    refit = lambda residuals: scipy.optimize.curve_fit(curve, x, fitted + residuals)[0]
    assert flags_of(bootstrap, refit, y - fitted, method="auto") == {"FIXED_ARRAY"}


@pytest.mark.slow
def test_a_row_that_moves_a_split_of_a_tree_is_no_maximum():
    from sklearn.tree import DecisionTreeRegressor

    def effect(X, y):
        tree = DecisionTreeRegressor(max_depth=3, random_state=0).fit(X, y)
        return tree.predict(X + np.array([1, 0])).mean() - tree.predict(X).mean()

    for X in normal(4, 150, 3):
        result = quietly(bootstrap, effect, X[:, :2], X[:, 0] + X[:, 2], n_resamples=199, rng=0)
        assert not result.has(Status.EXTREME)
