"""A function of means as a function of weights on the rows."""

import jax.numpy as jnp

from jaxci._arrays import Array, matmul, pytree, true_divide
from jaxci._kernels.means import AroundMeans, Combine, mean_from_sum
from jaxci._statistics.weighted import Arrays, Evaluator


@pytree
class MeansOfWeights(Evaluator):
    combine: Combine
    tables: tuple[Array, ...]
    centres: tuple[Array, ...]

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        parts = zip(self.centres, weights, self.tables, strict=True)
        return self.combine([centre + matmul(w, table) for centre, w, table in parts], sizes)

    def at(self, counts: Arrays) -> Array:
        parts = zip(self.centres, counts, self.tables, strict=True)
        means = [mean_from_sum(centre, matmul(c, table), c.sum()) for centre, c, table in parts]
        return self.combine(means, [c.sum() for c in counts])

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        sizes = tuple(c.sum() for c in counts)
        offsets = [matmul(c, t) / n for c, t, n in zip(counts, self.tables, sizes, strict=True)]
        means = tuple(c + offset for c, offset in zip(self.centres, offsets, strict=True))
        return self.combine(means, sizes), [
            AroundMeans(self.combine, means, sizes, sample).slopes(table - offsets[sample])
            for sample, table in enumerate(self.tables)
        ]


def masked_mean(weights: Array, values: Array) -> Array:
    """A weighted mean along axis 0, in which a row of no weight may hold anything."""
    along = weights.reshape(-1, *[1] * (values.ndim - 1))
    return true_divide((along * jnp.where(along != 0, values, 0)).sum(axis=0), weights.sum())


@pytree
class MaskedMeans(Evaluator):
    """Slower than a matrix product, in which 0 × ∞ would spoil every resample."""

    combine: Combine
    features: tuple[Array, ...]

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return self.combine(list(map(masked_mean, weights, self.features)), sizes)

    def at(self, counts: Arrays) -> Array:
        return self.value(counts, [c.sum() for c in counts])
