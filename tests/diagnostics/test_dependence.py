"""Rows that are not independent, and series that remember for too long."""

from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist, squareform

import jaxci
from jaxci import IntervalWarning, Status, schemes
from jaxci._designs import Units
from jaxci._diagnostics.dependence import memory_of
from tests.support import autoregressive, close, flags_of, normal, quietly

SERIES = autoregressive(1000, 0.8)
DATES = pd.date_range("2020", periods=1000)
CALLS = {
    "bootstrap": partial(jaxci.bootstrap, np.mean, n_resamples=199, rng=0),
    "a median": partial(jaxci.bootstrap, np.median, n_resamples=199, rng=0),
    "on the host": partial(jaxci.bootstrap, np.mean, n_resamples=199, kernel="host", rng=0),
    "delta": partial(jaxci.delta, np.mean),
    "jackknife": partial(jaxci.jackknife, np.mean),
    "mean_interval": jaxci.mean_interval,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_series_is_told_from_rows_that_were_only_sorted(name):
    call, x = CALLS[name], normal(1000)
    with pytest.warns(IntervalWarning, match=r"^DEPENDENT_ROWS.*schemes\.Blocks"):
        call(SERIES)
    trend = x + np.linspace(0, 4, 1000)
    for sound in (x, np.sort(x), trend, x + np.arange(1000) // 334 * 3, x + np.arange(1000) % 50):
        assert call(sound).status == Status.OK
    by = np.arange(2000) % 2
    assert quietly(call, np.c_[SERIES, x].ravel(), by=by).status.tolist() == [
        Status.DEPENDENT_ROWS,
        0,
    ]


def test_dates_show_a_weaker_dependence():
    weak = autoregressive(1000, 0.25)
    assert not flags_of(jaxci.delta, np.mean, weak)
    for index in (DATES, DATES[::-1], DATES.to_period("D")):
        assert flags_of(jaxci.delta, np.mean, pd.Series(weak, index)) == {"DEPENDENT_ROWS"}
        assert not flags_of(jaxci.delta, np.mean, pd.Series(normal(1000), index))
    frame = pd.DataFrame({"day": DATES, "x": weak})
    assert flags_of(jaxci.delta, lambda d: d.x.mean(), frame) == {"DEPENDENT_ROWS"}
    assert not flags_of(jaxci.bootstrap, lambda d: d.x.mean(), frame, scheme=schemes.Blocks())


def test_it_is_the_effects_that_count_and_not_the_columns():
    noise = normal(1000, seed=1)
    assert not flags_of(jaxci.delta, lambda a, b: (a - b).mean(), SERIES + noise, SERIES)


def test_sorted_samples_are_no_pairs_unless_one_follows_from_the_other():
    a, b = np.sort(normal(2, 50))
    gap = lambda a, b: a.mean() - b.mean()
    assert "DEPENDENT_ROWS" in flags_of(jaxci.delta, gap, a, b)
    assert not flags_of(jaxci.delta, gap, a, b, paired=False)
    for other in (3 * a + 1, np.tanh(a), np.arange(50.0), normal(50)):
        assert "DEPENDENT_ROWS" not in flags_of(jaxci.delta, gap, a, other)


def test_a_matrix_of_pairs_is_told_from_a_square_table():
    network = (normal(30, 30) > 0) & ~np.eye(30, dtype=bool)
    for matrix in (squareform(pdist(normal(30, 3))), network):
        assert flags_of(jaxci.delta, lambda D: D.mean(), matrix) == {"DEPENDENT_ROWS"}
    assert not flags_of(jaxci.delta, lambda D: D.mean(), normal(30, 30))


@pytest.mark.parametrize(("n", "slope"), [(2000, 0.5), (10**5, 0.99), (10**6, 0.999)])
def test_the_memory_is_that_of_an_autoregression(n, slope):
    time, runs = (1 + slope) / (1 - slope), np.array_split(autoregressive(n, slope)[:, None], 3)
    close(memory_of(runs, Units.each_row(n)), time - 1 / time, 0.3)
    assert memory_of([normal(n, 1)], Units.each_row(n)) == 0


def test_sections_are_made_long_enough_or_flagged():
    assert jaxci.sectioning(np.mean, autoregressive(10_000, 0.8)).sections == 10
    long = autoregressive(10_000, 0.98)
    result = jaxci.sectioning(np.mean, long)
    assert 3 <= result.sections == len(result.section_estimates) < 8
    close(result.high, jaxci.sectioning(np.mean, long, sections=result.sections).high)
    for call in (
        partial(jaxci.sectioning, np.mean, long, sections=100),
        partial(jaxci.sectioning, np.mean, long, sections=100, kernel="host"),
        partial(jaxci.jackknife, np.mean, long, sections=100),
        partial(jaxci.sectioning, np.mean, long[:300]),
        partial(jaxci.bootstrap, np.mean, long, scheme=schemes.Blocks(20), n_resamples=199),
    ):
        with pytest.warns(IntervalWarning, match="^LONG_MEMORY.*too short for any"):
            call()

    both = jaxci.sectioning(np.mean, np.r_[long, normal(500)], by=np.arange(10_500) >= 10_000)
    assert both.sections.tolist() == [result.sections, 10]
    close(both.high, [result.high, jaxci.sectioning(np.mean, normal(500)).high])
    close(both.p_value(both.high), 0.05)


@pytest.mark.slow
def test_under_jit_ten_sections_are_flagged():
    status = jax.jit(lambda x: jaxci.sectioning(np.mean, x).has(Status.LONG_MEMORY))
    assert status(autoregressive(1000, 0.99)) and not status(normal(1000))
