"""The mean squared error of the weight that minimises a two-asset portfolio's variance."""

import jax.numpy as jnp
import numpy as np

import jaxci

covariance = [[1, 0.5], [0.5, 1.25]]  # the best weight on the first asset is 0.6
x, y = np.random.default_rng(0).multivariate_normal([0, 0], covariance, size=100).T


def weight(x, y):
    c = jnp.cov(x, y)
    return (c[1, 1] - c[0, 1]) / (c[0, 0] + c[1, 1] - 2 * c[0, 1])


result = jaxci.bootstrap(weight, x, y, rng=0)
print(result)
print(f"mean squared error {result.mse:.4f}")
