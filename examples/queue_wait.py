"""The long-run mean wait in an M/M/1 queue, as a ratio over regeneration cycles.

Successive waits are dependent, but the queue starts afresh whenever a customer finds it empty.
"""

import jax
import jax.numpy as jnp

import jaxci

load = 0.7  # the mean wait is load / (1 - load) = 2.333 service times


def cycle(key):
    """The total wait and the number of customers in one busy period."""

    def next_customer(state):
        key, wait, total, customers = state
        key, draw = jax.random.split(key)
        service, gap = jax.random.exponential(draw, (2,))
        wait = jnp.maximum(wait + service - gap / load, 0)
        return key, wait, total + wait, customers + 1

    first = next_customer((key, 0.0, 0.0, 0))
    return jax.lax.while_loop(lambda state: state[1] > 0, next_customer, first)[2:]


print(jaxci.run_until(jaxci.stats.ratio, cycle, rel_error=0.03, rng=0))
