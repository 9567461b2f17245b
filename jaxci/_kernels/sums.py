"""Kernels for a function of means: sums over a resample, and the effect of a shift in the means."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np

from jaxci._arrays import eps_of, in_numpy, join, namespace, split_last_axis, true_divide
from jaxci._interpreter.duals import jvp, slopes, with_slope_of
from jaxci._kernels.draws import Summer, Sums
from jaxci._kernels.words import SeedBits, streams
from jaxci._mode import widen, widest_float
from jaxci._types import (
    Elementwise,
    Function,
    Ids,
    Matrix,
    Outputs,
    Scalar,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)

# A mean times n is within this many roundings of its sum. If that is near a whole number, or a
# multiple of 1/1024 such as counts of halves and quarters give, it is taken to be that number.
_SUM_ROUNDINGS, _FINEST_FRACTION = 1.5, 1024
# The roundings by which g(after) − g(before) may be off, and by which a mean may miss zero.
_G_ROUNDINGS, _MEAN_ROUNDINGS = 8, 4
_NEGLIGIBLE = 1e-11  # a rounding of this share of a typical change is not worth a slope

# g(values, sizes): the flat value of each reduction, and the observations in each sample. All
# may have leading axes, which broadcast, and may be NumPy's arrays or JAX's.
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
    total = namespace(mean, size).where(size == 0, 0, mean) * size
    return with_slope_of(total, _snapped) if in_numpy(total) else _snapped_in_jax(total)


def _snapped(total: Vector) -> Vector:
    """The whole number, or short binary fraction, that a total is but for a rounding."""
    xp = namespace(total)
    slack = _SUM_ROUNDINGS * eps_of(total) * xp.abs(total)
    whole, fraction = xp.rint(total), xp.rint(total * _FINEST_FRACTION) / _FINEST_FRACTION
    near = xp.where(xp.abs(total - fraction) <= slack, fraction, total)
    return xp.where(xp.abs(total - whole) <= slack, whole, near)


_snapped_in_jax = jax.custom_jvp(_snapped)
_snapped_in_jax.defjvp(lambda primals, tangents: (_snapped_in_jax(*primals), tangents[0]))


def second_derivative(function: Callable[[Scalar], Elementwise]) -> Elementwise:
    """The second derivative at 0 of a function of one number."""
    zero, one = np.zeros((), widest_float()), np.ones((), widest_float())
    slope: Function = lambda at: jvp(function, (at,), (one,))[1]
    return cast(Elementwise, jvp(slope, (zero,), (one,))[1])


@pytree
class ResampledSums:
    """The sums of all samples, side by side. It knows nothing of g, so it serves all statistics."""

    seed: SeedBits
    summers: tuple[Summer, ...]

    def __call__(self, ids: Ids) -> Sums:
        summers = enumerate(self.summers)
        return join([widen(each(streams(self.seed, s, ids))) for s, each in summers], axis=1)


@pytree
class Repeats:
    """Each feature as a multiple of one that is summed, plus a constant."""

    sources: Vector
    scales: Vector
    shifts: Vector

    def __call__(self, sums: Vector, size: Scalar) -> Vector:
        return sums[..., self.sources] * self.scales + size * self.shifts


@pytree
class FromSums:
    """g on sums of centred features. Where a size is None, the last sum is the size."""

    combine: Combine
    centres: Sequence[Vector]
    sizes: tuple[Scalar | None, ...]
    repeats: tuple[Repeats | None, ...]

    def __call__(self, sums: Sequence[Sums]) -> Values:
        sizes = [s[..., -1] if n is None else n for s, n in zip(sums, self.sizes, strict=True)]
        means = []
        for centre, own, size, repeats in zip(self.centres, sums, sizes, self.repeats, strict=True):
            own = own[..., : len(centre)] if repeats is None else repeats(own, size[..., None])
            means.append(mean_from_sum(centre, own, size[..., None]))
        return self.combine(means, sizes)


def of_joined(
    finish: Callable[[Sequence[Sums]], Elementwise], sums: Sums, widths: Sizes
) -> Elementwise:
    """From sums that lie side by side, and have so many columns in each sample."""
    return finish(split_last_axis(sums, [(width,) for width in widths]))


@pytree
class AroundMeans:
    """g near the sample means, as one sample's means and size move.

    Its methods take a row for each move. Its own arrays may have such rows too.
    """

    combine: Combine
    means: Sequence[Vector]
    sizes: Sequence[Scalar]
    centre: Vector  # of that sample's features
    sample: int = static()

    def at(self, mean: Matrix, size: Vector) -> Values:
        means, sizes = list(self.means), list(self.sizes)
        means[self.sample], sizes[self.sample] = mean, size
        return self.combine(means, sizes)

    def at_sums(self, sums: Matrix) -> Values:
        """For each row of sums of centred features, whose last column is the size."""
        return self.at(mean_from_sum(self.centre, sums[:, :-1], sums[:, -1:]), sums[:, -1])

    def slopes(self, shifts: Matrix) -> Values:
        at: Function = lambda mean: self.at(mean, self.sizes[self.sample])
        return slopes(at, [self.means[self.sample]], [shifts])

    def curvatures(self, totals: Matrix, added: Vector) -> Values:
        """The second derivative of g as `added` rows come, whose deviations sum to `totals`."""
        mean, size = self.means[self.sample], self.sizes[self.sample]
        at: Function = lambda step, n: self.at(mean + step * totals / n[:, None], n)
        return second_derivative(lambda step: at(step, size + step * added))

    def changes(self, totals: Matrix, removed: Vector) -> Values:
        """The change in g when `removed` observations go, whose deviations sum to `totals`.

        At large n, g(after) − g(before) keeps few digits. The slope at the midpoint keeps them
        all, so it is used wherever the two agree to within that rounding.
        """
        xp, mean, size = namespace(totals), self.means[self.sample], self.sizes[self.sample]
        signs = np.array([[1], [-1]], mean.dtype) ** np.arange(mean.shape[-1], dtype=mean.dtype)
        eps, before = eps_of(mean), self.at(mean, size)
        probes = xp.abs(self.slopes(signs[:, None] * xp.abs(mean))).max(axis=0)
        noise = _G_ROUNDINGS * eps * (xp.abs(before) + xp.where(xp.isfinite(probes), probes, 0))
        shift = -totals / (size - removed)[:, None]
        has_vanished = xp.abs(mean + shift) <= _MEAN_ROUNDINGS * eps * xp.abs(mean)
        direct = self.at(xp.where(has_vanished, 0, mean + shift), size - removed) - before
        if (
            xp is np
            and mean.ndim == 1
            and (noise <= _NEGLIGIBLE * xp.median(xp.abs(direct), 0)).all()
        ):
            return direct
        smooth = jvp(self.at, (mean + shift / 2, size - removed / 2), (shift, -removed))[1]
        return xp.where(xp.abs(smooth - direct) <= noise, smooth, direct)
