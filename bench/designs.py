"""python -m bench.designs [coverage | words …]: the schemes for hard designs.

`coverage` prints how often each covers, beside the plain scheme. Otherwise it times them.
"""

import json
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxci
from bench.__main__ import measure, print_against_one_peer, timed
from bench.cases import Case, lognormal
from jaxci import stats
from jaxci.schemes import Clusters, Multiway, Rescaled, Strata, Subsample, Wild

EXPERIMENTS, ROWS = 10_000, 10**5
PAIRS = np.arange(30) // 2
USERS, ITEMS = np.indices((30, 30)).reshape(2, -1)
SCHOOLS = np.repeat(np.arange(10), [10, 12, 15, 18, 22, 27, 33, 41, 50, 60])


def crossed(key):
    user, item, own = jax.random.normal(key, (3, 900))
    return (user[USERS] + item[ITEMS] + own,)


def half_treated(key):
    """A random half of the schools. A fifth of the variance is the school's."""
    assignment, noise = jax.random.split(key)
    treated = jax.random.permutation(assignment, 10)[SCHOOLS] < 5
    school, own = jax.random.normal(noise, (2, len(SCHOOLS)))
    return jnp.stack([jnp.ones(len(SCHOOLS)), treated], axis=1), school[SCHOOLS] / 2 + own


def effect(design, y):
    return stats.ols(design, y)[1]


def resampled(statistic, scheme):
    return lambda key, *data: jaxci.bootstrap(
        statistic, *data, scheme=scheme, n_resamples=999, rng=key
    )


def linearised(scheme):
    return lambda key, x: jaxci.delta(np.mean, x, scheme=scheme)


# Each design's data, its truth, and its procedures, of which the last is the remedy.
DESIGNS = {
    "a normal mean in 15 strata of 2": (
        lambda key: (jax.random.normal(key, (30,)),),
        0,
        {
            "`Strata`": resampled(np.mean, Strata(PAIRS)),
            "`Rescaled`": resampled(np.mean, Rescaled(strata=PAIRS)),
        },
    ),
    "the mean of 30 users × 30 items, with both effects": (
        crossed,
        0,
        {
            "none": resampled(np.mean, None),
            "`Clusters` of users": resampled(np.mean, Clusters(USERS)),
            "`Multiway`, by `delta`": linearised(Multiway(USERS, ITEMS)),
            "`Multiway`": resampled(np.mean, Multiway(USERS, ITEMS)),
        },
    ),
    "the maximum of 1,000 uniform values": (
        lambda key: (jax.random.uniform(key, (1000,)),),
        1,
        {
            "none": resampled(np.max, None),
            "`Subsample(rate=1)`": resampled(np.max, Subsample(rate=1)),
        },
    ),
    "a treatment of half of 10 clusters, of 10 to 60 rows": (
        half_treated,
        0,
        {
            "`Clusters`": resampled(effect, Clusters(SCHOOLS)),
            "`Wild`": resampled(effect, Wild(SCHOOLS)),
        },
    ),
}


def covered(data, truth, procedure, experiments=EXPERIMENTS):
    whole = lambda key, *sets: procedure(key, *(each[0] for each in sets))
    return jaxci.coverage(whole, data, truth=truth, n=1, n_experiments=experiments, rng=0)


def print_coverage():
    print("| Design | Scheme | Covers | Flagged |\n|---|---|--:|--:|")
    for title, (data, truth, procedures) in DESIGNS.items():
        for name, procedure in procedures.items():
            found = covered(data, truth, procedure)
            shares = f"{100 * found.estimate:.1f} | {100 * found.n_flagged / found.n:.0f}"
            print(f"| {title} | {name} | {shares} |", flush=True)
            title = ""


def against_clusters(statistic, scheme, plain):
    """The intervals differ by design, so there is no gap."""
    x = lognormal(len(plain[0]))
    call = lambda scheme: jaxci.bootstrap(statistic, x, scheme=scheme, rng=0).confidence_interval
    theirs = partial(call, Clusters(*plain))
    return partial(call, scheme), {"`Clusters`": lambda: lambda: theirs()[:0]}


def rescaled(clusters, in_a_stratum):
    ids = np.arange(ROWS) % clusters
    labels = ids, ids // in_a_stratum
    return against_clusters(np.mean, Rescaled(*labels), labels)


def multiway(users, items, rows=None):
    ids = np.indices((users, items)).reshape(2, -1)
    if rows:
        ids = np.random.default_rng(0).integers([[users], [items]], size=(2, rows))
    return against_clusters(np.mean, Multiway(*ids), ids[:1])


def subsample(statistic, rate, rows):
    return against_clusters(statistic, Subsample(rate=rate), [np.arange(rows) // 10])


def wild(chosen):
    """The answer is the p-values, laid out so that the gap is their difference."""
    from statsmodels.api import OLS
    from wildboottest.wildboottest import wildboottest

    generator = np.random.default_rng(0)
    ids = generator.integers(50, size=ROWS)
    columns = generator.normal(size=(ROWS, 10)) + generator.normal(size=(50, 10))[ids]
    y = generator.normal(size=ROWS) + generator.normal(size=50)[ids]
    model, statistic = OLS(y, columns), effect if chosen else stats.ols

    def ours():
        p = jaxci.bootstrap(statistic, columns, y, scheme=Wild(ids), n_resamples=99_999, rng=0)
        return p.p_value() + np.array([[0], [1]])

    def theirs(parallel):
        options = {"param": "x2" if chosen else None, "parallel": parallel, "show": False}
        table = wildboottest(model, 99_999, ids, seed=0, **options)
        return table["p-value"].to_numpy() + np.array([[0], [1]])

    def set_up():
        settings = [partial(theirs, parallel) for parallel in (False, True)]
        return min(settings, key=lambda call: min(timed(call)[0] for _ in range(2)))

    return ours, {"wildboottest": set_up}


CASES = [
    Case("`Wild`, 10⁵ rows, 50 clusters, one of 10 columns", partial(wild, True), 1),
    Case("`Wild`, all 10 columns", partial(wild, False), 1),
    Case("`Rescaled`, 10⁵ rows, 500 strata of 2 clusters", partial(rescaled, 1000, 2), 0.5),
    Case("`Rescaled`, 10⁵ rows, 10 strata of 1,000", partial(rescaled, 10**4, 1000), 0.5),
    Case("`Multiway`, 30 × 30", partial(multiway, 30, 30), 0.5),
    Case("`Multiway`, 1,000 × 20", partial(multiway, 1000, 20), 0.5),
    Case("`Multiway`, 300 × 300", partial(multiway, 300, 300), 0.5),
    Case("`Multiway`, 10⁵ rows of 10⁴ × 1,000", partial(multiway, 10**4, 1000, ROWS), 0.5),
    Case("`Subsample`, maximum of 1,000 rows", partial(subsample, np.max, 1, 1000), 0.5),
    Case("`Subsample`, mean of 1,000 rows", partial(subsample, np.mean, 0.5, 1000), 0.5),
    Case("`Subsample`, mean of 10⁵ rows", partial(subsample, np.mean, 0.5, ROWS), 0.5),
]


def main(words):
    if words[:1] == ["--case"]:
        return print(json.dumps(measure(CASES[int(words[1])])))
    if words == ["coverage"]:
        return print_coverage()
    print_against_one_peer("bench.designs", CASES, words, ".3f")


if __name__ == "__main__":
    main(sys.argv[1:])
