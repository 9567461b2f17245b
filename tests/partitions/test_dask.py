"""Dask's frames and arrays, on a cluster of worker processes."""

import os
import signal
from functools import partial

import dask
import dask.array as da
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import jaxci
from jaxci import stats
from jaxci.schemes import Clusters, Frequencies, Strata
from tests.partitions.experiment import lift, per_visit, same_result, sessions
from tests.support import close, quietly, skewed

FRAME = sessions(40_000, 3000)
BY_USER = {"scheme": Clusters("user"), "by": "country"}
run = partial(jaxci.bootstrap, n_resamples=400, rng=0)


@pytest.fixture(scope="module")
def cluster():
    how = {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with Client(set_as_default=False, **how) as client:
        yield client


@pytest.fixture
def client(cluster):
    with dask.config.set(scheduler=cluster):
        yield cluster


def of_parts(*parts):
    return dd.from_map(lambda part: part, parts, meta=parts[0][:0], enforce_metadata=False)


def in_parts(frame, count):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=count)


def test_without_a_cluster_threads_do_the_work():
    same_result(
        jaxci.delta(lift, in_parts(FRAME, 6), **BY_USER), jaxci.delta(lift, FRAME, **BY_USER)
    )


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, BY_USER, {"scheme": Strata("site"), "by": ["country"]}])
def test_the_result_is_that_of_the_whole_data(client, options):
    expected = jaxci.delta(lift, FRAME, **options)
    same_result(jaxci.delta(lift, in_parts(FRAME, 7), **options), expected)
    result = run(lift, in_parts(FRAME, 7), **options)
    close(result.estimate, expected.estimate)
    close(result.standard_error, expected.standard_error, 4 / 800**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("users", [3000, 500_000])
def test_with_clusters_so_are_the_replicates(client, users):
    frame = sessions(2 * users, users)
    shuffled = frame.sort_values("spend")
    one, other = (
        run(per_visit, each, **BY_USER) for each in (in_parts(frame, 2), in_parts(shuffled, 9))
    )
    close(one.replicates, other.replicates)
    assert one.buckets == other.buckets and (one.buckets is None) == (users < 10_000)


@pytest.mark.slow
def test_series_arrays_labels_and_independent_samples(client):
    frame = in_parts(FRAME, 5)
    found = jaxci.delta(
        stats.ratio, frame.spend, frame.visits, scheme=Clusters(frame.user), by=frame.arm
    )
    expected = jaxci.delta(
        stats.ratio, FRAME.spend, FRAME.visits, scheme=Clusters(FRAME.user), by=FRAME.arm
    )
    same_result(found, expected)
    x, y, by = skewed(9000, 3), skewed(9000, seed=1), np.arange(9000) % 2
    cut = da.from_array(x, (2000, 2)), da.from_array(y, 4500)
    same_result(
        jaxci.delta(stats.ols, *cut, by=da.from_array(by)), jaxci.delta(stats.ols, x, y, by=by)
    )
    gap = lambda a, b: a.spend.mean() / b.spend.std()
    arms = [[each[each.arm == arm] for arm in ("new", "old")] for each in (frame, FRAME)]
    same_result(*(jaxci.delta(gap, *each, paired=False, **BY_USER) for each in arms))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"by": "site", "simultaneous": "sup-t"}, {"scheme": Frequencies("site")}],
)
def test_mean_interval(client, options):
    frame = FRAME[["spend", "site"]].assign(is_new=FRAME.arm == "new", far=1e9 + FRAME.visits)
    found, expected = (jaxci.mean_interval(x, **options) for x in (in_parts(frame, 5), frame))
    same_result(found, expected)
    assert found.method == expected.method == "t or wilson"
    with pytest.raises(ValueError, match="0s and 1s"):
        jaxci.mean_interval(in_parts(frame, 5).spend, "wilson")


@pytest.mark.slow
def test_empty_partitions_and_categories_that_come_late(client):
    by_arm = [FRAME[FRAME.arm == arm].astype({"arm": "category"}) for arm in ("old", "new")]
    frame = of_parts(by_arm[0][:0], by_arm[0], by_arm[0][:0], by_arm[1])
    same_result(jaxci.delta(lift, frame), jaxci.delta(lift, FRAME))
    same_result(jaxci.delta(per_visit, frame, by="arm"), jaxci.delta(per_visit, FRAME, by="arm"))


@pytest.mark.slow
def test_a_late_partition_with_nan_or_another_type(client):
    holed = of_parts(FRAME, FRAME[:5], FRAME[:5].assign(spend=np.nan))
    with pytest.raises(ValueError, match="partition 2: NaN"):
        run(per_visit, holed)
    assert run(per_visit, holed, nan_policy="omit").n == len(FRAME) + 5
    with pytest.raises(TypeError, match="partition 1: column 'visits'"):
        run(per_visit, of_parts(FRAME, FRAME.assign(visits="2")))
    halves = FRAME.assign(visits=FRAME.visits + 0.5)
    close(run(per_visit, of_parts(FRAME, halves)).estimate, per_visit(pd.concat([FRAME, halves])))


def test_what_needs_rows_is_refused_before_any_pass():
    frame = dd.from_map(lambda i: [FRAME][i], [0, 1], meta=FRAME[:0])  # which has no second part
    with pytest.raises(TypeError, match=r"function of finite means.*\.compute\(\)"):
        run(lambda d: d.spend.median(), frame)
    with pytest.raises(TypeError, match="kernel= needs the rows"):
        run(per_visit, frame, kernel="means")
    with pytest.raises(TypeError, match="some are not"):
        run(per_visit, frame, by=FRAME.arm)
    for method in (jaxci.jackknife, jaxci.sectioning):
        with pytest.raises(TypeError, match="load it first"):
            method(np.mean, frame.spend)
    with pytest.raises(ValueError, match="load them"):
        run(per_visit, FRAME, scheme=Clusters(frame.user))
    with pytest.raises((TypeError, ValueError), match="load"):
        run(per_visit, FRAME, by=frame.user)


@pytest.mark.slow
def test_only_the_columns_that_are_needed_are_read(client, tmp_path):
    in_parts(FRAME, 2).to_parquet(tmp_path)
    last = tmp_path / "part.1.parquet"
    pd.read_parquet(last).drop(columns="note").to_parquet(last)
    same_result(jaxci.delta(lift, dd.read_parquet(tmp_path)), jaxci.delta(lift, FRAME))


@pytest.mark.slow
def test_a_worker_that_is_killed_midway_changes_nothing(client, tmp_path):
    def part(number, deadly):
        if number == deadly and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return sessions(20_000, 3000, seed=number)

    frames = (dd.from_map(part, range(12), args=[deadly], meta=FRAME[:0]) for deadly in (7, None))
    found, expected = (run(per_visit, each, by="country") for each in frames)
    assert (tmp_path / "killed").exists()
    np.testing.assert_array_equal(found.replicates, expected.replicates)


@pytest.mark.slow
def test_a_function_on_the_host_spreads_through_joblib(client):
    def statistic(x):
        return [np.cumsum(x).max(), os.getpid()]

    options = {"kernel": "host", "method": "percentile", "n_resamples": 200}
    with joblib.parallel_config(backend="dask", client=client):
        spread = quietly(run, statistic, skewed(50), workers=-1, **options)
    np.testing.assert_array_equal(
        spread.replicates[0], quietly(run, statistic, skewed(50), **options).replicates[0]
    )
    assert set(spread.replicates[1]) <= set(client.run(os.getpid).values())
