"""What `by` may be, and what a result with groups looks like."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxci
from jaxci import IntervalWarning, Status, schemes, stats
from tests.inference.grouped import ARM, GROUP, N, X, Y, done_alone
from tests.support import close, quietly

NAMES = np.array(["west", "north", "south", "east"])[GROUP // 3]
FRAME = pd.DataFrame({"region": NAMES, "arm": ARM, "x": X, "y": Y})
OPTIONS = {"n_resamples": 150, "rng": 7, "confidence_level": 0.8}


def test_labels_of_any_type_give_the_same_groups_and_draws():
    expected = jaxci.bootstrap(np.mean, X, by=NAMES, **OPTIONS)
    assert expected.groups.tolist() == ["east", "north", "south", "west"]
    close(expected.estimate, FRAME.groupby("region").x.mean())
    listed = NAMES.tolist()
    kinds = listed, FRAME.region, FRAME.region.astype("category"), FRAME[["region"]]
    for by in (
        *kinds,
        pl.Series(listed, dtype=pl.Categorical),
        pa.array(listed).dictionary_encode(),
    ):
        result = jaxci.bootstrap(np.mean, X, by=by, **OPTIONS)
        assert (result.groups == expected.groups).all()
        assert (result.replicates == expected.replicates).all()


def test_categories_keep_their_order_and_unused_ones_go():
    order = ["west", "none", "south", "north", "east"]
    categories = pd.Categorical(NAMES, order, ordered=True)
    for by in (categories, pl.Series(NAMES, dtype=pl.Enum(order)), pa.array(categories)):
        result = jaxci.mean_interval(ARM, by=by)
        assert result.groups.tolist() == ["west", "south", "north", "east"]
        close(result.estimate, [ARM[name == NAMES].mean() for name in result.groups])


def test_the_frame_is_tidy_and_agrees_with_pandas():
    result = quietly(jaxci.mean_interval, FRAME, by=["region", "arm"])
    table = result.to_frame(null=3)
    assert list(table)[:5] == ["region", "arm", "output", "n", "estimate"]
    expected = FRAME.melt(["region", "arm"]).groupby(["region", "arm", "variable"]).value
    assert list(zip(table.region, table.arm, table.output, strict=True)) == list(expected.groups)
    close(table[["n", "estimate", "standard_error"]], expected.agg(["size", "mean", "sem"]))
    close(table.p_value[1::2], result.p_value(3)["y"])
    assert result.groups[0] == ("east", 0) and result.group_names == ("region", "arm")


def test_a_result_with_groups_is_shown_stored_and_mapped():
    by = np.where(ARM, "<b>$a$", "b")
    result = jaxci.bootstrap(np.mean, X, by=by, **OPTIONS)
    assert repr(result).splitlines()[0] == "80% BCa+t interval, 2 groups, 150 resamples"
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert [t.get_text() for t in result.plot().get_yticklabels()] == [r"<b>\$a\$", "b"]
    twin = pickle.loads(pickle.dumps(result))
    jax.tree.map(np.testing.assert_array_equal, twin, result)
    close(twin.interval("percentile").low, np.sort(result.replicates, axis=0)[14])


@pytest.mark.parametrize("method", [jaxci.bootstrap, jaxci.delta, jaxci.jackknife])
def test_small_groups_are_flagged_in_one_warning(method):
    by = np.where(np.arange(N) < 5, np.arange(N), 9)
    with pytest.warns(
        IntervalWarning, match="5 of 6.\nSAMPLE_TOO_SMALL for group 0, 1, 2 and 2"
    ) as seen:
        result = method(np.mean, X, by=by, **(OPTIONS if method is jaxci.bootstrap else {}))
    assert len(seen) == 1 and result.status.tolist() == [Status.SAMPLE_TOO_SMALL] * 5 + [0]
    assert np.isnan([result.low[:5], result.p_value()[:5]]).all()
    assert result.n.tolist() == [1] * 5 + [N - 5]
    close(result.estimate[5], X[5:].mean())


@pytest.mark.parametrize(
    ("by", "message"),
    [
        (GROUP[1:], f"by: {N - 1} values for {N} rows"),
        (np.where(ARM, np.nan, 1), "by have a missing value"),
        (FRAME.region.where(ARM > 0), "by have a missing value"),
        (pd.Categorical(NAMES).set_categories(["west"]), "by have a missing value"),
        (FRAME.region[::-1], "indexes"),
        ("regoin", "Did you mean 'region'"),
        (["region", "amr"], "Did you mean 'arm'"),
        (np.arange(N), "None of the 339 groups"),
        (np.c_[ARM, ARM], "one value for each row"),
    ],
)
def test_bad_labels_are_refused(by, message):
    with pytest.raises(ValueError, match=message):
        jaxci.delta(lambda d: d.x.mean(), FRAME, by=by)


@pytest.mark.slow
def test_a_function_gets_the_key_only_if_it_needs_it():
    result = jaxci.delta(lambda d: d.mean().sum(), FRAME[["arm", "x", "y"]], by="arm")
    close(result.estimate, (FRAME.x + FRAME.y).groupby(ARM).mean())
    result = jaxci.delta(lambda d: (d.x * (1 + d.arm)).mean(), FRAME, by="arm")
    close(result.estimate, FRAME.groupby("arm").x.mean() * [1, 2])


@pytest.mark.slow
def test_omitted_rows_take_their_labels_with_them():
    holed = FRAME.assign(x=FRAME.x.where(np.arange(N) % 9 > 0), user=np.arange(N) % 200)
    for statistic in (lambda d: d.x.mean(), lambda d: d.x.rolling(1).mean().mean()):
        ours, clean = (
            jaxci.jackknife(
                statistic, d, by="region", nan_policy="omit", scheme=schemes.Clusters(d.user)
            )
            for d in (holed, holed.dropna())
        )
        close([ours.low, ours.n], [clean.low, clean.n])


@pytest.mark.parametrize("gone", [0, 9])
def test_a_group_that_is_omitted_whole_stays_and_is_flagged(gone):
    x, by = np.where(gone == GROUP, np.nan, X), np.where((gone == GROUP) & (ARM > 0), np.nan, GROUP)
    calls = (
        partial(jaxci.delta, np.mean),
        jaxci.mean_interval,
        partial(jaxci.quantile_interval, p=0.5),
    )
    for call in calls:
        result = quietly(call, x, by=by, nan_policy="omit", simultaneous="sup-t")
        empty = result.groups == gone
        assert result.groups.tolist() == [0, 3, 6, 9] and result.n[empty] == 0
        assert result.status[empty] == Status.SAMPLE_TOO_SMALL and np.isnan(result.low[empty])
        clean = quietly(call, x[x == x], by=by[x == x], simultaneous="sup-t")
        close(result.high[~empty], clean.high)


@pytest.mark.slow
def test_independent_samples_are_grouped_alike():
    a, b = FRAME[(ARM == 1) & (NAMES != "east")], FRAME[ARM == 0]
    gap = lambda a, b: a.x.mean() - b.x.mean()
    with done_alone() as alone:
        result = quietly(jaxci.delta, gap, a, b, paired=False, by="region")
    own = [d.groupby("region").x for d in (a, b)]
    close(result.estimate, own[0].mean() - own[1].mean(), equal_nan=True)
    close(result.standard_error, np.hypot(*own[0].sem().align(own[1].sem())), equal_nan=True)
    assert not alone and result.n[0][0] == 0 and result.status[0] == Status.SAMPLE_TOO_SMALL
    again = quietly(jaxci.bootstrap, gap, a, b, paired=False, by=[a.region, b.region], rng=0)
    close(again.standard_error, result.standard_error, 0.05, equal_nan=True)


@pytest.mark.slow
def test_groups_on_the_host_are_matched_by_label_and_may_fail():
    def shares(x):
        if len(x) == 47:
            raise RuntimeError("no fit")
        return pd.Series(x // 4).value_counts(normalize=True)

    with pytest.warns(IntervalWarning, match=r"NONFINITE for group 0, 3, 6 .*RuntimeError: no fit"):
        result = jaxci.bootstrap(shares, X, by=GROUP, method="percentile", **OPTIONS)
    expected = pd.crosstab(GROUP, X // 4, normalize="index").replace(0, np.nan)
    expected.loc[3] = np.nan
    close(pd.DataFrame(result.estimate)[expected.columns], expected, equal_nan=True)
    with pytest.raises(ZeroDivisionError):
        jaxci.bootstrap(lambda x: 1 // 0, X, by=GROUP)
    with pytest.raises(TypeError, match="pass it as data"):
        jaxci.bootstrap(lambda x: np.average(x, weights=Y), X, by=GROUP)
    with pytest.raises(ValueError, match="needs the derivative"):
        jaxci.delta(np.max, X, by=GROUP)


@pytest.mark.slow
def test_other_schemes_resample_each_group_on_its_own():
    result = jaxci.bootstrap(stats.mean, X, by=GROUP, scheme=schemes.Bayesian(), rng=0)
    assert result.method == "percentile"
    close(result.standard_error, FRAME.groupby(GROUP).x.sem(), 0.06)
