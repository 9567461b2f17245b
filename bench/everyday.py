"""python -m bench.everyday [words …]: functions as an analyst writes them, at n = B = 5,000.

SciPy gets each NumPy function rewritten for batches, and a pandas function on the rows of a frame.
"""

import contextlib
import io
import json
import math
import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import jaxci
from bench import machine, peers
from bench.__main__ import in_a_fresh_process, measure, measured, seconds, timed
from bench.cases import Case, correlation, ours

N = 5000
generator = np.random.default_rng(0)
x, noise, w = generator.lognormal(sigma=0.5, size=(3, N))
y, group = x + noise, generator.integers(2, size=N)
returns = generator.normal(0.001, 0.02, size=N)
visits = pd.DataFrame(
    {
        "arm": np.array(["control", "treated"])[group],
        "device": pd.Categorical(generator.choice(["phone", "tablet", "desktop"], N)),
        "revenue": x * (1 + 0.1 * group),
        "minutes": y,
        "converted": generator.random(N) < 0.2,
    }
)


def rmse(actual, predicted):
    return np.sqrt(np.mean((actual - predicted) ** 2))


def mape(actual, predicted):
    return float(np.mean(np.abs((actual - predicted) / actual)) * 100)


def r_squared(actual, predicted):
    return 1 - np.sum((actual - predicted) ** 2) / np.sum((actual - np.mean(actual)) ** 2)


def sharpe(returns):
    returns = np.asarray(returns)
    return math.sqrt(252) * returns.mean() / returns.std(ddof=1)


def cohens_d(a, b):
    pooled = (len(a) - 1) * np.var(a, ddof=1) + (len(b) - 1) * np.var(b, ddof=1)
    return (np.mean(a) - np.mean(b)) / np.sqrt(pooled / (len(a) + len(b) - 2))


def lift(d):
    treated, control = d[d.arm == "treated"], d[d.arm == "control"]
    return treated["revenue"].mean() / control["revenue"].mean() - 1


def gap_by_arm(d):
    means = d.groupby("arm")["revenue"].mean()
    return means["treated"] - means["control"]


def gini(x):
    return np.sort(x) @ np.linspace(-1, 1, len(x)) / np.sum(x)


def kendall(x, y):
    return stats.kendalltau(x, y).statistic  # over a millisecond


def batched_slope(x, y, axis):
    x = x - x.mean(axis, keepdims=True)
    return np.vecdot(x, y, axis=axis) / np.vecdot(x, x, axis=axis)


def batched_d(a, b, axis):
    m, n = a.shape[axis], b.shape[axis]
    pooled = (m - 1) * a.var(axis, ddof=1) + (n - 1) * b.var(axis, ddof=1)
    return (a.mean(axis) - b.mean(axis)) / np.sqrt(pooled / (m + n - 2))


def squares(x, axis):
    return np.vecdot(x, x, axis=axis)


# For each: the function, its data, and the same for batches.
NUMPY = {
    "RMSE": (rmse, (x, y), lambda a, p, axis: np.sqrt(squares(a - p, axis) / a.shape[axis])),
    "MAPE": (mape, (x, y), lambda a, p, axis: np.abs((a - p) / a).mean(axis) * 100),
    "R²": (
        r_squared,
        (y, x),
        lambda a, p, axis: 1 - squares(a - p, axis) / (a.var(axis) * a.shape[axis]),
    ),
    "weighted mean": (
        lambda x, w: np.average(x, weights=w),
        (x, w),
        lambda x, w, axis: np.vecdot(x, w, axis=axis) / w.sum(axis),
    ),
    "geometric mean": (
        lambda x: np.exp(np.log(x).mean()),
        (x,),
        lambda x, axis: np.exp(np.log(x).mean(axis)),
    ),
    "Sharpe ratio": (
        sharpe,
        (returns,),
        lambda r, axis: math.sqrt(252) * r.mean(axis) / r.std(axis, ddof=1),
    ),
    "masked mean": (
        lambda x, g: x[g == 1].mean(),
        (x, group),
        lambda x, g, axis: (x * (mask := g == 1)).sum(axis) / np.count_nonzero(mask, axis),
    ),
    "winsorised mean": (
        lambda x: np.clip(x, 0.5, 3).mean(),
        (x,),
        lambda x, axis: np.clip(x, 0.5, 3).mean(axis),
    ),
    "Cohen's d, two samples": (cohens_d, (x, y[:-1]), batched_d),
    "`np.corrcoef`": (lambda x, y: np.corrcoef(x, y)[0, 1], (x, y), correlation),
    "`stats.skew`": (lambda x: stats.skew(x), (x,), stats.skew),
    "`stats.kurtosis`": (stats.kurtosis, (x,), stats.kurtosis),
    "`stats.hmean`": (stats.hmean, (x,), lambda x, axis: 1 / (1 / x).mean(axis)),
    "`stats.linregress`": (lambda x, y: stats.linregress(x, y).slope, (x, y), batched_slope),
}
PANDAS = {
    "lift between arms": lift,
    "revenue for each row": lambda d: d["revenue"].sum() / len(d),
    "conversion on phones": lambda d: d.loc[d.device == "phone", "converted"].mean(),
    "gap by `groupby`": gap_by_arm,
    "coefficient of variation": lambda d: d.revenue.std() / d.revenue.mean(),
    "`corr` of two columns": lambda d: d.revenue.corr(d.minutes),
}


def of_numpy(function, data, batched):
    paired = len({len(each) for each in data}) == 1
    peer = partial(peers.scipy_bootstrap, data, batched, N, paired=paired and len(data) > 1)
    return ours(function, data, N, paired=paired), {"SciPy": peer}


def of_pandas(function):
    on_rows = lambda rows: function(visits.take(rows))
    peer = partial(peers.scipy_bootstrap, (np.arange(N),), on_rows, N, vectorized=False)
    return ours(function, (visits,), N), {"SciPy": peer}


def on_the_host(function, data, vectorized=False, **options):
    peer = partial(peers.scipy_bootstrap, data, function, N, vectorized=vectorized)
    return ours(function, data, N, **options), {"SciPy": peer}


def largest_ten(x, axis=-1):
    return np.partition(x, -10, axis).take(range(-10, 0), axis).mean(axis)


CASES = [Case(f"NumPy: {k}", partial(of_numpy, *v), {"SciPy": 6}) for k, v in NUMPY.items()]
CASES += [Case(f"pandas: {k}", partial(of_pandas, f), {"SciPy": 30}) for k, f in PANDAS.items()]
FOUND = [(f, data) for f, data, _ in NUMPY.values()] + [(f, (visits,)) for f in PANDAS.values()]
CASES += [
    Case("host: Gini's coefficient", partial(on_the_host, gini, (x,)), {"SciPy": 1}),
    Case(
        "host: the largest ten, with `axis`",
        partial(on_the_host, largest_ten, (x,), True),
        {"SciPy": 1},
    ),
    Case(
        "host: a frame's `nlargest`",
        partial(of_pandas, lambda d: d.revenue.nlargest(500).sum()),
        {"SciPy": 1},
    ),
    Case(
        "host: Kendall's τ, `workers=2`",
        partial(on_the_host, kendall, (x, y), workers=2),
        {"SciPy": 1.6},
    ),
]


def finding(function, data):
    """The first and the warm time of `explain`, which finds the kernel and draws no resample."""

    def explain():
        with contextlib.redirect_stdout(io.StringIO()):
            jaxci.explain(function, *data, paired=len({len(each) for each in data}) == 1)

    times = [timed(explain)[0] for _ in range(21)]
    return times[0], float(np.median(times[1:]))


fresh = partial(in_a_fresh_process, "bench.everyday")


def main(words):
    if words[:1] == ["--case"]:
        return print(json.dumps(measure(CASES[int(words[1])])))
    if words[:1] == ["--find"]:
        return print(json.dumps(finding(*FOUND[int(words[1])])))
    print(f"{machine.described()}.\n")
    print("| Function | Finding, first | Finding, warm | First call | Warm | SciPy | Ratio | Gap |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    ratios = []
    for number, case, figures in measured("bench.everyday", CASES, words):
        found = ["", ""]
        if number < len(FOUND):
            pairs = zip(fresh("--find", number), (0.5, 0.01), strict=True)
            found = [seconds(time) + " **over**" * (time > most) for time, most in pairs]
        own, peer = figures.values()
        ratio = peer["warm"] / own["warm"]
        ratios += [ratio] * (number < len(NUMPY))
        times = map(seconds, (own["first"], own["warm"], peer["warm"]))
        verdict = f"{ratio:.3g}×" + " **missed**" * (ratio < case.targets["SciPy"])
        cells = [case.title, *found, *times, verdict, f"{peer['gap']:.1%}"]
        print("|", " | ".join(cells), "|", flush=True)
    if ratios:
        print(f"\nThe median of the NumPy rows is {np.median(ratios):.3g}×; its target is 10×.")


if __name__ == "__main__":
    main(sys.argv[1:])
