"""python -m bench.studentized: the warm time of the studentized interval, over that of BCa."""

import statistics
import timeit
import warnings
from functools import partial

import numpy as np

import jaxci
from jaxci import schemes, stats

N, B = 10_000, 4_999


def ratio_to_bca(statistic, data, options):
    call = partial(jaxci.bootstrap, statistic, *data, n_resamples=B, rng=0, **options)
    bca, studentized = partial(call, method="bca"), partial(call, method="studentized")
    np.testing.assert_allclose(bca().standard_error, studentized().standard_error, rtol=0.1)
    seconds = partial(timeit.timeit, number=1)
    return statistics.median(seconds(studentized) / seconds(bca) for _ in range(3))


def main():
    warnings.simplefilter("ignore", jaxci.IntervalWarning)
    generator = np.random.default_rng(0)
    x, noise = generator.lognormal(size=(2, N))
    labels = partial(generator.integers, size=N)
    y, arm = x + noise, labels(2)
    work = {
        "mean": (np.mean, [x]),
        "ratio": (stats.ratio, [x, y]),
        "standard deviation": (lambda x: x.std(), [x]),
        "correlation": (stats.corr, [x, y]),
        "median": (np.median, [x]),
        "trimmed mean": (stats.trimmed_mean(0.1), [x]),
        "least squares, 2 columns": (stats.ols, [np.c_[np.ones(N), x], y]),
        "area under the ROC curve": (jaxci.metrics.roc_auc_score, [arm, x]),
    }
    designs = {
        "2 strata": {"scheme": schemes.Strata(arm)},
        "500 strata": {"scheme": schemes.Strata(labels(500))},
        "100 groups": {"by": labels(100)},
    }
    print("| Statistic |", " | ".join(designs), "|\n|---|" + "--:|" * len(designs))
    for title, (statistic, data) in work.items():
        ratios = (ratio_to_bca(statistic, data, options) for options in designs.values())
        print(f"| {title} |", " | ".join(f"{ratio:.1f}×" for ratio in ratios), "|", flush=True)


if __name__ == "__main__":
    main()
