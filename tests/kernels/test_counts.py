"""Each way to count a resample's rows counts those that it lists."""

import jax
import numpy as np
import pytest

import jaxci
from jaxci._kernels.counts import counts_by_loop, counts_in_numpy
from jaxci._kernels.running import running_sum
from jaxci._kernels.words import streams
from tests.support import close, normal


@pytest.mark.parametrize("lanes", [1, 48])
def test_counts(lanes):
    by_loop = jax.jit(counts_by_loop, static_argnums=2)
    for n in (2, 3, 85, 86, 255, 256):
        rows = jaxci.bootstrap_indices(n, lanes, rng=0)
        expected = np.array([np.bincount(each, minlength=n) for each in rows]).T
        with jax.enable_x64(True):
            states = streams(np.zeros(2, np.uint32), 0, np.arange(lanes))
            assert np.array_equal(counts_in_numpy(states, n), expected)
            assert np.array_equal(by_loop(states, np.int32(n), 257)[:n], expected)


@pytest.mark.parametrize("rows", [1, 15, 16, 17, 100])
def test_running_sums(rows):
    amounts = normal(rows, 3)
    close(running_sum(amounts), np.r_[np.zeros((1, 3)), amounts.cumsum(axis=0)])
