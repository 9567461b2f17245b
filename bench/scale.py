"""python -m bench.scale [words …]: random buckets, streams and a local Dask cluster.

The words are "memory", "stream", "dask" and "coverage". The second and third write 0.7 GB of
Parquet to a temporary folder.
"""

import json
import logging
import os
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxci
from bench import machine
from bench.__main__ import asks_for, in_a_fresh_process, peak_mb, seconds
from jaxci import schemes, stats

ROWS_IN_A_FILE, FILES, USERS, GROUPS = 10**6, 100, 10**6, 20
COLUMNS = ["user", "group", "spend", "visits"]
N, RESAMPLES, EXPERIMENTS = 300_000, 499, 1000  # of the coverage study


def per_visit(d):
    return d["spend"].sum() / d["visits"].sum()


def timed(call, times=1):
    """The last answer, and the median time."""
    took = []
    for _ in range(times):
        start = time.perf_counter()
        answer = call()
        took.append(time.perf_counter() - start)
    return answer, float(np.median(took))


def sessions(n, seed=0):
    """Most spend nothing. A user's rows lie in all files, and in one group."""
    generator = np.random.default_rng(seed)
    user = generator.integers(USERS, size=n)
    spend = generator.lognormal(user % 7 / 7) * (generator.random(n) < 0.1)
    columns = user, user % GROUPS, spend, 1 + generator.poisson(2, n)
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def in_memory():
    large, small = ([*sessions(n)[COLUMNS[2:]].to_numpy().T.copy()] for n in (10**7, 80_000))
    run = partial(jaxci.bootstrap, stats.ratio, rng=0)
    _, first = timed(partial(run, *large))
    ours, warm = timed(partial(run, *large), 7)
    _, few = timed(partial(run, *small), 7)
    each, slow = timed(partial(run, *large, kernel="means"))
    gap = np.abs(np.subtract(ours.confidence_interval, each.confidence_interval)).max()
    return {
        "first call": seconds(first),
        "warm": seconds(warm),
        "drawing each row": f"{seconds(slow)}, {slow / warm:.0f}× as long (target 100×)",
        "80,000 rows": f"{seconds(few)}; 10⁷ take {warm / few:.2f}× as long (target 2×)",
        "gap": f"{gap / (each.high - each.low):.1%} of the width",
    }


def write(folder):
    for number in range(FILES):
        sessions(ROWS_IN_A_FILE, number).to_parquet(Path(folder) / f"{number:03}.parquet")


def files_in(folder, count):
    return sorted(map(str, Path(folder).iterdir()))[: int(count)]


def report(method, data, clustered=True):
    options = {"scheme": schemes.Clusters("user"), "by": "group"} if clustered else {}
    return method(per_visit, data, **options, **({"rng": 0} if method is jaxci.bootstrap else {}))


def of_a_stream(folder, count):
    import pyarrow.dataset

    dataset = pyarrow.dataset.dataset(files_in(folder, count))
    found = {"bootstrap": timed(partial(report, jaxci.bootstrap, dataset))[1]}
    found["of rows alone"] = timed(partial(report, jaxci.bootstrap, dataset, False))[1]
    peak = round(peak_mb())
    found["a plain scan"] = timed(lambda: sum(len(x) for x in dataset.to_batches()))[1]
    return {name: seconds(took) for name, took in found.items()} | {"MB": peak}


def on_dask(folder, count, workers):
    """Each worker has a core of its own. The peak is of jaxci's work, which comes first."""
    import dask.dataframe as dd
    from distributed import Client

    how = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": logging.ERROR}
    with Client(n_workers=int(workers), **how) as client:
        cores = sorted(os.sched_getaffinity(0))
        for core, worker in zip(cores, client.nthreads(), strict=False):
            client.run(_keep_to, core, workers=[worker])
        frame = dd.read_parquet(files_in(folder, count))
        _, first = timed(partial(report, jaxci.bootstrap, frame))
        result, warm = timed(partial(report, jaxci.bootstrap, frame), 3)
        found = {"first": first, "bootstrap": warm, "MB": max(client.run(peak_mb).values())}
        linear, found["delta"] = timed(partial(report, jaxci.delta, frame))
        found["rows alone"] = timed(partial(report, jaxci.bootstrap, frame, False))[1]
        found["MB with delta"] = max(client.run(peak_mb).values())
        found["groupby of groups"] = timed(frame.groupby("group").sum().compute, 3)[1]
        totals, found["groupby of users"] = timed(frame.groupby(["group", "user"]).sum().compute)
    ratios = totals.groupby("group").apply(per_visit)
    squares = (totals.spend - totals.visits.mul(ratios, level="group")) ** 2
    errors = squares.groupby("group").sum() ** 0.5 / totals.visits.groupby("group").sum()
    found["gap of estimates"] = np.abs(result.estimate / ratios.to_numpy() - 1).max()
    found["gap of errors"] = np.abs(result.standard_error / errors.to_numpy() - 1).max()
    found["gap of delta's"] = np.abs(linear.standard_error / errors.to_numpy() - 1).max()
    return {name: float(f"{value:.3g}") for name, value in found.items()}


def _keep_to(core):
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {core})


class Case(NamedTuple):
    data: object  # from a generator to the items
    statistic: object
    truth: float


def _with_a_subgroup(generator):
    return generator.exponential(size=N), np.arange(N) % (N // 30) == 0


CASES = {
    "a ratio of sparse, skewed values": Case(
        lambda g: (g.lognormal(size=N) * (g.random(N) < 0.1), g.exponential(size=N)),
        stats.ratio,
        0.1 * np.exp(0.5),
    ),
    "10 rare events of any size": Case(
        lambda g: (g.exponential(size=N) * (g.random(N) < 10 / N), g.exponential(size=N)),
        stats.ratio,  # a mean of them has few distinct rows, which are counted with no buckets
        10 / N,
    ),
    "a Pareto mean, with a tail index of 2": Case(lambda g: [g.pareto(2, N)], np.mean, 1),
    "a lognormal mean, with σ = 3": Case(lambda g: [g.lognormal(0, 3, N)], np.mean, np.exp(4.5)),
    "a subgroup of 30, less the rest": Case(
        _with_a_subgroup, lambda x, among: x[among].mean() - x[~among].mean(), 0
    ),
    "sorted rows": Case(lambda g: [np.sort(g.exponential(size=N))], np.mean, 1),
}


def covered(case, experiments=EXPERIMENTS):
    """The percent that cover with buckets and with each row drawn, and the ratio of the widths."""
    generator, found = np.random.default_rng(0), []
    for seed in range(experiments):
        run = partial(jaxci.bootstrap, case.statistic, *case.data(generator), rng=seed)
        ours = run(n_resamples=RESAMPLES)
        assert ours.buckets
        both = ours, run(n_resamples=RESAMPLES, kernel="means")
        widths = [each.high - each.low for each in both]
        found.append([*(x.low <= case.truth <= x.high for x in both), widths[0] / widths[1]])
    hits, ratios = np.array(found)[:, :2], np.array(found)[:, 2]
    return *(100 * hits.mean(axis=0)), np.nanmedian(ratios)


def main(words):
    warnings.simplefilter("ignore")
    if words[:1] == ["--run"]:
        return print(json.dumps(globals()[words[1]](*words[2:])))
    fresh = partial(in_a_fresh_process, "bench.scale", "--run")
    print(f"{machine.described()}.\n")
    if asks_for("memory", words):
        print("A ratio of 10⁷ rows:", fresh("in_memory"), flush=True)
    if asks_for("stream", words) or asks_for("dask", words):
        with tempfile.TemporaryDirectory() as folder:
            write(folder)
            for count in (FILES // 10, FILES) if asks_for("stream", words) else ():
                print(
                    f"A stream of {count} files:", fresh("of_a_stream", folder, count), flush=True
                )
            for each in ((FILES, 2), (FILES, 1), (FILES // 10, 2)) * asks_for("dask", words):
                print(
                    "Dask, with files and workers",
                    each,
                    fresh("on_dask", folder, *each),
                    flush=True,
                )
    if asks_for("coverage", words):
        print("\n| Case | Buckets | Each row | Ratio of widths |\n|---|--:|--:|--:|")
        for title, case in CASES.items():
            print("| {} | {:.1f} | {:.1f} | {:.3f} |".format(title, *covered(case)), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
