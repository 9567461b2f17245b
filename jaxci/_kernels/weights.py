"""Resamples that are weights on the rows, not lists of them."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from jaxci._arrays import Array, pytree, static, widest_float, widest_int
from jaxci._kernels.draws import Draw
from jaxci._kernels.samplers import binomial, poisson_one
from jaxci._kernels.words import Word, lane_count, uniform, word


@pytree
class Multinomial(Draw):
    """Σf draws from rows of frequency f, as one conditional binomial for each row."""

    n: int = static()
    frequencies: Array

    def counts(self, states: Word) -> Array:
        frequencies = jnp.asarray(self.frequencies, widest_float())
        rest = jnp.cumsum(frequencies[::-1])[::-1]

        def draw(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            count = binomial(word(states, row[0]), left, row[1])
            return left - count, count

        rows = (jnp.arange(self.n), frequencies / jnp.maximum(rest, 1))
        return lax.scan(draw, jnp.full(lane_count(states), rest[0]), rows)[1].T


@pytree
class PoissonCounts(Draw):
    """An independent Poisson(1) count for each row. `first_row` numbers a stream's blocks on."""

    n: int = static()
    first_row: Array = 0
    fixed_total: ClassVar[bool] = False

    def counts(self, states: Word) -> Array:
        rows = self.first_row + jnp.arange(self.n, dtype=widest_int())
        return poisson_one(word(states[:, None], rows))


@pytree
class DirichletWeights(Draw):
    """Rubin's Bayesian bootstrap, scaled so that the weights sum to n."""

    n: int = static()
    whole_counts: ClassVar[bool] = False

    def counts(self, states: Word) -> Array:
        gaps = -jnp.log(uniform(word(states[:, None], jnp.arange(self.n))))
        return gaps / gaps.mean(axis=1, keepdims=True)
