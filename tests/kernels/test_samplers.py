"""The samplers have their laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxci._kernels import samplers, words


def assert_follows(draws, law):
    """The randomised probability transform of a discrete law is uniform."""
    draws = np.asarray(draws, float)
    jitter = np.random.default_rng(0).random(len(draws))
    assert scipy.stats.kstest(law.cdf(draws - 1) + jitter * law.pmf(draws), "uniform").pvalue > 1e-4


def states():
    return words.streams(jnp.array([0, 5], np.uint32), 0, jnp.arange(200_000))


@pytest.mark.parametrize(("n", "p"), [(5, 0.3), (30, 0.4), (100, 0.97), (1000, 0.5), (10**9, 1e-4)])
def test_binomial_sampler(n, p):
    with jax.enable_x64(True):
        draws = jax.jit(samplers.binomial)(states(), jnp.full(200_000, float(n)), p)
    assert_follows(draws, scipy.stats.binom(n, p))


@pytest.mark.parametrize("shape", [1.0, 2.0, 40.0, 5e7])
def test_gamma_sampler(shape):
    with jax.enable_x64(True):
        draws = np.asarray(jax.jit(samplers.gamma)(states(), shape))
    assert scipy.stats.kstest(draws, scipy.stats.gamma(shape).cdf).pvalue > 1e-4


def test_poisson_sampler():
    with jax.enable_x64(True):
        assert_follows(samplers.poisson_one(states()), scipy.stats.poisson(1))
