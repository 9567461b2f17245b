"""The jackknife and sectioning, against naive NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, t

import jaxci
from jaxci import IntervalWarning, Status, schemes, stats
from tests.support import CITIES, R, close, naive_leave_out, normal, quietly, skewed

x, y = skewed(2, 43)


def ratio(x, y):
    return x.mean() / y.mean()


FORMS = {
    "builtin": stats.ratio,
    "of_means": jaxci.of_means(lambda a, b: a / b),
    "plain": ratio,
    "gather": lambda x, y: jnp.cumsum(x)[-1] / y.sum(),
    "host": lambda x, y: np.sort(x).mean() / np.sort(y).mean(),
    "weighted": jaxci.weighted(lambda w, x, y: (w @ x) / (w @ y)),
    "root": jaxci.root(lambda r, x, y: x - r * y, 1.0),
    "argmin": jaxci.argmin(lambda r, x, y: r**2 * y / 2 - r * x, 1.0),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.mostly_slow
def test_leave_one_out(form):
    left_out = naive_leave_out(ratio, x, y)
    pseudovalues = 43 * ratio(x, y) - 42 * left_out
    result = jaxci.jackknife(FORMS[form], x, y)
    close(jaxci.leave_one_out(FORMS[form], x, y), left_out)
    close(result.pseudovalues, pseudovalues, 1e-7)
    close((result.plug_in, result.bias), (ratio(x, y), ratio(x, y) - pseudovalues.mean()), 1e-7)
    close(
        result.confidence_interval,
        norm.interval(0.95, pseudovalues.mean(), pseudovalues.std(ddof=1) / 43**0.5),
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.mostly_slow
def test_unequal_sections(form):
    sections = np.array_split(np.arange(43), 5)
    h = np.array([43 / len(rows) for rows in sections])
    tau = h * ratio(x, y) - (h - 1) * naive_leave_out(ratio, x, y, groups=sections)
    estimate = (tau / h).sum()
    result = jaxci.jackknife(FORMS[form], x, y, sections=5)
    close(result.pseudovalues, tau, 1e-7)
    close(
        result.confidence_interval,
        t.interval(0.95, 4, estimate, ((tau - estimate) ** 2 / (h - 1)).mean() ** 0.5),
    )

    alone = np.array([ratio(x[rows], y[rows]) for rows in sections])
    result = jaxci.sectioning(FORMS[form], x, y, sections=5, center="sections")
    close(result.section_estimates, alone)
    close(result.plug_in, ratio(x, y))
    close(result.confidence_interval, t.interval(0.95, 4, alone.mean(), alone.std(ddof=1) / 5**0.5))


@pytest.mark.parametrize("form", ["builtin", "of_means", "plain", "gather", "host"])
@pytest.mark.mostly_slow
def test_independent_samples(form):
    statistic = (
        (lambda a, b: jnp.cumsum(a)[-1] / len(a) / b.mean()) if form == "gather" else FORMS[form]
    )
    b = y[:27]
    parts = naive_leave_out(lambda a: ratio(a, b), x), naive_leave_out(lambda b: ratio(x, b), b)
    result = jaxci.jackknife(statistic, x, b, paired=False)
    close(result.standard_error**2, sum((len(v) - 1) * v.var() for v in parts))
    close(result.bias, sum((len(v) - 1) * (v.mean() - ratio(x, b)) for v in parts), 1e-7)
    close(result.pseudovalues[1], 27 * ratio(x, b) - 26 * parts[1])
    assert result.n == (43, 27)
    alone = [ratio(*pair) for pair in zip(np.array_split(x, 4), np.array_split(b, 4), strict=True)]
    close(jaxci.sectioning(statistic, x, b, paired=False, sections=4).section_estimates, alone)


def test_agrees_with_empinf_in_r():
    result = jaxci.jackknife(stats.ratio, *CITIES[::-1])
    close(result.pseudovalues - result.plug_in, R["ratio_jackknife_influence"], 1e-8)


@pytest.mark.parametrize(("dtype", "n"), [(np.float64, 10**7), (np.float32, 10**6)])
@pytest.mark.slow
def test_pseudovalues_stay_accurate(dtype, n):
    data = (normal(n) + 1000).astype(dtype)
    close(jaxci.jackknife(np.mean, data).pseudovalues, data.astype(float), 0, atol=1e-9)
    squares = (
        (data - data.mean(dtype=float)).astype(float)
        if dtype == np.float64
        else data.astype(float) - data.mean(dtype=float)
    )
    close(jaxci.jackknife(np.var, data).pseudovalues, squares**2 * n / (n - 1), 0, atol=1e-6)


def test_quantiles_cost_one_sort():
    data = np.random.default_rng(0).permutation(10**6) + 1.0
    close(jaxci.leave_one_out(stats.median, data), np.where(data <= 500_000, 500_001, 500_000))
    values = jaxci.leave_section_out(stats.quantile(0.99), data, sections=50_000)
    close(values[7], np.quantile(np.delete(data, range(140, 160)), 0.99, method="inverted_cdf"))


@pytest.mark.parametrize(
    "statistic",
    [np.median, stats.quantile(0.9), stats.mad, lambda x: jnp.quantile(x, 0.9) / x.mean()],
)
def test_a_quantile_is_refused_without_sections_or_clusters(statistic):
    for options in ({}, {"by": np.arange(43) % 2}, {"scheme": schemes.Strata(np.arange(43) % 2)}):
        with pytest.raises(ValueError, match=r"jaxci\.bootstrap.*quantile_interval"):
            jaxci.jackknife(statistic, x, **options)
    for options in ({"sections": 4}, {"scheme": schemes.Clusters(np.arange(43) // 11)}):
        assert quietly(jaxci.jackknife, statistic, x, **options).standard_error > 0


@pytest.mark.parametrize(
    "statistic", [lambda x: np.median(np.sort(x)), jnp.max, lambda x: np.sort(x)[-2]]
)
def test_a_rough_statistic_is_pointed_to_the_bootstrap(statistic):
    with pytest.warns(IntervalWarning, match="Use bootstrap"):
        assert jaxci.jackknife(statistic, x).status & Status.NOT_SMOOTH


@given(st.integers(2, 43), st.integers(0, 1000))
def test_no_row_is_dropped(sections, seed):
    data = skewed(43, seed=seed)
    close(jaxci.jackknife(np.mean, data, sections=sections).estimate, data.mean())
    groups = np.array_split(np.arange(43), sections)
    close(
        jaxci.leave_section_out(np.median, data, sections=sections),
        naive_leave_out(np.median, data, groups=groups),
    )


@pytest.mark.parametrize("sections", [1, 44, 2.5])
def test_bad_sections(sections):
    for method in (jaxci.jackknife, jaxci.sectioning, jaxci.leave_section_out):
        with pytest.raises(ValueError, match="sections"):
            method(np.mean, x, sections=sections)


@pytest.mark.parametrize(
    "statistic",
    [
        stats.tail_mean(0.9),
        stats.trimmed_mean(0.1),
        lambda x: (x > x.mean()).mean(),
        lambda x: np.subtract(*np.quantile(np.sort(x), [0.75, 0.25])),
    ],
)
def test_a_jump_that_the_pseudovalues_magnify_is_flagged(statistic):
    with pytest.warns(IntervalWarning, match="not smooth"):
        assert jaxci.jackknife(statistic, skewed(200)).status == Status.NOT_SMOOTH


@pytest.mark.parametrize("statistic", [np.std, lambda x: jnp.log(jnp.exp(x).mean())])
def test_a_row_that_dwarfs_the_rest_can_be_left_out(statistic):
    data = np.r_[x, 1e9 if statistic is np.std else 60]
    fast, plain = (jaxci.leave_one_out(statistic, data, kernel=k)[-1] for k in (None, "gather"))
    close(fast, plain, 1e-6)
