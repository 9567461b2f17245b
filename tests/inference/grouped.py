"""Grouped data, and the plain way to do their groups: one call for each."""

import contextlib
from unittest import mock

import jax
import numpy as np

from jaxci import schemes
from jaxci._designs import Groups
from jaxci._inference.collecting import OfGroups
from jaxci._results.interval import GroupLabels
from tests.support import close, quietly

generator = np.random.default_rng(0)
SIZES = [100, 47, 128, 64]  # one length serves them all, so a case compiles once
GROUP = generator.permutation(np.repeat(np.arange(len(SIZES)) * 3, SIZES))
N = len(GROUP)
X = generator.lognormal(0, 0.5, N) + GROUP
Y = X + generator.lognormal(0, 0.5, N)
ARM = generator.integers(2, size=N)
USER = generator.integers(45, size=N)
COUNTS = generator.integers(4, size=N)

SCHEMES = {
    "rows": lambda rows: None,
    "strata": lambda rows: schemes.Strata(ARM[rows]),
    "clusters": lambda rows: schemes.Clusters(USER[rows]),
    "both": lambda rows: schemes.Clusters(USER[rows], USER[rows] % 2),
    "frequencies": lambda rows: schemes.Frequencies(COUNTS[rows]),
}


@contextlib.contextmanager
def done_alone():
    """The numbers of the groups that take a call of their own."""
    seen, add_one = [], OfGroups.add_one

    def spy(self, group, *rest):
        seen.append(group)
        return add_one(self, group, *rest)

    with mock.patch.object(OfGroups, "add_one", spy):
        yield seen


def seeds_of(labels, rng):
    marks = Groups(GroupLabels(labels, ()), ()).marks
    return [rng ^ (int(high) << 32 | int(low)) for high, low in marks]


def in_a_loop(method, statistic, /, *data, by=GROUP, scheme=SCHEMES["rows"], **options):
    labels, found = np.unique(by), []
    for label, seed in zip(labels, seeds_of(labels, options.get("rng", 0)), strict=True):
        own = options | ({"rng": seed} if "rng" in options else {})
        own |= {} if scheme(by == label) is None else {"scheme": scheme(by == label)}
        found.append(quietly(method, statistic, *(item[by == label] for item in data), **own))
    return found


def same_as_each(result, each, *more, rtol=1e-7):
    for name in ("estimate", "low", "high", "standard_error", "status", *more):
        for group, own in enumerate(each):
            axis = int(name == "replicates")
            ours = [np.take(leaf, group, axis) for leaf in jax.tree.leaves(getattr(result, name))]
            for a, b in zip(ours, jax.tree.leaves(getattr(own, name)), strict=True):
                close(a, np.asarray(b), rtol, 1e-10, equal_nan=name == "replicates")
    assert np.array(result.n).T.tolist() == [np.array(own.n).tolist() for own in each]
