"""Generalised linear models, against statsmodels, and separation against a linear program."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog
from scipy.special import expit

import jaxci
from jaxci import stats
from jaxci._kernels.families import LINKS
from jaxci._reductions import least_squares
from tests.support import (
    all_compiled,
    as_on_an_accelerator,
    close,
    flags_of,
    in_numpy,
    naive_replicates,
    quietly,
    replicates_of,
)

pytestmark = [pytest.mark.compiles_much, pytest.mark.filterwarnings("ignore:::statsmodels")]
g = np.random.default_rng(0)
X = np.c_[np.ones(300), g.uniform(-1, 1, 300), g.integers(2, size=300)]
MEAN = 0.45 + X[:, 1] / 8 - X[:, 2] / 10
TARGETS = {
    "binomial": 1.0 * (g.random(300) < MEAN),
    "poisson": g.poisson(10 * MEAN),
    "gamma": g.gamma(6, MEAN),
    "gaussian": g.normal(10 * MEAN),
}
OF_LINKS = {"cloglog": "CLogLog", "inverse": "InversePower"}
logit, labels = stats.glm("binomial"), TARGETS["binomial"]


def peer(family, link, X, y):
    own = getattr(sm.families.links, OF_LINKS.get(link, link.title()))()
    model = sm.GLM(y, X, getattr(sm.families, family.title())(own))
    start = model.fit().params
    return model.fit(start, method="newton", cov_type="HC0", max_start_irls=0, tol=1e-12)


@pytest.mark.parametrize(("family", "link"), [(f, link) for f in LINKS for link in LINKS[f]])
def test_each_family_and_link_gives_the_fit_and_the_sandwich_of_statsmodels(family, link):
    statistic, y = stats.glm(family, link), TARGETS[family]
    result, own = quietly(jaxci.delta, statistic, X, y), peer(family, link, X, y)
    close(result.estimate, own.params, 1e-8)
    close(result.standard_error, own.bse, 1e-6)
    each = naive_replicates(lambda *d: peer(family, link, *d).params, X, y, count=4, rng=0)
    close(replicates_of(statistic, X, y, count=4), each, 1e-7, 1e-9)


def is_separated(X, y):
    """Whether some direction puts no row on its wrong side, and one on its right (Konis 2007)."""
    signed = X * (2 * y - 1)[:, None]
    best = linprog(-signed.sum(axis=0), -signed, np.zeros(len(y)), bounds=(-1, 1))
    return -best.fun > 1e-7 or np.linalg.matrix_rank(X) < X.shape[1]


def as_a_root(X, y):
    return jaxci.root(lambda b, x, y: x * (y - jax.nn.sigmoid(x @ b)), np.zeros(X.shape[1]))


@pytest.mark.parametrize("form", ["NumPy", "compiled", "accelerator", "root"])
@pytest.mark.mostly_slow
def test_a_resample_fails_just_if_it_is_separated(form):
    generator = np.random.default_rng(1)
    X = np.c_[np.ones(25), generator.lognormal(size=25), np.arange(25) < 6]
    y = 1.0 * (generator.random(25) < expit(X[:, 1] - 1.5))
    y[:6] = 0, 1, 0, 1, 1, 0
    statistic = as_a_root(X, y) if form == "root" else logit
    with {"NumPy": in_numpy, "accelerator": as_on_an_accelerator}.get(form, all_compiled)():
        values = replicates_of(statistic, X, y, count=300)
    separated = naive_replicates(is_separated, X, y, count=300, rng=0)
    assert 15 < separated.sum() < 200 and (np.isnan(values[:, 0]) == separated).all()
    for rows, b in zip(
        jaxci.bootstrap_indices(25, 300, rng=0)[~separated], values[~separated], strict=True
    ):
        close(X[rows].T @ (y[rows] - expit(X[rows] @ b)), 0, atol=1e-6)


def test_a_short_job_compiles_nothing():
    with in_numpy() as (_, compiled):
        result = jaxci.bootstrap(logit, X, labels, n_resamples=499, rng=0)
        jaxci.delta(logit, X, labels)
    assert result.kernel == "weights" and not compiled


def test_units_and_offsets_of_the_columns_do_not_matter():
    turn = np.array([[1, 2e9, 0], [0, 1e3, 0], [0, 0, 1e-9]])
    close(
        replicates_of(logit, X @ turn, labels) @ turn.T, replicates_of(logit, X, labels), 1e-5, 1e-7
    )


@pytest.mark.slow
def test_products_that_are_not_kept_give_the_same(monkeypatch):
    expected = replicates_of(logit, X, labels)
    monkeypatch.setattr(least_squares, "_MOST_PRODUCTS", 700)
    for form in (all_compiled, as_on_an_accelerator):
        with form():
            close(replicates_of(logit, X, labels), expected, 1e-7)


def test_columns_label_the_coefficients_also_inside_a_function():
    d = pd.DataFrame(X, columns=["one", "x", "arm"]).assign(y=labels)

    def odds_ratio(d):
        d = d[d.x > -0.5]
        return np.exp(logit(d[["one", "arm"]], d.y)["arm"])

    counts = pd.crosstab(d[d.x > -0.5].arm, d[d.x > -0.5].y).to_numpy()
    result = jaxci.delta(odds_ratio, d, transform="log")
    close(result.estimate, counts[0, 0] * counts[1, 1] / counts[0, 1] / counts[1, 0])
    close(result.standard_error / result.estimate, (1 / counts).sum() ** 0.5, 1e-7)  # Woolf's


@pytest.mark.slow
def test_under_jit_and_grad():
    own = quietly(jaxci.bootstrap, logit, X, labels, n_resamples=199, rng=0)
    run = lambda X: jaxci.bootstrap(logit, X, labels, n_resamples=199, rng=0)
    close(jax.jit(run)(jnp.asarray(X, "float32")).replicates, own.replicates, 0, 1e-3)
    with jax.enable_x64(True):
        error = lambda scale: jaxci.delta(logit, X * scale, labels).standard_error[1]
        close(jax.grad(error)(1.0), -jaxci.delta(logit, X, labels).standard_error[1], 1e-6)


def test_data_without_a_fit_are_flagged_or_refused():
    assert flags_of(jaxci.delta, logit, X, X[:, 2]) == {"NO_CONVERGENCE"}
    alone = np.c_[X, np.arange(300) == 0]
    assert "SAMPLE_TOO_SMALL" in flags_of(jaxci.delta, stats.glm("poisson"), alone, labels + 1)
    for call, message in [
        (lambda: jaxci.delta(logit, np.c_[X, 1 - X[:, 2]], labels), "Column 3 of X"),
        (lambda: jaxci.delta(logit, X, labels + 1), "from 0 to 1, but it holds 2"),
        (lambda: stats.glm("gamma")(X, labels), "above 0"),
        (lambda: stats.glm("poisson", "logit"), "takes one of the links"),
        (lambda: stats.glm("binomal"), "Did you mean 'binomial'"),
        (lambda: jaxci.delta(logit, X, X), "takes a vector y"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
