"""Nulls, wide integers and labels survive the way in."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr

import jaxci
from jaxci import schemes, stats
from tests.support import close, naive_replicates, normal, quietly, replicates_of, same_interval

HOLED = [1, 2, None, 100] * 15
COLUMNS = {
    "arrow dictionary": lambda: pa.array(HOLED).dictionary_encode(),
    "arrow table": lambda: pa.table({"x": pa.array(HOLED).dictionary_encode()}),
    "arrow chunks": lambda: pa.chunked_array([HOLED[:7], HOLED[7:]]).dictionary_encode(),
    "null in the dictionary": lambda: pa.array(HOLED).dictionary_encode(null_encoding="encode"),
    "arrow runs": lambda: pa.compute.run_end_encode(pa.array(HOLED)),
    "pandas on arrow": lambda: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array(HOLED).dictionary_encode())
    ),
    "pandas categories": lambda: pd.Series(HOLED, dtype="Int16").astype("category"),
    "polars": lambda: pl.Series(HOLED, dtype=pl.Int8),
    "polars, 128 bits": lambda: pl.Series(HOLED, dtype=pl.Int128),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_null_is_a_null(name):
    clean = np.tile([1.0, 2, 100], 15)
    same_interval(
        jaxci.delta(stats.mean, COLUMNS[name](), nan_policy="omit"), jaxci.delta(stats.mean, clean)
    )
    with pytest.raises(ValueError, match="first at row 2"):
        jaxci.delta(stats.mean, COLUMNS[name]())


@pytest.mark.parametrize(
    "row",
    [
        lambda v: np.ma.masked_equal([v or -999] * 2, -999),
        lambda v: pa.array([v, v], pa.int16()).dictionary_encode(),
        lambda v: pl.Series([v, v], dtype=pl.Int16),
        lambda v: pd.Series([v, v], dtype="Int16"),
    ],
    ids=["masked", "arrow", "polars", "pandas"],
)
def test_a_null_in_a_list_of_rows(row):
    result = jaxci.delta(stats.mean, map(row, HOLED), nan_policy="omit")
    close(result.estimate, [103 / 3] * 2)


def test_short_integers_with_a_null_are_computed_in_float64():
    values = 30_000 + np.arange(200) % 7
    column = pl.Series([None, *values.tolist()], dtype=pl.Int16)
    results = (
        jaxci.bootstrap(lambda x: jnp.cumsum(x)[-1] / len(x) / 3, x, nan_policy="omit", rng=0)
        for x in (column, values * 1.0)
    )
    close(*(result.replicates for result in results), 1e-13)


@pytest.mark.parametrize("table", [pd.DataFrame, pa.table, pl.DataFrame])
@pytest.mark.parametrize("empty", [0, 1])
def test_a_batch_whose_unused_text_is_all_null_is_kept(table, empty):
    parts = normal(3, 40)
    batches = [
        table({"x": x, "note": [None if i == empty else "a"] * 40}) for i, x in enumerate(parts)
    ]
    options = {"nan_policy": "omit", "rng": 0, "n_resamples": 999}
    result = jaxci.bootstrap_stream(lambda d: d["x"].mean(), batches, **options)
    assert result.n == 120
    close(result.estimate, parts.mean())


WIDE = {
    "pandas": lambda ids: pd.Series(pd.array(ids, dtype="Int64")),
    "polars": pl.Series,
    "arrow": pa.array,
    "list": list,
}


@pytest.mark.parametrize("name", WIDE)
def test_wide_ids_beside_a_null_stay_distinct(name):
    small, x = np.repeat(np.arange(40), 3), normal(120)
    ids = WIDE[name]([None, *(2**60 + small).tolist()])
    options = {"scheme": schemes.Clusters(ids), "nan_policy": "omit"}
    same_interval(
        jaxci.delta(np.mean, np.r_[np.nan, x], **options),
        jaxci.delta(np.mean, x, scheme=schemes.Clusters(small)),
    )


def test_wide_ids_in_the_data_stay_distinct():
    ids = 2**60 + np.arange(60) % 2
    result = quietly(jaxci.bootstrap, lambda i: (i == 2**60).mean(), ids, n_resamples=99, rng=0)
    assert result.estimate == 0.5


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_wide_ids_keep_their_last_digits(dtype):
    ids, y = np.random.default_rng(1).integers(2**60, 2**62, 100, dtype), normal(100)

    def even(ids, y):
        return (y * (ids % 2 == 0)).mean()

    close(replicates_of(even, ids, y), naive_replicates(even, ids, y, count=64, rng=0))


@pytest.mark.parametrize("spacing", [50, 5000])
def test_timestamps_neither_overflow_nor_lose_their_differences(spacing):
    start = 17 * 10**17 + spacing * np.arange(100)
    total = quietly(jaxci.bootstrap, lambda t: t.sum() / len(t), start, n_resamples=99, rng=0)
    close(total.estimate, 1.7e18)
    end = start + np.arange(100) % 5
    close(jaxci.delta(lambda a, b: (b - a).mean(), start, end).estimate, 2)


BACKWARDS = [[9.0, 0.5], [0.5, 1.0]]
NAMES = ["b", "a"]


@pytest.mark.parametrize(
    "estimate",
    [
        pd.Series({"a": 1.0, "b": 2.0}),
        {"a": 1.0, "b": 2.0},
        xr.DataArray([1.0, 2.0], coords={"p": ["a", "b"]}),
    ],
    ids=["pandas", "dict", "xarray"],
)
@pytest.mark.parametrize(
    "covariance",
    [
        pd.DataFrame(BACKWARDS, NAMES, NAMES),
        pd.DataFrame(BACKWARDS, NAMES, NAMES)[["a", "b"]],
        pl.DataFrame(BACKWARDS, schema=NAMES, orient="row"),
        xr.DataArray(BACKWARDS, coords={"i": NAMES, "j": NAMES}),
    ],
    ids=["pandas", "crossed", "polars", "xarray"],
)
def test_a_covariance_is_matched_by_label(estimate, covariance):
    close(jaxci.propagate(lambda p: p["a"], estimate, covariance).standard_error, 1)


def test_labels_that_disagree_are_refused():
    x = normal(40)
    forwards = xr.DataArray(x, coords={"day": np.arange(40)})
    with pytest.raises(ValueError, match="Align"):
        jaxci.delta(stats.corr, forwards, forwards[::-1])
    with pytest.raises(ValueError, match="Align"):
        jaxci.delta(stats.corr, pd.Series(x), forwards[::-1])
    with pytest.raises(ValueError, match="Align"):
        jaxci.delta(np.mean, forwards, scheme=schemes.Strata((forwards > 0)[::-1]))
    wide = xr.DataArray(normal(40, 2), dims=["day", "arm"], coords={"arm": ["a", "b"]})
    with pytest.raises(ValueError, match="'arm'"):
        jaxci.delta(lambda u, v: (u - v).mean(axis=0), wide, wide[:, ::-1])
    with pytest.raises(ValueError, match="do not match"):
        jaxci.propagate(jnp.sum, pd.Series({"a": 1, "c": 2}), pd.DataFrame(BACKWARDS, NAMES, NAMES))


def test_chunks_and_rows_with_their_labels_in_another_order_are_refused():
    one = xr.DataArray(normal(40, 2), dims=["day", "arm"], coords={"arm": ["a", "b"]})
    for call in (
        lambda other: jaxci.bootstrap_stream(stats.mean, [one, other], rng=0).estimate,
        lambda other: jaxci.Moments.of(one).update(one).update(other).mean,
        lambda other: jaxci.delta(stats.mean, [*one, *other]).estimate,
        lambda other: jaxci.delta(stats.mean, [r.to_series() for r in (*one, *other)]).estimate,
    ):
        close(call(one), one.mean("day"))
        with pytest.raises(ValueError, match="different orders"):
            call(one[:, ::-1])


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.dok_array])
def test_a_sparse_matrix_is_asked_to_be_dense(kind):
    with pytest.raises(TypeError, match="make it dense"):
        jaxci.bootstrap(stats.mean, kind(np.eye(30)))
