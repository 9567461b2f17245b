"""A function whose value depends on its earlier calls starts afresh, or its state is named."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxci
from tests.support import close, naive_leave_out, naive_replicates, normal, replicates_of, skewed

X = skewed(40)
TOTAL = 0.0


class Smoother:
    def __init__(self):
        self.level = np.zeros(1)

    def fit(self, x):
        self.level += (x.mean() - self.level) / 2  # in place, and it is what comes back
        return self.level


def cached():
    cache = {}
    return lambda x: cache.setdefault("mean", x.mean())


def in_a_series():
    known = pd.Series({"median": np.nan})

    def function(x):
        known.fillna(np.median(x), inplace=True)
        return x[x > known["median"]].mean()

    return function


def best_so_far():
    best = 0

    def function(x):
        nonlocal best
        best = max(best, x.mean())
        return best

    return function


def in_a_default():
    return lambda x, seen=[]: (seen.append(x.mean()), np.mean(seen))[1]


def in_a_global():
    def function(x):
        global TOTAL
        TOTAL += x.mean()
        return TOTAL

    globals()["TOTAL"] = 0.0
    return function


@pytest.mark.parametrize(
    "make", [lambda: Smoother().fit, cached, in_a_series, best_so_far, in_a_default, in_a_global]
)
@pytest.mark.parametrize("kernel", [None, "host"])
def test_each_call_starts_afresh(make, kernel):
    fresh = lambda x: make()(x)
    replicates, left_out = naive_replicates(fresh, X, count=16, rng=0), naive_leave_out(fresh, X)
    function = make()
    close(replicates_of(function, X, count=16, kernel=kernel), replicates)
    close(jaxci.leave_one_out(function, X, kernel=kernel), left_out)


def test_delta_names_the_state():
    with pytest.raises(ValueError, match="earlier calls leave in `level`"):
        jaxci.delta(Smoother().fit, X)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, None])
@pytest.mark.filterwarnings("ignore:Warm-start fitting")
def test_a_model_with_a_warm_start_is_fitted_anew(seed):
    from sklearn.ensemble import BaggingRegressor
    from sklearn.linear_model import LinearRegression

    def make():
        bagging = {"max_samples": 1.0 if seed == 0 else 0.99, "bootstrap": False}
        model = BaggingRegressor(
            LinearRegression(), 1, warm_start=True, random_state=seed, **bagging
        )
        return model, lambda x, y: np.diff(model.fit(x, y).predict([[0], [1]]))[0]

    x, y = normal(200, 1), normal(200, seed=1)
    model, slope = make()
    own = naive_replicates(lambda x, y: np.polyfit(x[:, 0], y, 1)[0], x, y, count=16, rng=0)
    close(replicates_of(slope, x, y, count=16), own, atol=1e-12 if seed == 0 else own.std())
    assert not hasattr(model, "estimators_")


def test_a_fit_that_starts_from_its_last_answer():
    class Location:
        value = 1.0

        def fit(self, x):
            for _ in range(100):  # more steps than Python would recurse into
                self.value = (x.mean() + self.value) / 2
            return self.value

    model = Location()
    close(replicates_of(model.fit, X, count=8), naive_replicates(np.mean, X, count=8, rng=0))
    assert isinstance(model.value, float)


def test_a_count_that_enters_the_value_is_named():
    seed = 0

    def function(x):
        nonlocal seed
        seed += 1
        return x.mean() + np.random.default_rng(seed).normal()

    with pytest.raises(ValueError, match="which change `seed`"):
        jaxci.bootstrap(function, X)


def test_so_is_one_that_matters_only_after_many_calls():
    calls = []
    function = lambda x: (calls.append(1), np.sort(x)[9] + (len(calls) > 50))[1]
    with pytest.raises(ValueError, match="which change `calls`"):
        replicates_of(function, X)


def test_a_key_that_is_split_is_a_generator_and_a_log_is_kept():
    key, log = jax.random.key(0), []

    def function(x):
        nonlocal key
        key, own = jax.random.split(key)
        log.append(float(jax.random.normal(own)))
        return log[-1]

    values = replicates_of(function, X)
    assert len(set(values)) == 64 and set(values) <= set(log)
