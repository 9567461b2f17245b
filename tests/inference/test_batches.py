"""Many groups at once give what a call for each gives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats as scipy_stats

import jaxci
from jaxci import Status, schemes, stats
from jaxci._designs import Segments
from tests.inference.grouped import ARM, GROUP, SCHEMES, X, Y, done_alone, in_a_loop, same_as_each
from tests.support import as_on_an_accelerator, close, compilations, normal, quietly

pytestmark = pytest.mark.compiles_much

FRAME = pd.DataFrame({"x": X, "y": Y, "arm": np.where(ARM, "new", "old")})
STATISTICS = {
    "ratio": (stats.ratio, X, Y),
    "total": (lambda x: {"total": x.sum(), "log": jnp.log(x).mean()}, X),
    "corr": (stats.corr, X, Y),
    "variance": (lambda x: ((x - x.mean()) ** 2).sum() / (len(x) - 1), X),
    "frame": (lambda d: d.groupby("arm").x.mean(), FRAME),
    "quantiles": (stats.quantile([0.5, 0.8]), X),
    "percentiles": (lambda x: np.percentile(x, 80) / np.median(x), X),
    "trimmed": (stats.trimmed_mean(0.1), np.c_[X, Y]),
    "medians": (lambda x, arm: np.median(x[arm == 1]) - np.median(x[arm == 0]), X, ARM),
    "area": (jaxci.metrics.roc_auc_score, ARM, X),
    "ols": (stats.ols, np.c_[X**0, X], Y),
    "weighted": (jaxci.weighted(lambda w, x: w @ (x - w @ x) ** 2), X),
    "root": (jaxci.root(lambda t, x: jnp.tanh((x - t) / 9), 1.0), X),
}
RESAMPLING = {"n_resamples": 150, "rng": 7, "confidence_level": 0.8}
METHODS = {
    "bca": (jaxci.bootstrap, RESAMPLING, "replicates", "acceleration"),
    "studentized": (jaxci.bootstrap, RESAMPLING | {"method": "studentized"}, "replicates"),
    "delta": (jaxci.delta, {}, "covariance"),
    "jackknife": (jaxci.jackknife, {}, "bias"),
    "abc": (jaxci.abc, {}, "acceleration"),
    "sectioning": (jaxci.sectioning, {"sections": 4}, "plug_in"),
}
CASES = [("ratio", method, scheme) for method in METHODS for scheme in SCHEMES]
CASES = [case for case in CASES if case[1] != "studentized" or case[2] in ("rows", "both")]
CASES.remove(("ratio", "sectioning", "frequencies"))
CASES += [
    ("ols", "abc", "strata"), ("variance", "abc", "rows"), ("trimmed", "sectioning", "both"),
    ("ols", "studentized", "both"), ("medians", "studentized", "strata"),
    ("total", "bca", "clusters"), ("total", "delta", "both"), ("corr", "bca", "rows"),
    ("corr", "jackknife", "strata"), ("variance", "bca", "both"), ("variance", "delta", "strata"),
    ("variance", "jackknife", "clusters"), ("frame", "bca", "strata"), ("quantiles", "bca", "rows"),
    ("quantiles", "delta", "rows"), ("trimmed", "bca", "rows"),
    ("trimmed", "jackknife", "strata"), ("medians", "bca", "clusters"), ("area", "delta", "rows"),
    ("ols", "delta", "clusters"), ("weighted", "bca", "rows"),
    ("root", "delta", "frequencies"), ("percentiles", "bca", "rows"),
]  # fmt: skip


@pytest.mark.parametrize(
    ("name", "method", "scheme"),
    [
        pytest.param(*case, marks=[pytest.mark.slow] * (i not in (0, 9)))
        for i, case in enumerate(CASES)
    ],
)
def test_groups_together_are_as_each_alone(name, method, scheme):
    call, options, *fields = METHODS[method]
    statistic, *data = STATISTICS[name]
    with done_alone() as alone:
        result = quietly(call, statistic, *data, by=GROUP, scheme=SCHEMES[scheme](...), **options)
    assert not alone and result.groups.tolist() == [0, 3, 6, 9]
    each = in_a_loop(call, statistic, *data, scheme=SCHEMES[scheme], **options)
    same_as_each(result, each, *fields, rtol=1e-5 if name == "root" else 1e-7)
    if method == "jackknife":
        for ours, own in zip(result.pseudovalues, each, strict=True):
            close(ours, own.pseudovalues, 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "options"),
    [
        (jaxci.jackknife, {"sections": 7, "transform": "log"}),
        (jaxci.bootstrap, RESAMPLING | {"method": "basic", "transform": "log", "expand": True}),
        (jaxci.bootstrap, RESAMPLING | {"n_resamples": 60, "kernel": "weights"}),
        (jaxci.bootstrap, RESAMPLING | {"kernel": "host", "method": "percentile"}),
    ],
)
def test_options_hold_in_each_group(call, options):
    result = quietly(call, stats.ratio, X, Y, by=GROUP, **options)
    each = in_a_loop(call, stats.ratio, X, Y, **options)
    same_as_each(result, each)
    close(result.p_value(0.9), [own.p_value(0.9) for own in each], 1e-6)
    assert getattr(result, "kernel", None) == options.get(
        "kernel", getattr(each[0], "kernel", None)
    )


@pytest.mark.slow
def test_sums_in_stages_serve_many_rows():
    by, statistic = np.arange(4200) % 3, lambda x: x.std() / x.mean()
    x = normal(4200) + np.array([5, 9, 1e7])[by]  # the last would lose its digits
    for call, options in ((jaxci.bootstrap, RESAMPLING), (jaxci.delta, {})):
        result = call(statistic, x, by=by, **options)
        same_as_each(result, in_a_loop(call, statistic, x, by=by, **options), rtol=1e-6)
    assert jaxci.bootstrap(statistic, x % 1, by=by, **RESAMPLING).kernel == "means"


@pytest.mark.slow
def test_the_acceleration_of_many_units_comes_from_influence():
    statistic, options = STATISTICS["variance"][0], RESAMPLING | {"n_resamples": 70}
    result = quietly(jaxci.bootstrap, statistic, X, by=GROUP, **options)
    same_as_each(result, in_a_loop(jaxci.bootstrap, statistic, X, **options), "acceleration")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ratio", "quantiles", "variance"])
def test_the_forms_for_an_accelerator_agree(name):
    call = lambda: quietly(jaxci.bootstrap, *STATISTICS[name], by=GROUP, **RESAMPLING)
    with as_on_an_accelerator():
        other = call()
    close(other.replicates, call().replicates)


def test_classical_intervals_agree_with_scipy_in_each_group():
    means = quietly(jaxci.mean_interval, X, "t", by=GROUP)
    shares = jaxci.mean_interval(ARM, "exact", by=GROUP)
    quantiles = jaxci.quantile_interval(np.c_[X, Y], [0.5, 0.8], by=GROUP)
    for i, rows in enumerate(means.groups[:, None] == GROUP):
        test = scipy_stats.ttest_1samp(X[rows], 4)
        close([means.low[i], means.high[i]], test.confidence_interval())
        close(means.p_value(4)[i], test.pvalue)
        exact = scipy_stats.binomtest(int(ARM[rows].sum()), int(rows.sum())).proportion_ci()
        close([shares.low[i], shares.high[i]], exact)
        ends = scipy_stats.quantile_test(Y[rows], p=0.8).confidence_interval()
        close([quantiles.low[i, 1, 1], quantiles.high[i, 1, 1]], ends)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [np.mean, np.median, stats.trimmed_mean(0.1)])
def test_a_group_draws_the_same_whatever_the_others(statistic):
    call = lambda x, by, **more: quietly(jaxci.bootstrap, statistic, x, by=by, **RESAMPLING, **more)
    whole, kept = call(X, GROUP), GROUP > 0
    assert (call(X[kept], GROUP[kept] * 1.0, batch=32).replicates == whole.replicates[:, 1:]).all()
    twins = call(np.tile(X[:100], 2), np.repeat(["a", "b"], 100)).replicates
    assert abs(np.corrcoef(twins.T)[0, 1]) < 4 / np.sqrt(150)


@pytest.mark.slow
def test_wide_blocks_give_the_replicates_of_narrow_ones():
    """Only the wide ones take sums of pairs."""
    options = {"by": GROUP, "scheme": schemes.Strata(np.arange(len(X)) < 9), "rng": 7}
    wide, narrow = (
        quietly(jaxci.bootstrap, stats.ratio, X, Y, n_resamples=count, **options).replicates
        for count in (2500, 150)
    )
    close(wide[:150], narrow, rtol=1e-15, atol=0)  # the last bit depends on the processor
    assert len(np.unique(wide)) == wide.size


def test_other_groups_of_other_sizes_compile_nothing():
    def call(seed, count):
        sizes = np.random.default_rng(seed).integers(40, 90, count)
        by = np.repeat(np.arange(count), sizes)
        return quietly(jaxci.bootstrap, np.mean, normal(len(by)), by=by, **RESAMPLING)

    call(0, 30)
    with compilations() as seen, done_alone() as alone:
        result = call(1, 150)
    assert not seen and not alone and result.replicates.shape == (150, 150)


@pytest.mark.slow
def test_a_group_keeps_its_digits_beside_others_on_another_scale():
    x = np.where(GROUP == 0, X * 1e-6, X + 1e9)
    for statistic, plain in ((np.var, np.var), (np.mean, np.mean)):
        result = quietly(jaxci.bootstrap, statistic, x, by=GROUP, **RESAMPLING)
        close(result.estimate, [plain(x[label == GROUP]) for label in result.groups], 1e-9, 0)
        same_as_each(result, in_a_loop(jaxci.bootstrap, statistic, x, **RESAMPLING), rtol=1e-6)
    nearly = X * 2 * (1 + 1e-7 * ARM)
    result = jaxci.delta(stats.ratio, nearly, X, by=GROUP)
    close(
        result.standard_error,
        [r.standard_error for r in in_a_loop(jaxci.delta, stats.ratio, nearly, X)],
        1e-6,
        0,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: x.sum() / min(len(x), 60),
        lambda x: x.mean() * {100: 2}.get(len(x), 1),
        lambda x: 2 * x.mean() if 90 < len(x) < 110 else x.mean(),
        lambda x: np.mean(x) if np.mean(x) > 5 else -np.mean(x),
        lambda x: x.max() - x.min(),
        jaxci.weighted(lambda w, x: w @ (x - x.mean()) ** 2),
    ],
    ids=["sizes", "a table of sizes", "some sizes", "branch", "range", "unweighted"],
)
def test_what_padding_or_pooling_would_change_is_done_alone(statistic):
    options = RESAMPLING | {"method": "percentile"}
    result = quietly(jaxci.bootstrap, statistic, X, by=GROUP, **options)
    same_as_each(result, in_a_loop(jaxci.bootstrap, statistic, X, **options), "replicates")


@pytest.mark.slow
def test_flags_fall_on_their_own_groups():
    by, z = np.repeat([0, 1], 120), normal(240)
    z[:120] -= z[:120].mean() - 0.002
    for statistic in (lambda x: x.mean() ** 2, lambda x: (x - x.mean()).var() * x.mean() ** 2):
        result = quietly(jaxci.delta, statistic, z + 3 * by, by=by)
        assert (result.status & ~Status.SKEWED.value).tolist() == [Status.ZERO_GRADIENT, 0]
    rare = (np.arange(240) % 120 < 2 + 50 * by) * 1.0
    for call, *arguments in (
        (jaxci.delta, jaxci.metrics.roc_auc_score, rare, z),
        (partial(jaxci.bootstrap, method="bca"), np.mean, rare),
    ):
        assert (quietly(call, *arguments, by=by).status & Status.SAMPLE_TOO_SMALL > 0).tolist() == [
            1,
            0,
        ]
    few = schemes.Clusters(np.arange(240) % (10 + 30 * by))
    assert quietly(jaxci.delta, np.mean, z, by=by, scheme=few).status.tolist() == [
        Status.FEW_CLUSTERS,
        0,
    ]


@pytest.mark.slow
def test_groups_work_under_jit():
    by = GROUP > 3
    call = lambda x, key: jaxci.bootstrap(np.mean, x, by=by, n_resamples=150, rng=key).replicates
    close(jax.jit(call)(X, jax.random.key(3)), quietly(call, X, jax.random.key(3)), 1e-5)
    for call in (
        lambda x: jaxci.mean_interval(x, "t", by=by),
        lambda x: jaxci.quantile_interval(x, 0.5, by=by),
    ):
        close(jax.jit(call)(X).low, quietly(call, X).low, 1e-5)


@given(st.lists(st.integers(0, 70), min_size=1, max_size=9).filter(sum), st.integers(1, 7))
def test_runs_agree_with_a_loop(sizes, width):
    runs, series = Segments(np.array(sizes)), normal(width, sum(sizes))
    parts = np.split(series, np.cumsum(sizes)[:-1], axis=1)
    close(runs.products(series), [part @ part.T for part in parts])
    close(runs.sorted(series), np.hstack([np.sort(part) for part in parts]))
