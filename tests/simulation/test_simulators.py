"""Draws from a simulator, in JAX or on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import simpy
from jax.random import exponential
from pytest import approx

import jaxci
from tests.support import close, either


@either
def test_simulate_has_the_law_and_repeats(simulator):
    draws = jaxci.simulate(simulator, 100_000, rng=0)
    assert draws.dtype == np.float64 and len(np.unique(draws)) == 100_000
    assert scipy.stats.kstest(draws, "expon").pvalue > 1e-4
    close(jaxci.simulate(simulator, 1000, rng=0, batch=64), draws[:1000])
    assert not np.array_equal(jaxci.simulate(simulator, 1000, rng=1), draws[:1000])


def test_simulate_keeps_structure_and_works_under_jit():
    def simulator(key):
        return {"a": jax.random.normal(key, (2,))}, jax.random.bernoulli(key)

    table, coin = jaxci.simulate(simulator, 7, rng=3)
    assert table["a"].shape == (7, 2) and coin.dtype == bool
    with jax.enable_x64(True):
        close(
            jax.jit(lambda key: jaxci.simulate(simulator, 7, rng=key))(jax.random.key(3))[0]["a"],
            table["a"],
        )


def test_a_simpy_model():
    def two_jobs(generator):
        env = simpy.Environment()
        env.run(env.timeout(generator.exponential()) & env.timeout(generator.exponential()))
        return env.now

    simulator = jaxci.host_simulator(lambda rng, size: [two_jobs(rng) for _ in range(size)])
    assert jaxci.run_until(np.mean, simulator, abs_error=0.05, rng=0).estimate == approx(
        1.5, abs=0.1
    )


@pytest.mark.slow
def test_errors_name_the_draw():
    first = int((jaxci.simulate(exponential, 5000, rng=0) > 7).argmax())

    def fails(key):
        return jnp.log(7 - exponential(key))

    for call in (
        lambda: jaxci.simulate(fails, 5000, rng=0),
        lambda: jaxci.run_until(np.mean, fails, abs_error=1e-4, rng=0),
        lambda: jaxci.coverage(lambda key, x: jaxci.mean_interval(x), fails, truth=0, n=7, rng=0),
    ):
        with pytest.raises(ValueError, match=f"NaN at draw {first} "):
            call()
    for simulator, message in [
        (
            jaxci.host_simulator(lambda rng, size: [np.zeros(1 + (i == 4)) for i in range(size)]),
            "shape at draw 4",
        ),
        (
            jaxci.host_simulator(lambda rng, size: np.zeros((size, 1 + (size < 9999)))),
            "shape at draw 65536",
        ),
        (jaxci.host_simulator(lambda rng, size: np.zeros(3)), "at draw 0"),
        (lambda key: jnp.zeros(int(jax.random.poisson(key, 3))), "shape at draw"),
        (lambda key: float(exponential(key)), "host_simulator"),
        (lambda key: np.random.default_rng().normal(), "does not use its key"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jaxci.simulate(simulator, 66_000, rng=0)
