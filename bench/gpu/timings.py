"""The timed work, each piece against the peers and against jaxci on this machine's CPU."""

import sys
import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxci
from bench.gpu import peers, worker
from bench.record import figure
from jaxci import metrics, stats

GROUPS, ROWS_IN_A_CLUSTER = 1000, 100
WARM_SECONDS, MOST_WARM_CALLS = 0.3, 9  # for each contender; at least one call
CHUNKS = 2**24, 2**28  # values that a peer gathers at once; it gets the better
MOST_FOR_PEERS = 10**11  # values gathered in all, which take them a second or so
MOST_GAP = 0.5  # of the interval's width: beyond the chance of a hundred resamples
# The targets: draws a second for the mean, times the faster peer, and times the CPU at this n × B.
DRAWS, OVER_PEERS, OVER_THE_CPU, LARGE = 2e11, 3, 20, 10**10


class Work(NamedTuple):
    call: object  # jaxci's, of the number of resamples and the data
    data: object  # from a generator and n
    sizes: list  # powers of ten: n, and B if it resamples. The first is timed before all others
    peer: object = None  # from the data, what `peers` take
    on_cpu: float = np.inf  # the most n × B that a CPU does in some seconds


def skewed(columns):
    return lambda generator, n: [1 + generator.standard_exponential(n) for _ in range(columns)]


def regression(generator, n):
    design = generator.standard_normal((n, 10))
    return design, design.sum(axis=1) + generator.standard_normal(n)


def scored(generator, n):
    scores = generator.random(n)
    return 1.0 * (generator.random(n) < scores), scores


def clusters_of(x):
    return np.arange(len(x)) // min(ROWS_IN_A_CLUSTER, len(x) // 100)


def groups_in(x):
    return min(GROUPS, len(x) // 100)


def resampled(statistic, options=lambda x: {}, kernel=None):
    """With its `kernel` named, a call draws each unit, as the peers do."""

    def call(count, *data):
        given = {"n_resamples": count, "rng": 0, "kernel": kernel, **options(data[0])}
        return jaxci.bootstrap(statistic, *data, **given).confidence_interval

    return call


def without_resampling(method, statistic):
    return lambda count, *data: method(statistic, *data).confidence_interval


def indices(count, x):
    jaxci.bootstrap_indices(len(x), count, rng=0)


def permuted(count, x, y):
    """The middle of the null distribution, which stands in for an interval."""
    result = jaxci.permutation_test(
        lambda a, b: a.mean() - b.mean(), x, y, n_resamples=count, rng=0
    )
    return np.quantile(result.null_distribution, [0.025, 0.975])


def by_hand(statistic):
    return lambda *data: {"statistic": statistic, "data": data}


ONE_PASS = [(6, None), (3, None), (8, None)]
WORKS = {
    "mean": Work(
        resampled(np.mean, kernel="means"),
        skewed(1),
        [(6, 4), (4, 4), (8, 2), (3, 4), (3, 3), (5, 4), (7, 3)],
        by_hand(peers.mean),
    ),
    "ratio": Work(
        resampled(stats.ratio, kernel="means"),
        skewed(2),
        [(6, 4), (4, 4), (8, 2)],
        by_hand(peers.ratio),
    ),
    "ratio in buckets": Work(resampled(stats.ratio), skewed(2), [(7, 4), (8, 4)]),
    "500 columns": Work(
        resampled(stats.mean),
        lambda generator, n: [generator.random((n, 500))],
        [(4, 4), (5, 4), (3, 4)],
        by_hand(peers.means_of_columns),
        on_cpu=10**8,
    ),
    "quantile": Work(
        resampled(np.median), skewed(1), [(6, 3), (4, 4), (8, 4)], by_hand(peers.median)
    ),
    "least squares": Work(
        resampled(stats.ols, kernel="weights"),
        regression,
        [(6, 3), (4, 4), (6, 4)],
        by_hand(peers.least_squares),
        3 * 10**7,
    ),
    "AUC": Work(
        resampled(metrics.roc_auc_score), scored, [(6, 3), (4, 4)], by_hand(peers.auc), 10**8
    ),
    "clusters": Work(
        resampled(stats.ratio, lambda x: {"scheme": jaxci.schemes.Clusters(clusters_of(x))}),
        skewed(2),
        [(6, 4), (7, 4)],
        lambda x, y: {"statistic": peers.ratio, "data": (x, y), "clusters": clusters_of(x)},
    ),
    "1,000 groups": Work(
        resampled(np.mean, lambda x: {"by": np.arange(len(x)) % groups_in(x)}),
        skewed(1),
        [(6, 4), (5, 4)],
        # Groups of one size are the columns of a matrix, and share their draws: a peer's best case.
        lambda x: {"statistic": peers.means_of_columns, "data": [x.reshape(-1, groups_in(x))]},
    ),
    "bootstrap_indices": Work(indices, skewed(1), [(4, 4), (3, 4)], by_hand(None)),
    "jackknife": Work(without_resampling(jaxci.jackknife, stats.ratio), skewed(2), ONE_PASS),
    "sectioning": Work(without_resampling(jaxci.sectioning, np.mean), skewed(1), ONE_PASS),
    "delta": Work(without_resampling(jaxci.delta, stats.ratio), skewed(2), ONE_PASS),
    "permutation_test": Work(permuted, skewed(2), [(5, 4), (3, 4), (6, 3)]),
}


class Timing(NamedTuple):
    first: float | None
    warm: float
    answer: object
    note: str = ""


def timed(call):
    """The times of the first call and of a warm one, and the answer. Each call ends on the host."""
    times = []
    while len(times) < 2 or (sum(times[1:]) < WARM_SECONDS and len(times) <= MOST_WARM_CALLS):
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return Timing(times[0], float(np.median(times[1:])), answer)


def warm(call):
    """Its first call shares the compiled code of the one on device data, so it is not shown."""
    return timed(call)._replace(first=None)


def on_the_cpu(call, count, most):
    """`call` takes the number of resamples. For over `most`, the time is a line through two."""
    jax.clear_caches()
    with jax.default_device("cpu"):
        if (count or 0) <= most:
            return timed(partial(call, count))
        few, most = int(most) // 4, int(most)
        low, high = timed(partial(call, few)).warm, timed(partial(call, most)).warm
    scaled = high + max(high - low, 0) * (count - most) / (most - few)
    return Timing(None, scaled, None, f"extrapolated from B = {few:,} and {most:,}")


def insisting(call):
    """Against the call on the CPU, this shows the size from which the device wins."""
    with worker.insisting():
        return warm(call)


def at_its_best(peer, count, given):
    try:
        tried = [timed(peer(count=count, values=values, **given)) for values in CHUNKS]
    finally:
        if "torch" in sys.modules:
            sys.modules["torch"].cuda.empty_cache()
    return min(tried, key=lambda timing: timing.warm)


def contenders(name, data, count):
    """For each, what times it and the least ratio to jaxci's time that is wanted."""
    work, draws = WORKS[name], len(data[0]) * (count or 0)
    on_host = partial(work.call, count, *data)
    found = {"jaxci, NumPy data": (partial(warm, on_host), 0)}
    if name == "mean" and draws < LARGE:
        found["jaxci, NumPy data sent to the device"] = partial(insisting, on_host), 0
    most = count // 2 if worker.rehearses() and work.on_cpu < np.inf else work.on_cpu / len(data[0])
    on_cpu = partial(on_the_cpu, lambda count: work.call(count, *data), count, most)
    found["jaxci on the CPU"] = on_cpu, OVER_THE_CPU * (draws >= LARGE and "buckets" not in name)
    if work.peer and count * sum(x.size for x in data) <= MOST_FOR_PEERS:
        given = count, work.peer(*data)
        found["torch.randint"] = partial(at_its_best, peers.torch_randint, *given), OVER_PEERS
        found["vmap of choice"] = partial(at_its_best, peers.vmap_of_choice, *given), OVER_PEERS
    return found


def verdict(is_met):
    """A rehearsal's times say nothing of a card."""
    return "ok" if is_met or worker.rehearses() else "missed"


def of_work(name, n, count):
    data = WORKS[name].data(np.random.default_rng(0), n)
    resident = list(map(worker.in_jax, data))
    jax.clear_caches()  # so that the first call is one
    with worker.compilations() as compiled:
        first, ours, answer, _ = timed(partial(WORKS[name].call, count, *resident))
    del resident
    rate = n * (count or 0) / ours
    own = {"contender": "jaxci", "first_s": figure(first), "warm_s": figure(ours)}
    own["note"] = f"{len(compiled)} compilations" + f", {rate:.2g} draws a second" * (
        name == "mean"
    )
    own["verdict"] = verdict((name, n, count) != ("mean", 10**6, 10**4) or rate >= DRAWS)

    def cells(measure, target):
        first, again, theirs, note = measure()
        gap = None
        if theirs is not None:
            gap = np.median(np.abs(np.subtract(theirs, answer)) / (answer[1] - answer[0]))
        times = {"first_s": figure(first), "warm_s": figure(again), "ratio": figure(again / ours)}
        outcome = verdict(again / ours >= target) if gap is None or gap < MOST_GAP else "failed"
        return times | {"gap": figure(gap), "note": note, "verdict": outcome}

    others = contenders(name, data, count).items()
    return [own, *(worker.contended(who, partial(cells, *how)) for who, how in others)]


def rows(rehearses):
    """Each work at its first size, then each at its second, so that time runs out on the least."""
    found = {}
    for turn in range(1 if rehearses else max(len(work.sizes) for work in WORKS.values())):
        for name, work in WORKS.items():
            for n, count in work.sizes[turn : turn + 1]:
                n, count = 10**n, count and 10**count
                if rehearses:  # a mean has enough rows for two tiles
                    n, count = 20_000 if name == "mean" else 1000, count and 200
                title = f"time {name}, n = {n:,}" + (f", B = {count:,}" if count else "")
                found[title] = partial(of_work, name, n, count)
    return found
