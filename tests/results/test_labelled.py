"""Outputs with labels are matched by label, and the labels reach the table."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxci
from tests.support import close, normal, quietly

LETTERS = np.array(list("a" * 21 + "b" * 20 + "c" * 19))
RARE = pd.DataFrame({"g": ["rare"] * 2 + ["x", "y"] * 19, "v": normal(40), "w": normal(40, seed=1)})
FEW = {"n_resamples": 60, "method": "normal", "rng": 0}


@pytest.mark.parametrize(
    ("function", "data"),
    [
        (lambda s: s.value_counts(normalize=True), pd.Series(LETTERS)),
        (lambda x: {key: count / 60 for key, count in Counter(x.tolist()).most_common()}, LETTERS),
        (lambda s: s.value_counts(normalize=True), pl.Series(LETTERS)),
        (lambda s: {"share": s.value_counts(normalize=True)}, pd.Series(LETTERS)),
    ],
)
def test_shares_are_matched_by_label(function, data):
    result = jaxci.bootstrap(function, data, **FEW)
    table, drawn = result.to_frame(), LETTERS[jaxci.bootstrap_indices(60, 60, rng=0)]
    for letter in "abc":
        (label,) = (
            x for x in table.index if x == letter or f"[{letter}]" in x or f"{letter}," in x
        )
        close(table.estimate[label], (letter == LETTERS).mean())
        close(table.standard_error[label], (drawn == letter).mean(axis=1).std(ddof=1))


@pytest.mark.parametrize("kernel", ["means", "host"])
@pytest.mark.mostly_slow
def test_a_label_that_a_resample_lacks_fails_alone(kernel):
    with pytest.warns(jaxci.IntervalWarning, match=r"output rare.*reindex\(labels, fill_value=0\)"):
        result = jaxci.bootstrap(lambda d: d.groupby("g").v.sum(), RARE, kernel=kernel, **FEW)
    lacking = (jaxci.bootstrap_indices(40, 60, rng=0) > 1).all(axis=1)
    assert dict(result.n_failed) == {"rare": lacking.sum(), "x": 0, "y": 0}
    assert (np.isnan(result.replicates["rare"]) == lacking).all()


def test_a_label_that_the_estimate_lacks_is_dropped():
    def repeats(x):
        return Counter(Counter(x.tolist()).values())

    assert list(quietly(jaxci.bootstrap, repeats, np.arange(30), **FEW).estimate) == [1]


def test_a_frame_stays_a_matrix_whose_labels_are_shown_and_pickled():
    function = lambda d: d.groupby("g", sort=False)[["v", "w"]].median()
    result = quietly(jaxci.bootstrap, function, RARE, **FEW)
    close(result.estimate[1, 0], RARE.v[RARE.g == "x"].median())
    drawn = jaxci.bootstrap_indices(40, 60, rng=0)
    close(result.replicates[:, 2, 1], [function(RARE.iloc[rows]).loc["y", "w"] for rows in drawn])
    labels = [f"{g}, {column}" for g in ("rare", "x", "y") for column in "vw"]
    for each in (result, pickle.loads(pickle.dumps(result)), quietly(result.interval, "basic")):
        assert list(each.to_frame().index) == labels


@pytest.mark.parametrize(
    ("function", "library"),
    [
        (lambda d: d.group_by("dose").agg(pl.len(), pl.col("v").mean()), pl),
        (lambda d: d.groupby("dose", as_index=False).agg(len=("v", "size"), v=("v", "mean")), pd),
        (lambda d: d.group_by("g").agg(pl.len(), pl.col("v").mean()), pl),
        (lambda d: d.groupby("g").agg(len=("v", "size"), v=("v", "mean")).reset_index(), pd),
    ],
)
@pytest.mark.mostly_slow
def test_the_keys_of_a_table_without_an_index_label_its_rows(function, library):
    doses = RARE.g.map({"rare": 0.5, "x": 1.5, "y": 2.5}).to_numpy()
    frame = library.DataFrame({"g": RARE.g.tolist(), "dose": doses, "v": RARE.v.to_numpy()})
    table = quietly(jaxci.bootstrap, function, frame, **FEW).to_frame()
    drawn = jaxci.bootstrap_indices(40, 60, rng=0)
    (label,) = {"1.5, v", "x, v"} & {*table.index}
    means = [RARE.v.to_numpy()[rows][doses[rows] == 1.5].mean() for rows in drawn]
    close(table.standard_error[label], np.std(means, ddof=1))
    assert len(table) == 6


def test_counts_in_a_first_column_are_no_keys():
    def function(d):
        return d.group_by("g").agg(pl.len(), pl.col("v").mean()).sort("g").drop("g")

    frame = pl.DataFrame({"g": LETTERS, "v": normal(60)})
    close(jaxci.bootstrap(function, frame, **FEW).estimate[:, 0], [21, 20, 19])
