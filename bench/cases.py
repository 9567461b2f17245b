"""The work that is timed: 95% BCa intervals on float64 lognormal data, unless a title says more.

A case returns our call, and for each peer a function that sets its call up. A target is the least
ratio of the peer's time to ours.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxci
from bench import peers
from bench.machine import vector_width
from jaxci import schemes, stats

N = 10_000
CASES = []
WIDE = vector_width() == "AVX-512"  # the targets of the core are higher there


@dataclass
class Case:
    title: str
    build: object
    targets: dict
    most_mb: float = np.inf
    most_first: float = np.inf  # seconds


def case(title, targets, **options):
    return lambda build: CASES.append(Case(title, build, targets, **options)) or build


def lognormal(*shape):
    return np.random.default_rng(0).lognormal(size=shape)


def related(n):
    x, noise = lognormal(2, n)
    return x, x + noise


def ours(statistic, data, count, **options):
    return lambda: (
        jaxci.bootstrap(statistic, *data, n_resamples=count, rng=0, **options).confidence_interval
    )


def ratio(x, y, axis=None):
    return x.mean(axis=axis) / y.mean(axis=axis)


def correlation(x, y, axis):
    x, y = x - x.mean(axis, keepdims=True), y - y.mean(axis, keepdims=True)
    return np.vecdot(x, y, axis=axis) / np.sqrt(
        np.vecdot(x, x, axis=axis) * np.vecdot(y, y, axis=axis)
    )


def mean_against(n, count, *names):
    data = (lognormal(n),)
    known = {
        "foostrap": partial(peers.foostrap, data, "mean", count),
        "SciPy": partial(peers.scipy_bootstrap, data, np.mean, count),
        "arch": partial(peers.arch, data[0], count, method="bca"),
    }
    return ours(np.mean, data, count), {name: known[name] for name in names}


@case("mean, n = B = 10⁴", {"foostrap": 4 if WIDE else 3.5, "SciPy": 20})
def mean():
    return mean_against(N, N, "foostrap", "SciPy", "arch")


@case("ratio of means, n = B = 10⁴", {"foostrap": 4 if WIDE else 3})
def ratio_of_means():
    data = related(N)
    return ours(stats.ratio, data, N), {"foostrap": partial(peers.foostrap, data, "ratio", N)}


@case("correlation, n = B = 10⁴", {"foostrap": 3 if WIDE else 2.5})
def corr():
    data = related(N)
    return ours(stats.corr, data, N), {"foostrap": partial(peers.foostrap, data, "pearson", N)}


@case("median, n = B = 10⁴", {"foostrap": 50})
def median():
    data = (lognormal(N),)
    return ours(np.median, data, N), {
        "foostrap": partial(peers.foostrap, data, "quantile", N, q=0.5)
    }


@case("mean, n = 100, B = 10⁶", {"foostrap": 4 if WIDE else 3})
def many_resamples():
    return mean_against(100, 10**6, "foostrap")


@case("mean, n = 100, B = 9,999", {"SciPy": 4, "foostrap": 2})
def small():
    return mean_against(100, 9999, "SciPy", "foostrap")


@case("500 columns, n = B = 2,000, percentile", {"SciPy": 25})
def columns():
    x = lognormal(2000, 500)
    scipy = partial(
        peers.scipy_bootstrap, (np.ascontiguousarray(x.T),), np.mean, 2000, "percentile", axis=-1
    )
    return ours(stats.mean, (x,), 2000, method="percentile"), {"SciPy": scipy}


@case("jackknife of a mean, n = 10⁵", {"resample": 300})
def jackknife():
    x = lognormal(10**5)
    return lambda: jaxci.jackknife(np.mean, x).confidence_interval, {
        "resample": partial(peers.resample_jackknife, x)
    }


@case("delta method for a ratio, n = 10⁷", {"NumPy by hand": 1})
def delta():
    x, y = related(10**7)
    return lambda: jaxci.delta(stats.ratio, x, y).confidence_interval, {
        "NumPy by hand": partial(peers.numpy_ratio_delta, x, y)
    }


@case(
    "logistic regression, n = 2,000, 5 coefficients, B = 1,000, percentile",
    {"statsmodels": 5},
    most_first=2,
)
def logistic():
    generator = np.random.default_rng(0)
    X = np.c_[np.ones(2000), generator.normal(size=(2000, 4))]
    y = 1.0 * (generator.logistic(size=2000) < X @ [0.2, 1, -0.5, 0.3, 0])
    fit = jaxci.root(lambda b, x, y: x * (y - jax.nn.sigmoid(x @ b)), np.zeros(5))
    return ours(fit, (X, y), 1000, method="percentile"), {
        "statsmodels": partial(peers.statsmodels_logits, X, y, 1000)
    }


@case("studentized mean, n = B = 10⁴", {"arch": 10})
def studentized():
    x = lognormal(N)
    arch = partial(
        peers.arch, x, N, method="studentized", std_err_func=lambda _, x: x.std() / len(x) ** 0.5
    )
    return ours(np.mean, (x,), N, method="studentized"), {"arch": arch}


@case("lambda: ratio of means, n = B = 10⁴", {"stats.ratio": 1 / 1.25})
def plain_ratio():
    data = related(N)
    return ours(lambda x, y: x.mean() / y.mean(), data, N), {
        "stats.ratio": partial(ours, stats.ratio, data, N)
    }


@case("lambda: x.std() / x.mean(), n = B = 10⁴", {"SciPy": 8})
def plain_variation():
    data = (lognormal(N),)
    scipy = partial(peers.scipy_bootstrap, data, lambda x, axis: x.std(axis) / x.mean(axis), N)
    return ours(lambda x: x.std() / x.mean(), data, N), {"SciPy": scipy}


@case("lambda: jnp.corrcoef(x, y)[0, 1], n = B = 10⁴", {"SciPy": 5})
def plain_corr():
    data = related(N)
    return ours(lambda x, y: jnp.corrcoef(x, y)[0, 1], data, N), {
        "SciPy": partial(peers.scipy_bootstrap, data, correlation, N)
    }


@case("lambda: median absolute deviation, n = B = 2,000", {"SciPy": 1})
def plain_sorting():
    def deviation(x, axis):
        return np.median(np.abs(x - np.median(x, axis, keepdims=True)), axis)

    data = (lognormal(2000),)
    return ours(lambda x: jnp.median(jnp.abs(x - jnp.median(x))), data, 2000), {
        "SciPy": partial(peers.scipy_bootstrap, data, deviation, 2000)
    }


@case("trimmed mean, n = B = 10⁴", {"SciPy": 3})
def trimmed():
    def scipy():
        from scipy.stats import trim_mean

        return peers.scipy_bootstrap(data, lambda x, axis: trim_mean(x, 0.1, axis), N)

    data = (lognormal(N),)
    return ours(stats.trimmed_mean(0.1), data, N), {"SciPy": scipy}


@case(
    "coverage of BCa: 4,000 experiments, n = 20, B = 1,999",
    {"SciPy in a loop": 10, "SciPy over an axis": 1},
)
def coverage():
    def bca(key, x):
        return jaxci.bootstrap(np.mean, x, method="bca", n_resamples=1999, rng=key)

    def run():
        options = {"truth": np.exp(0.5), "n": 20, "n_experiments": 4000, "rng": 0}
        return jaxci.coverage(bca, jax.random.lognormal, **options).confidence_interval

    scipy = partial(peers.scipy_coverage, 4000, 20, 1999)
    return run, {"SciPy in a loop": partial(scipy, 1), "SciPy over an axis": partial(scipy, 25)}


@case("Moments of 10⁸ values, in chunks of 10⁵", {"NumPy and SciPy": 2})
def moments():
    def run():
        total = jaxci.Moments.of(chunk)
        for _ in range(999):
            total = total.update(chunk)
        return total.skewness, total.kurtosis

    chunk = lognormal(10**5)
    return run, {"NumPy and SciPy": partial(peers.scipy_moments, chunk, 1000)}


@case("run_until, about 10⁷ draws", {"simulate": 1 / 1.5})
def run_until():
    run = partial(jaxci.run_until, np.mean, jax.random.lognormal, abs_error=1.34e-3, rng=0)

    def simulate():
        n = run().n
        return lambda: jaxci.simulate(jax.random.lognormal, n, rng=0)[:0]

    return lambda: run().confidence_interval, {"simulate": simulate}


@case("ratio, 10⁶ rows in 10⁴ clusters, B = 10⁴", {"NumPy by cluster": 3})
def clusters():
    (x, y), ids = related(10**6), np.random.default_rng(1).integers(N, size=10**6)

    def run():
        return ours(stats.ratio, (x, y), N, scheme=schemes.Clusters(ids))()

    return run, {"NumPy by cluster": partial(peers.numpy_cluster_ratio, x, y, ids, N)}


@case("stationary bootstrap of a mean, n = B = 10⁴, blocks of 20", {"arch": 10})
def stationary():
    x = lognormal(N)
    return ours(np.mean, (x,), N, scheme=schemes.Blocks(20, "stationary")), {
        "arch": partial(peers.arch, x, N, block=20, method="percentile")
    }


def rand_health(statistic, theirs, *names):
    from statsmodels.datasets import randhie

    frame = randhie.load_pandas().data
    data = tuple(frame[name].to_numpy(float) for name in names)
    return ours(statistic, data, 9999), {
        "SciPy": partial(peers.scipy_bootstrap, data, theirs, 9999)
    }


case("RAND health data, 20,190 rows: mean", {"SciPy": 20})(
    partial(rand_health, np.mean, np.mean, "mdvis")
)
case("RAND health data: median", {"SciPy": 20})(partial(rand_health, np.median, np.median, "mdvis"))
case("RAND health data: ratio", {"SciPy": 20})(
    partial(rand_health, stats.ratio, ratio, "mdvis", "disea")
)


@case("mean, n = 10⁷, B = 200", {"foostrap": 6, "as many draws at n = 10⁴": 1 / 2.5})
def large_mean():
    _, others = mean_against(10**7, 200, "foostrap")
    run = ours(np.mean, (lognormal(10**7),), 200, kernel="means")  # which draws each row
    return run, {**others, "as many draws at n = 10⁴": partial(repeated, N, 200_000, 1)}


def repeated(n, count, times):
    run = ours(np.mean, (lognormal(n),), count)
    return lambda: [run() for _ in range(times)][:0]


@case("median, n = 10⁷, B = 10⁵", {"one np.sort": 1 / 3})
def large_median():
    x = lognormal(10**7)
    return ours(np.median, (x,), 10**5), {"one np.sort": lambda: lambda: np.sort(x)[:0]}


@case("mean, n = 100, B = 10⁷", {}, most_mb=1000)
def large_count():
    return mean_against(100, 10**7, "foostrap")


@case("mean, n = 10⁵, B = 10⁵", {"100 runs at n = B = 10⁴": 1})
def growth():
    return mean_against(10**5, 10**5)[0], {"100 runs at n = B = 10⁴": partial(repeated, N, N, 100)}
