"""Kernels for a function of means: sums over a resample, and the effect of a shift in the means."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp

from jaxci._arrays import eps_of, namespace, true_divide
from jaxci._kernels.draws import Summer, Sums
from jaxci._kernels.words import SeedBits, streams
from jaxci._mode import widen
from jaxci._types import Elementwise, Ids, Matrix, Outputs, Scalar, Values, Vector, pytree, static

# A mean times n is within this many roundings of its sum. If that is near a whole number, or a
# multiple of 1/1024 such as counts of halves and quarters give, it is taken to be that number.
_SUM_ROUNDINGS, _FINEST_FRACTION = 1.5, 1024
# The roundings by which g(after) − g(before) may be off, and by which a mean may miss zero.
_G_ROUNDINGS, _MEAN_ROUNDINGS = 8, 4

# g(values, sizes): the flat value of each reduction, and the observations in each sample.
Combine: TypeAlias = Callable[[Sequence[Vector], Sequence[Scalar]], Outputs]


def mean_from_sum(centre: Vector, total: Vector, size: Scalar) -> Vector:
    """From a sum of values less `centre`. Whole numbers get their correctly rounded mean.

    It also broadcasts over rows of sums and sizes.
    """
    whole = centre * size
    exact = true_divide(whole, size) == centre
    xp = namespace(centre, total, size)
    return xp.where(exact, true_divide(whole + total, size), centre + total / size)


def sum_from_mean(mean: Vector, size: Scalar) -> Vector:
    """Of no rows it is 0, though they have no mean."""
    return _snapped(jnp.where(size == 0, 0, mean) * size)


@jax.custom_jvp
def _snapped(total: Vector) -> Vector:
    """The whole number, or short binary fraction, that a total is but for a rounding."""
    slack = _SUM_ROUNDINGS * eps_of(total) * jnp.abs(total)
    whole, fraction = jnp.round(total), jnp.round(total * _FINEST_FRACTION) / _FINEST_FRACTION
    near = jnp.where(jnp.abs(total - fraction) <= slack, fraction, total)
    return jnp.where(jnp.abs(total - whole) <= slack, whole, near)


_snapped.defjvp(lambda primals, tangents: (_snapped(*primals), tangents[0]))


def second_derivative(function: Callable[[Scalar], Elementwise]) -> Elementwise:
    """The second derivative at 0 of a function of one number."""
    zero, one = jnp.zeros(()), jnp.ones(())
    slope = lambda at: jax.jvp(function, (at,), (one,))[1]
    return cast(Elementwise, jax.jvp(slope, (zero,), (one,))[1])


@pytree
class ResampledSums:
    """The heavy kernel. It knows nothing of g, so it compiles once for all statistics."""

    seed: SeedBits
    summers: tuple[Summer, ...]

    def __call__(self, ids: Ids) -> list[Sums]:
        summers = enumerate(self.summers)
        return [widen(summer(streams(self.seed, sample, ids))) for sample, summer in summers]


@pytree
class Repeats:
    """Each feature as a multiple of one that is summed, plus a constant."""

    sources: Vector
    scales: Vector
    shifts: Vector

    def __call__(self, sums: Vector, size: Scalar) -> Vector:
        return sums[self.sources] * self.scales + size * self.shifts


@pytree
class FromSums:
    """g on sums of centred features. Where a size is None, the last sum is the size."""

    combine: Combine
    centres: Sequence[Vector]
    sizes: tuple[Scalar | None, ...]
    repeats: tuple[Repeats | None, ...]

    def one(self, sums: Sequence[Vector]) -> Outputs:
        sizes = [s[-1] if n is None else n for s, n in zip(sums, self.sizes, strict=True)]
        means = []
        for centre, own, size, repeats in zip(self.centres, sums, sizes, self.repeats, strict=True):
            own = own[: len(centre)] if repeats is None else repeats(own, size)
            means.append(mean_from_sum(centre, own, size))
        return self.combine(means, sizes)

    def __call__(self, sums: Sequence[Sums]) -> Values:
        return jax.vmap(self.one)(sums)


@pytree
class AroundMeans:
    """g near the sample means, as one sample's means and size move."""

    combine: Combine
    means: Sequence[Vector]
    sizes: Sequence[Scalar]
    centre: Vector  # of that sample's features
    sample: int = static()

    def at(self, mean: Vector, size: Scalar) -> Outputs:
        means, sizes = list(self.means), list(self.sizes)
        means[self.sample], sizes[self.sample] = mean, size
        return self.combine(means, sizes)

    def at_sums(self, sums: Matrix) -> Values:
        """For each row of sums of centred features, whose last column is the size."""
        return jax.vmap(lambda s: self.at(mean_from_sum(self.centre, s[:-1], s[-1]), s[-1]))(sums)

    def _slope(self, mean: Vector, shift: Vector) -> Outputs:
        size = self.sizes[self.sample]
        return cast(Outputs, jax.jvp(lambda m: self.at(m, size), (mean,), (shift,))[1])

    def slopes(self, shifts: Matrix) -> Values:
        return jax.vmap(partial(self._slope, self.means[self.sample]))(shifts)

    def curvatures(self, totals: Matrix, added: Vector) -> Values:
        """The second derivative of g as `added` rows come, whose deviations sum to `totals`."""
        mean, size = self.means[self.sample], self.sizes[self.sample]

        def one(total: Vector, added: Scalar) -> Outputs:
            at: Callable[..., Outputs] = lambda step, n: self.at(mean + step * total / n, n)
            return second_derivative(lambda step: at(step, size + step * added))

        return jax.vmap(one)(totals, added)

    def changes(self, totals: Matrix, removed: Vector) -> Values:
        """The change in g when `removed` observations go, whose deviations sum to `totals`.

        At large n, g(after) − g(before) keeps few digits. The slope at the midpoint keeps them
        all, so it is used wherever the two agree to within that rounding.
        """
        mean, size = jnp.asarray(self.means[self.sample]), jnp.asarray(self.sizes[self.sample])
        eps, before = eps_of(mean), self.at(mean, size)
        vanished = _MEAN_ROUNDINGS * eps * jnp.abs(mean)
        signs = (-1.0) ** jnp.arange(len(mean))
        probes = jnp.abs(self.slopes(jnp.stack([jnp.abs(mean), signs * jnp.abs(mean)])))
        noise = _G_ROUNDINGS * eps * (jnp.abs(before) + jnp.nan_to_num(probes.max(0), posinf=0))

        def one(total: Vector, removed: Scalar) -> Outputs:
            shift = -total / (size - removed)
            after = jnp.where(jnp.abs(mean + shift) <= vanished, 0, mean + shift)
            direct = self.at(after, size - removed) - before
            middle = (mean + shift / 2, size - removed / 2)
            smooth = jax.jvp(self.at, middle, (shift, -removed))[1]
            return jnp.where(jnp.abs(smooth - direct) <= noise, smooth, direct)

        return jax.vmap(one)(totals, removed)
