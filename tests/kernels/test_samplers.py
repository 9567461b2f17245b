"""The samplers have their laws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jaxci._kernels import samplers, words
from tests.support import in_an_accelerators_form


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


@pytest.mark.slow
def test_an_accelerator_draws_the_same_binomials_without_a_loop():
    """A loop of unknown length would wait for the host at each turn."""
    trials = np.resize([0.0, 1, 5, 19, 20, 30, 100, 1000, 10**9], 200_000)
    p = np.resize([0.3, 0.5, 0.97, 1e-8, 0, 1, 0.01], 200_000)
    with jax.enable_x64(True):
        draw = lambda: jax.jit(lambda *given: samplers.binomial(*given)).trace(states(), trials, p)
        in_a_loop = draw()
        with in_an_accelerators_form():
            at_once = draw()
        found, expected = (
            each.lower().compile()(states(), trials, p) for each in (at_once, in_a_loop)
        )
    assert "while" in str(in_a_loop.jaxpr) and "while" not in str(at_once.jaxpr)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("shape", [1.0, 2.0, 40.0, 5e7])
def test_gamma_sampler(shape):
    with jax.enable_x64(True):
        draws = np.asarray(jax.jit(samplers.gamma)(states(), shape))
    assert scipy.stats.kstest(draws, scipy.stats.gamma(shape).cdf).pvalue > 1e-4


def test_poisson_sampler():
    with jax.enable_x64(True):
        assert_follows(samplers.poisson_one(states()), scipy.stats.poisson(1))
