"""Sections that are too short for a quantile are flagged."""

from functools import partial

import numpy as np
import pytest

import jaxci
from jaxci import IntervalWarning, Status, stats
from tests.support import normal, quietly, skewed


@pytest.mark.parametrize("method", [jaxci.jackknife, partial(jaxci.sectioning, center="sections")])
def test_sections_too_short_for_a_quantile_are_flagged(method):
    with pytest.warns(IntervalWarning, match="each section"):
        method(stats.quantile(0.99), normal(2000), sections=10)
    assert method(stats.quantile(0.99), normal(200_000), sections=10).status == Status.OK


x, y = skewed(2, 43)


@pytest.mark.parametrize(
    "statistic",
    [np.median, stats.quantile(0.9), lambda x: np.median(x), lambda x: np.median(np.sort(x))],
)
def test_only_long_sections_smooth_a_quantile(statistic):
    assert quietly(jaxci.jackknife, statistic, skewed(400), sections=8).status == Status.NOT_SMOOTH
    assert jaxci.jackknife(statistic, skewed(40_000), sections=8).status == Status.OK


def test_tiny_sections_do_not_rescue_a_quantile():
    with pytest.warns(IntervalWarning, match="not smooth"):
        jaxci.jackknife(np.median, skewed(200), sections=100)
