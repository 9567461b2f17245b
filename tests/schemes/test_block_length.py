"""The automatic block length follows the statistic, and has no unit."""

import jax.numpy as jnp
import numpy as np
import pytest
from arch.bootstrap import optimal_block_length
from scipy.signal import lfilter

from jaxci import schemes
from jaxci._schemes.block_length import best_block_length
from jaxci.schemes import Blocks
from tests.support import (
    autoregressive,
    close,
    normal,
    replicates_of,
)

persistent = autoregressive(1000, 0.8)
returns = np.exp(0.12 * autoregressive(4000, 0.97, seed=1)) * normal(4000, seed=2)


def blocks_for(series):
    return schemes.Blocks(int(np.ceil(optimal_block_length(series)["circular"].iloc[0])))


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_the_unit_does_not_matter(unit):
    values = replicates_of(np.mean, persistent * unit, scheme=schemes.Blocks()) / unit
    close(values, replicates_of(np.mean, persistent, scheme=schemes.Blocks()))


@pytest.mark.parametrize(
    "variance", [np.var, lambda x: jnp.sort(x**2).mean()], ids=["slope", "none"]
)
def test_a_variance_gets_the_length_for_the_squares(variance):
    automatic, squares, levels = (
        replicates_of(variance, returns, scheme=scheme, count=1000).std()
        for scheme in (schemes.Blocks(), blocks_for(returns**2), blocks_for(returns))
    )
    close(automatic, squares, 4 / np.sqrt(1000))
    assert automatic > 1.5 * levels


def test_a_column_that_the_statistic_ignores_has_no_say():
    table = {"noise": normal(1000), "time": np.arange(1000.0)}
    close(
        replicates_of(lambda d: d["noise"].mean(), table, scheme=schemes.Blocks()),
        replicates_of(np.mean, table["noise"], scheme=schemes.Blocks()),
    )


def test_dependence_that_shows_only_in_a_difference():
    noise = 30 * normal(1000, seed=3)
    pair = replicates_of(
        lambda a, b: np.median(a - b), persistent + noise, noise, scheme=schemes.Blocks(), count=999
    )
    alone = replicates_of(np.median, persistent, scheme=blocks_for(persistent), count=999)
    close(pair.std(), alone.std(), 4 / np.sqrt(999))


@pytest.mark.parametrize("memory", [0.3, 0.7, 0.9])
def test_block_length_agrees_with_arch(memory):
    series = lfilter([1], [1, -memory], normal(3000))
    expected = optimal_block_length(series).iloc[0]
    close([best_block_length(series, stationary) for stationary in (True, False)], expected, 1e-6)
    close(
        replicates_of(np.mean, series, scheme=Blocks()),
        replicates_of(np.mean, series, scheme=Blocks(np.ceil(expected["circular"]))),
    )
