"""A cluster drawn twice is two clusters, also to a function that groups by the id."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import schemes, stats
from tests.support import close, flags_of, normal, replicates_of, same_interval

pytestmark = pytest.mark.compiles_much

G = 60
ids = np.random.default_rng(0).permutation(np.repeat(np.arange(G), np.arange(G) % 4 + 3))
y = normal(G, seed=1)[ids] + normal(len(ids), seed=2)
MEANS = np.bincount(ids, y) / np.bincount(ids)


def by_unique(y, ids):
    return np.mean([y[ids == each].mean() for each in np.unique(ids)])


def by_segments(y, ids):
    sums, counts = (jax.ops.segment_sum(v, ids, G) for v in (y, jnp.ones_like(y)))
    return jnp.nanmean(sums / counts)


def by_one_hot(y, ids):
    member = ids[:, None] == jnp.arange(G)
    return jnp.nanmean((y @ member) / member.sum(axis=0))


def by_pandas(y, ids):
    return pd.Series(y).groupby(ids).mean().mean()


@pytest.mark.parametrize(
    ("function", "labels"),
    [
        (by_unique, ids),
        (by_unique, 2**60 + ids),
        (by_segments, ids),
        (by_one_hot, ids),
        (by_pandas, np.char.add("school ", ids.astype(str))),
    ],
    ids=["unique", "wide", "segments", "one-hot", "text"],
)
@pytest.mark.mostly_slow
def test_the_mean_of_cluster_means_is_resampled_as_those_means(function, labels):
    scheme = schemes.Clusters(labels)
    weighted = stats.ratio, y / np.bincount(ids)[ids], 1 / np.bincount(ids)[ids]
    expected = replicates_of(*weighted, scheme=scheme)
    close(replicates_of(function, y, labels, scheme=scheme), expected, 1e-6)
    expected = jaxci.jackknife(*weighted, scheme=scheme)
    same_interval(jaxci.jackknife(function, y, labels, scheme=scheme), expected, 1e-6)


@pytest.mark.slow
def test_ids_in_a_table_or_a_matrix_are_found():
    scheme = schemes.Clusters(ids)
    expected = replicates_of(by_unique, y, ids, scheme=scheme, count=2000)
    close(expected.std(), MEANS.std() / G**0.5, 4 / np.sqrt(2 * 2000))
    table = pd.DataFrame({"id": ids, "y": y})
    for function, data in [
        (lambda d: by_unique(d["y"], d["id"]), table),
        (lambda m: by_unique(m[:, 1], m[:, 0]), table.to_numpy()),
    ]:
        close(replicates_of(function, data, scheme=scheme), expected[:64])


@pytest.mark.parametrize(
    "function",
    [
        lambda y, i: (y * i).mean(),
        lambda y, i: y[i < 30].mean() - y[i >= 30].mean(),
        lambda y, i: np.polyfit(i, y, 1)[0],
        lambda y, i: i.mean(),
    ],
)
def test_ids_that_are_values_keep_their_values(function):
    scheme = schemes.Clusters(ids)
    # Thirds are no ids, so nothing would rename them.
    expected = replicates_of(lambda y, t: function(y, np.round(3 * t)), y, ids / 3, scheme=scheme)
    close(replicates_of(function, y, ids, scheme=scheme), expected)
    assert flags_of(jaxci.bootstrap, function, y, ids, scheme=scheme) == set()


def test_ids_that_are_both_keys_and_values_are_flagged_and_two_columns_mend_it():
    def trend(y, key, value):
        groups = [key == each for each in np.unique(key)]
        return np.polyfit(*np.array([(value[g][0], y[g].mean()) for g in groups]).T, 1)[0]

    options = {"scheme": schemes.Clusters(ids), "n_resamples": 200}
    assert "MERGED_COPIES" in flags_of(
        jaxci.bootstrap, lambda y, i: trend(y, i, i), y, ids, **options
    )
    assert flags_of(jaxci.bootstrap, trend, y, ids, ids, **options) == set()

    def weighted_slope(y, i, w):
        return np.polyfit(i, y, 1, w=w**0.5)[0]

    close(
        replicates_of(trend, y, ids, ids, **options),
        replicates_of(weighted_slope, y, ids, 1 / np.bincount(ids)[ids], **options),
    )


def test_a_function_of_means_beside_the_ids_keeps_its_kernel():
    result = jaxci.bootstrap(
        lambda d: d["y"].mean(), {"y": y, "id": ids}, scheme=schemes.Clusters(ids), rng=0
    )
    assert result.kernel == "means"


def test_a_key_that_cannot_be_renamed_is_flagged_and_one_column_mends_it():
    def by_school_and_room(y, school, room):
        return by_unique(y, 10 * school + room)

    options = {"scheme": schemes.Clusters(ids), "n_resamples": 200}
    found = flags_of(jaxci.bootstrap, by_school_and_room, y, ids // 10, ids % 10, **options)
    assert found == {"MERGED_COPIES"}
    assert flags_of(jaxci.bootstrap, by_unique, y, ids, **options) == set()
