"""Rows that stand for several observations."""

import numpy as np
import pytest
from pytest import approx

import jaxci
from jaxci import stats
from jaxci.schemes import Frequencies
from tests.support import (
    close,
    quietly,
    same_interval,
    same_law,
    skewed,
)

x, y = skewed(2, 150)

counts = np.random.default_rng(1).integers(4, size=150)


@pytest.mark.parametrize(
    "statistic",
    [stats.std, stats.trimmed_mean(0.1), lambda v: v.std() / v.mean(), stats.quantile(0.3)],
)
@pytest.mark.slow
def test_frequencies_are_repeated_rows(statistic):
    expanded = np.repeat(x, counts)
    is_quantile = "quantile" in repr(statistic)  # which the jackknife refuses
    for method in (jaxci.delta,) if is_quantile else (jaxci.delta, jaxci.jackknife):
        same_interval(
            quietly(method, statistic, x, scheme=Frequencies(counts)),
            quietly(method, statistic, expanded),
            1e-7,
        )
    compact, plain = (
        quietly(jaxci.bootstrap, statistic, x, scheme=Frequencies(counts), rng=0),
        quietly(jaxci.bootstrap, statistic, expanded, rng=1),
    )
    same_law(compact.replicates, plain.replicates)
    close(compact.acceleration, plain.acceleration, 1e-6)


def test_frequencies_cost_nothing_in_their_total():
    result = jaxci.bootstrap(np.mean, [0, 1], scheme=Frequencies([9 * 10**11, 10**11]), rng=0)
    assert result.standard_error == approx(3e-7, rel=0.03)
