"""Errors for functions that have no derivative: `standard_error=`, and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize
from scipy import stats as laws

import jaxci
from jaxci import schemes
from tests.support import close, naive_replicates, normal, quietly, same_interval, skewed

X = skewed(40)
hodges_lehmann = lambda x: np.median(np.add.outer(x, x)) / 2
of_the_mean = lambda x: x.std(ddof=1) / len(x) ** 0.5


def studentized(statistic, *data, **options):
    return quietly(jaxci.bootstrap, statistic, *data, n_resamples=999, rng=0, **options)


@pytest.mark.parametrize("statistic", [hodges_lehmann, np.median])
def test_it_gives_the_bootstrap_t_of_a_plain_loop(statistic):
    pivot = lambda x: (statistic(x) - statistic(X)) / of_the_mean(x)
    pivots = np.sort(naive_replicates(pivot, X, count=999, rng=0))
    result = studentized(statistic, X, standard_error=of_the_mean)
    assert result.method == "studentized"
    close(result.confidence_interval, statistic(X) - of_the_mean(X) * pivots[[974, 24]], 5e-3)


@pytest.mark.parametrize("options", [{}, {"by": np.arange(40) % 2}])
def test_the_delta_methods_own_error_changes_nothing(options):
    own = studentized(np.mean, X, standard_error=of_the_mean, **options)
    same_interval(own, studentized(np.mean, X, method="studentized", **options))


def test_errors_are_matched_by_label():
    d = pd.DataFrame({"a": X, "b": 100 * normal(40), "c": normal(40, seed=1)})
    result = studentized(lambda d: d.mean(), d, standard_error=lambda d: d.sem()[["c", "a", "b"]])
    same_interval(result, studentized(lambda d: d.mean(), d, method="studentized"))


@pytest.mark.slow
def test_under_a_normal_model_it_is_students_interval():
    model = schemes.Parametric(lambda key, x: x.mean() + x.std() * jax.random.normal(key, x.shape))
    x = X[:6]
    result = jaxci.bootstrap(np.mean, x, scheme=model, standard_error=of_the_mean, rng=0)
    exact = laws.ttest_1samp(x, 0).confidence_interval()
    close(result.confidence_interval, exact, 0, 0.2 * of_the_mean(x))  # three Monte Carlo errors
    assert result.interval("basic").high - result.interval("basic").low < result.high - result.low


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"standard_error": lambda x: np.array([x.std(), x.var()])}, "gives 2 values"),
        ({"standard_error": lambda x: -x.std()}, "0 or more"),
        ({"standard_error": 0.1}, "must be a function"),
        ({"standard_error": of_the_mean, "scheme": schemes.Bayesian()}, "only weights"),
        ({"method": "studentized"}, "pass its own error as standard_error="),
    ],
)
def test_a_wrong_error_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        studentized(hodges_lehmann, X, **options)


SMOOTH = {
    "a root": (lambda p: optimize.brentq(lambda x: x * x - p[0] * p[1], 0, 9), [1, 4], [1, 1 / 4]),
    "a law": (lambda p: laws.norm(*p).ppf(0.975), [1e6, 2], [1, laws.norm.ppf(0.975)]),
    "an integral": (lambda p: integrate.quad(lambda x: p[0] * x, 0, p[1])[0], [3, 2], [2, 6]),
    "near an edge": (lambda p: laws.bernoulli(p[0]).var() + p[1], [0.001, 0], [0.998, 1]),
}


@pytest.mark.parametrize(("g", "at", "gradient"), SMOOTH.values(), ids=SMOOTH)
def test_propagate_takes_any_smooth_function(g, at, gradient):
    covariance = np.array([[1, 0.5], [0.5, 2]]) / 100
    result = quietly(jaxci.propagate, g, at, covariance)
    close(result.gradient, gradient, 1e-6)
    close(
        [result.estimate, result.standard_error**2], [g(at), gradient @ covariance @ gradient], 1e-6
    )


def test_finite_differences_keep_labels_and_flags():
    at = pd.Series({"mean": 1.0, "scale": 2.0})
    g = lambda p: {
        "tail": laws.norm(p["mean"], p["scale"]).sf(1),
        "peak": laws.norm.pdf(p["mean"], 1),
    }
    with pytest.warns(jaxci.IntervalWarning, match="ZERO_GRADIENT for output peak"):
        result = jaxci.propagate(g, at, np.diag([0.01, 0]))
    close(result.standard_error["tail"], 0.1 * laws.norm.pdf(0) / 2, 1e-6)


def test_a_noisy_function_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(TypeError, match="do not settle"):
        jaxci.propagate(lambda p: generator.normal(p[0], 1, 99).mean(), [1.0], [[0.01]])
