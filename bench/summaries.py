"""python -m bench.summaries [words …]: quantiles, ranks, fits and metrics, by whole BCa calls.

Each case runs in a fresh process, at n = B = 5,000 unless it says otherwise. Its memory is what the
call adds to a process that has started JAX, and is measured again at ten times n and B.
"""

import json
import sys
from functools import partial

import numpy as np
from scipy import stats
from sklearn import metrics

import jaxci
from bench import machine, peers
from bench.__main__ import asks_for, in_a_fresh_process, measure, measured, peak_mb, seconds, timed
from bench.cases import Case, correlation, ours

N = 5000


def normals(columns, n):
    return np.random.default_rng(0).normal(size=(columns, n))


def p95(x, axis=None):
    return np.percentile(x, 95, axis=axis)


def median_gap(a, b, axis=None):
    return np.median(a, axis=axis) - np.median(b, axis=axis)


def auc_gain(label, old, new):
    return metrics.roc_auc_score(label, new) - metrics.roc_auc_score(label, old)


def macro_f1(label, predicted):
    return metrics.f1_score(label, predicted, average="macro")


def rho(x, y):
    return stats.spearmanr(x, y).statistic


def batched_rho(x, y, axis):
    return correlation(stats.rankdata(x, axis=axis), stats.rankdata(y, axis=axis), axis)


def coefficients(X, y):
    return np.linalg.lstsq(X, y)[0]


def beside_scipy(function, data, batched=None, **options):
    peer = partial(peers.scipy_bootstrap, data, batched or function, len(data[0]), **options)
    call = ours(function, data, len(data[0]), **options)
    return call, {"SciPy": partial(peer, vectorized=batched is not None)}


def percentile(n=N):
    return beside_scipy(p95, (np.exp(normals(1, n)[0]),), p95)


def medians(n=N):
    return beside_scipy(median_gap, tuple(np.exp(normals(2, n))), median_gap, paired=False)


def aucs(n=N):
    label, old, new = normals(3, n)
    label = (label > 0.5).astype(int)
    return beside_scipy(auc_gain, (label, label + old, label + 0.6 * old + 0.7 * new))


def f1(n=N):
    generator = np.random.default_rng(0)
    label, guess = generator.integers(5, size=(2, n))
    return beside_scipy(macro_f1, (label, np.where(generator.random(n) < 0.7, label, guess)))


def spearman(n=N):
    x, noise = normals(2, n)
    call, batched = beside_scipy(rho, (x, x + noise), batched_rho)
    one_by_one = beside_scipy(rho, (x, x + noise))[1]["SciPy"]
    return call, {**batched, "SciPy, not batched": one_by_one}


def least_squares(n=N):
    *columns, noise = normals(5, n)
    X = np.column_stack([np.ones(n), *columns])
    y = X.sum(axis=1) + noise

    def loop():
        """With no jackknife, so it gives only the percentile interval."""
        generator = np.random.default_rng(0)
        resamples = (generator.integers(n, size=n) for _ in range(n))
        fits = [coefficients(X.take(rows, axis=0), y.take(rows)) for rows in resamples]
        return np.quantile(fits, [0.025, 0.975], axis=0)

    return ours(coefficients, (X, y), n), {"NumPy": lambda: loop}


def deviation(n=N):
    function = stats.median_abs_deviation
    return beside_scipy(function, (np.exp(normals(1, n)[0]),), function)


def ratings(n=N):
    stars = np.random.default_rng(0).integers(1, 6, size=200 * n)
    once = lambda: np.unique(stars)[:0]
    counted = lambda: np.unique(stars, return_counts=True)[0][:0]
    set_ups = {"`np.unique`": lambda: once, "`np.unique` with counts": lambda: counted}
    return ours(np.mean, (stars,), 9999 * n // N), set_ups


CASES = [
    Case("`np.percentile`", percentile, 100),
    Case("difference of medians, two samples", medians, 100),
    Case("difference of two `roc_auc_score`", aucs, 75),
    Case("macro `f1_score`, 5 classes", f1, 75),
    Case("`spearmanr`", spearman, 15),
    Case("`lstsq`, 5 columns", least_squares, 10),
    Case("`median_abs_deviation`", deviation, 5),
    Case("mean of 10⁶ ratings, B = 9,999", ratings, 0.2),
]


def added_memory(case, n):
    call = case.build(n)[0]
    jaxci.bootstrap(np.mean, np.arange(100.0), rng=0)
    before = peak_mb()
    call()
    return peak_mb() - before


def share_of_the_look(n=16_385, count=999):
    """Of a mean of continuous data, where it is largest: just enough rows, and few resamples."""
    from jaxci._inference import choice

    merged, times = choice.merged, []

    def timed_look(*args):
        times.append(timed(lambda: merged(*args) or 0)[0])

    choice.merged = timed_look
    call = ours(np.mean, (normals(1, n)[0],), count)
    whole = [timed(call)[0] for _ in range(101)]
    return np.median(times[1:]) / np.median(whole[1:])


fresh = partial(in_a_fresh_process, "bench.summaries")


def main(words):
    if words[:1] == ["--case"]:
        return print(json.dumps(measure(CASES[int(words[1])])))
    if words[:1] == ["--memory"]:
        return print(added_memory(CASES[int(words[1])], int(words[2])))
    print(f"{machine.described()}.\n")
    print("| Work | First call | Warm | Fastest peer | Its time | Ratio | Gap | Memory | At 10× |")
    print("|---|--:|--:|---|--:|--:|--:|--:|--:|")
    for number, case, found in measured("bench.summaries", CASES, words):
        own, name = found.pop("jaxci"), min(found, key=lambda name: found[name]["warm"])
        ratio, gap = found[name]["warm"] / own["warm"], found[name]["gap"]
        cells = [case.title, seconds(own["first"]), seconds(own["warm"]), name]
        cells += [
            seconds(found[name]["warm"]),
            f"{ratio:.3g}×" + " **missed**" * (ratio < case.targets),
        ]
        cells += ["" if gap is None else f"{gap:.1%}"]
        cells += [f"{fresh('--memory', number, n):.0f} MB" for n in (N, 10 * N)]
        print("|", " | ".join(cells), "|", flush=True)
    if asks_for("look", words):
        print(f"\nContinuous data spend {share_of_the_look():.1%} of a call on the look.")


if __name__ == "__main__":
    main(sys.argv[1:])
