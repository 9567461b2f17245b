"""Blocks of a time series."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.signal import lfilter

import jaxci
from jaxci.schemes import Blocks
from tests.support import (
    R,
    covered,
    replicates_of,
)

counts = np.random.default_rng(1).integers(4, size=150)


@pytest.mark.parametrize("kind", ["circular", "moving", "stationary"])
def test_blocks_agree_with_tsboot(kind):
    result = jaxci.bootstrap(
        np.mean, R["lynx"], scheme=Blocks(10, kind), n_resamples=100_000, rng=0
    )
    mean, error = R[f"blocks_{kind}"]
    assert result.method == "percentile"
    assert result.standard_error == approx(error, rel=0.017)
    assert result.replicates.mean() == approx(mean, abs=4 * error * (1 / 40_000 + 1e-5) ** 0.5)


@pytest.mark.slow
def test_blocks_cover_where_rows_do_not():
    series = jaxci.host_simulator(
        lambda rng, size: lfilter([1], [1, -0.7], rng.normal(size=(size, 1100)))[:, 100:]
    )
    assert covered(None, series) < 0.66
    for kind in ("circular", "stationary"):
        assert covered(Blocks(25, kind), series) == approx(0.93, abs=0.033)


@pytest.mark.parametrize(("kind", "breaks"), [("circular", 19), ("stationary", 199 / 10)])
def test_blocks_have_the_length_asked_for(kind, breaks):
    def count_breaks(rows):
        return (jnp.diff(rows) % 200 != 1).sum()

    counts = replicates_of(count_breaks, np.arange(200), scheme=Blocks(10, kind), count=4000)
    # One new block in 200 begins just where the last would have gone on.
    assert counts.mean() == approx(breaks * 199 / 200, abs=4 * counts.std() / 4000**0.5)
