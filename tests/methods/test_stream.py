"""The one-pass bootstrap."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxci
from jaxci import schemes, stats
from tests.support import close, same_interval, same_law, skewed

x, y = skewed(2, 40_000)
OPTIONS = {"n_resamples": 200, "rng": 0}


@pytest.fixture(scope="module")
def whole():
    return jaxci.bootstrap_stream(stats.corr, [(x, y)], **OPTIONS)


@pytest.mark.parametrize("n", [300, 40_000])
@pytest.mark.parametrize(
    "statistic",
    [stats.corr, lambda x, y: (x * y).sum(), jaxci.of_means(lambda a, b: a / b)],
)
@pytest.mark.parametrize("scheme", [None, schemes.Poisson()], ids=repr)
@pytest.mark.mostly_slow
def test_it_has_the_law_of_the_bootstrap_in_memory(statistic, n, scheme):
    options = {"n_resamples": 2000, "rng": 0, "scheme": scheme}
    streamed = jaxci.bootstrap_stream(statistic, [(x[:n], y[:n])], **options)
    held = jaxci.bootstrap(statistic, x[:n], y[:n], **options)
    same_law(streamed.replicates, held.replicates)
    close(streamed.estimate, held.estimate)
    close(streamed.acceleration, held.acceleration, 0.02)
    assert (streamed.n, streamed.buckets) == (n, None)


@settings(max_examples=8)
@given(st.lists(st.integers(0, 40_000), max_size=8))
def test_chunking_changes_no_bit(whole, cuts):
    chunks = zip(np.split(x, sorted(cuts)), np.split(y, sorted(cuts)), strict=True)
    result = jaxci.bootstrap_stream(stats.corr, chunks, **OPTIONS)
    np.testing.assert_array_equal(result.replicates, whole.replicates)
    assert (result.low, result.acceleration) == (whole.low, whole.acceleration)


def test_parquet_memory_maps_and_a_reused_buffer(tmp_path):
    def refilled():
        buffer = np.empty(1000)
        for part in x.reshape(-1, 1000):
            buffer[:] = part
            yield buffer

    expected = jaxci.bootstrap_stream(np.mean, [x], **OPTIONS)
    pq.write_table(pa.table({"x": x, "note": ["text"] * len(x)}), tmp_path / "x.parquet")
    batches = pq.ParquetFile(tmp_path / "x.parquet").iter_batches(7000)
    same_interval(jaxci.bootstrap_stream(lambda d: d["x"].mean(), batches, **OPTIONS), expected)
    np.save(tmp_path / "x.npy", x)
    same_interval(
        jaxci.bootstrap_stream(np.mean, np.load(tmp_path / "x.npy", mmap_mode="r"), **OPTIONS),
        expected,
    )
    same_interval(jaxci.bootstrap_stream(np.mean, refilled(), **OPTIONS), expected)
    same_interval(
        jaxci.bootstrap_stream(np.mean, [x, [np.nan]], nan_policy="omit", **OPTIONS), expected
    )


@pytest.mark.parametrize(
    ("statistic", "chunks", "message"),
    [
        (np.median, [x], "function of finite means"),
        (np.mean, iter([]), "used up"),
        (np.mean, [x, [1, np.nan]], "chunk 1: NaN"),
        (np.mean, [x, np.ones((3, 2))], "Chunk 1"),
        (np.mean, {"x": x}, "use bootstrap"),
    ],
)
def test_refusals(statistic, chunks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxci.bootstrap_stream(statistic, chunks, **OPTIONS)
