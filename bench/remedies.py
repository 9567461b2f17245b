"""python -m bench.remedies: how often an interval covers without each remedy, and with it."""

from functools import partial

import jax
import numpy as np

import jaxci
from jaxci import stats

EXPERIMENTS = 4000


def resampled(statistic, count=999, **fixed):
    def procedure(key, *data, **options):
        return jaxci.bootstrap(statistic, *data, n_resamples=count, rng=key, **fixed, **options)

    return procedure


def keyless(method, /, *first, **fixed):
    return lambda key, *data, **options: method(*first, *data, **fixed, **options)


def walk(key, points=20):
    return jax.random.normal(key, (points,)).cumsum()


def whole(procedure):
    """An interval that holds 0 just when the band holds the whole curve of zeros."""

    def band(key, x, **options):
        result = procedure(key, x, **options)
        return result.low.max(), result.high.min()

    return band


def correlated(key):
    a, b = jax.random.normal(key, (2,))
    return a, 0.8 * a + 0.6 * b


normal = jax.random.normal
BAND, EXPAND = {"simultaneous": "sup-t"}, {"expand": True}
percentile = partial(resampled, method="percentile")
# The title, the procedure, its remedy, the simulator, n and the truth.
CASES = [
    ("`delta`, a curve of 20 points", whole(keyless(jaxci.delta, stats.mean)), BAND, walk, 200, 0),
    ("percentile, that curve", whole(percentile(stats.mean, 1999)), BAND, walk, 200, 0),
    ("the default, that curve", whole(resampled(stats.mean, 1999)), BAND, walk, 20, 0),
    (
        "`t`, a curve of 5 points",
        whole(keyless(jaxci.mean_interval, method="t")),
        BAND,
        partial(walk, points=5),
        10,
        0,
    ),
    (
        "`delta`, a normal variance",
        keyless(jaxci.delta, stats.var),
        {"transform": "log"},
        normal,
        30,
        1,
    ),
    (
        "`jackknife`, a correlation of 0.8",
        keyless(jaxci.jackknife, stats.corr),
        {"transform": "fisher"},
        correlated,
        20,
        0.8,
    ),
    (
        "basic, that correlation",
        resampled(stats.corr, method="basic"),
        {"transform": "fisher"},
        correlated,
        20,
        0.8,
    ),
    ("percentile, a normal mean", percentile(np.mean), EXPAND, normal, 10, 0),
]


def covered(case, with_remedy, experiments=EXPERIMENTS):
    _, procedure, remedy, simulator, n, truth = case
    own = partial(procedure, **remedy) if with_remedy else procedure
    return jaxci.coverage(own, simulator, truth=truth, n=n, n_experiments=experiments, rng=0)


def main():
    print("| Interval | n | Remedy | Without | With |\n|---|--:|---|--:|--:|")
    for case in CASES:
        ((name, value),) = case[2].items()
        remedy = f"`{name}={value!r}`".replace("'", '"')
        shares = (f"{100 * covered(case, each).estimate:.1f}" for each in (False, True))
        print("|", " | ".join([case[0], f"{case[4]:,}", remedy, *shares]), "|", flush=True)


if __name__ == "__main__":
    main()
