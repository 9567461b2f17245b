"""Rows of a few kinds are resampled as counts of those kinds, with the same law."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import f1_score

import jaxci
from jaxci import schemes, stats
from jaxci._data.distinct import distinct_rows_of
from jaxci._inference import choice
from tests.support import close, naive_replicates, normal, quietly, same_law

pytestmark = pytest.mark.compiles_much

N = 20_000
generator = np.random.default_rng(0)
stars = generator.choice([1, 2, 3, 4, 5], N, p=[0.02, 0.03, 0.1, 0.25, 0.6])
arm = generator.random(N) < 0.3
visits = pd.DataFrame({"arm": np.where(arm, "new", "old"), "time": normal(N)})
visits["bought"] = generator.random(N) < 0.002 + 0.2 * arm


def merging(*args, **options):
    """The result, and the rows that were left of each sample."""
    found, real = [], choice.merged
    with mock.patch.object(choice, "merged", lambda *a: found.append(real(*a)) or found[0]):
        result = quietly(jaxci.bootstrap, *args, **{"rng": 0, "n_resamples": 1500, **options})
    return result, found[0] and found[0].data.sizes


@given(st.integers(0, 2**16), st.integers(1, 3))
def test_the_distinct_rows_are_numpys(seed, width):
    rows = np.random.default_rng(seed).geometric(0.7, size=(N, width)) * 1.0
    chosen, counts = distinct_rows_of([rows[:, 0], rows[:, 1:]], N)
    order = np.lexsort(rows[chosen].T[::-1])
    kinds, expected = np.unique(rows, axis=0, return_counts=True)
    assert (rows[chosen][order] == kinds).all() and (counts[order] == expected).all()
    assert distinct_rows_of([rows], len(kinds) - 1) is None


def test_a_proportion_is_binomial():
    result, left = merging(np.mean, stars == 1, n_resamples=20_000)
    assert left[0] <= 4 and result.n == N and result.estimate == np.mean(stars == 1)
    exact = scipy.stats.binom.rvs(N, result.estimate, size=10**5, random_state=0) / N
    same_law(result.replicates, exact)


def lift(d):
    means = d.groupby("arm").bought.mean()
    return means["new"] - means["old"]


CASES = {
    "a frame with a column that is not read": (lift, [visits], {}),
    "strata": (np.mean, [visits.bought], {"scheme": schemes.Strata(arm)}),
    "a confusion matrix": (
        lambda a, b: f1_score(a, b, average="macro"),
        [stars, np.sort(stars)],
        {},
    ),
    "features of continuous data": (lambda x: (x > 1).mean(), [normal(N)], {}),
    "a trimmed mean": (stats.trimmed_mean(0.1), [stars], {}),
    "ranks": (stats.spearman, [stars, arm], {}),
    "one of two samples": (
        lambda a, b: a.std() - b.mean(),
        [stars, normal(9000) / 3],
        {"paired": False},
    ),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_merged_rows_have_the_law_of_all(name):
    statistic, data, options = CASES[name]
    result, left = merging(statistic, *data, **options)
    with mock.patch.object(choice, "merged", lambda *args: None):
        plain, _ = merging(statistic, *data, **options)
    assert left[0] < 40 and result.n == plain.n and result.status == plain.status
    close(result.estimate, plain.estimate)
    close(result.acceleration, plain.acceleration, 2e-3)
    same_law(result.replicates, plain.replicates)
    close(result.standard_error, plain.standard_error, 0.1)  # four of its own errors


@pytest.mark.slow
def test_what_is_not_merged():
    few = stars[:16_384]
    result, left = merging(np.mean, few, n_resamples=20)
    assert left is None
    close(result.replicates, naive_replicates(np.mean, few, count=20, rng=0))
    by_place = jaxci.weighted(lambda w, x: w[: N // 2] @ x[: N // 2])
    for statistic, data in [
        (np.mean, normal(N)),
        (by_place, stars),
        (lambda x: x[::2].mean(), stars),
    ]:
        assert merging(statistic, data, n_resamples=20, method="normal")[1] is None
