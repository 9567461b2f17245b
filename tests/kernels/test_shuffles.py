"""Random arrangements."""

import jax
import numpy as np
import pytest

from jaxci._designs import Units
from jaxci._designs.exchanges import AmongSamples
from jaxci._kernels.words import streams, word


@pytest.mark.parametrize("sizes", [(1, 1), (3, 4), (1, 700), (500, 2, 498)])
def test_cuts_deal_the_units_by_the_ranks_of_their_keys(sizes):
    seed, ids, n = np.array([1, 2], np.uint32), np.arange(200), sum(sizes)
    dealt = AmongSamples.of(Units.each_row(n), sizes).drawn(seed, by_sorting=True)
    with jax.enable_x64(True):
        found, keys = jax.jit(dealt)(ids), word(streams(seed, 0, ids)[:, None], np.arange(n))
    samples = np.repeat(range(len(sizes)), sizes)
    assert dealt.by_cuts and np.array_equal(found, samples[keys.argsort().argsort()])
