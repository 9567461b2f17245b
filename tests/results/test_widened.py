"""The default interval, against closed forms and by its coverage."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxci
from jaxci import Status, metrics, schemes, stats
from tests.support import close, normal, quietly, same_interval, skewed


def default(statistic, *data, **options):
    return quietly(jaxci.bootstrap, statistic, *data, **{"rng": 0, **options})


def width(result):
    return result.high - result.low


def gap(a, b):
    return a.mean() - b.mean()


def symmetric(n):
    """Normal scores, which have no skewness to correct."""
    return scipy.stats.norm.ppf((np.arange(n) + 0.5) / n)


@pytest.mark.parametrize("n", [8, 12, 30, 200])
def test_on_a_symmetric_sample_it_is_students(n):
    result = default(np.mean, symmetric(n), n_resamples=40_000)
    assert result.method == "bca+t" and result.status == Status.OK
    close(
        width(result), np.ptp(scipy.stats.ttest_1samp(symmetric(n), 0).confidence_interval()), 0.04
    )


def test_strata_and_samples_get_their_own_degrees_of_freedom():
    pairs = np.tile([-1.0, 1], 15) + np.arange(30) // 2  # each pair's variance is 2
    result = default(np.mean, pairs, scheme=schemes.Strata(np.arange(30) // 2))
    assert result.status == Status.OK
    close(width(result) / 2, scipy.stats.t.ppf(0.975, 15) * (2 / 30) ** 0.5, 0.06)
    few, many = symmetric(8), symmetric(800)
    welch = scipy.stats.ttest_ind(few, many, equal_var=False).confidence_interval()
    close(width(default(gap, few, many, paired=False)), np.ptp(welch), 0.05)


@pytest.mark.parametrize("statistic", [np.mean, stats.var, np.median])
def test_on_many_light_rows_it_is_bca(statistic):
    result = default(statistic, normal(2000))
    bca = result.interval("bca")
    assert 1 <= width(result) / width(bca) < 1.02
    same_interval(bca, default(statistic, normal(2000), method="bca"))
    same_interval(bca.interval("auto"), result)


@pytest.mark.parametrize(
    ("statistic", "draw", "truth", "least", "bca_at_most"),
    [
        (np.mean, lambda g: g.lognormal(size=(2000, 20)), np.exp(0.5), 0.92, 0.89),
        (stats.var, lambda g: g.normal(size=(2000, 10)), 1, 0.94, 0.88),
        (np.mean, lambda g: g.normal(size=(2000, 6)), 0, 0.935, 0.88),
        (np.mean, lambda g: g.random((2000, 100)) < 0.02, 0.02, 0.95, 0.89),
    ],
)
@pytest.mark.mostly_slow
def test_it_covers_where_bca_does_not(statistic, draw, truth, least, bca_at_most):
    x = draw(np.random.default_rng(0))
    result = default(statistic, x.ravel(), by=np.indices(x.shape)[0].ravel(), n_resamples=999)
    ours, bca = (
        np.mean((each.low <= truth) & (truth <= each.high))
        for each in (result, quietly(result.interval, "bca"))
    )
    noise = 2 * (0.07 / len(x)) ** 0.5
    assert ours > least - noise and bca < bca_at_most + noise
    assert not result.has(Status.SKEWED).any() and np.mean(result.status != 0) < 0.05


@given(st.integers(0, 1000), st.integers(3, 12))
def test_an_end_stays_in_the_range(seed, n):
    x, noise = normal(2, n, seed=seed)
    y, labels = x + noise / 3, np.arange(n) % 2 == 0
    cases = [
        (-1, 1, stats.corr, x, y),
        (-1, 1, lambda x, y: np.corrcoef(x, y)[0, 1], x, y),
        (-1, 1, stats.spearman, x, y),
        (0, np.inf, stats.var, x),
        (0, np.inf, lambda x: x.std(), x),
        (0, np.inf, stats.iqr, x),
        (0, np.inf, lambda x: abs(x.mean()), x),
        (0, 1, np.mean, x > 0.5),
        (0, 100, lambda hit: 100 * hit.mean(), x > -0.5),
        (-1, 1, gap, x > 0, y > 1),
        (0, 1, metrics.roc_auc_score, labels, labels + noise),
        (0, 1, metrics.f1_score, labels, labels + noise > 0.5),
        (0, np.inf, metrics.mean_squared_error, np.tile(x, 2), np.tile(y, 2)),
    ]
    low, high, *call = cases[seed % len(cases)]
    result = default(*call, n_resamples=499, confidence_level=0.99)
    assert low - 1e-12 <= result.low <= result.high <= high + 1e-12


def test_samples_of_two_sizes_keep_the_range_too():
    for seed in range(5):
        a, b = normal(4, seed=seed), normal(9, seed=seed + 9)
        assert default(lambda a, b: a.var() / b.var(), a, b, paired=False).low >= 0


def test_a_metric_of_many_classes_keeps_its_range():
    # The data that are made up to find it hold codes beyond the last class.
    true = np.arange(120) % 40
    called = np.where(np.arange(120) < 2, 7, true)
    result = default(metrics.cohen_kappa_score, true, called, n_resamples=499)
    assert result.low < np.quantile(result.replicates, 0.1) and result.high <= 1


def test_a_mean_is_not_held_back_by_zero_or_one():
    x = np.array([0.9, 0.2, 0.5, -0.1, 0.3, 0.95]) / 4 + [[0], [0.75], [30]]
    first, *others = (default(np.mean, each[:5]) for each in x)
    assert first.low < 0 and others[0].high > 1
    for other in others:
        close(other.low - other.estimate, first.low - first.estimate, 1e-6)


def test_an_arm_with_no_events_is_not_taken_as_certain():
    a, b = np.zeros(20), np.repeat([1.0, 0.0], [30, 370])
    frame = pd.DataFrame({"arm": np.repeat(["a", "b"], [20, 400]), "y": np.r_[a, b]})
    by_arm = lambda d: (means := d.groupby("arm").y.mean())["a"] - means["b"]
    masked = lambda y, t: (y * t).sum() / t.sum() - (y * (1 - t)).sum() / (1 - t).sum()
    counts = [schemes.Frequencies([0, 20]), schemes.Frequencies([30, 370])]
    for result in (
        default(gap, a, b, paired=False),
        default(by_arm, frame),
        default(masked, frame.y.to_numpy(), 1.0 * (frame.arm == "a").to_numpy()),
        default(lambda a, b: -gap(a, b), 1 - a, 1 - b, paired=False),
        default(gap, [1, 0], [1, 0], paired=False, scheme=counts),
        default(lambda a, b: gap(a > 5, b > 5), 9 * a + 1, 9 * b + 1, paired=False),
    ):
        # Newcombe's is (−0.105, 0.088).
        close(result.confidence_interval, [-0.105, 0.088], 0, 0.035)
        assert result.status == Status.OK and result.p_value() > 0.1
    textbook = default(gap, a, b, paired=False, method="bca")
    assert textbook.high < 0 and textbook.status == Status.SAMPLE_TOO_SMALL


def test_rows_outside_a_mask_are_no_unseen_events():
    y, t = (normal(2, 60) > 0) * 1.0
    inside = default(np.mean, y[t == 1], n_resamples=40_000)
    for statistic in (lambda y, t: (y * t).sum() / t.sum(), lambda y, t: y[t == 1].mean()):
        close(width(default(statistic, y, t, n_resamples=40_000)), width(inside), 0.1)


@pytest.mark.parametrize(
    "call",
    [
        (np.mean, skewed(12)),
        (stats.var, normal(30)),
        (lambda X: X.mean(axis=0).max(), normal(50, 5)),
    ],
)
def test_p_values_invert_the_interval(call):
    result = default(*call)
    for level in (0.5, 0.9, 0.99):
        other = result.interval(confidence_level=level)
        close([result.p_value(end) for end in other.confidence_interval], 1 - level, 0.05)
    bound = result.interval(alternative="less")
    assert bound.low == -np.inf
    close(bound.p_value(bound.high), 0.05, 0.02)


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds():
    results = [default(np.mean, skewed(12), n_resamples=999, rng=seed) for seed in range(200)]
    stated = np.mean([each.monte_carlo_error() for each in results], axis=0)
    # That of the high end, which lies beyond the replicates, errs on the safe side.
    ratios = stated / np.std([each.confidence_interval for each in results], axis=0)
    assert 0.85 < ratios[0] < 1.15 and 0.85 < ratios[1] < 1.5


@pytest.mark.parametrize(
    ("statistic", "x"),
    [
        (np.mean, skewed(8)),
        (stats.std, normal(6)),
        (np.median, normal(9)),
        (lambda X: X[:, 0].mean() - X[:, 1].mean(), np.c_[np.zeros(20), np.arange(20) < 4]),
        (lambda X: X.mean(axis=0).max(), normal(30, 4)),
        (
            lambda X: X[:, 0].mean() / X[:, 1].mean(),
            normal(30, 2) - normal(30, 2).mean(0) + [3, 0.1],
        ),
    ],
)
@pytest.mark.mostly_slow
def test_groups_and_jit_follow(statistic, x):
    options = {"n_resamples": 999}
    alone = default(statistic, x, **options)
    with jax.enable_x64(True):
        traced = jax.jit(lambda x: default(statistic, x, **options))(x)
        same_interval(traced, alone, 1e-3)
        assert traced.method == "bca+t" and traced.status == alone.status
        close(
            jax.jit(lambda r: r.p_value(r.estimate + 0.3))(traced),
            alone.p_value(alone.estimate + 0.3),
            0.01,
        )

    labels = np.repeat([0, 1], [len(x), 3 * len(x)])
    grouped = default(statistic, np.concatenate([x, x + 1, x**2, -x]), by=labels, **options)
    only = default(statistic, x, by=np.zeros(len(x), int), kernel="weights", **options)
    close(np.array(grouped.confidence_interval)[:, 0], np.ravel(only.confidence_interval), 0.25)
    assert grouped.status[0] == only.status[0] == alone.status


def test_a_band_holds_all_outputs_together():
    x = normal(10, 4)
    each, band = default(stats.mean, x), default(stats.mean, x, simultaneous="sup-t")
    sidak = each.interval(confidence_level=0.95**0.25)
    assert (width(band) > 1.2 * width(each)).all()
    close(width(band), width(sidak), 0.05)


def test_blocks_and_crossed_factors_get_students_t_only_by_default():
    x = normal(120)
    blocks = default(np.mean, x, scheme=schemes.Blocks(10))
    assert (blocks.method, blocks.expand) == ("percentile", True)
    textbook = default(np.mean, x, scheme=schemes.Blocks(10), method="percentile")
    same_interval(blocks.interval("percentile"), textbook)
    same_interval(blocks.interval(), textbook.interval(expand=True))
    crossed = jaxci.bootstrap(
        np.mean, x, scheme=schemes.Multiway(*np.indices((30, 4)).reshape(2, -1)), rng=0
    )
    assert (crossed.method, crossed.expand) == ("normal", True)
    close(width(crossed) / 2, scipy.stats.t.ppf(0.975, 3) * (4 / 3) ** 0.5 * crossed.standard_error)


@pytest.mark.slow
def test_an_end_has_the_slope_of_a_shift_and_a_scale():
    x = jnp.asarray(skewed(10))
    high = lambda shift, scale: default(np.mean, shift + scale * x, n_resamples=499).high
    close(jax.grad(high, (0, 1))(0.0, 1.0), [1, high(0.0, 1.0)], 1e-4)


@pytest.mark.parametrize(
    "call",
    [
        (np.mean, np.arange(20) == 0),
        (gap, np.arange(30) < 2, np.arange(30) < 9),
        (np.median, skewed(9)),
        (stats.var, skewed(10)),
    ],
)
def test_a_higher_level_gives_a_wider_interval(call):
    result = default(*call, n_resamples=999)
    levels = 0.3, 0.8, 0.95, 0.99, 0.995, 0.999, 0.9999
    ends = [quietly(result.interval, confidence_level=each).confidence_interval for each in levels]
    assert (np.diff(ends, axis=0) * [-1, 1] >= 0).all()
    assert result.p_value(0.1 * result.estimate + 0.9 * result.high) >= 0.05


@pytest.mark.parametrize(("events", "n"), [(1, 20), (1, 500), (3, 40), (11, 12)])
def test_a_share_of_few_events_reaches_as_far_as_the_exact_interval(events, n):
    exact = scipy.stats.binomtest(events, n).proportion_ci()
    for seed in range(3):
        close(width(default(np.mean, np.arange(n) < events, rng=seed)), np.ptp(exact), 0.35)


@pytest.mark.parametrize("better", [0, 2])
def test_two_models_may_differ_where_no_row_shows_it(better):
    old, new = 1.0 * (np.arange(30) < 20), 1.0 * (np.arange(30) < 20 + better)
    for statistic in (gap, lambda a, b: (a - b).mean()):
        assert -0.14 < default(statistic, new, old).low < -0.04
    frame = pd.DataFrame({"new": new, "old": old}).astype(int)
    assert -0.14 < default(lambda d: (d.new - d.old).mean(), frame).low < -0.04
    assert default(lambda d: (d.new * (1 - d.old)).mean(), frame).low == 0


def test_one_outlier_takes_an_end_no_further_than_the_studentized_interval_does():
    x = np.array([99, 98, 60, 100, 97, 96, 99, 95, 98, 97.0])
    assert default(np.mean, x, method="studentized").low - 5 < default(np.mean, x).low < 79


def test_an_end_only_nears_a_bound_that_no_resample_reaches():
    a, b = [1.4, 2.3, 1.4, 0.3, 2.5, 1.6, 0.6, 1.1], [0.5, 0.6, 0.8, 0.7, 1, 0.9, 1.2, 4]
    assert default(lambda a, b: a.mean() / b.mean(), a, b, paired=False).low > 0.05
    assert default(np.std, b).low > 0
    assert default(np.median, [3, 5, 4, 4, 5, 1]).high == 5
    plain, logged = (default(np.mean, [*b, 15], transform=each) for each in (None, "log"))
    same_interval(logged, plain)


def test_a_stream_is_mended_as_rows_in_memory_are():
    z = normal(200) - normal(200).mean() + 0.02
    ratio = quietly(jaxci.bootstrap_stream, stats.ratio, [(z**2, z)], rng=0)
    assert (ratio.status, ratio.low, ratio.high) == (Status.ZERO_DENOMINATOR, -np.inf, np.inf)
    assert jaxci.bootstrap_stream(lambda z: abs(z.mean()), [z], rng=0).low == 0
