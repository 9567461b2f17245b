"""Bounds on the chance that a load exceeds 2, when its mean is known only to lie in [-0.5, 0.5].

The load is normal with spread 1, so the chance lies between 0.0062 and 0.0668.
"""

import jax
from jax.scipy.stats import norm

import jaxci

problem = {
    "gamble": lambda load: load > 2,
    "log_density": lambda mean, load: norm.logpdf(load, mean),
    "simulator": lambda key: 2 * jax.random.normal(key),
    "proposal_log_density": lambda load: norm.logpdf(load, scale=2),
}
print(jaxci.lower_prevision(**problem, bounds=(-0.5, 0.5), rng=0))
print(jaxci.upper_prevision(**problem, bounds=(-0.5, 0.5), rng=0))
