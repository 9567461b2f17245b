"""A result depends on the mathematics alone: not on spelling, container, earlier calls or `by`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import statsmodels.api as sm

import jaxci
from jaxci import Status, schemes, stats
from tests.inference.grouped import done_alone, in_a_loop, same_as_each
from tests.support import close, normal, quietly, same_interval, skewed

pytestmark = pytest.mark.compiles_much

N = 120
X, Y = skewed(N), skewed(N) + skewed(N, seed=1)
GROUP = np.arange(N) % 3 == 0
MEAN = jaxci.root(lambda t, x: x - t, 1.0)
OF_MEANS = jaxci.of_means(lambda x, y: x / y)


def design(x):
    return np.column_stack([np.ones_like(x), x])


def third_moment(x):
    n = len(x)
    return ((x - x.mean()) ** 3).sum() * (n / ((n - 1) * (n - 2)))


# For each statistic: its kernel, its data, and its spellings.
SPELLINGS = {
    "ratio": ("means", (X, Y), [
        stats.ratio, OF_MEANS, lambda x, y: x.mean() / y.mean(), lambda x, y: x.sum() / y.sum(),
        lambda x, y: stats.ratio(x, y), lambda x, y: OF_MEANS(x, y),
        lambda x, y: jnp.mean(jnp.asarray(x)) / jnp.mean(jnp.asarray(y)),
    ]),
    "std": ("means", (X,), [
        stats.std, lambda x: np.std(np.asarray(x), ddof=1), lambda x: stats.std(x),
        lambda x: (((x - x.mean()) ** 2).sum() / (len(x) - 1)) ** 0.5,
        lambda x: np.sqrt(((x - x.mean()) ** 2).sum() / (len(x) - 1)) + (x - x.mean()).mean(),
    ]),
    "third moment": ("means", (X,), [third_moment, lambda x: third_moment(jnp.asarray(x))]),
    "median": ("order", (X,), [
        stats.median, np.median, lambda x: np.median(x), lambda x: np.percentile(x, 50),
        lambda x: stats.quantile(0.5, "linear")(x), lambda x: jnp.median(jnp.asarray(x)),
    ]),
    "iqr": ("order", (X,), [
        stats.iqr, lambda x: scipy.stats.iqr(x),
        lambda x: np.quantile(x, 0.75) - np.quantile(x, 0.25),
    ]),
    "trimmed": ("weights", (X,), [
        stats.trimmed_mean(0.1), lambda x: scipy.stats.trim_mean(x, 0.1),
        lambda x: stats.trimmed_mean(0.1)(x),
    ]),
    "spearman": ("weights", (X, Y), [
        stats.spearman, lambda x, y: scipy.stats.spearmanr(x, y)[0],
    ]),
    "root": ("weights", (X,), [MEAN, lambda x: MEAN(x)]),
}  # fmt: skip
METHODS = {
    "default": (jaxci.bootstrap, {"n_resamples": 399, "rng": 3, "confidence_level": 0.8}),
    "studentized": (jaxci.bootstrap, {"n_resamples": 399, "rng": 3, "method": "studentized"}),
    "delta": (jaxci.delta, {}),
    "jackknife": (jaxci.jackknife, {}),
    "abc": (jaxci.abc, {}),
    "sectioning": (jaxci.sectioning, {"sections": 4}),
}
CONTAINERS = {"series": pd.Series, "polars": pl.Series, "jax": lambda x: jax.device_put(x)}


def same(a, b):
    same_interval(a, b, 1e-7)
    np.testing.assert_array_equal(a.status, b.status)
    assert getattr(a, "kernel", None) == getattr(b, "kernel", None)


def cases():
    for name in SPELLINGS:
        for method in METHODS:
            is_quick = (name, method) in {("ratio", "default"), ("median", "studentized")}
            if method != "abc" or name not in ("median", "iqr", "trimmed"):  # which it refuses
                yield pytest.param(name, method, marks=[pytest.mark.slow] * (not is_quick))


@pytest.mark.parametrize(("name", "method"), list(cases()))
def test_every_spelling_gives_one_result_alone_and_in_groups(name, method):
    (kernel, data, spellings), (call, options) = SPELLINGS[name], METHODS[method]
    if method == "jackknife" and name in ("median", "iqr"):
        options = {"sections": 8}
    expected = quietly(call, spellings[0], *data, **options)
    assert getattr(expected, "kernel", kernel) == kernel
    each = in_a_loop(call, spellings[0], *data, by=GROUP, **options)
    for spelling in spellings:
        same(quietly(call, spelling, *data, **options), expected)
        with done_alone() as alone:
            grouped = quietly(call, spelling, *data, by=GROUP, **options)
        same_as_each(grouped, each)
        assert not alone and getattr(grouped, "kernel", kernel) == kernel


@pytest.mark.parametrize("method", ["delta", "default"])
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.mostly_slow
def test_neither_the_container_nor_earlier_calls_matter(name, method):
    (_, data, spellings), (call, options) = SPELLINGS[name], METHODS[method]
    for spelling in spellings[:3]:
        first = quietly(call, spelling, *data, **options)
        for container in CONTAINERS.values():
            with jax.enable_x64():
                held = list(map(container, data))
            same(quietly(call, spelling, *held, **options), first)
            same(quietly(call, spelling, *data, **options), first)


@pytest.mark.slow
def test_a_factor_in_n_is_read_on_an_array():
    result, n = quietly(jaxci.delta, third_moment, X), len(X)
    close(result.estimate, scipy.stats.kstat(X, 3))
    deviations = X - X.mean()
    influence = deviations**3 - 3 * X.var() * deviations
    close(result.standard_error, scipy.stats.sem(influence) * n**2 / ((n - 1) * (n - 2)))


@pytest.mark.slow
def test_a_function_of_a_root_has_the_sandwich_error():
    logit = jaxci.root(lambda b, x, y: x * (y - jax.nn.sigmoid(x @ b)), np.zeros(2))
    x, y = design(normal(400)), (normal(400) + normal(400, seed=1) > 0) * 1.0
    fit = sm.Logit(y, x).fit(disp=False, cov_type="HC0")
    for exp in (jnp.exp, np.exp):
        result = quietly(jaxci.delta, lambda x, y, exp=exp: exp(logit(x, y)[1]), x, y)
        close(result.estimate, np.exp(fit.params[1]), 1e-7)
        close(result.standard_error, result.estimate * fit.bse[1], 1e-6)


WEIGHTED = jaxci.weighted(lambda w, x: w @ x)
LEAST = jaxci.argmin(lambda t, x: (x - t) ** 2, 1.0)
USES = {
    "over a mean": lambda mean: lambda x, y: mean(x) / y.mean(),
    "among some rows": lambda mean: lambda x, y: mean(x[y > 2]) - mean(x[y <= 2]),
    "of an estimate": lambda mean: lambda x, y: mean((x - y.mean()) ** 2),
    "in a later step": lambda mean: lambda x, y: ((y - mean(x)) ** 2).mean(),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("mean", [MEAN, LEAST, WEIGHTED, jaxci.of_means(lambda m: m)])
@pytest.mark.mostly_slow
def test_a_declared_statistic_composes_as_a_mean_does(mean, use):
    close(jaxci.influence(USES[use](mean), X, Y), jaxci.influence(USES[use](np.mean), X, Y), 1e-6)
    for call, options in map(METHODS.get, ("default", "jackknife")):
        result = quietly(call, USES[use](mean), X, Y, **options)
        same_interval(result, quietly(call, USES[use](np.mean), X, Y, **options), 1e-6)
        assert getattr(result, "kernel", "means") in ("means", "weights")


@pytest.mark.slow
def test_each_of_many_groups_gets_the_flags_that_it_would_alone():
    x, by = skewed(300 * 40), np.arange(300).repeat(40)
    y = x + skewed(300 * 40, seed=1)
    result = quietly(jaxci.delta, stats.corr, x, y, by=by)
    assert 0 < np.count_nonzero(result.status) < 300
    same_as_each(result, in_a_loop(jaxci.delta, stats.corr, x, y, by=by))


@pytest.mark.parametrize("scheme", [None, schemes.Strata(GROUP)], ids=["rows", "strata"])
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.mostly_slow
def test_explain_reports_the_kernel_that_runs(name, scheme, capsys):
    _, data, spellings = SPELLINGS[name]
    jaxci.explain(spellings[-1], *data, scheme=scheme)
    result = quietly(jaxci.bootstrap, spellings[-1], *data, scheme=scheme, n_resamples=399, rng=0)
    assert capsys.readouterr().out.startswith(f"Kernel: {result.kernel}\n")
    assert not result.has(Status.NONFINITE)


@pytest.mark.parametrize("statistic", [stats.ratio, stats.weighted_quantile(0.5)], ids=repr)
@pytest.mark.mostly_slow
def test_a_matrix_beside_a_vector_is_read_under_a_mask(statistic):
    both, mask = np.c_[X, X**2], Y > 2
    masked = quietly(
        jaxci.jackknife, lambda x, y: statistic(x[y > 2], y[y > 2]), both, Y, sections=9
    )
    close(masked.plug_in, statistic(both[mask], Y[mask]))
    influence = jaxci.influence(lambda x, y: statistic(x[y > 2], y[y > 2]), both, Y)
    close(influence[mask] * mask.mean(), jaxci.influence(statistic, both[mask], Y[mask]))
    close(influence[~mask], 0)
