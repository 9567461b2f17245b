"""python -m bench.first [words …]: first calls at B = 9,999, against SciPy at its best.

Each is timed in fresh processes, after the imports: with no kernel on disk, and then with what the
same program left there. Groups have B = 1,999. SciPy's time is that of its best batch,
once warm.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import jaxci
from bench import machine, peers, record
from bench.__main__ import import_seconds, in_a_fresh_process, seconds, timed
from bench.cases import correlation, lognormal, ratio, related
from jaxci import stats

B, PROCESSES = 9999, 3
_LONG = 1  # seconds; so long a call is steady enough to be timed once
GRACE, SMALL_CALL, GROUPS_GRACE = 0.05, 0.05, 0.5  # seconds


class Work(NamedTuple):
    ours: object
    theirs: object  # for batches, unless it is not `vectorized`
    data: tuple
    vectorized: bool = True
    lead: float = 3  # that a later process should have


def frame(n):
    import pandas as pd

    arm = np.array(["control", "treated"])[np.arange(n) % 2]
    return pd.DataFrame({"arm": arm, "revenue": lognormal(n)})


def gap_by_arm(d):
    means = d.groupby("arm").revenue.mean()
    return means["treated"] - means["control"]


def by_pandas(function, n):
    return Work(function, function, (frame(n),), False, 10)


def scored(name, n):
    from sklearn import metrics

    noise = np.random.default_rng(1).normal(size=n)
    truth = np.arange(n) % 2
    guess = truth + noise if name == "roc_auc_score" else (truth + noise > 0.5) * 1
    return Work(getattr(metrics, name), getattr(metrics, name), (truth, guess), False, 10)


def fitted(n):
    X = np.c_[np.ones(n), lognormal(n, 4)]
    y = X.sum(axis=1) + np.random.default_rng(1).normal(size=n)
    fit = lambda X, y: np.linalg.lstsq(X, y)[0][1]
    return Work(fit, fit, (X, y), False)


def trimmed(n):
    from scipy.stats import trim_mean

    return Work(stats.trimmed_mean(0.1), lambda x, axis: trim_mean(x, 0.1, axis), (lognormal(n),))


def of_one(function):
    return lambda n: Work(function, function, (lognormal(n),))


def signal_to_noise(x, axis=None):
    return x.mean(axis) / x.std(axis, ddof=1)


def mean_deviation(x, axis=None):
    return np.abs(x - x.mean(axis, keepdims=axis is not None)).mean(axis)


def gini(x):
    return np.sort(x) @ np.linspace(-1, 1, len(x)) / np.sum(x)


WORK = {
    "mean": of_one(np.mean),
    "`stats.ratio`": lambda n: Work(stats.ratio, ratio, related(n)),
    "`stats.corr`": lambda n: Work(stats.corr, correlation, related(n)),
    "signal to noise": of_one(signal_to_noise),
    "mean deviation": of_one(mean_deviation),
    "median": of_one(np.median),
    "`stats.trimmed_mean`": trimmed,
    "`lstsq`": fitted,
    "`groupby`": partial(by_pandas, gap_by_arm),
    "`f1_score`": partial(scored, "f1_score"),
    "`roc_auc_score`": partial(scored, "roc_auc_score"),
    "on the host": lambda n: Work(gini, gini, (lognormal(n),), False, 0),
}
QUICK = list(WORK)[:7]  # SciPy takes them in batches


def bootstrap(work, **options):
    return jaxci.bootstrap(work.ours, *work.data, rng=0, **options).confidence_interval


def scipy(work):
    if work.vectorized:
        return peers.scipy_bootstrap(work.data, work.theirs, B)
    on_rows = lambda rows: work.theirs(*(each.take(rows, axis=0) for each in work.data))
    return peers.scipy_loop(len(work.data[0]), on_rows, B)


def one(name, n):
    work = WORK[name](n)
    return partial(bootstrap, work), partial(scipy, work)


def in_turn(works):
    def theirs():
        from scipy.stats import bootstrap

        def call(work):
            options = {"paired": len(work.data) > 1, "batch": 2**16 // len(work.data[0]), "rng": 0}
            return bootstrap(work.data, work.theirs, **options).confidence_interval

        return lambda: np.transpose(list(map(call, works)))

    return lambda: np.transpose(list(map(bootstrap, works))), theirs


def many_lengths(name):
    return in_turn([WORK[name](n) for n in np.linspace(20, 400, 200).astype(int)])


def changing_constant(name):
    make = {
        "a share above it": lambda c: lambda x, axis=None: (x > c).mean(axis),
        "a Sharpe ratio over it": lambda c: lambda x, axis=None: (x.mean(axis) - c) / x.std(axis),
        "a quantile at it": lambda c: lambda x, axis=None: np.quantile(x, c, axis),
    }[name]
    return in_turn([of_one(make(c))(200) for c in np.linspace(0.2, 0.8, 200).tolist()])


def other_method(method, name):
    work = WORK[name](10_000)
    given = work.data if method == "mean_interval" else (work.ours, *work.data)
    options = {"sections": 10} if (method, name) == ("jackknife", "median") else {}
    return lambda: getattr(jaxci, method)(*given, **options).confidence_interval, None


def in_groups(name):
    sizes = np.random.default_rng(0).integers(20, 400, 1000)
    labels = np.repeat(np.arange(len(sizes)), sizes)
    return partial(bootstrap, WORK[name](len(labels)), by=labels, n_resamples=1999), None


CASES = {f"{k}, n = {n:,}": partial(one, k, n) for k in WORK for n in (60, 1000)}
CASES |= {f"{k}, n = {n:,}": partial(one, k, n) for n in [10_000] for k in QUICK}
CASES |= {f"{k}, n = 30,000": partial(one, k, 30_000) for k in ("mean", "signal to noise")}
CASES |= {f"200 lengths: {k}": partial(many_lengths, k) for k in QUICK}
for each in ("a share above it", "a Sharpe ratio over it", "a quantile at it"):
    CASES[f"200 constants: {each}"] = partial(changing_constant, each)
for each in ("delta", "jackknife", "sectioning"):
    CASES |= {f"`{each}`: {k}": partial(other_method, each, k) for k in list(WORK)[:-1]}
CASES["`mean_interval`: mean"] = partial(other_method, "mean_interval", "mean")
CASES |= {f"1,000 groups: {k}": partial(in_groups, k) for k in list(WORK)[:-1]}

SCRIPT = "import numpy as np\nx = np.random.default_rng(0).lognormal(size=1000)\n"
SCRIPTS = {
    "jaxci": SCRIPT + "import jaxci\njaxci.bootstrap(np.mean, x, rng=0)",
    "SciPy": SCRIPT + "import scipy.stats\nscipy.stats.bootstrap((x,), np.mean, batch=128, rng=0)",
}


def in_this_process(title, whole):
    """The first time; and if `whole`, the warm one, SciPy's, and the gap between the answers."""
    warnings.simplefilter("ignore")
    ours, set_up = CASES[title]()
    first, answer = timed(ours)
    if not whole:
        return {"first": first}
    found = {"first": first, "warm": best_of(ours)}
    if set_up is not None:
        took, theirs = timed(peer := set_up())
        found["scipy"] = took if took > _LONG else best_of(peer)
        found["gap"] = float(np.median(np.abs(theirs - answer) / (answer[1] - answer[0])))
    return found


def best_of(call):
    times = [timed(call)[0]]
    while sum(times) < 1 and len(times) < 60:
        times.append(timed(call)[0])
    return min(times)


def measure(title):
    fresh, ever, later = partial(in_a_fresh_process, "bench.first", "--case", title), [], []
    for _ in range(PROCESSES):
        with tempfile.TemporaryDirectory() as folder:
            ever.append(fresh(cache=folder)["first"])
            later.append(fresh(cache=folder)["first"])
        if ever[-1] > _LONG:
            break
    return fresh("--whole") | {"first": np.median(ever), "later": np.median(later)}


def whole_script():
    import_seconds()  # which leaves the package's bytecode, as pip does
    times = {name: [] for name in SCRIPTS}
    for _ in range(15):
        for name, code in SCRIPTS.items():
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], check=True)
            times[name].append(time.perf_counter() - start)
    return {"first": np.median(times["jaxci"]), "scipy": np.median(times["SciPy"])}


def misses(title, found):
    """The targets that these figures miss."""
    first, peer, name = found["first"], found.get("scipy"), title.partition(", n = ")[0]
    if name in WORK:
        is_large = not title.endswith("= 60")
        yield from ["first"] * (first > peer + GRACE)
        yield from ["later"] * (is_large and found["later"] * lead_of(name) > peer)
    elif title.startswith("1,000 groups"):
        yield from ["first"] * (first > found["warm"] + GROUPS_GRACE)
    elif peer is None:
        yield from ["first"] * (first > SMALL_CALL)
    else:
        yield from ["first"] * (first * (1.5 if title.startswith("200") else 1) > peer)


@cache
def lead_of(name):
    return WORK[name](20).lead


def main(words):
    if words[:1] == ["--case"]:
        return print(json.dumps(in_this_process(words[1], "--whole" in words)))
    wanted = [word.lower() for word in words if word != "--record"]
    print(f"{machine.described()}.\n")
    print("| Work | First ever | Later process | Warm | SciPy | Gap | Missed |")
    print("|---|--:|--:|--:|--:|--:|---|")
    for title in [*CASES, "a whole script"]:
        if wanted and not any(word in title.lower() for word in wanted):
            continue
        found = measure(title) if title in CASES else whole_script()
        found = {name: float(value) for name, value in found.items()}
        times = {f"{name}_s": found.get(name) for name in ("first", "later", "warm", "scipy")}
        missed = " ".join(misses(title, found))
        cells = [seconds(each) if each else "" for each in times.values()]
        gap = f"{found['gap']:.1%}" if "gap" in found else ""
        print("|", " | ".join([title, *cells, gap, missed]), "|", flush=True)
        if "--record" in words:
            row = {k: record.figure(v) for k, v in (times | {"gap": found.get("gap")}).items()}
            row = {"work": title, **row, "missed": missed, "machine": machine.described()}
            record.replace([row], ["work"], record.FIRST_CALLS)


if __name__ == "__main__":
    main(sys.argv[1:])
