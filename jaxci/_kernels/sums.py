"""Kernels for a function of means: sums over a resample, and the effect of a shift in the means."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import namespace, pytree, static, true_divide, widen
from jaxci._kernels.draws import Summer
from jaxci._kernels.words import streams
from jaxci._types import Array

# g(means, sizes): a vector of means and a number of observations for each sample.
Combine: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Array]


def mean_from_sum(centre: Array, total: Array, size: Array) -> Array:
    """From a sum of values less `centre`. Whole numbers get their correctly rounded mean."""
    whole = centre * size
    exact = true_divide(whole, size) == centre
    xp = namespace(centre, total, size)
    return xp.where(exact, true_divide(whole + total, size), centre + total / size)


def sum_from_mean(mean: Array, size: Array) -> Array:
    return _snapped(mean * size)


@jax.custom_jvp
def _snapped(total: Array) -> Array:
    """The whole number, or short binary fraction, that a total is but for a rounding."""
    slack = 1.5 * np.finfo(total.dtype).eps * jnp.abs(total)
    whole, fraction = jnp.round(total), jnp.round(total * 1024) / 1024
    near = jnp.where(jnp.abs(total - fraction) <= slack, fraction, total)
    return jnp.where(jnp.abs(total - whole) <= slack, whole, near)


_snapped.defjvp(lambda primals, tangents: (_snapped(*primals), tangents[0]))


@pytree
class ResampledSums:
    """The heavy kernel. It knows nothing of g, so it compiles once for all statistics."""

    seed: Array
    summers: tuple[Summer, ...]

    def __call__(self, ids: Array) -> list[Array]:
        return [
            widen(summer(streams(self.seed, sample, ids)))
            for sample, summer in enumerate(self.summers)
        ]


@pytree
class FromSums:
    """g on sums of centred features. Where a size is None, the last sum is the size."""

    combine: Combine
    centres: tuple[Array, ...]
    sizes: tuple[Array | None, ...]

    def one(self, sums: Sequence[Array]) -> Array:
        sizes = [s[-1] if n is None else n for s, n in zip(sums, self.sizes, strict=True)]
        parts = zip(self.centres, sums, sizes, strict=True)
        return self.combine([mean_from_sum(c, s[: len(c)], n) for c, s, n in parts], sizes)

    def __call__(self, sums: Sequence[Array]) -> Array:
        return jax.vmap(self.one)(sums)


@pytree
class FromMeansOfEach:
    """g for each row of each sample's means, whose last column is the size."""

    combine: Combine

    def __call__(self, *means: Array) -> Array:
        return jax.vmap(self.combine)([m[:, :-1] for m in means], [m[:, -1] for m in means])


@pytree
class StudentizedFromSums:
    """g and its standard error, from sums of the features and then of their products."""

    from_sums: FromSums
    units: tuple[Array, ...]
    widths: tuple[int, ...] = static()

    def __call__(self, sums: Sequence[Array]) -> Array:
        def one(sums: Sequence[Array]) -> Array:
            firsts = [s[:k] for s, k in zip(sums, self.widths, strict=True)]
            jacobians = jax.jacfwd(self.from_sums.one)(firsts)
            variance = 0
            for s, k, m, slope in zip(sums, self.widths, self.units, jacobians, strict=True):
                pair = np.zeros((k, k), int)
                pair[np.triu_indices(k)] = np.arange(k, len(s))
                products = s[np.maximum(pair, pair.T)]
                spread = ((slope @ (products - jnp.outer(s[:k], s[:k]) / m)) * slope).sum(axis=1)
                # A resample of one repeated row leaves only rounding error here.
                noise = 2.0**-46 * (jnp.abs(slope) @ jnp.sqrt(jnp.diag(products))) ** 2
                variance += jnp.where(spread <= noise, 0, spread) * m / (m - 1)
            return jnp.stack([self.from_sums.one(firsts), jnp.sqrt(variance)])

        return jax.vmap(one)(sums)


@pytree
class AroundMeans:
    """g near the sample means, as one sample's means and size move."""

    combine: Combine
    means: tuple[Array, ...]
    sizes: tuple[Array, ...]
    sample: int = static()

    def at(self, mean: Array, size: Array) -> Array:
        means, sizes = list(self.means), list(self.sizes)
        means[self.sample], sizes[self.sample] = mean, size
        return self.combine(means, sizes)

    def at_sums(self, centre: Array, sums: Array) -> Array:
        """For each row of sums of centred features, whose last column is the size."""
        return jax.vmap(lambda s: self.at(mean_from_sum(centre, s[:-1], s[-1]), s[-1]))(sums)

    def slopes(self, shifts: Array) -> Array:
        mean, size = self.means[self.sample], self.sizes[self.sample]
        return jax.vmap(lambda d: jax.jvp(lambda m: self.at(m, size), (mean,), (d,))[1])(shifts)

    def curvatures(self, shifts: Array) -> Array:
        mean, size = self.means[self.sample], self.sizes[self.sample]

        def one(shift: Array) -> Array:
            def slope(m: Array) -> Array:
                return jax.jvp(lambda m: self.at(m, size), (m,), (shift,))[1]

            return jax.jvp(slope, (mean,), (shift,))[1]

        return jax.vmap(one)(shifts)

    def changes(self, totals: Array, removed: Array) -> Array:
        """The change in g when `removed` observations go, whose deviations sum to `totals`.

        At large n, g(after) − g(before) keeps few digits. The slope at the midpoint keeps them
        all, so it is used wherever the two agree to within that rounding.
        """
        mean, size = jnp.asarray(self.means[self.sample]), jnp.asarray(self.sizes[self.sample])
        eps, before = np.finfo(mean.dtype).eps, self.at(mean, size)
        signs = (-1.0) ** jnp.arange(len(mean))
        probes = jnp.abs(self.slopes(jnp.stack([jnp.abs(mean), signs * jnp.abs(mean)])))
        noise = 8 * eps * (jnp.abs(before) + jnp.nan_to_num(probes.max(axis=0), posinf=0))

        def one(total: Array, removed: Array) -> Array:
            shift = -total / (size - removed)
            after = jnp.where(jnp.abs(mean + shift) <= 4 * eps * jnp.abs(mean), 0, mean + shift)
            direct = self.at(after, size - removed) - before
            middle = (mean + shift / 2, size - removed / 2)
            smooth = jax.jvp(self.at, middle, (shift, -removed))[1]
            return jnp.where(jnp.abs(smooth - direct) <= noise, smooth, direct)

        return jax.vmap(one)(totals, removed)
