"""Data as people have it: each gives the clean array's result, or an error that names the cause."""

import datetime
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxci
from jaxci import Status, stats
from tests.support import close, quietly, replicates_of, run_python, same_interval, with_few_rows

whole = np.array([120, 7, 99, 127, 3, 64, 100, 18, 111, 42])
clean = whole.astype(float)


def read_only():
    array = clean.copy()
    array.flags.writeable = False
    return array


KINDS = {
    "list": whole.tolist,
    "tuple": lambda: tuple(whole.tolist()),
    "generator": lambda: (int(v) for v in whole),
    "jax": lambda: jnp.asarray(whole),
    "int8": lambda: whole.astype(np.int8),
    "uint8": lambda: whole.astype(np.uint8),
    "uint64": lambda: whole.astype(np.uint64),
    "float16": lambda: whole.astype(np.float16),
    "bfloat16": lambda: jnp.asarray(whole, jnp.bfloat16),
    "long double": lambda: whole.astype(np.longdouble),
    "big-endian": lambda: whole.astype(">f8"),
    "read-only": read_only,
    "strided": lambda: np.repeat(clean[::-1], 3)[::-3],
    "masked": lambda: np.ma.array(whole),
    "objects": lambda: whole.astype(object),
    "Decimal": lambda: pd.Series([Decimal(int(v)) for v in whole]),
    "pandas": lambda: pd.Series(whole, index=whole),
    "nullable": lambda: pd.Series(whole, dtype="Int64"),
    "arrow-backed": lambda: pd.Series(whole, dtype="double[pyarrow]"),
    "categorical": lambda: pd.Series(whole, dtype="category"),
    "polars": lambda: pl.Series(whole, dtype=pl.UInt8),
    "polars decimal": lambda: pl.Series(whole).cast(pl.Decimal(10, 2)),
    "arrow": lambda: pa.chunked_array([whole[:4], whole[4:]]),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.mostly_slow
def test_gives_the_clean_result(kind):
    for statistic in (stats.var, lambda v: (v * v).mean(), lambda v: np.sort(v * v)[3]):
        close(
            replicates_of(statistic, KINDS[kind]()),
            replicates_of(statistic, clean),
            1e-5 if "16" in kind else 1e-12,
        )


def test_booleans_ranges_and_memory_maps(tmp_path):
    close(replicates_of(np.mean, whole > 50), replicates_of(np.mean, 1.0 * (whole > 50)))
    close(
        replicates_of(lambda a, b: (a & ~b).mean(), whole > 50, whole > 110),
        replicates_of(np.mean, (whole > 50) & (whole <= 110)),
    )
    close(replicates_of(np.mean, range(10)), replicates_of(np.mean, np.arange(10.0)))
    np.save(tmp_path / "x.npy", clean)
    result = jaxci.delta(np.mean, np.load(tmp_path / "x.npy", mmap_mode="r"))
    same_interval(result, jaxci.delta(np.mean, clean))


HOLED = {
    "nan": np.array([1, 2, np.nan, 4, 8]),
    "None": [1, 2, None, 4, 8],
    "masked": np.ma.array([1, 2, 3, 4, 8], mask=[0, 0, 1, 0, 0]),
    "nullable": pd.Series([1, 2, None, 4, 8], dtype="Int64"),
    "arrow-backed": pd.Series([1, 2, None, 4, 8], dtype="int64[pyarrow]"),
    "polars": pl.Series([1, 2, None, 4, 8]),
}


@pytest.mark.parametrize("kind", HOLED)
@pytest.mark.mostly_slow
@with_few_rows
def test_nan_policy(kind):
    holed, other = HOLED[kind], [3, 1, 4, 1, 5]
    with pytest.raises(ValueError, match=r"column 'b' of data item 0, first at row 2"):
        jaxci.delta(stats.mean, {"a": other, "b": holed})
    omitted = jaxci.delta(stats.ratio, holed, other, nan_policy="omit")
    same_interval(omitted, jaxci.delta(stats.ratio, [1, 2, 4, 8], [3, 1, 1, 5]))
    assert jaxci.delta(stats.ratio, holed, other, nan_policy="omit", paired=False).n == (4, 5)
    if kind in ("masked", "nullable", "arrow-backed"):  # whose own mean skips what is missing
        assert jaxci.delta(np.mean, holed, nan_policy="omit").estimate == np.mean(holed) == 3.75
        own = quietly(jaxci.bootstrap, np.mean, holed, nan_policy="propagate", n_resamples=9)
        assert own.estimate == 3.75
    for statistic in (stats.mean, stats.median):
        result = quietly(jaxci.bootstrap, statistic, holed, nan_policy="propagate", rng=0)
        assert np.isnan([result.estimate, result.low]).all() and result.status & Status.NONFINITE
    close(
        quietly(jaxci.bootstrap, jnp.nanmean, holed, nan_policy="propagate", rng=0).estimate, 3.75
    )


def test_infinities():
    data = np.r_[clean, np.inf]
    assert quietly(jaxci.bootstrap, np.mean, data, rng=0).status & Status.NONFINITE
    assert quietly(jaxci.delta, np.mean, data).status & Status.NONFINITE
    close(
        replicates_of(stats.quantile(0.3), data),
        replicates_of(stats.quantile(0.3), np.r_[clean, 1e9]),
    )


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table, dict])
@pytest.mark.mostly_slow
def test_a_builtin_labels_each_column(make):
    frame = make({"z": clean, "a": clean**2})
    for statistic in (stats.mean, stats.quantile([0.3, 0.6])):
        result = quietly(jaxci.bootstrap, statistic, frame, n_resamples=64, rng=0)
        assert list(result.low) == ["z", "a"]
        close(result.replicates["a"], replicates_of(statistic, clean**2, kernel="weights"))
    assert list(jaxci.delta(stats.mean, frame).to_frame().index) == ["z", "a"]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["1.5", "2", "3"], "text.*astype"),
        (pd.Series(["1.5", "2", "3"], dtype="string"), "text"),
        (pl.Series(["a", "b", "a"], dtype=pl.Categorical), "text"),
        (pd.date_range("2020", periods=3), "dates"),
        ([datetime.date(2020, 1, d) for d in (1, 2, 3)], "dates"),
        (np.array([1, 2, 3], "timedelta64[s]"), "durations"),
        ([1j, 2, 3], "complex"),
    ],
)
def test_what_is_not_a_number_is_named(column, message):
    for statistic, data in [
        (stats.mean, {"ok": [1, 2, 3], "bad": column}),
        (lambda d: jnp.mean(d["bad"]), {"ok": [1, 2, 3], "bad": column}),
    ]:
        with pytest.raises(TypeError, match=f"olumn 'bad'.*{message}"):
            jaxci.bootstrap(statistic, data)
    with pytest.raises(TypeError, match=message):
        jaxci.bootstrap(np.mean, column)


def test_a_host_function_may_use_text():
    names = np.array(list("aababbaaab"))
    close(
        replicates_of(lambda d: d["v"][d["name"] == "a"].sum(), {"v": clean, "name": names}),
        replicates_of(np.sum, clean * (names == "a")),
    )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (([],), "empty"),
        ((pd.DataFrame(),), "empty"),
        ((), "No data"),
        ((3.0,), "single value"),
        (({1, 2},), "no rows"),
        (([[1, 2], [3]],), "differ in length"),
        ((clean, clean[1:]), "paired=False"),
        ((pd.Series(clean), pd.Series(clean)[::-1]), "indexes.*differ"),
    ],
)
def test_bad_shapes(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxci.bootstrap(lambda *items: items[0].mean(), *data)


@pytest.mark.slow
def test_heavy_and_optional_libraries_are_not_imported():
    loaded = run_python("""
        import sys
        jaxci.bootstrap(np.mean, np.arange(30), rng=0)
        print(*sys.modules)
    """).split()
    assert not {"pandas", "polars", "matplotlib", "optimistix", "tqdm", "scipy.special"} & set(
        loaded
    )
