"""Flags for effects that are too skewed or too few: raised where coverage fails, and only there."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxci
from jaxci import Status, schemes, stats
from jaxci._arrays import scaled_power_sums
from jaxci._diagnostics.shape import Shape
from tests.support import close, flags_of, normal, quietly

heavy = np.exp(normal(200, seed=3))
bca = partial(flags_of, jaxci.bootstrap, method="bca", n_resamples=9999)
CALLS = {
    "bca": bca,
    "percentile": partial(flags_of, jaxci.bootstrap),
    "delta": partial(flags_of, jaxci.delta),
    "abc": partial(flags_of, jaxci.abc),
    "jackknife": partial(flags_of, jaxci.jackknife),
    "sections": partial(flags_of, jaxci.jackknife, sections=10),
    "sectioning": partial(flags_of, jaxci.sectioning),
}


@given(st.integers(0, 100), st.integers(1, 29), st.sampled_from([1e-150, 1, 1e150]))
def test_the_shape_is_scipys_in_any_parts_and_at_any_scale(seed, cut, scale):
    x = np.exp(normal(30, 2, seed=seed))
    many = np.random.default_rng(seed).integers(1, 4, size=30) * 1.0
    whole = np.repeat(x, many.astype(int), axis=0)
    effects, n = (x - whole.mean(axis=0)) * scale, len(whole)
    shape = Shape.of(scaled_power_sums(effects[k], many[k]) for k in (slice(cut), slice(cut, 30)))
    close(shape.acceleration, scipy.stats.skew(whole) / 6 / n**0.5)
    close(shape.concentration, scipy.stats.kurtosis(whole, fisher=False) / n)


@pytest.mark.parametrize("call", CALLS)
def test_a_lognormal_variance_is_flagged_and_a_normal_one_is_not(call):
    assert CALLS[call](stats.var, heavy) == {"SKEWED"}
    assert CALLS[call](stats.var, normal(200)) == set()


@pytest.mark.parametrize("kernel", ["weights", "gather", "host"])
@pytest.mark.slow
def test_every_kernel_gives_the_flag(kernel):
    assert bca(lambda x: x.var(), heavy, kernel=kernel) == {"SKEWED"}


@pytest.mark.slow
def test_jit_frequencies_streams_and_groups_give_the_flag():
    assert jax.jit(lambda x: jaxci.delta(stats.var, x).status)(heavy) == Status.SKEWED
    values, counts = np.unique(heavy.round(), return_counts=True)
    for call in ("bca", "delta", "jackknife"):
        assert CALLS[call](stats.var, values, scheme=schemes.Frequencies(counts)) == {"SKEWED"}
        assert CALLS[call](stats.var, values, scheme=schemes.Frequencies(99 * counts)) == set()
    assert (
        quietly(jaxci.bootstrap_stream, stats.var, [heavy], method="bca", rng=0).status
        == Status.SKEWED
    )
    both, labels = np.r_[heavy, normal(200)], np.repeat([0, 1], 200)
    by_sections = partial(jaxci.jackknife, sections=10)
    for method in (
        partial(jaxci.bootstrap, method="bca", rng=0),
        jaxci.delta,
        jaxci.jackknife,
        by_sections,
    ):
        assert list(quietly(method, stats.var, both, by=labels).status) == [Status.SKEWED, 0]


def test_heavy_tails_on_both_sides_are_flagged_but_for_the_percentile_interval():
    x = np.r_[normal(60), 12, -12]
    assert CALLS["delta"](np.mean, x) == bca(np.mean, x) == {"SKEWED"}
    assert CALLS["percentile"](np.mean, x) == set()


def test_one_wild_row_is_found_among_millions():
    x = normal(2**22)
    assert CALLS["delta"](np.mean, x) == set()
    x[-5] = 1e4
    assert CALLS["delta"](np.mean, x) == {"SKEWED"}


def test_the_remedy_is_quiet_unless_it_falls_short_too():
    run = partial(jaxci.bootstrap, np.mean, n_resamples=999, rng=0)
    x = np.exp(normal(40, seed=5) * 0.8)
    with pytest.warns(jaxci.IntervalWarning, match="^SKEWED.*no method"):
        run(x, method="bca")
    assert run(x).status == Status.OK
    studentized = run(x, method="studentized")
    assert studentized.status == Status.OK
    assert quietly(studentized.interval, "bca").status == Status.SKEWED
    with pytest.warns(jaxci.IntervalWarning, match="^LOW_EFFECTIVE_SIZE.*more data"):
        run(np.append(x, 30), method="studentized")


def test_a_quantile_is_flagged_only_when_it_is_reflected():
    upper = stats.quantile(0.95)
    assert bca(upper, heavy) == CALLS["percentile"](upper, heavy) == set()
    assert flags_of(jaxci.bootstrap, upper, heavy, method="basic") == {"NOT_SMOOTH"}
    assert flags_of(jaxci.bootstrap, np.median, heavy, method="basic") == set()


@pytest.mark.slow
def test_a_bend_or_a_bias_is_flagged_in_a_small_sample():
    grid = np.linspace(-1, 1, 20)
    pair = grid, grid + np.where(np.arange(20) % 2, 0.8, -0.8)
    assert bca(stats.corr, *pair) == set()
    assert CALLS["delta"](stats.corr, *pair) == {"SKEWED"}
    assert flags_of(jaxci.bootstrap, stats.corr, *pair, method="basic") == {"SKEWED"}
    even = np.linspace(1, 2, 16)
    for call in ("bca", "percentile", "delta", "jackknife"):  # its effects are hardly skewed
        assert CALLS[call](stats.gini, even) == {"SKEWED"}
        assert CALLS[call](stats.gini, np.linspace(1, 2, 200)) == set()


@pytest.mark.parametrize(("call", "most"), [("bca", 7), ("abc", 7), ("delta", 5), ("jackknife", 5)])
def test_very_few_rows_are_flagged_where_student_says_under_88_percent(call, most):
    def covers(n):
        shrunk = ((n - 1) / n) ** 0.5 if most == 7 else 1
        return 2 * scipy.stats.t.cdf(1.96 * shrunk, n - 1) - 1

    assert covers(most) < 0.885 < covers(most + 1)
    assert CALLS[call](np.mean, np.arange(most)) == {"SAMPLE_TOO_SMALL"}
    assert CALLS[call](np.mean, np.arange(most + 1)) == set()
    assert (
        flags_of(jaxci.bootstrap, np.mean, np.arange(most), method="normal", expand=True) == set()
    )


def test_abc_says_why_an_end_is_nan():
    for seed in range(100):
        x, noise = normal(2, 20, seed=seed)
        data = np.exp(x), np.exp(x / 2 + noise * 0.75**0.5)
        if np.isnan(quietly(jaxci.abc, stats.corr, *data).confidence_interval).any():
            with pytest.warns(jaxci.IntervalWarning, match="BCA_BREAKDOWN.*negative weights"):
                jaxci.abc(stats.corr, *data)
            assert np.isfinite(quietly(jaxci.bootstrap, stats.corr, *data, rng=0).low)
            return
    pytest.fail("No sample gave a NaN end.")


@pytest.mark.parametrize(
    ("simulator", "truth", "covers", "flagged"),
    [
        (jax.random.lognormal, np.e * (np.e - 1), (0.77, 0.85), (0.95, 1)),
        (jax.random.normal, 1, (0.925, 0.965), (0, 0.06)),
    ],
)
@pytest.mark.slow
def test_the_share_flagged_follows_the_coverage(simulator, truth, covers, flagged):
    def procedure(key, x):
        return jaxci.bootstrap(stats.var, x, method="bca", n_resamples=999, rng=key)

    found = jaxci.coverage(procedure, simulator, truth=truth, n=200, n_experiments=2000, rng=0)
    assert covers[0] < found.estimate < covers[1]
    assert flagged[0] <= found.n_flagged / 2000 <= flagged[1]
