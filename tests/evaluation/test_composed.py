"""Functions of quantiles, ranks and means: their kernels, their joint law and their errors."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxci
from jaxci import schemes, stats
from tests.support import (
    as_on_an_accelerator,
    close,
    compilations,
    flags_of,
    naive_acceleration,
    naive_leave_out,
    naive_replicates,
    normal,
    quietly,
    replicates_of,
    same_interval,
    same_law,
    skewed,
)

pytestmark = pytest.mark.compiles_much

x, y = skewed(2, 60).round(1)
frame = pd.DataFrame({"x": x, "y": y, "arm": np.resize(["old", "new", "new"], 60)})


def kernel_of(capsys, function, *data, **options):
    jaxci.explain(function, *data, **options)
    return capsys.readouterr().out.split()[1]


@pytest.mark.parametrize(
    ("function", "kernel"),
    [
        (lambda x, y: np.percentile(x, 95) / np.median(x), "order"),
        (lambda x, y: stats.median(jnp.log(x)) - stats.iqr(jnp.log(x)), "order"),
        (lambda x, y: jnp.median(x * y), "order"),
        (lambda x, y: pd.Series(x).quantile([0.1, 0.9]), "order"),
        (lambda x, y: scipy.stats.iqr(x, scale="normal"), "order"),
        (lambda x, y: np.median(x) - np.median(y), "weights"),
        (lambda x, y: np.median(x) - np.median(-x), "weights"),
        (lambda x, y: np.median(x) - x.mean(), "weights"),
        (lambda x, y: np.median(x[y > 1]) - np.median(y[y <= 1]), "order"),
        (lambda x, y: np.median(x[y > 1]) - np.median(x[y < 2]), "weights"),
        (lambda x, y: np.median(x) if np.median(x) > 0 else 0.0, "weights"),
        (lambda x, y: stats.gini(jax.nn.softplus(x)) * stats.var(y), "weights"),
        (lambda x, y: scipy.stats.trim_mean(jax.nn.softplus(x), 0.1), "weights"),
        (scipy.stats.spearmanr, "weights"),
        (lambda x, y: pd.Series.median(pd.Series(x)), "order"),
        (lambda x, y: stats.median(jnp.stack([x, y, x * y])).mean(), "means"),
        (lambda x, y: np.polyfit(np.round(4 * x) + 2000, y, 2), "weights"),
        (lambda x, y: np.median(x - y.mean()), "host"),
        (lambda x, y: np.median(jnp.cumsum(x)), "host"),
        (lambda x, y: np.quantile(x, 0.5, method="closest_observation"), "host"),
        (lambda x, y: jnp.median(jnp.abs(x - jnp.median(x))), "gather"),
    ],
)
@pytest.mark.mostly_slow
def test_a_function_takes_the_cheapest_exact_kernel(function, kernel, capsys):
    assert kernel_of(capsys, function, x, y) == kernel


def mixed(x, y):
    clipped = np.clip(y, None, np.percentile(y, 80)).mean()
    ranks = scipy.stats.spearmanr(x, y).statistic
    return np.array([np.median(x) - x.mean(), stats.tail_mean(0.8)(x) / clipped, ranks])


@pytest.mark.slow
def test_summaries_of_the_same_rows_share_a_resample():
    result = quietly(jaxci.bootstrap, mixed, x, y, n_resamples=64, rng=0)
    assert result.kernel == "weights"
    close(result.replicates, replicates_of(mixed, x, y, kernel="gather"))
    close(result.replicates, naive_replicates(mixed, x, y, count=64, rng=0))
    close(result.acceleration, naive_acceleration(naive_leave_out(mixed, x, y)), 1e-7)


@pytest.mark.slow
def test_the_order_law_is_joint_within_a_sample_and_independent_between():
    def quantiles(a, b):
        low, high = np.percentile(a, 40), stats.median(a)
        return np.array([high - low, np.median(a) - np.median(b), np.median(b) * low])

    a = skewed(25)
    options = {"paired": False, "n_resamples": 20_000, "rng": 0}
    fast = quietly(jaxci.bootstrap, quantiles, a, a + 0.01, **options)
    plain = quietly(jaxci.bootstrap, quantiles, a, a + 0.01, kernel="gather", **options)
    assert fast.kernel == "order"
    for ours, theirs in zip(fast.replicates.T, plain.replicates.T, strict=True):
        same_law(ours, theirs)
    close(fast.acceleration, plain.acceleration, 1e-7)


@pytest.mark.parametrize("strata", [False, True])
@pytest.mark.slow
def test_the_order_law_of_groups(strata):
    def quantiles(x, g):
        rare, (low, high) = np.median(x[g == 0]), np.quantile(x[g == 1], [0.6, 0.3])
        return np.array([rare, high - low, np.median(x[g == 1]) - low, rare - high])

    g = np.repeat([1, 0, 2], [14, 2, 9])
    options = {"n_resamples": 20_000, "method": "normal", "rng": 0}
    options["scheme"] = schemes.Strata(g) if strata else None
    fast, plain = (
        quietly(jaxci.bootstrap, quantiles, skewed(25), g, kernel=kernel, **options)
        for kernel in (None, "weights")
    )
    assert fast.kernel == "order"
    for ours, theirs in zip(fast.replicates.T, plain.replicates.T, strict=True):
        same_law(np.nan_to_num(ours, nan=99), np.nan_to_num(theirs, nan=99))


def test_a_quantile_in_a_function_is_the_builtin_and_compiles_once():
    function, builtin = lambda x: np.percentile(x, 80), stats.quantile(0.8, "linear")
    same_interval(*(jaxci.bootstrap(f, skewed(200), rng=0) for f in (function, builtin)))
    with compilations() as seen:
        assert jaxci.bootstrap(function, skewed(333), rng=1).kernel == "order"
    assert seen == []


@pytest.mark.slow
def test_quantiles_by_group_and_by_mask():
    def gain(d):
        by_arm = d.groupby("arm").x.quantile(0.7)
        return by_arm["new"] - by_arm["old"] + d.y[d.x > 1].median()

    on_rows = lambda rows: gain(frame.iloc[rows])
    result = quietly(jaxci.bootstrap, gain, frame, n_resamples=40, rng=0)
    assert result.kernel == "weights"
    close(result.replicates, naive_replicates(on_rows, np.arange(60), count=40, rng=0))
    close(jaxci.leave_one_out(gain, frame), naive_leave_out(on_rows, np.arange(60)))


@pytest.mark.slow
def test_delta_follows_the_chain_rule():
    a, b = skewed(2, 400)
    top, bottom = stats.median, stats.trimmed_mean(0.1)
    function = lambda a, b: np.log(np.median(a) / scipy.stats.trim_mean(b, 0.1)) + a.mean()
    parts = jaxci.influence(top, a) / top(a) - jaxci.influence(bottom, b) / bottom(b)
    close(jaxci.influence(function, a, b), parts + a - a.mean())
    gap = jaxci.delta(lambda a, b: np.median(a) - np.median(b), a, b[:300], paired=False)
    each = (jaxci.delta(np.median, sample).standard_error for sample in (a, b[:300]))
    close(gap.standard_error, np.hypot(*each))


@pytest.mark.slow
def test_the_errors_of_delta_are_those_of_sampling():
    """With a threshold that is estimated, and the deviation's own centre."""

    def function(x):
        return np.array(
            [np.minimum(x, np.quantile(x, 0.7)).mean(), scipy.stats.median_abs_deviation(x)]
        )

    sets = np.random.default_rng(0).exponential(size=(1500, 2000))
    truth = np.std(list(map(function, sets)), axis=0)  # to 1.8%
    errors = np.mean([jaxci.delta(function, each).standard_error for each in sets[:12]], axis=0)
    close(errors, truth, 0.09)


@pytest.mark.slow
def test_each_output_has_the_flags_of_its_own_quantiles():
    function = lambda a, b: np.array(
        [np.percentile(a, 99.5) - np.median(b), np.median(a), stats.trimmed_mean(0.1)(b)]
    )
    a, b = normal(100), normal(3005, seed=1)
    flagged = lambda result, flag: (result.status & flag.value > 0).tolist()
    result = quietly(jaxci.jackknife, function, a, b, paired=False, sections=50)
    assert flagged(result, jaxci.Status.SAMPLE_TOO_SMALL) == [True, False, False]
    assert flagged(result, jaxci.Status.NOT_SMOOTH) == [True, True, False]
    counts = np.random.default_rng(0).poisson(2.65, 200)
    assert "TIES" in flags_of(jaxci.delta, lambda x: 2 * np.median(x), counts)
    with pytest.raises(ValueError, match="second derivative"):
        jaxci.abc(lambda x: 2 * np.median(x), a)


@pytest.mark.slow
def test_a_studentized_interval_and_one_under_jit():
    function, data = lambda x: np.median(x) + 0, skewed(200)
    options = {"method": "studentized", "n_resamples": 199, "rng": 0}
    own = quietly(jaxci.bootstrap, function, data, **options)
    assert own.kernel == "order"
    same_interval(own, quietly(jaxci.bootstrap, np.median, data, **options))
    call = lambda x, y: jaxci.bootstrap(
        stats.spearman, x, y, method="normal", n_resamples=64, rng=0
    )
    close(jax.jit(call)(x, y).replicates, replicates_of(stats.spearman, x, y), 1e-4, 1e-6)


def test_the_callers_data_are_not_reordered():
    given = skewed(50)
    jaxci.explain(lambda x: np.percentile(x, 50, None, None, True), given)
    close(given, skewed(50), 0, 0)


@pytest.mark.slow
def test_every_kind_of_summary_under_schemes_with_weights():
    def function(x, y):
        slope = stats.ols(np.c_[np.ones(len(x)), x], y)[1]
        area = jaxci.metrics.roc_auc_score(y > 1, x)
        return np.array([stats.spearman(x, y), stats.gini(x), slope, area, stats.mad(x)])

    for scheme in (
        schemes.Clusters(np.arange(60) ** 2 // 100),
        schemes.Frequencies(np.arange(60) % 4),
    ):
        fast = quietly(
            jaxci.bootstrap, function, x, y, scheme=scheme, n_resamples=20, method="normal", rng=0
        )
        assert fast.kernel == "weights"
        close(
            fast.replicates, replicates_of(function, x, y, scheme=scheme, count=20, kernel="host")
        )


@pytest.mark.slow
def test_an_accelerators_path_gives_the_same():
    def function(x, y):
        return np.percentile(x[y > 1], 90) * jaxci.metrics.roc_auc_score(y > 1, x)

    bootstrap = partial(jaxci.bootstrap, n_resamples=50, method="percentile", rng=0)
    for method in (bootstrap, jaxci.delta):
        expected = quietly(method, function, x, y)
        with as_on_an_accelerator():
            result = quietly(method, function, x, y)
        same_interval(result, expected)
        assert result.status == expected.status
