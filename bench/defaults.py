"""python -m bench.defaults [words …]: what a call with no option set gives on hard and sound input.

For each case it prints how often the interval covers and is flagged, and how often a second call
covers: the textbook's method, or the remedy that the flag names.
"""

import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.stats
from scipy.signal import lfilter
from scipy.spatial.distance import pdist, squareform

import jaxci
from jaxci import schemes, stats

EXPERIMENTS, ON_THE_HOST, RESAMPLES = 2000, 300, 999
SIZES = np.array([10, 15, 22, 33, 45, 60])


class Case(NamedTuple):
    data: object  # from a generator to the items
    truth: float
    call: object
    other: object = None
    experiments: int = EXPERIMENTS


def resampled(statistic, **fixed):
    def call(generator, *data, **options):
        options = {"n_resamples": RESAMPLES, "rng": generator, **fixed, **options}
        return jaxci.bootstrap(statistic, *data, **options)

    return call


def keyless(method, *first, **fixed):
    return lambda generator, *data, **options: method(*first, *data, **fixed, **options)


def beside(data, truth, call, **textbook):
    """The default, and then the same call with these options."""
    return Case(data, truth, call, partial(call, **(textbook or {"method": "bca"})))


def of(law, *shape):
    return lambda generator: [law.rvs(size=shape, random_state=generator)]


def normal(*shape):
    return of(scipy.stats.norm(), *shape)


def in_clusters(sizes):
    """Half of the variance is the cluster's."""
    ids = np.repeat(np.arange(len(sizes)), sizes)
    data = lambda g: [g.normal(size=len(sizes))[ids] + g.normal(size=len(ids))]
    return beside(data, 0, resampled(np.mean, scheme=schemes.Clusters(ids)))


def in_strata(sizes, spreads=1):
    labels = np.repeat(np.arange(len(sizes)), sizes)
    data = lambda g: [g.normal(size=len(labels)) * (spreads * np.ones(len(sizes)))[labels]]
    return beside(data, 0, resampled(np.mean, scheme=schemes.Strata(labels)))


def gap(a, b):
    return a.mean() - b.mean()


def shares(n, p):
    data = lambda g: [g.random(rows) < share for rows, share in zip(n, p, strict=True)]
    return beside(data, p[0] - p[1], resampled(gap, paired=False))


def crossed(generator, users=30, items=5):
    user, item = np.indices((users, items)).reshape(2, -1)
    effects = generator.normal(size=users)[user] + generator.normal(size=items)[item]
    return effects + generator.normal(size=len(user)), schemes.Multiway(user, item)


def by_given_scheme(generator, x, scheme, **options):
    return resampled(np.mean, scheme=scheme)(generator, x, **options)


def autoregressive(n, slope):
    def data(generator):
        start = generator.normal(size=1) * slope / (1 - slope**2) ** 0.5
        return [lfilter([1], [1, -slope], generator.normal(size=n), zi=start)[0]]

    return data


def dated(data):
    def series(generator):
        (x,) = data(generator)
        return [pd.Series(x, pd.date_range("2020", periods=len(x)))]

    return series


def waits(n, load=0.9):
    """Of an M/M/1 queue after its warm-up, by Lindley's recursion. Their mean is 9."""

    def data(generator):
        walk = np.cumsum(generator.exponential([[1], [1 / load]], (2, n + 2000)).T @ [1, -1])
        return [(walk - np.minimum.accumulate(np.minimum(walk, 0)))[2000:]]

    return data


def longer(data, call):
    """The remedy of a longer run."""
    return lambda generator, *_: call(generator, *data(generator))


def best(X):
    return X.mean(axis=0).max()


def best_by_band(generator, X):
    band = resampled(stats.mean, simultaneous="sup-t")(generator, X)
    return band.low.max(), band.high.max()


def distance_by_band(generator, x):
    low, high = resampled(np.mean)(generator, x).confidence_interval
    return max(low, -high, 0), max(high, -low)


def forecasts(generator):
    chance = generator.integers(10, size=1000) / 10 + 0.05
    return chance, generator.random(1000) < chance


def calibration_error(chance, outcome):
    bins = np.floor(10 * chance)[:, None] == np.arange(10)
    return np.abs(((outcome - chance)[:, None] * bins).mean(axis=0)).sum()


def cost_and_effect(generator):
    return generator.normal(500, 400, 150), generator.normal(0.005, 0.25, 150)


def linearised_ratio(generator, cost, effect):
    """Holds the true ratio just when the test of it passes."""
    return np.add(resampled(np.mean)(generator, cost - 1e5 * effect).confidence_interval, 1e5)


LOADINGS = np.array([1, -1, 0.5])


def one_factor(generator):
    return [generator.normal(size=(200, 1)) * LOADINGS + generator.normal(size=(200, 3)) / 2]


def component(X, like=None):
    axis = np.linalg.svd(X - X.mean(axis=0), full_matrices=False)[2][0]
    return axis[0] * np.sign(axis[np.abs(axis).argmax()] if like is None else axis @ like)


def bearings(generator):
    return [np.degrees(generator.vonmises(0, 4, 100)) % 360]


def direction(angles, start=0):
    radians = np.radians(angles)
    return (
        np.degrees(np.arctan2(np.sin(radians).mean(), np.cos(radians).mean())) - start
    ) % 360 + start


LEVELS = np.repeat([0, 1, 2], [2, 39, 39])


def three_levels(generator):
    return LEVELS, np.array([0, 5, 5.5])[LEVELS] + generator.normal(size=len(LEVELS))


def against_first_level(level, y):
    return y[level == 2].mean() - y[level == np.unique(level)[0]].mean()


def distances(generator):
    return [squareform(pdist(generator.normal(size=(40, 3))))]


def by_points(generator, D):
    def mean_distance(points):
        return D[np.ix_(points, points)][points[:, None] != points].mean()

    return resampled(mean_distance)(generator, np.arange(len(D)))


def noise_and_labels(generator):
    return generator.normal(size=(80, 3)), generator.random(80) < 0.5


def hits_of_nearest(X, label):
    """Of each row, by its nearest neighbour in the other half."""
    half = np.arange(len(X)) < len(X) // 2
    apart = np.where(half[:, None] != half, squareform(pdist(X)), np.inf)
    return label[apart.argmin(axis=1)] == label


def on_host(data, truth, statistic, remedy, **options):
    return Case(data, truth, resampled(statistic, kernel="host", **options), remedy, ON_THE_HOST)


mean, sections = resampled(np.mean), keyless(jaxci.sectioning, np.mean)
in_blocks, two = resampled(np.mean, scheme=schemes.Blocks()), resampled(gap, paired=False)
exponential, lognormal = scipy.stats.expon(), scipy.stats.lognorm(1)

MENDED = {
    "a mean of 15 gamma(½) values": beside(of(scipy.stats.gamma(0.5), 15), 0.5, mean),
    "a standard deviation of 30 normal values": beside(normal(30), 1, resampled(stats.std)),
    "a mean of 3 normal values": beside(normal(3), 0, mean),
    "means of 4 and 100 normal values": beside(lambda g: np.split(g.normal(size=104), [4]), 0, two),
    "2 strata of 2": in_strata([2] * 2),
    "15 strata of 2": in_strata([2] * 15),
    "12 strata of 3": in_strata([3] * 12),
    "a stratum of 2 with most of the variance, beside one of 40": in_strata([2, 40], [20, 1]),
    "6 clusters of 5": in_clusters([5] * 6),
    "6 clusters of 10 to 60": in_clusters(SIZES),
    "8 clusters of 5": in_clusters([5] * 8),
    "30 users × 5 items": beside(crossed, 0, by_given_scheme, method="percentile"),
    "a share of 2% in 100": beside(of(scipy.stats.bernoulli(0.02), 100), 0.02, mean),
    "shares of 7.5% in 20 and in 400": shares((20, 400), (0.075, 0.075)),
    "shares of 2% in 50 and 10% in 50": shares((50, 50), (0.02, 0.1)),
    "shares of 1% in 100 and 0.2% in 1,000": shares((100, 1000), (0.01, 0.002)),
    "shares of 90% in 10 and 50% in 10": shares((10, 10), (0.9, 0.5)),
    "`mean_interval` of 120 draws at 1.5%": beside(
        of(scipy.stats.bernoulli(0.015), 120), 0.015, keyless(jaxci.mean_interval), method="normal"
    ),
    "`sectioning` of a 0.99-quantile of 2,000": beside(
        of(exponential, 2000),
        np.log(100),
        keyless(jaxci.sectioning, stats.quantile(0.99)),
        center="sections",
    ),
    "`sectioning` of 10,000 waits at a load of 0.9": beside(waits(10**4), 9, sections, sections=10),
    "the best of 10 equal means": beside(normal(200, 10), 0, resampled(best)),
    "the range of 4 equal means": beside(normal(200, 4), 0, resampled(lambda X: np.ptp(X.mean(0)))),
    "the distance of a mean from its truth": beside(
        normal(100), 0, resampled(lambda x: abs(x.mean()))
    ),
    "its square": beside(normal(100), 0, resampled(lambda x: x.mean() ** 2)),
    "a calibration error of 0": beside(forecasts, 0, resampled(calibration_error)),
    "a ratio whose denominator may be zero": beside(cost_and_effect, 1e5, resampled(stats.ratio)),
}

FLAGGED = {
    "the best of 10 equal means, on the host": on_host(normal(200, 10), 0, best, best_by_band),
    "the distance of a mean, on the host": on_host(
        normal(100), 0, lambda x: abs(x.mean()), distance_by_band
    ),
    "a denominator near zero, on the host": on_host(
        cost_and_effect, 1e5, lambda c, e: c.mean() / e.mean(), linearised_ratio
    ),
    "the mean of the top 5 of 200": on_host(
        of(exponential, 200),
        np.mean([np.sum(1 / np.arange(k, 201)) for k in range(1, 6)]),
        lambda x: np.sort(x)[-5:].mean(),
        None,
    ),
    "the largest gap of two uniform columns": on_host(
        lambda g: g.uniform(1, 2, (2, 200)), 1 / 1.5, lambda a, b: abs(a - b).max() / a.mean(), None
    ),
    "a principal component whose sign flips": on_host(
        one_factor, 2 / 3, component, resampled(partial(component, like=LOADINGS), kernel="host")
    ),
    "a direction near north": on_host(
        bearings, 0, direction, resampled(partial(direction, start=-180))
    ),
    "a reference level of 2 rows": on_host(
        three_levels,
        5.5,
        against_first_level,
        resampled(against_first_level, scheme=schemes.Strata(LEVELS), kernel="host"),
    ),
    "cross-validation of a nearest neighbour": on_host(
        noise_and_labels,
        0.5,
        lambda X, label: hits_of_nearest(X, label).mean(),
        lambda generator, *data: mean(generator, hits_of_nearest(*data)),
        n_resamples=199,
    ),
    "a dated AR(1) series at 0.8, n = 1,000": Case(
        dated(autoregressive(1000, 0.8)), 0, mean, in_blocks, 500
    ),
    "the same with no dates": Case(autoregressive(1000, 0.8), 0, mean, in_blocks, 500),
    "two sorted samples of 50 as pairs": Case(
        lambda g: np.sort(g.normal(size=(2, 50))), 0, resampled(gap), two, 500
    ),
    "a matrix of 40 points' distances": on_host(
        distances, 4 / np.pi**0.5, lambda D: D.sum() / (len(D) * (len(D) - 1)), by_points
    ),
    "10,000 waits in 100 sections": Case(
        waits(10**4), 9, partial(sections, sections=100), sections
    ),
    "`Blocks` of 5,000 steps of an AR(1) at 0.998": Case(
        autoregressive(5000, 0.998),
        0,
        in_blocks,
        longer(autoregressive(50_000, 0.998), sections),
        500,
    ),
    "`sectioning` of those": Case(
        autoregressive(5000, 0.998),
        0,
        sections,
        longer(autoregressive(50_000, 0.998), sections),
        500,
    ),
    "`sectioning` of the deviation of 200 lognormal values": Case(
        of(lognormal, 200), lognormal.std(), keyless(jaxci.sectioning, np.std), resampled(np.std)
    ),
}

SOUND = {
    "a mean of 100 normal values, with dates": Case(dated(normal(100)), 0, mean),
    "a mean of 200 exponential values, sorted": Case(
        lambda g: [np.sort(g.exponential(size=200))], 1, mean
    ),
    "a ratio of 30 normal pairs": Case(
        lambda g: g.normal(4, 1, (2, 30)), 1, resampled(stats.ratio)
    ),
    "the best of 3 distinct means": Case(
        lambda g: [g.normal([0, 1, 2], size=(200, 3))], 2, resampled(best)
    ),
    "the same, on the host": on_host(lambda g: [g.normal([0, 1, 2], size=(200, 3))], 2, best, None),
    "a variance of 30 normal values, on the host": on_host(normal(30), 1, np.var, None),
    "a median of 50, on the host": on_host(normal(50), 0, np.median, None),
    "a correlation of 20, on the host": on_host(
        lambda g: g.normal(size=(2, 20)), 0, lambda x, y: np.corrcoef(x, y)[0, 1], None
    ),
    "`sectioning` of 200 normal values": Case(normal(200), 0, sections),
    "`sectioning` of 2,000 steps of an AR(1) at 0.8": Case(autoregressive(2000, 0.8), 0, sections),
    "`Blocks` of those": Case(autoregressive(2000, 0.8), 0, in_blocks, experiments=500),
}

TABLES = {"Textbook": MENDED, "Remedy": FLAGGED, "": SOUND}


def measure(case, experiments=None):
    """The shares that cover, that are flagged, and that the other call covers."""
    generator, found = np.random.default_rng(0), []
    holds = lambda ends: getattr(ends, "confidence_interval", ends)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(experiments or case.experiments):
            data = case.data(generator)
            result = case.call(generator, *data)
            other = holds(case.other(generator, *data)) if case.other else (np.nan, np.nan)
            covers = (low <= case.truth <= high for low, high in (holds(result), other))
            found.append(
                [next(covers), bool(result.status), next(covers) if case.other else np.nan]
            )
    return np.mean(found, axis=0)


def main(words):
    for last, cases in TABLES.items():
        print(f"\n| Case | Covers | Flagged |{f' {last} |' * bool(last)}")
        print("|---|--:|--:|" + "--:|" * bool(last))
        for title, case in cases.items():
            if not words or any(word in title for word in words):
                shares = (
                    f"{100 * x:.1f}".replace("nan", "") for x in measure(case)[: 2 + bool(last)]
                )
                print("|", " | ".join([title, *shares]), "|", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
