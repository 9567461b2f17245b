"""Groups, schemes, fits and the delta method on streams, against the same calls in memory."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import pearsonr

import jaxci
from jaxci import Status, stats
from jaxci._partitions import cells, sources
from jaxci.schemes import Blocks, Clusters, Frequencies, Strata
from tests.partitions.experiment import cut, flat, lift, per_visit, same_result, sessions
from tests.support import autoregressive, close, normal, quietly

FRAME = sessions(20_000, 3000)
B = 1000
ERRORS = 4 / (2 * B) ** 0.5
streamed = partial(jaxci.bootstrap_stream, n_resamples=B, rng=0)
DESIGNS = {
    "clusters in groups": {"scheme": Clusters("user"), "by": "country"},
    "plain": {},
    "two keys": {"by": ["country", "site"]},
    "strata": {"scheme": Strata("site")},
    "clusters": {"scheme": Clusters("user")},
    "clusters in strata": {"scheme": Clusters("user", "site"), "by": "arm"},
    "labels apart": {"scheme": Clusters(FRAME.user), "by": FRAME.country},
}


def total(d):
    return {"total": d.spend.sum(), "spread": d.spend.std()}


@pytest.fixture(scope="module")
def large():
    return sessions(900_000, 400_000)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("statistic", [per_visit, total])
@pytest.mark.parametrize("design", DESIGNS)
def test_delta_is_that_of_the_whole_data_and_the_bootstrap_has_its_error(design, statistic):
    expected = quietly(jaxci.delta, statistic, FRAME, **DESIGNS[design])
    found = quietly(jaxci.delta_stream, statistic, cut(FRAME, 7000), **DESIGNS[design])
    same_result(found, expected)
    close(found.covariance, expected.covariance, 1e-7)
    result = quietly(streamed, statistic, cut(FRAME, 7000), **DESIGNS[design])
    close(flat(result.estimate), flat(expected.estimate))
    close(flat(result.standard_error), flat(expected.standard_error), ERRORS)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [per_visit, total])
@pytest.mark.parametrize("design", ["plain", "strata", "clusters", "clusters in strata"])
def test_so_it_is_with_buckets(design, statistic, large):
    options = DESIGNS[design] | {"by": None}
    options["scheme"] = Clusters("user", "arm") if "in" in design.split() else options.get("scheme")
    expected = jaxci.delta(statistic, large, **options)
    same_result(jaxci.delta_stream(statistic, cut(large, 200_000), **options), expected)
    result = streamed(statistic, cut(large, 200_000), **options)
    close(flat(result.standard_error), flat(expected.standard_error), ERRORS)
    assert result.buckets and result.n == len(large)


@pytest.mark.slow
def test_plain_rows_get_the_buckets_that_they_get_in_memory(large):
    held = jaxci.bootstrap(per_visit, large, n_resamples=B, rng=0)
    close(streamed(per_visit, cut(large, 50_000)).replicates, held.replicates)


@pytest.mark.slow
@pytest.mark.parametrize("most_values", [2**24, 2**16])
def test_clusters_give_the_same_replicates_in_any_order(large, most_values, monkeypatch):
    monkeypatch.setattr(cells, "_MOST_VALUES", most_values)
    run = partial(streamed, per_visit, scheme=Clusters("user"), by="country", n_resamples=50)
    one = run(cut(large, 300_000), method="normal")
    other = run(cut(large.sort_values(["country", "spend"]), 77_777), method="normal")
    close(one.replicates, other.replicates)
    assert one.buckets == other.buckets and one.buckets // 2**16 == (2 if most_values > 1e6 else 0)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "written",
    [
        lambda ids: "user " + ids.astype(str),
        lambda ids: ids * 1.0,
        lambda ids: ids.astype("Int64") - 2**62,
        lambda ids: ids.astype(str).astype("category"),
        lambda ids: pd.Timestamp("2020") + pd.to_timedelta(ids, "s"),
    ],
)
def test_ids_of_any_type(written):
    chunks = [each.assign(user=written(each.user)) for each in cut(FRAME.sort_values("user"), 901)]
    found = jaxci.delta_stream(per_visit, chunks, scheme=Clusters("user"))
    same_result(found, jaxci.delta(per_visit, FRAME, scheme=Clusters(FRAME.user)))


@pytest.mark.slow
@pytest.mark.parametrize("clustered", [False, True])
def test_least_squares_with_a_dummy_that_comes_late(clustered):
    frame = FRAME.sort_values("site")
    design, y = np.c_[np.ones(len(frame)), 2000 + frame.visits, frame.site == 4], frame.spend.values
    how = {"groups": frame.user, "use_correction": False}
    fit = sm.OLS(y, design).fit(
        **({"cov_type": "cluster", "cov_kwds": how} if clustered else {"cov_type": "HC0"})
    )
    chunks, scheme = [*zip(cut(design, 999), cut(y, 999), strict=True)], Clusters(frame.user)
    found = jaxci.delta_stream(stats.ols, chunks, scheme=scheme if clustered else None)
    close(found.estimate, fit.params, 1e-7)
    close(found.standard_error, fit.bse, 1 / 3000 if clustered else 1e-7)
    close(
        streamed(stats.ols, chunks, scheme=scheme if clustered else None).standard_error,
        fit.bse,
        ERRORS,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "statistic",
    [
        lift,
        lambda d: d.groupby(["country", "arm"]).spend.mean(),
        lambda d: smf.ols("spend ~ visits + arm + C(country)", d).fit().params,
    ],
)
def test_labels_that_first_appear_late_get_another_pass(statistic):
    frame = sessions(60_000, 3000).sort_values(["arm", "country"])
    found = jaxci.delta_stream(statistic, list(cut(frame, 5000)))
    same_result(found, jaxci.delta(statistic, frame), 1e-7)


def _with_a_constant(d):
    return sm.OLS(d.spend, sm.add_constant(d[["is_new", "visits"]])).fit().params["is_new"]


SORTED = sessions(40_000, 3000).sort_values("arm")
SORTED = SORTED.assign(is_new=1.0 * (SORTED.arm == "new"), unused=np.nan)


@pytest.mark.mostly_slow
@pytest.mark.parametrize("policy", ["raise", "omit"])
@pytest.mark.parametrize(
    "statistic",
    [
        _with_a_constant,
        lift,
        lambda d: smf.ols("spend ~ is_new * visits", d).fit().params,
        lambda d: np.polyfit(d.is_new, d.spend, 1),
        lambda d: np.average(d.spend, weights=1 - d.is_new),
        lambda d: pearsonr(d.is_new, d.spend)[0],
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_column_that_is_constant_in_the_first_rows(statistic, policy):
    found = jaxci.delta_stream(statistic, list(cut(SORTED, 5000)), nan_policy=policy)
    same_result(found, jaxci.delta(statistic, SORTED), 1e-7)


@pytest.mark.parametrize("statistic", [_with_a_constant, lift])
def test_an_iterator_of_sorted_rows_says_why_it_fails(statistic):
    with pytest.raises((KeyError, ValueError), match="cannot be read again"):
        jaxci.delta_stream(statistic, cut(SORTED, 5000))


def test_a_late_group_empty_chunks_and_a_group_of_nothing_but_nan():
    frame = FRAME.sort_values("country")
    frame["spend"] = frame.spend.where(frame.country != "de")
    chunks = [frame[:0], *cut(frame, 3000), frame[:0]]
    options = {"by": "country", "nan_policy": "omit"}
    found = quietly(jaxci.delta_stream, per_visit, iter(chunks), **options)
    same_result(found, quietly(jaxci.delta, per_visit, frame, **options))
    assert found.status.tolist() == [Status.SAMPLE_TOO_SMALL, 0, 0]


def test_groups_keep_the_order_of_their_categories():
    frame = FRAME.astype({"country": pd.CategoricalDtype(["uk", "us", "de", "fr"])})
    found = jaxci.delta_stream(stats.mean, cut(frame[["spend", "country"]], 9000), by="country")
    same_result(found, jaxci.delta(stats.mean, frame[["spend", "country"]], by="country"))
    assert found.groups.tolist() == ["uk", "de", "fr"]


def test_the_gradient_of_a_function_of_means():
    ratio = jaxci.of_means(lambda a, b: a / b)
    found = jaxci.delta_stream(ratio, [(FRAME.spend.values, FRAME.visits.values)])
    close(found.gradient, jaxci.delta(ratio, FRAME.spend.values, FRAME.visits.values).gradient)


@pytest.mark.slow
def test_flags_and_a_share_with_no_events():
    assert quietly(streamed, np.mean, [autoregressive(5000, 0.8)]).status is Status.DEPENDENT_ROWS
    few = quietly(jaxci.delta_stream, per_visit, [FRAME], scheme=Clusters("site"))
    assert few.status is Status.FEW_CLUSTERS
    frame = pd.DataFrame({"hit": np.arange(600_000) % 200 == 0, "arm": np.arange(600_000) % 2})
    result = streamed(stats.mean, [frame], by="arm")
    close(result.high["hit"][1], 1.96**2 / 300_000, 0.01)
    assert result.buckets and result.low["hit"][1] == 0


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("sessions")
    pq.write_to_dataset(pa.table(FRAME), path, partition_cols=["arm"])
    return path


SCANS = {
    "dataset": lambda path: ds.dataset(path, partitioning="hive").filter(ds.field("site") > 0),
    "ParquetDataset": lambda path: pq.ParquetDataset(path, filters=[("site", ">", 0)]),
    "lazy frame": lambda path: pl.scan_parquet(path).filter(pl.col("site") > 0),
    "reader": lambda path: SCANS["dataset"](path).scanner().to_reader(),
    "scanner": lambda path: SCANS["dataset"](path).scanner(),
}


@pytest.mark.mostly_slow
@pytest.mark.parametrize("scan", SCANS)
def test_a_dataset_or_a_lazy_frame_goes_in_as_it_is(scan, folder):
    ratio, frame = lambda d: d["spend"].sum() / d["visits"].sum(), FRAME[FRAME.site > 0]
    options = {"scheme": Clusters("user"), "by": "arm"}
    expected = jaxci.delta(ratio, frame, **options)
    same_result(jaxci.delta(ratio, SCANS[scan](folder), **options), expected)
    same_result(jaxci.delta_stream(ratio, SCANS[scan](folder), **options), expected)
    result = jaxci.bootstrap(ratio, SCANS[scan](folder), n_resamples=B, rng=0, **options)
    close(result.standard_error, expected.standard_error, ERRORS)
    with pytest.raises(TypeError, match="load it first"):
        jaxci.jackknife(ratio, SCANS[scan](folder))


def test_a_scan_is_started_once_for_its_first_rows_and_once_for_the_pass(monkeypatch):
    starts, batches = [], sources._batches
    monkeypatch.setattr(sources, "_batches", lambda *given: starts.append(1) or batches(*given))
    jaxci.delta(per_visit, ds.dataset(pa.table(FRAME)), **DESIGNS["clusters in groups"])
    assert len(starts) == 2


def test_a_parquet_file(tmp_path):
    pq.write_table(pa.table(FRAME), tmp_path / "one")
    same_result(jaxci.delta(lift, pq.ParquetFile(tmp_path / "one")), jaxci.delta(lift, FRAME))


LATE = FRAME[:9]


@pytest.mark.parametrize(
    ("statistic", "late", "options", "message"),
    [
        (per_visit, LATE.assign(spend=np.nan), {}, "chunk 1: NaN"),
        (per_visit, LATE.assign(spend="a lot"), {}, "chunk 1: column 'spend'.*holds text"),
        (per_visit, LATE.assign(site="1"), {"by": "site"}, "chunk 1: The labels are text here"),
        (per_visit, LATE.assign(user="1"), {"scheme": Clusters("user")}, "chunk 1: The labels"),
        (per_visit, LATE.assign(user=None), {"scheme": Clusters("user")}, "chunk 1.*missing"),
        (lift, LATE.assign(arm=1), {}, "chunk 1: column 'arm'.*one type"),
        (per_visit, LATE, {"by": "contry"}, "Did you mean 'country'"),
        (per_visit, LATE, {"by": FRAME.site}, "labels"),
        (per_visit, LATE, {"scheme": Clusters("user", "country")}, "more than one stratum"),
        (per_visit, LATE, {"scheme": Clusters("note")}, "enough rows or clusters"),
        (per_visit, LATE, {"scheme": Blocks()}, "Blocks needs the rows"),
        (per_visit, LATE, {"scheme": Frequencies("visits")}, "Frequencies needs the rows"),
        (lambda d: d.groupby("site").spend.sum().mean(), LATE, {"scheme": Clusters("site")}, "ids"),
    ],
)
def test_errors_name_their_cause(statistic, late, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        streamed(statistic, [FRAME, late], **options)


@pytest.mark.parametrize(
    ("statistic", "error"),
    [(lambda d: d.spend.median(), TypeError), (lambda d: d["spent"].mean(), KeyError)],
)
def test_what_cannot_work_is_refused_before_any_pass(statistic, error):
    class Chunks(list):
        def __iter__(self):
            yield FRAME
            pytest.fail("it read on")

    with pytest.raises(error):
        streamed(statistic, Chunks())


@pytest.mark.slow
def test_a_metric_of_many_classes():
    true = np.arange(20_000) % 40
    called = np.where(normal(20_000) > 0, true, true // 2)
    score = partial(jaxci.metrics.f1_score, average="macro")
    same_result(jaxci.delta_stream(score, [(true, called)]), jaxci.delta(score, true, called))
