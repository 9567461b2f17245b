"""The wild bootstrap, against the wildboottest package and against refitting in NumPy."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import linregress, ttest_1samp

import jaxci
from jaxci import stats
from jaxci.schemes import Clusters, Wild
from tests.support import (
    as_on_an_accelerator,
    close,
    flags_of,
    normal,
    quietly,
    same_interval,
    stored,
)

PEER = stored("wild")
ids, x, y = PEER["ids"], PEER["x"], PEER["y"]
treated = ids % 2
design = np.c_[np.ones(len(ids)), treated, x]
SIGNS = Wild(ids, "rademacher")
PATTERNS = np.array(list(itertools.product([1, -1], repeat=10)))


def wild(statistic, *data, scheme=SIGNS, **options):
    return quietly(jaxci.bootstrap, statistic, *data, scheme=scheme, rng=0, **options)


def refitted_tails(design, contrast, null):
    """The shares of all signs whose cluster-robust t is at least, and at most, the data's."""
    inverse, members = np.linalg.inv(design.T @ design), np.eye(10)[ids]

    def t(targets):
        fit = targets @ design @ inverse
        scores = ((targets - fit @ design.T) * (design @ inverse @ contrast)) @ members
        return (fit @ contrast - null) / np.linalg.norm(scores, axis=-1)

    free, pull = inverse @ design.T @ y, inverse @ contrast
    fitted = design @ (free - pull * (contrast @ free - null) / (contrast @ pull))
    moves = t(fitted + PATTERNS[:, ids] * (y - fitted)) - t(y)
    return (moves > -1e-11).mean(), (moves < 1e-11).mean()


def test_enumerated_signs_give_the_p_values_of_wildboottest():
    """It counts the data's own pattern as more extreme or not as rounding falls. We always do."""
    result = wild(stats.ols, design, y)
    assert (result.kernel, result.method, result.n_resamples) == ("means", "studentized", 1024)
    more = np.array([result.p_value(null) for null in PEER["nulls"]]) - PEER["rademacher"]
    assert set((1024 * more).round(9).ravel()) <= {0, 2}
    assert not np.any(result.monte_carlo_error())


@pytest.mark.parametrize(
    ("weights", "name"), [("webb", "webb"), ("auto", "symmetric"), ("mammen", "mammen")]
)
@pytest.mark.slow
def test_drawn_weights_give_the_p_values_of_wildboottest(weights, name):
    result = wild(stats.ols, design, y, scheme=Wild(ids, weights), n_resamples=99_999)
    ours, theirs = np.array([result.p_value(null) for null in PEER["nulls"]]), PEER[name]
    error = (theirs * (2 - theirs) * (1 / 99_999 + 1 / PEER["B"])) ** 0.5
    ties = 2 * 0.724**10 if weights == "mammen" else 0  # all clusters get the likelier weight
    assert (abs(ours - theirs) < 4 * error + ties).all()


@given(st.floats(-3, 3), st.integers(0, 2))
@pytest.mark.slow
def test_any_null_has_the_p_value_of_refitting(null, column):
    sides = (wild(stats.ols, design, y, alternative=side) for side in ("greater", "less"))
    found = [each.p_value(null)[column] for each in sides]
    close(found, refitted_tails(design, np.eye(3)[column], null))


def test_the_interval_holds_the_nulls_that_refitting_does_not_reject():
    result = wild(stats.ols, design, y)
    for contrast, low, high in zip(np.eye(3), *result.confidence_interval, strict=True):
        p = lambda null, contrast=contrast: 2 * min(refitted_tails(design, contrast, null))
        assert max(p(low - 1e-6), p(high + 1e-6)) <= 0.05 < min(p(low + 1e-6), p(high - 1e-6))
    assert (result.p_value(result.low - 1e-6) <= 0.05).all()
    assert (result.p_value(result.low + 1e-6) > 0.05).all()


def fitted(frame, model="LinearRegression"):
    from sklearn import linear_model

    return getattr(linear_model, model)().fit(np.c_[frame.arm == "b", frame.x], frame.y)


frame = pd.DataFrame({"arm": np.where(treated, "b", "a"), "x": x, "y": y})
PLAIN = {
    "a mean": (np.mean, (y,), 1, [1]),
    "masked means": (lambda t, y: y[t == 1].mean() - y[t == 0].mean(), (treated, y), 2, [0, 1]),
    "groupby": (lambda f: f.groupby("arm").y.mean()["b"], (frame,), 2, [1, 1]),
    "lstsq": (lambda a, y: np.linalg.lstsq(a, y)[0] @ [0, 2, -1], (design, y), 3, [0, 2, -1]),
    "linregress": (lambda t, y: linregress(t, y).slope, (treated, y), 2, [0, 1]),
    "statsmodels": (lambda y, a: sm.OLS(y, a).fit().params[2], (y, design), 3, [0, 0, 1]),
    "a formula": (lambda f: smf.ols("y ~ arm", f).fit().params.iloc[1], (frame,), 2, [0, 1]),
    "a model": (lambda f: fitted(f).coef_[1], (frame.assign(z=x**2),), 3, [0, 0, 1]),
}


@pytest.mark.parametrize(("function", "data", "columns", "contrast"), PLAIN.values(), ids=PLAIN)
@pytest.mark.slow
def test_a_plain_function_is_tested_as_the_regression_that_it_is(function, data, columns, contrast):
    result = wild(function, *data)
    for null in (-0.7, 0.1, 0.6):
        tails = refitted_tails(design[:, :columns], np.array(contrast), null)
        close(result.p_value(null), min(2 * min(tails), 1))


@pytest.mark.slow
def test_fixed_effects_may_have_floats_for_levels():
    slope = lambda f: smf.ols("y ~ x + C(id)", f).fit().params["x"]
    result = wild(slope, pd.DataFrame({"x": x, "y": y, "id": ids * 1.0}))
    tails = refitted_tails(np.c_[x, np.eye(10)[ids]], np.eye(11)[0], result.low + 0.05)
    close(result.p_value(result.low + 0.05), 2 * min(tails))


@pytest.mark.slow
def test_a_denominator_that_may_be_zero_is_flagged():
    noise = normal(10, seed=3)[ids] + normal(len(y))
    with pytest.warns(jaxci.IntervalWarning, match="ZERO_GRADIENT.*denominator"):
        jaxci.bootstrap(stats.ratio, y, noise - noise.mean() + 0.2, scheme=SIGNS, rng=0)
    assert wild(stats.ratio, y, noise - noise.min()).status == jaxci.Status.OK


@pytest.mark.slow
def test_mammens_weights_do_not_answer_few_clusters():
    with pytest.warns(jaxci.IntervalWarning, match='FEW_CLUSTERS.*weights="webb"'):
        jaxci.bootstrap(np.mean, y, scheme=Wild(ids, "mammen"), rng=0)
    assert wild(np.mean, y, scheme=Wild(ids, "webb")).status == jaxci.Status.OK


@pytest.mark.slow
def test_two_samples_are_a_regression_on_which_they_are():
    schemes = [Wild(ids[treated == side], "rademacher") for side in (1, 0)]
    samples = y[treated == 1], y[treated == 0]
    result = wild(lambda a, b: a.mean() - b.mean(), *samples, paired=False, scheme=schemes)
    same_interval(result, wild(lambda a, y: stats.ols(a, y)[1], design[:, :2], y), rtol=1e-6)


@pytest.mark.slow
def test_many_rows_of_their_own_give_students_interval():
    values = normal(400)
    result = jaxci.bootstrap(np.mean, values, scheme=Wild(), n_resamples=39_999, rng=0)
    expected = ttest_1samp(values, 0).confidence_interval()
    close(result.confidence_interval, expected, atol=0.06 * result.standard_error)


@pytest.mark.slow
def test_jit_an_accelerator_storage_and_a_gradient():
    call = lambda y, **options: wild(stats.ols, design, y, **options)
    result = call(y)
    same_interval(jax.jit(call)(y), result, rtol=2e-3)
    with as_on_an_accelerator():
        same_interval(call(y), result)
    again = pickle.loads(pickle.dumps(result))
    same_interval(again.interval(confidence_level=0.8), call(y, confidence_level=0.8))
    close(again.p_value(0.3), result.p_value(0.3))
    with jax.enable_x64(True):
        slope = jax.jit(jax.grad(lambda y: call(y).high[1]))(y) @ x**2
    close(slope, (call(y + 1e-5 * x**2).high - call(y - 1e-5 * x**2).high)[1] / 2e-5, rtol=1e-4)


@pytest.mark.slow
def test_each_group_has_the_interval_of_its_own_rows():
    scheme, group = Wild(np.tile(ids, 2)), np.repeat([0, 1], len(y))
    result = wild(np.mean, np.r_[y, y + 5], scheme=scheme, by=group, n_resamples=39_999)
    alone = wild(np.mean, y, scheme=Wild(ids), n_resamples=39_999)
    expected = np.add.outer(alone.confidence_interval, [0, 5])
    close(result.confidence_interval, expected, atol=0.15 * alone.standard_error)
    close(np.diag([result.p_value(low) for low in result.low]), 0.05, atol=1e-4)


@pytest.mark.slow
def test_it_answers_few_clusters_unless_a_coefficient_rests_on_very_few():
    with pytest.warns(jaxci.IntervalWarning, match="FEW_CLUSTERS.*schemes.Wild"):
        jaxci.bootstrap(np.mean, y, scheme=Clusters(ids), method="bca", rng=0)
    assert not flags_of(jaxci.bootstrap, stats.ols, design, y, scheme=Wild(ids), method="auto")
    school = np.arange(200) // 10
    for count in (1, 2, 5):
        columns = np.c_[np.ones(200), school < count, normal(200, seed=1)]
        status = wild(stats.ols, columns, normal(200), scheme=Wild(school)).status
        assert list(status & jaxci.Status.FEW_CLUSTERS.value > 0) == [False, count < 5, False]


@pytest.mark.slow
def test_too_few_patterns_give_infinite_ends_with_a_flag():
    with pytest.warns(jaxci.IntervalWarning):
        result = jaxci.bootstrap(np.mean, y, scheme=Wild(ids // 2, "rademacher"), rng=0)
    assert result.n_resamples == 32 and result.confidence_interval == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wild(np.median, y), "refits a linear model"),
        (lambda: wild(lambda v: v.sum() / 10 + 99, y), "total over unequal clusters, use Rescaled"),
        (lambda: wild(np.var, y), "refits a linear model"),
        (lambda: wild(lambda v: abs(v.mean()), y), "refits a linear model"),
        (lambda: wild(lambda v: np.minimum(v.mean(), 1000), y + 1000), "refits a linear model"),
        (lambda: wild(lambda v: v.mean() + (v.mean() / 1e6) ** 2, y), "refits a linear model"),
        (lambda: wild(lambda v: v.mean() * (abs(v.mean()) > 0.1), y), "refits a linear model"),
        (lambda: wild(lambda v: v.mean() * (abs(v.mean() - 37) > 2), y + 37), "refits a linear"),
        (lambda: wild(lambda f: fitted(f, "Ridge").coef_, frame), "refits a linear model"),
        (lambda: wild(lambda x, y: abs(linregress(x, y).slope), x, y), "refits a linear model"),
        (lambda: wild(lambda v, i: v.groupby(i).mean().mean(), frame.y, ids), "refits a linear"),
        (lambda: wild(np.mean, y, method="bca"), 'inverts a t test.*Use "studentized"'),
        (lambda: wild(np.mean, y, kernel="host"), "leave kernel out"),
        (lambda: jaxci.delta(np.mean, y, scheme=SIGNS), "needs bootstrap"),
        (lambda: Wild(ids, "normal"), "rademacher"),
    ],
)
@pytest.mark.mostly_slow
def test_what_it_cannot_do_is_refused_with_the_reason(call, message):
    with pytest.raises(ValueError, match=message):
        call()
