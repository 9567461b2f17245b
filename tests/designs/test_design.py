"""Schemes applied to data: labels, several samples, and what is refused or flagged."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxci
from jaxci import IntervalWarning, Status, stats
from jaxci.schemes import Bayesian, Blocks, Clusters, Frequencies, Parametric, Strata
from tests.support import (
    close,
    replicates_of,
    same_interval,
    skewed,
)

x, y = skewed(2, 150)

ids = np.random.default_rng(0).integers(36, size=150)


@pytest.mark.parametrize(
    "method", [partial(jaxci.bootstrap, method="bca"), jaxci.jackknife, jaxci.delta]
)
def test_thin_designs_are_flagged(method):
    with pytest.warns(IntervalWarning, match="strata are small"):
        assert method(np.mean, x, scheme=Strata(np.arange(150) == 0)).status & Status.SMALL_STRATA
    with pytest.warns(IntervalWarning, match="few clusters"):
        assert method(np.mean, x, scheme=Clusters(ids % 8)).status & Status.FEW_CLUSTERS


@pytest.mark.parametrize(
    "labels",
    [
        [f"user {99 - i}" for i in ids],
        pd.Series(ids).astype("category"),
        pl.Series([str(i) for i in ids], dtype=pl.Categorical),
        np.datetime64("2020-01-01") + ids,
        pd.Series(pd.to_datetime(ids, unit="D", utc=True)),
        -1.5 * ids,
        [(i % 6, i // 6) for i in ids],
    ],
    ids=["text", "categorical", "polars", "dates", "timestamps", "floats", "tuples"],
)
def test_labels_of_any_kind(labels):
    close(
        replicates_of(np.mean, x, scheme=Clusters(labels)),
        replicates_of(np.mean, x, scheme=Clusters(ids)),
    )


def test_labels_follow_omitted_rows():
    result = jaxci.delta(np.mean, np.r_[np.nan, x[1:]], scheme=Clusters(ids), nan_policy="omit")
    same_interval(result, jaxci.delta(np.mean, x[1:], scheme=Clusters(ids[1:])))


def test_a_scheme_for_each_sample():
    result = jaxci.delta(
        lambda a, b: a.mean() - b.mean(), x, y[:50], paired=False, scheme=[Clusters(ids), None]
    )
    parts = jaxci.delta(np.mean, x, scheme=Clusters(ids)), jaxci.delta(np.mean, y[:50])
    close(result.covariance, sum(part.covariance for part in parts))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.delta(np.mean, x, scheme=Blocks(5)), "needs bootstrap"),
        (lambda: jaxci.jackknife(np.mean, x, scheme=Strata(ids), sections=5), "only one"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Bayesian(), method="studentized"), "posterior"),
        (
            lambda: jaxci.bootstrap(np.mean, x, scheme=Blocks(5), rng=0).interval("bca"),
            "independent rows",
        ),
        (lambda: jaxci.bootstrap(jnp.max, x, scheme=Bayesian()), "weighted form"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Blocks(150)), "longer series"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Strata(ids[1:])), "149 values for 150"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Strata([None, *ids[1:]])), "missing value"),
        (
            lambda: jaxci.bootstrap(np.mean, x, scheme=Clusters(ids, np.arange(150) % 2)),
            "more than one stratum",
        ),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Clusters(0 * ids)), "one cluster"),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Frequencies(x)), "whole numbers"),
        (
            lambda: jaxci.bootstrap(stats.ratio, x, y, paired=False, scheme=Strata(ids)),
            "each sample",
        ),
        (lambda: jaxci.bootstrap(np.mean, x, scheme=Parametric(lambda key, v: v[1:])), "shapes"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
