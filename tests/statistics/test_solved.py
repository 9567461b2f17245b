"""`root` and `argmin`, against statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import jaxci
from jaxci import IntervalWarning, Status, schemes
from tests.support import close, naive_replicates, normal, quietly, replicates_of, skewed

pytestmark = pytest.mark.compiles_much

X = np.c_[np.ones(300), normal(300, 2)]
y = X @ [1, 2, -1] + normal(300, seed=1) * (1 + np.abs(X[:, 1]))
label = (np.random.default_rng(2).random(300) < 1 / (1 + np.exp(-X @ [0.3, 1, -0.5]))) * 1.0
linear = jaxci.root(lambda b, x, y: x * (y - x @ b), np.zeros(3))
logistic = jaxci.root(lambda b, x, y: x * (y - jax.nn.sigmoid(x @ b)), np.zeros(3))


@pytest.mark.parametrize(
    "statistic", [linear, jaxci.argmin(lambda b, x, y: (y - x @ b) ** 2, np.zeros(3))]
)
@pytest.mark.parametrize("units", [1, 1e6])
@pytest.mark.mostly_slow
def test_linear_regression_has_hc0_errors(statistic, units):
    scaled = X * [1, units, 1 / units]
    expected, result = sm.OLS(y, X).fit(cov_type="HC0"), jaxci.delta(statistic, scaled, y)
    scale = np.array([1, units, 1 / units])
    close(result.estimate * scale, expected.params)
    close(result.covariance * np.outer(scale, scale), expected.cov_params(), 1e-7)


@pytest.mark.parametrize(
    "statistic",
    [logistic, jaxci.argmin(lambda b, x, y: jax.nn.softplus(x @ b) - y * (x @ b), np.full(3, 4.0))],
)
@pytest.mark.slow
def test_logistic_regression_has_hc0_errors(statistic):
    expected, result = (
        sm.Logit(label, X).fit(cov_type="HC0", disp=0),
        jaxci.delta(statistic, X, label),
    )
    close(result.estimate, expected.params, 1e-7)
    close(result.standard_error, expected.bse, 1e-7)


@pytest.mark.slow
def test_replicates_are_refits():
    expected = naive_replicates(
        lambda X, y: sm.Logit(y, X).fit(disp=0).params, X, label, count=40, rng=0
    )
    close(replicates_of(logistic, X, label, count=40), expected, 1e-7)


def test_cluster_robust_errors():
    ids = np.random.default_rng(0).integers(40, size=300)
    expected = sm.OLS(y, X).fit(
        cov_type="cluster", cov_kwds={"groups": ids, "use_correction": False}
    )
    result = jaxci.delta(linear, X, y, scheme=schemes.Clusters(ids))
    close(result.covariance, expected.cov_params() * 40 / 39, 1e-7)


@pytest.mark.slow
def test_pytree_parameters_and_the_studentized_interval():
    def loss(theta, x):
        return theta["log_sd"] + (x - theta["mean"]) ** 2 / 2 / jnp.exp(2 * theta["log_sd"])

    options = {"method": "studentized", "n_resamples": 200, "rng": 0}
    result = jaxci.bootstrap(jaxci.argmin(loss, {"mean": 0.0, "log_sd": 0.0}), y, **options)
    close(result.estimate["log_sd"], np.log(y.std()))
    close(result.high["mean"], jaxci.bootstrap(np.mean, y, **options).high, 1e-7)


@pytest.mark.slow
def test_a_kink_is_fine():
    data = skewed(300)
    result = jaxci.delta(
        jaxci.root(lambda m, x: jnp.where(abs(x - m) < 1, x - m, jnp.sign(x - m)), 1.0), data
    )
    psi = np.clip(data - result.estimate, -1, 1)
    close(psi.mean(), 0)
    close(result.standard_error, (np.mean(psi**2) / 300) ** 0.5 / np.mean(abs(psi) < 1))


@pytest.mark.parametrize(
    "method", [jaxci.delta, jaxci.jackknife, lambda *a: jaxci.bootstrap(*a, n_resamples=32, rng=0)]
)
@pytest.mark.parametrize(
    ("statistic", "data"),
    [
        (jaxci.root(lambda t, y: t**2 + y**2 + 1, 1.0), (y,)),
        (jaxci.root(lambda t, y: jnp.exp(t) + 0 * y, 1.0), (y,)),
        (jaxci.root(lambda t, y: (y < t) - 0.5, 0.0), (y,)),
        (jaxci.argmin(lambda t, y: -((y - t) ** 2), 0.0), (y,)),
        (linear, (X[:, [0, 1, 1]], y)),
        (logistic, (X, X[:, 1] > 0)),
    ],
    ids=["no root", "root at infinity", "zero slope", "maximum", "collinear", "separated"],
)
@pytest.mark.slow
def test_failure_is_flagged_and_is_never_an_answer(method, statistic, data):
    with pytest.warns(IntervalWarning, match="converge|singular"):
        result = method(statistic, *data)
    assert np.all(result.status & (Status.NO_CONVERGENCE | Status.SINGULAR).value)
    assert np.isnan(result.estimate).all() and np.isnan(result.low).all()


@pytest.mark.slow
def test_resamples_with_no_root_are_counted():
    data = np.r_[np.zeros(9), 1]
    result = quietly(
        jaxci.bootstrap, jaxci.root(lambda t, x: jnp.exp(t) - x, 0.0), data, n_resamples=200, rng=0
    )
    assert result.n_failed == (naive_replicates(np.sum, data, count=200, rng=0) == 0).sum()


def test_psi_must_match_theta():
    with pytest.raises(TypeError, match="as many as theta"):
        jaxci.delta(jaxci.root(lambda b, x, y: y - x @ b, np.zeros(3)), X, y)
