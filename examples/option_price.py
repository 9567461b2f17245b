"""A European call, priced by simulation to a relative error of 0.1%."""

import jax
import jax.numpy as jnp

import jaxci

spot, strike, rate, volatility = 100, 100, 0.05, 0.2  # one year; Black and Scholes give 10.4506


def payoff(key):
    price = spot * jnp.exp(rate - volatility**2 / 2 + volatility * jax.random.normal(key))
    return jnp.exp(-rate) * jnp.maximum(price - strike, 0)


print(jaxci.run_until(jaxci.stats.mean, payoff, rel_error=0.001, rng=0))
