"""Finds the least-squares fit that a statistic is a linear function of, and sums it by cluster.

A mean is the fit of a constant. So is a ratio of two sums, such as a weighted mean or the mean of
some of the rows, with the denominator as its weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import eps_of, is_tracer, join, matmul, namespace, norm
from jaxci._designs import Units
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.evaluation import Evaluation
from jaxci._execution import compiled, require_room
from jaxci._kernels.restricted import Fits
from jaxci._kernels.sums import Combine
from jaxci._mode import widest_float
from jaxci._reductions.least_squares import Fit
from jaxci._types import Array, Arrays, Matrix, Outputs, Values, Vector

_SCALES = 10.0 ** np.arange(-6, 19, 2)  # on both sides of zero: where a clip or a curve would show
_AGREE = 0.5  # a power of the precision


class _Linear(NamedTuple):
    """A function of values is a constant, and `slopes` times some of them, each over another."""

    slopes: Matrix  # outputs × values
    over: Vector  # the number of each one's denominator; −1 stands for 1


def linear_fit(evaluation: Evaluation) -> tuple[Fits, Outputs] | None:
    """The fit, and the length of each output's slope in it."""
    if isinstance(evaluation, BySums) and not evaluation.findings.fallback:
        return None if evaluation.sums.risky_up_to else _of_sums(evaluation)
    if not isinstance(evaluation, ByCounts) or evaluation.plan.later is not None:
        return None
    binding, *others = evaluation.bindings
    if others or len(evaluation.layouts) > 1 or not isinstance(fit := binding.prepared, Fit):
        return None
    found = _linear(Partial(_of_one_value, evaluation.plan.g, evaluation.sizes), binding.value)
    if found is None or (found.over >= 0).any():
        return None
    return _of_coefficients(fit, evaluation.design.units[0], found.slopes)


def _of_sums(evaluation: BySums) -> tuple[Fits, Outputs] | None:
    like = [np.empty((0, len(each))) for each in evaluation.means]

    def linear_at(sizes: Arrays) -> _Linear | None:
        g = Partial(_of_means, evaluation.sums.combine, sizes, like)
        return _linear(g, join(evaluation.means))

    found = linear_at(evaluation.sizes)
    # A fit takes the clusters' sizes as given, but they are a part of a total's error.
    if found and any(np.ptp(units.rows_in_unit()) for units in evaluation.design.units):
        doubled = linear_at(tuple(np.asarray(2 * n) for n in evaluation.sizes))
        if doubled is None or not np.allclose(doubled.slopes, found.slopes, atol=0):
            return None
    return found and _of_ratios(evaluation, found)


def _of_one_value(g: Combine, sizes: Arrays, value: Vector) -> Outputs:
    return g([value], sizes)


def _of_means(combine: Combine, sizes: Arrays, like: Arrays, flat: Vector) -> Outputs:
    return combine(jnp.split(flat, np.cumsum([each.shape[1] for each in like])[:-1]), sizes)


def _with_slopes(g: Callable[[Vector], Outputs], points: Matrix) -> tuple[Values, Array]:
    return jax.vmap(g)(points), jax.vmap(jax.jacfwd(g))(points[:2])


def _linear(g: Callable[[Vector], Outputs], observed: Vector) -> _Linear | None:
    """When each value grows by a factor of its own, a slope shrinks by its denominator's."""
    size = len(observed)
    first, other = np.random.default_rng(0).uniform(0.25, 0.5, (2, size))
    factors = 1 + np.arange(size + 1) ** 0.9 / (size + 1)  # the first is for no denominator
    observed = first if is_tracer(observed) else np.asarray(observed)
    observed = observed if np.isfinite(observed).all() else first

    def at(points: Matrix) -> list[Array] | None:
        with jax.ensure_compile_time_eval():
            found = compiled(Partial(_with_slopes, g), np.array(points, widest_float()))
        return None if any(map(is_tracer, found)) else list(map(np.asarray, found))

    def probes(is_top: Vector) -> Matrix:
        ways = (1, -1, np.where(np.arange(size) % 2, 1, -1))
        far = [np.where(is_top, way * scale, 1) * other for way in ways for scale in _SCALES]
        small = [np.where(is_top, 1, scale) * other for scale in _SCALES[_SCALES > 1][:3]]
        near = [np.where(is_top, scale, 1) * observed for scale in (0.9, 1, 1.1)]
        return np.array([first, first * factors[1:], *far, *small, *near])

    if (found := at(probes(np.ones(size, bool)))) is None:
        return None
    (before, after), each = found[1], np.arange(size)
    row = np.abs(before).argmax(axis=0)
    shrunk = np.nan_to_num(before[row, each] / after[row, each], nan=1)
    misses = np.abs(shrunk[:, None] - factors)
    is_top = misses.min(axis=1) < eps_of(before) ** _AGREE
    over = np.where(is_top, misses.argmin(axis=1) - 1, -1)
    is_top &= ~np.isin(each, over)
    slopes = np.where(is_top, before * np.append(first, 1)[over], 0)

    points = probes(is_top)
    ratios = np.where(is_top, points / np.c_[points, np.ones(len(points))][:, over], 0)
    values, defined = (at(points) or found)[0], np.isfinite(ratios).all(axis=1)
    sizes = np.abs(ratios) @ np.abs(slopes.T) + np.abs(values[0])
    misses = np.abs(values - values[0] - (ratios - ratios[0]) @ slopes.T)
    agrees = misses <= eps_of(values) ** _AGREE * sizes
    return _Linear(slopes, over) if agrees[defined].all() else None


def _of_ratios(evaluation: BySums, found: _Linear) -> tuple[Fits, Outputs] | None:
    # Each output keeps only the ratios that it has, as there may be many of both.
    used = found.slopes != 0
    own = np.argsort(~used, axis=1, kind="stable")[:, : max(used.sum(axis=1).max(), 1)]
    scores, shares, roots, first = [], [], [], 0
    for sample, units in enumerate(evaluation.design.units):
        means, n = evaluation.means[sample], evaluation.sizes[sample]
        xp, over = namespace(means), found.over[first : first + len(means)]
        if ((over >= 0) & ((over < first) | (over >= first + len(means)))).any():
            return None  # a ratio of independent samples
        over, rows = np.where(over < 0, -1, over - first), units.rows_in_unit()[:, None]
        sums = units.total(evaluation.tables[sample] - evaluation.offsets[sample])
        under, centred = xp.append(means, 1)[over], xp.pad(sums, ((0, 0), (0, 1)))[:, over]
        roots.append(xp.sqrt(xp.abs(under) * n))
        elsewhere = (0, 0), (first, len(found.over) - first - len(means))
        residuals = (sums - means / under * centred) * xp.sign(under)
        scores.append(xp.pad(residuals / roots[-1], elsewhere))
        shares.append(xp.pad((rows + centred / under) / n, elsewhere))
        first += len(means)
    xp, kept = namespace(*scores), np.take_along_axis(used, own, 1)
    slopes = xp.where(kept, np.take_along_axis(found.slopes, own, 1) / join(roots)[own], 0)
    directions, lengths = _directions(slopes)
    score, share = (xp.where(kept, join(x)[:, own], 0).swapaxes(0, 1) for x in (scores, shares))
    return Fits(score, share * directions[:, None], directions), lengths


def _of_coefficients(fit: Fit, units: Units, slopes: Matrix) -> tuple[Fits, Outputs]:
    xp, basis, (outputs, size) = namespace(fit.basis), fit.basis, slopes.shape
    require_room("Wild's sums", units.count, outputs * size, "Return fewer of the coefficients.")
    by_target = slopes.reshape(outputs, len(fit.scale), -1) / fit.scale[:, None]
    directions, lengths = _directions(matmul(fit.inverse.T, by_target).reshape(outputs, size))
    columns = np.ascontiguousarray(basis.T) if xp is np else basis.T

    def summed(targets: Matrix) -> Matrix:
        return units.total((columns[:, None] * targets.T).reshape(size, -1).T)

    residuals = fit.targets - matmul(basis, matmul(basis.T, fit.targets))
    pulls = [summed(matmul(basis, each.reshape(len(fit.scale), -1))) for each in directions]
    return Fits(summed(residuals)[None], xp.stack(pulls), directions), lengths


def _directions(slopes: Matrix) -> tuple[Matrix, Outputs]:
    lengths = norm([slopes.T])
    return slopes / namespace(lengths).where(lengths == 0, 1, lengths)[:, None], lengths
