"""The two-stage sums on a CPU, against the rows that the draw lists and the one-stage loop."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxci._execution import compiled, make_seed
from jaxci._kernels.rows import Rows
from jaxci._kernels.staged_sums import StagedPairs, StagedRows
from jaxci._kernels.tiles import StagedSums, TiledSums, sums_in_tiles
from jaxci._kernels.words import streams
from jaxci._mode import Mode
from tests.support import close, skewed


def summed(table, strata, lanes=24):
    """The summer that a call would take, its sums, and those of the one-stage loop."""
    strata = np.array(strata)
    with jax.enable_x64(True):
        states = streams(make_seed(0).bits, 0, np.arange(lanes))
        summer = sums_in_tiles(table, strata, strata, Mode.decide())
        plain = TiledSums.of(table, strata)
        return summer, *(np.asarray(compiled(each, states)) for each in (summer, plain))


@pytest.mark.parametrize("columns", [1, 2, 5, 8])
@pytest.mark.parametrize(
    ("strata", "kind"),
    [
        ([255], StagedPairs),
        ([256], StagedRows),
        ([16_384], StagedRows),
        ([101, 64, 10_333], StagedRows),
        ([40_000, 77, 30_000], StagedRows),
    ],
)
@pytest.mark.mostly_slow
def test_it_runs_and_adds_the_rows_of_the_one_stage_loop(strata, kind, columns):
    summer, sums, expected = summed(skewed(sum(strata), columns), strata)
    assert type(summer.rows) is kind
    close(sums, expected, rtol=1e-12)


@given(st.integers(17, 400))
@pytest.mark.slow
def test_any_size_adds_the_listed_rows(n):
    table = skewed(n, 1)
    summer, sums, _ = summed(table, [n])
    with jax.enable_x64(True):
        states = streams(make_seed(0).bits, 0, np.arange(24))
        rows = np.asarray(jax.jit(Rows(n).indices)(states))
    assert isinstance(summer, StagedSums)
    close(sums, table[rows].sum(axis=1))


def test_float32_stays_float32_until_the_sums():
    summer, sums, expected = summed(skewed(300, 3).astype(np.float32), [300])
    assert summer.rows.table.dtype == np.float32
    close(sums, expected, rtol=1e-5)


def test_strata_too_small_to_fill_a_step_take_the_short_loop():
    strata = np.full(50, 4)
    assert isinstance(sums_in_tiles(skewed(200, 1), strata, strata, Mode.decide()), TiledSums)


def test_strata_too_small_to_repay_a_window_take_the_short_loop():
    summer, sums, expected = summed(skewed(498, 2), [101, 64, 333])
    assert isinstance(summer, TiledSums)
    close(sums, expected)
