"""A statistic as a function of weights on the rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import floor_power_of_two, matmul, true_divide
from jaxci._designs import Units
from jaxci._kernels.sums import AroundMeans, Combine, mean_from_sum
from jaxci._types import Array, Arrays, Mask, Outputs, Values, pytree

MOST_VALUES_AT_ONCE = 2**22  # 32 MB, in an array of the slopes of several outputs


class Doubts(NamedTuple):
    """Where an output's interval may mislead."""

    thin: Mask = False  # too few rows lie beyond its quantile
    tied: Mask = False  # ties there hide the error from a slope
    few: Mask = False  # too few units decide it for their slopes to show its error


class Evaluator(ABC):
    """T(w), as a pytree. Arguments have one entry for each independent sample."""

    @abstractmethod
    def value(self, weights: Arrays, sizes: Arrays) -> Outputs:
        """`weights` sum to 1. `sizes` are the numbers of observations, for n − 1 and the like."""

    def more_thorough(self) -> "Evaluator | None":
        """One that is slower to compile, to try where this one gives NaN."""
        return None

    def at(self, counts: Arrays) -> Outputs:
        return self.normalised(counts, [c.sum() for c in counts])

    def at_each(self, counts: Arrays) -> Values:
        """For a row of counts in each lane."""
        return jax.vmap(self.at)(counts)

    def near(self, counts: Arrays) -> "Evaluator":
        """One that is smooth around these counts, where a quantile would move in steps."""
        return self

    def for_curvature(self, counts: Arrays) -> "Evaluator":
        """One whose bends around these counts are the statistic's, and not the noise of ranks."""
        return self.near(counts)

    def with_customary_divisor(self, units: Sequence[Units]) -> "Evaluator":
        """One whose influence values are scaled where a part has another customary `ddof`."""
        return self

    def doubts(self, counts: Arrays, clusters: Sequence[Array | None]) -> Doubts:
        return Doubts()

    def normalised(self, weights: Arrays, sizes: Arrays) -> Outputs:
        return self.value([w / w.sum() for w in weights], sizes)

    def size_effect(self, counts: Arrays) -> Arrays:
        """For each sample, n times the slope in n, which matters where clusters make n random."""
        sizes = [c.sum() for c in counts]
        slopes = jax.jacfwd(lambda sizes: self.normalised(counts, sizes))(sizes)
        return [n * slope for n, slope in zip(sizes, slopes, strict=True)]

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        sizes = [c.sum() for c in counts]
        weights = [c / n for c, n in zip(counts, sizes, strict=True)]
        value, pull_back = jax.vjp(lambda w: self.normalised(w, sizes), weights)
        # Each output's pass may hold as much as the value's did, so only a few run at once.
        widest = max(np.size(each) for each in jax.tree.leaves((pull_back, weights)))
        of_output = lambda number: pull_back(jnp.zeros_like(value).at[number].set(1))[0]
        if len(value) * widest <= MOST_VALUES_AT_ONCE:
            slopes = jax.vmap(pull_back)(jnp.eye(len(value)))[0]
        else:
            at_once = floor_power_of_two(max(MOST_VALUES_AT_ONCE / widest, 1))
            numbers = jnp.arange(len(value) + -len(value) % at_once)
            slopes = jax.lax.map(of_output, numbers, batch_size=at_once)
        return value, [rows[: len(value)].T for rows in slopes]


@pytree
class OfWeights(Evaluator):
    function: Callable[[Arrays, Arrays, Arrays], Array]  # of weights, sizes and columns
    columns: Arrays

    def value(self, weights: Arrays, sizes: Arrays) -> Outputs:
        return self.function(weights, sizes, self.columns)


@pytree
class OfCounts(Evaluator):
    """Whole counts reach the function as they are, so that whole sums stay whole."""

    function: Callable[[Arrays, Arrays, Arrays], Array]  # of counts, sizes and columns
    columns: Arrays

    def value(self, weights: Arrays, sizes: Arrays) -> Outputs:
        return self.function(list(map(jnp.multiply, weights, sizes)), sizes, self.columns)

    def at(self, counts: Arrays) -> Outputs:
        return self.function(counts, [c.sum() for c in counts], self.columns)


@pytree
class MeansOfWeights(Evaluator):
    combine: Combine
    tables: Arrays
    centres: Arrays

    def value(self, weights: Arrays, sizes: Arrays) -> Outputs:
        parts = zip(self.centres, weights, self.tables, strict=True)
        return self.combine([centre + matmul(w, table) for centre, w, table in parts], sizes)

    def at(self, counts: Arrays) -> Outputs:
        parts = zip(self.centres, counts, self.tables, strict=True)
        means = [mean_from_sum(centre, matmul(c, table), c.sum()) for centre, c, table in parts]
        return self.combine(means, [c.sum() for c in counts])

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        sizes = tuple(c.sum() for c in counts)
        offsets = [matmul(c, t) / n for c, t, n in zip(counts, self.tables, sizes, strict=True)]
        means = tuple(c + offset for c, offset in zip(self.centres, offsets, strict=True))
        around = partial(AroundMeans, self.combine, means, sizes)
        slopes = [around(s).slopes(table - offsets[s]) for s, table in enumerate(self.tables)]
        return self.combine(means, sizes), slopes


def masked_mean(weights: Array, values: Array) -> Array:
    """A weighted mean along axis 0, in which a row of no weight may hold anything."""
    along = weights.reshape(-1, *[1] * (values.ndim - 1))
    return true_divide((along * jnp.where(along != 0, values, 0)).sum(axis=0), weights.sum())


@pytree
class MaskedMeans(Evaluator):
    """Slower than a matrix product, in which 0 × ∞ would spoil every resample."""

    combine: Combine
    features: Arrays

    def value(self, weights: Arrays, sizes: Arrays) -> Outputs:
        return self.combine(list(map(masked_mean, weights, self.features)), sizes)

    def at(self, counts: Arrays) -> Outputs:
        return self.value(counts, [c.sum() for c in counts])
