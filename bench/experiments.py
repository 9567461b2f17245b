"""python -m bench.experiments [words …]: groups and permutation tests, each in a fresh process."""

import json
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import jaxci
from bench.__main__ import asks_for, in_a_fresh_process, measure, print_against_one_peer, timed
from bench.cases import Case

B = 1999


def small_groups(groups=1000, one_has_half=False):
    generator = np.random.default_rng(0)
    sizes = generator.integers(20, 401, groups // 2 if one_has_half else groups)
    sizes = np.append(sizes, sizes.sum()) if one_has_half else sizes
    by = generator.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return generator.lognormal(size=len(by)), by


def resampled(statistic, batched=None, **shape):
    x, by = small_groups(**shape)

    def loop():
        parts = np.split(x[np.argsort(by, kind="stable")], np.cumsum(np.bincount(by))[:-1])
        # Batches of 2¹⁶ values stay in the cache, and are SciPy's quickest here.
        run = partial(stats.bootstrap, statistic=batched or statistic, n_resamples=B, rng=0)
        ends = [run((part,), batch=2**16 // len(part) + 1).confidence_interval for part in parts]
        return np.transpose(ends)

    call = lambda: jaxci.bootstrap(statistic, x, by=by, n_resamples=B, rng=0).confidence_interval
    return call, {"a loop over SciPy": lambda: loop}


def ratios(groups=10**5, one_has_half=False):
    generator, n = np.random.default_rng(0), 100 * groups
    frame = pd.DataFrame({"x": generator.lognormal(size=n), "y": generator.lognormal(size=n)})
    frame["g"] = generator.integers(groups, size=n)
    if one_has_half:
        frame["g"] = np.maximum(frame.g, groups // 2)

    def by_hand():
        x, y = frame.x, frame.y
        grouped = frame.assign(xx=x * x, xy=x * y, yy=y * y).groupby("g")
        m, size = grouped.mean(), grouped.size()
        ratio = m.x / m.y
        error = np.sqrt((m.xx - 2 * ratio * m.xy + ratio**2 * m.yy) / (size - 1)) / m.y
        return ratio + stats.norm.ppf(0.025) * error, ratio + stats.norm.ppf(0.975) * error

    call = lambda: jaxci.delta(jaxci.stats.ratio, frame.x, frame.y, by=frame.g).confidence_interval
    return call, {"pandas by hand": lambda: by_hand}


def gap(a, b, axis=None):
    return np.mean(a, axis=axis) - np.mean(b, axis=axis)


def permutations():
    """The answer is the middle 95% of the null distribution."""
    a, b = np.random.default_rng(0).lognormal(size=(2, 5000))
    middle = lambda result: np.quantile(result.null_distribution, [0.025, 0.975])

    def scipy(batch, count=9999):
        return middle(stats.permutation_test((a, b), gap, n_resamples=count, batch=batch, rng=0))

    def set_up():
        trial = lambda batch: min(timed(partial(scipy, batch, 512))[0] for _ in range(2))
        return partial(scipy, min([4, 16, 64, 256], key=trial))

    return lambda: middle(jaxci.permutation_test(gap, a, b, rng=0)), {"SciPy": set_up}


def trimmed(x, axis):
    return stats.trim_mean(x, 0.1, axis=axis)


CASES = [
    Case("BCa of a mean in 1,000 groups", partial(resampled, np.mean), 15),
    Case("BCa of a median in those", partial(resampled, np.median), 0),
    Case(
        "BCa of a trimmed mean in those",
        partial(resampled, jaxci.stats.trimmed_mean(0.1), trimmed),
        0,
    ),
    Case("`delta` of a ratio in 10⁵ groups, 10⁷ rows", ratios, 0.5),
    Case("permutation test of two means, 5,000 rows each", permutations, 12),
]
GROWING = {
    "BCa of a mean, from 1,000 groups": (partial(resampled, np.mean), 1000),
    "`delta` of a ratio, from 10⁴ groups": (ratios, 10**4),
}


def growth(build, groups):
    """The warm time at ten times the groups, over that before: as they are, and with a giant."""
    warnings.simplefilter("ignore")

    def warm(**shape):
        call = build(**shape)[0]
        return min(timed(call)[0] for _ in range(4))

    before = warm(groups=groups)
    return [warm(groups=10 * groups, one_has_half=half) / before for half in (False, True)]


def main(words):
    if words[:1] == ["--case"]:
        return print(json.dumps(measure(CASES[int(words[1])])))
    if words[:1] == ["--growth"]:
        return print(json.dumps(growth(*GROWING[words[1]])))
    print_against_one_peer("bench.experiments", CASES, words, ".1%")
    for title in GROWING if asks_for("growth", words) else ():
        plain, giant = in_a_fresh_process("bench.experiments", "--growth", title)
        print(f"{title}: ten times the rows take {plain:.1f}×, and {giant:.1f}× if one has half.")


if __name__ == "__main__":
    main(sys.argv[1:])
