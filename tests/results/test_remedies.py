"""Bands, transforms, the expanded level, centred sections, and intervals for a share."""

import math
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats as scipy_stats

import jaxci
from jaxci import IntervalWarning, Status, schemes, stats
from tests.support import close, normal, quietly, same_interval, skewed

X = skewed(60)
CURVES = normal(80, 6).cumsum(axis=1)
Z = scipy_stats.norm.ppf(0.975)


def critical(result):
    return (result.high - result.estimate) / result.standard_error


def covered(result, truth):
    return np.mean((result.low <= truth) & (truth <= result.high))


@pytest.mark.parametrize("side", ["two-sided", "less"])
def test_a_normal_band_holds_its_level(side):
    result = quietly(jaxci.mean_interval, CURVES, "normal", simultaneous="sup-t", alternative=side)
    c = critical(result)
    lower = -c if side == "two-sided" else np.full(6, -9.0)
    held = scipy_stats.multivariate_normal(cov=np.corrcoef(CURVES.T), seed=0).cdf(
        c, lower_limit=lower
    )
    close(held, 0.95, 0, 4 * np.sqrt(0.05 / 2**16))
    with_constant = np.c_[CURVES, np.ones(80)]
    other = quietly(
        jaxci.mean_interval, with_constant, "normal", simultaneous="sup-t", alternative=side
    )
    close(other.high[:6], result.high)


def test_a_t_band_divides_each_output_by_its_own_spread():
    rows = CURVES[:5]  # fewer than the outputs
    c = critical(quietly(jaxci.mean_interval, rows, "t", simultaneous="sup-t"))[0]
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(6), np.cov(rows.T), (40_000, 5))
    largest = abs(draws.mean(axis=1) / scipy_stats.sem(draws, axis=1)).max(axis=1)
    close(np.mean(largest <= c), 0.95, 0, 4 * np.sqrt(0.05 / 25_000))


def test_independent_groups_get_sidaks_level_and_copies_the_pointwise_one():
    result = quietly(jaxci.mean_interval, X, "normal", by=np.arange(60) % 4, simultaneous="sup-t")
    close(critical(result), scipy_stats.norm.isf((1 - 0.95**0.25) / 2))
    close(
        critical(quietly(jaxci.mean_interval, np.c_[X, -X], "normal", simultaneous="sup-t")),
        Z,
        0.01,
    )


def test_a_band_of_replicates_holds_its_share_whole_and_is_drawn():
    run = jaxci.bootstrap(stats.mean, CURVES, method="percentile", simultaneous="sup-t", rng=0)
    inside = ((run.low <= run.replicates) & (run.replicates <= run.high)).all(axis=1)
    assert 0.95 <= inside.mean() < 0.952
    assert (run.high < run.interval(simultaneous="bonferroni").high).all()
    band = run.interval("normal")
    largest = abs((run.replicates - run.estimate) / run.standard_error).max(axis=1)
    close((band.high - band.low) / 2 / run.standard_error, np.quantile(largest, 0.95), 3e-3)
    ax = run.plot(x=np.arange(6) / 5)
    close(ax.lines[0].get_xydata(), np.c_[np.arange(6) / 5, run.estimate])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*run.low, *run.high}
    assert len(run.plot().lines) == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxci.delta, jaxci.jackknife, jaxci.bootstrap])
def test_a_band_holds_for_all_groups_and_outputs_together(method):
    by = np.arange(80) % 2
    options = {"rng": 0, "method": "normal"} if method is jaxci.bootstrap else {}
    band = method(stats.mean, CURVES, by=by, simultaneous="sup-t", **options)
    c = ((band.high - band.low) / 2 / band.standard_error)[0]
    laws = (
        scipy_stats.multivariate_normal(cov=np.corrcoef(CURVES[by == g].T), seed=0) for g in (0, 1)
    )
    close(math.prod(law.cdf(c, lower_limit=-c) for law in laws), 0.95, 0, 0.008)


def test_transforms_give_the_textbook_intervals():
    plain, logged = jaxci.delta(np.mean, X), jaxci.delta(np.mean, X, transform="log")
    close(logged.high, X.mean() * np.exp(Z * plain.standard_error / X.mean()))
    assert (logged.estimate, logged.standard_error) == (plain.estimate, plain.standard_error)
    assert "log scale" in repr(logged)
    for pair in (
        (np.log, np.exp),
        (math.log, math.exp),
        (lambda x: -jnp.log(x), lambda y: jnp.exp(-y)),
    ):
        same_interval(jaxci.delta(np.mean, X, transform=pair), logged, 1e-7)
    r = jaxci.propagate(lambda r: r, 0.8, (1 - 0.8**2) ** 2 / 17, transform="fisher")
    close(r.low, np.tanh(np.arctanh(0.8) - Z / 17**0.5))
    share = jaxci.propagate(lambda p: p, 0.2, 0.16 / 50, transform="logit")
    close(share.high, 1 / (1 + 4 * np.exp(-Z / 8**0.5)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((jaxci.bootstrap, {"method": m, "rng": 0}) for m in ("studentized", "basic", "normal")),
        (jaxci.jackknife, {}),
        (jaxci.sectioning, {"sections": 4}),
    ],
)
def test_a_transform_is_the_interval_of_the_transformed_statistic(method, options):
    ours = quietly(method, np.mean, X, transform="log", **options)
    theirs = quietly(method, lambda x: jnp.log(x.mean()), X, **options)
    close(ours.confidence_interval, np.exp(theirs.confidence_interval))


def test_the_edges_of_a_transform():
    for call in (jaxci.delta, lambda *a, **o: jaxci.bootstrap(*a, rng=0, **o)):
        with pytest.warns(IntervalWarning, match="log transform needs an estimate above 0"):
            result = call(np.mean, -X, transform="log")
        assert result.status == Status.NONFINITE and np.isnan([result.low, result.p_value(1)]).all()
    root = quietly(jaxci.propagate, lambda x: x, 0.1, 1.0, transform=(np.sqrt, np.square))
    assert root.low == 0 and root.p_value(0) > 0.05 and root.p_value(-1) == 0
    few = np.arange(10) < 3
    inverse = quietly(
        jaxci.bootstrap, np.mean, few, method="basic", transform=[np.reciprocal] * 2, rng=0
    )
    assert 0 < inverse.low < 0.3 and inverse.high == np.inf
    assert quietly(inverse.interval, "normal", transform="log").p_value() == 1
    folded = quietly(jaxci.mean_interval, X[:4], transform=(np.square, np.sqrt))
    assert folded.p_value(-folded.estimate) == 0
    with pytest.warns(IntervalWarning, match="BIASED_SECTIONS"):
        jaxci.sectioning(
            np.mean, skewed(200) ** 2, sections=100, center="sections", transform="log"
        )
    assert pickle.loads(pickle.dumps(root)).p_value(0.5) == root.p_value(0.5)
    lost = pickle.loads(pickle.dumps(jaxci.delta(np.mean, X, transform=(lambda x: x, np.abs))))
    with pytest.raises(ValueError, match="could not be pickled"):
        lost.p_value()
    for wrong, message in (((np.log, np.log), "must undo"), (np.log, "a pair"), ("ln", "one of")):
        with pytest.raises((TypeError, ValueError), match=message):
            jaxci.delta(np.mean, X, transform=wrong)


def test_a_transform_that_straightens_the_statistic_clears_its_flag():
    with pytest.warns(IntervalWarning, match='transform="log"'):
        jaxci.propagate(jnp.exp, 0.0, 4.0)
    close(jaxci.propagate(jnp.exp, 0.0, 4.0, transform="log").high, np.exp(2 * Z))


def test_the_expanded_level_is_students_and_clears_its_flags():
    clusters, strata = schemes.Clusters(np.arange(60) % 10), schemes.Strata(np.arange(60) % 20)
    for scheme, units, degrees in ((clusters, 10, 9), (strata, 60, 40)):
        with pytest.warns(IntervalWarning, match="expand=True"):
            run = jaxci.bootstrap(np.mean, X, scheme=scheme, method="percentile", rng=0)
        z = np.sqrt(units / degrees) * scipy_stats.t.ppf(0.975, degrees)
        same = quietly(run.interval, confidence_level=1 - 2 * scipy_stats.norm.sf(z))
        same_interval(run.interval(expand=True), same)
    lone = schemes.Strata(np.minimum(np.arange(60), 1))
    result = quietly(jaxci.bootstrap, np.mean, X, scheme=lone, expand=True, rng=0)
    assert result.status == Status.SMALL_STRATA


@pytest.mark.slow
def test_an_expanded_band_in_groups_is_that_of_students_t():
    rows, options = CURVES[:13], {"by": np.arange(13) < 6, "simultaneous": "sup-t"}
    halves = lambda c: {"early": c[:, :2].mean(axis=0), "late": c[:, 2:].mean(axis=0)}
    ours = jaxci.bootstrap(halves, rows, method="normal", expand=True, rng=0, **options)
    theirs = quietly(jaxci.mean_interval, rows, "t", **options)
    widths = np.hstack([ours.high[name] - ours.low[name] for name in ("early", "late")])
    close(widths, theirs.high - theirs.low, rtol=0.05)


def test_quantiles_of_very_few_units_cannot_be_expanded():
    with pytest.warns(IntervalWarning, match="SAMPLE_TOO_SMALL.*no method"):
        run = jaxci.bootstrap(np.mean, X[:4], method="bca", expand=True, rng=0)
    assert run.status == Status.SAMPLE_TOO_SMALL and run.interval("normal").status == Status.OK


def test_replicates_outside_a_transforms_domain_are_named_as_such():
    with pytest.warns(IntervalWarning, match="INFINITE_REPLICATES.*transform's domain"):
        jaxci.bootstrap(np.mean, np.arange(50) < 6, method="normal", transform="logit", rng=0)


@pytest.mark.slow
def test_the_expanded_level_covers_in_small_samples():
    by = np.arange(24_000) % 3000
    run = quietly(jaxci.bootstrap, np.mean, normal(24_000), by=by, n_resamples=999, rng=0)
    assert covered(quietly(run.interval, "percentile"), 0) < 0.905
    assert abs(covered(quietly(run.interval, "percentile", expand=True), 0) - 0.95) < 0.02


def test_sections_centred_on_the_sample():
    x, p99 = np.random.default_rng(0).exponential(size=2000), stats.quantile(0.99)
    with pytest.warns(IntervalWarning, match='center="sample"'):
        sections = jaxci.sectioning(p99, x, center="sections").section_estimates
    result = jaxci.sectioning(p99, x)
    assert (result.center, result.sections) == ("sample", 10)
    error = np.sqrt(((sections - p99(x)) ** 2).sum() / 90)
    close(result.confidence_interval, scipy_stats.t.interval(0.95, 9, p99(x), error))


@pytest.mark.parametrize("method", ["wilson", "exact"])
def test_intervals_for_a_share_are_scipys(method):
    for k, n, side in (
        (0, 20, "two-sided"),
        (7, 20, "two-sided"),
        (1, 1, "greater"),
        (3, 90, "less"),
    ):
        expected = scipy_stats.binomtest(k, n, alternative=side).proportion_ci(method=method)
        result = jaxci.mean_interval(np.arange(n) < k, method, alternative=side)
        close(np.clip(result.confidence_interval, 0, 1), expected)
    counts = jaxci.mean_interval([1, 0], method, scheme=schemes.Frequencies([3, 10**9]))
    close(
        counts.confidence_interval,
        scipy_stats.binomtest(3, 10**9 + 3).proportion_ci(method=method),
        1e-3,
        0,
    )
    with pytest.raises(ValueError, match="0s and 1s"):
        jaxci.mean_interval([0, 1, 2], method)


def test_a_bootstrap_of_few_successes_points_to_them():
    for successes in (0, 3, 98):
        with pytest.warns(IntervalWarning, match="mean_interval with no method"):
            jaxci.bootstrap(np.mean, np.arange(100) < successes, method="bca", rng=0)
    assert jaxci.bootstrap(np.mean, np.arange(100) < 12, method="bca", rng=0).status == Status.OK
