"""A p-value inverts its own interval, and is uniform under the null."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats as scipy_stats

import jaxci
from jaxci import schemes, stats
from tests.support import close, normal, quietly, skewed

X = skewed(40, 3) + skewed(40, 1, seed=1)
BY = np.arange(40) % 3
B = 1999
SIDES = "two-sided", "less", "greater"
RESAMPLED = "percentile", "basic", "bc", "bca", "normal", "studentized"


def stays_true_to(make, slack, risks=(0.02, 0.1, 0.4)):
    """Just inside an end p is above the risk, and just outside it is not."""
    for side in SIDES:
        result = make(confidence_level=0.9, alternative="two-sided")
        for risk in risks:
            other = make(confidence_level=1 - risk, alternative=side)
            sound = np.asarray(other.status) & jaxci.Status.TOO_FEW_RESAMPLES == 0
            for end, way in ((other.low, -1), (other.high, 1)):
                if np.isfinite(end).all():
                    inside, outside = (result.p_value(end + way * d, side) for d in (-1e-9, 1e-9))
                    assert np.all((inside > risk - slack) & (outside <= risk + slack) | ~sound)
                    close(other.p_value(end + way * 1e-9), outside)
        assert np.all(result.p_value(result.estimate, side) > 0.2)


@pytest.fixture(scope="module")
def run():
    return jaxci.bootstrap(stats.mean, X, method="studentized", n_resamples=B, rng=0)


@pytest.mark.parametrize(
    "band", [None, "bonferroni", pytest.param("sup-t", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("method", RESAMPLED)
def test_a_bootstrap_agrees_with_its_intervals(run, method, band):
    for more in ({}, {"transform": "log", "expand": True}):
        make = lambda more=more, **level: quietly(
            run.interval, method, simultaneous=band, **more, **level
        )
        # The slack is one replicate on each side, for each output.
        stays_true_to(make, (3 if band else 1) * 2 / B, (0.05, 0.3))


CALLS = {
    "delta": lambda **o: jaxci.delta(stats.mean, X, **o),
    "jackknife": lambda **o: jaxci.jackknife(stats.var, X, sections=8, **o),
    "sectioning": lambda **o: jaxci.sectioning(stats.mean, X, center="sample", **o),
    "t": lambda **o: jaxci.mean_interval(X, "t", by=BY, **o),
    "propagate": lambda **o: jaxci.propagate(lambda p: p * p[0], X[0], np.cov(X.T) / 99, **o),
    "chebyshev": lambda **o: jaxci.mean_interval(X[:, 0], "chebyshev", by=BY, **o),
    "wilson": lambda **o: jaxci.mean_interval(X > 2, "wilson", **o),
    "exact": lambda **o: jaxci.mean_interval(X[:, 0] > 2, "exact", by=BY, **o),
}
OPTIONS = {}, {"simultaneous": "bonferroni"}, {"simultaneous": "sup-t"}, {"transform": "log"}


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    ("name", "options"),
    [*itertools.product(CALLS, OPTIONS)][:-5] + [("exact", each) for each in OPTIONS[:3]],
)
def test_other_methods_agree_with_their_intervals(name, options):
    stays_true_to(lambda **level: quietly(CALLS[name], **options, **level), 1e-4, (0.1,))


@pytest.mark.slow
def test_simulations_agree_with_their_intervals():
    draw, loss = jax.random.normal, lambda t, x: (x - t) ** 2
    pair = lambda key: draw(key, (2,))
    procedure = lambda key, x: jaxci.mean_interval(x)
    band = {"simultaneous": "sup-t", "rng": 0}
    for make in (
        lambda **o: jaxci.minimum(loss, draw, candidates=[0, 1], rng=0, **o),
        lambda **o: jaxci.unbiased(stats.mean, pair, n_replications=50, burn_in=2, **band, **o),
        lambda **o: jaxci.run_until(stats.mean, pair, abs_error=9, **band, **o),
        lambda **o: jaxci.coverage(procedure, pair, truth=0, n=9, n_experiments=200, **band, **o),
    ):
        stays_true_to(make, 1e-4, (0.1,))


@given(st.lists(st.integers(0, 4), min_size=12, max_size=12), st.sampled_from(RESAMPLED[:4]))
def test_ties_do_not_make_p_contradict_the_interval(values, method):
    result = quietly(jaxci.bootstrap, np.mean, values, method=method, n_resamples=B, rng=0)
    for null in (result.low, result.high, -1, 5):
        excluded = not result.low <= null <= result.high
        assert result.p_value(null) <= 0.05 if excluded else result.p_value(null) > 0.05 - 4 / B


def test_p_is_never_zero(run):
    for method in ("percentile", "basic", "bca", "studentized"):
        close(run.interval(method).p_value(-50), [2 / (B + 1)] * 3)


def test_classical_tests_are_scipys():
    x = X[:, 0]
    for side in SIDES:
        expected = scipy_stats.ttest_1samp(x, 2, alternative=side).pvalue
        close(quietly(jaxci.mean_interval, x, "t").p_value(2, side), expected)
    for side in SIDES[1:]:
        expected = scipy_stats.binomtest(int((x > 2).sum()), 40, 0.4, side).pvalue
        close(jaxci.mean_interval(x > 2, "exact").p_value(0.4, side), expected)


@pytest.mark.slow
def test_under_the_null_p_is_uniform():
    count, x = 2000, normal(2000 * 150) + 5
    by = np.arange(len(x)) % count
    run = quietly(jaxci.bootstrap, np.mean, x, by=by, method="studentized", n_resamples=499, rng=0)
    results = [quietly(run.interval, method) for method in RESAMPLED]
    results += [quietly(method, np.mean, x, by=by) for method in (jaxci.delta, jaxci.jackknife)]
    for result, side, risk in itertools.product(results, SIDES, (0.05, 0.5)):
        share = np.mean(result.p_value(5, side) <= risk)
        assert abs(share - risk) < 4 * np.sqrt(risk * (1 - risk) / count)
    exact = quietly(jaxci.mean_interval, x > 6, "exact", by=by).p_value(scipy_stats.norm.sf(1))
    wide = quietly(jaxci.mean_interval, x, "chebyshev", by=by).p_value(5)
    assert np.mean(wide <= 0.05) < 0.001 and 0.02 < np.mean(exact <= 0.05) < 0.05


def test_nulls_are_matched_by_label():
    result = quietly(jaxci.mean_interval, pd.DataFrame(X, columns=[*"cab"]))
    p = result.p_value(pd.Series({"a": result.low["a"], "b": result.estimate["b"], "c": -9}))
    close([p["a"], p["b"], p["c"]], [0.05, 1, 0])
    for wrong in ({"a": 1}, [1, 2], np.nan):
        with pytest.raises(ValueError, match="null"):
            result.p_value(wrong)


def test_what_holds_too_little_names_the_call_to_make():
    for result in (jaxci.abc(np.mean, X[:, 0]), jaxci.quantile_interval(X[:, 0], 0.5)):
        with pytest.raises(ValueError, match=r"Call jaxci\.bootstrap"):
            result.p_value()


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda x: jaxci.bootstrap(stats.mean, x, rng=0, simultaneous="sup-t", expand=True),
        lambda x: jaxci.jackknife(stats.mean, x, sections=8, simultaneous="sup-t", transform="log"),
        lambda x: jaxci.mean_interval(x > 2, "exact", scheme=schemes.Frequencies(BY)),
    ],
)
def test_all_of_it_works_under_jit_and_vmap(call):
    expected, stacked = call(X), jax.jit(jax.vmap(call))(np.stack([X, X]))
    close(stacked.low[1], expected.low, 3e-3)
    close(stacked.p_value(stacked.high)[1], expected.p_value(expected.high), 0.05)
