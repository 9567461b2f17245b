"""How the outputs miss together, from which a sup-t band takes its common pointwise level.

A law here is a sample of the least tail probability among all outputs (Montiel Olea and
Plagborg-Møller 2019).
"""

from dataclasses import dataclass
from typing import Annotated, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import matmul, namespace
from jaxci._mode import widest_float
from jaxci._results.laws import Degrees, score_of, tail_beyond
from jaxci._types import Array, Elementwise, Operand, Outputs, Values, Vector

Matrices: TypeAlias = Annotated[Array, "groups outputs outputs"]  # groups are independent

# The first gives a 95% critical value to 0.007. Fewer are drawn if they would take more than the
# third of normal numbers, but not fewer than the second, which gives it to 0.02.
_MOST_DRAWS, _LEAST_DRAWS, _MOST_NORMALS = 2**16, 2**12, 2**23
_MOST_PRODUCTS = 2**30  # spent on Wishart matrices; if that allows few, each serves many draws
_LEAST_WISHARTS = 16  # with so many outputs, their diagonals alone vary enough
_AT_ONCE = 2**21  # values that are held
_SLACK = 1e-9  # for the rounding of a risk times a count


@dataclass(frozen=True)
class JointLaw:
    least: Vector | None  # None if the outputs are independent, and need no sample
    outputs: Operand  # that have any spread
    # With these, `least` holds negated scores of Student's t, as a tail of each would take long.
    degrees: int | None = None

    def tail(self, risk: float, sides: int) -> Operand:
        """The chance of a miss at one end of one interval, if all hold together but for `risk`."""
        xp = namespace(self.least, self.outputs)
        outputs = xp.maximum(self.outputs, 1)
        if self.least is None:
            return -xp.expm1(np.log1p(-risk) / outputs) / sides
        rank = int(risk * (len(self.least) + 1) + _SLACK)
        found = xp.sort(self.least)[rank - 1] if rank else -np.inf
        found = found if self.degrees is None else tail_beyond(-found, self.degrees)
        return xp.clip(found, risk / sides / outputs, risk / sides)

    def risk(self, tail: Outputs, sides: int) -> Outputs:
        """The inverse of `tail`."""
        xp = namespace(self.least, self.outputs, tail)
        alone, outputs = xp.minimum(sides * tail, 1), xp.maximum(self.outputs, 1)
        if self.least is None:
            return -xp.expm1(outputs * xp.log1p(-alone))
        reached = tail if self.degrees is None else -score_of(tail, self.degrees)
        found = (1 + xp.searchsorted(xp.sort(self.least), reached)) / (len(self.least) + 1)
        return xp.clip(found, alone, alone * outputs)


def correlations(covariance: Matrices) -> Matrices:
    """With a row of zeros for an output that has no spread."""
    xp = namespace(covariance)
    covariance = covariance if xp is np else jax.lax.stop_gradient(covariance)
    error = xp.sqrt(xp.diagonal(covariance, axis1=1, axis2=2))
    error = xp.where(xp.isfinite(error) & (error > 0), error, np.nan)
    return xp.nan_to_num(covariance / error[:, None] / error[:, :, None], posinf=0, neginf=0)


def roots_of(correlation: Matrices) -> Matrices:
    """The symmetric root is unique, so draws with it do not turn on the signs of the axes."""
    xp = namespace(correlation)
    values, axes = xp.linalg.eigh(correlation)
    return matmul(axes * xp.sqrt(xp.maximum(values, 0))[:, None], axes.swapaxes(1, 2))


def of_normals(correlation: Matrices, degrees: Degrees, sides: int) -> JointLaw:
    """Of normal vectors or, given each group's degrees of freedom, of their t statistics."""
    xp, (groups, size, _) = namespace(correlation), correlation.shape
    live = xp.diagonal(correlation, axis1=1, axis2=2) > 0
    if size == 1 or (xp is np and live.sum(axis=1).max() <= 1):
        return JointLaw(None, live.sum())
    if xp is np:
        kept = live.any(axis=0)
        correlation, size = correlation[:, kept][:, :, kept], int(kept.sum())
    roots = roots_of(correlation)
    count = int(np.clip(_MOST_NORMALS // (groups * size), _LEAST_DRAWS, _MOST_DRAWS))
    generator = np.random.default_rng(0)
    least: Vector = np.ones(count, widest_float())
    each = np.broadcast_to(0 if degrees is None else degrees, groups)
    for own in np.unique(each).tolist():
        alike, step = roots[each == own], max(_AT_ONCE // (count * size), 1)
        largest: Elementwise = np.full(count, -np.inf, widest_float())
        for start in range(0, len(alike), step):
            some = alike[start : start + step]
            scores = matmul(some, _normals(generator, len(some), size, count))
            if own:
                scores = scores / _spreads(generator, some, own, count, groups)
            largest = xp.fmax(largest, xp.nanmax(abs(scores) if sides == 2 else scores, (0, 1)))
        if own and len(alike) == groups:
            return JointLaw(-largest, live.sum(), own)
        least = xp.minimum(least, tail_beyond(largest, own or None))
    return JointLaw(least, live.sum())


def _normals(generator: np.random.Generator, *shape: int) -> Elementwise:
    return generator.standard_normal(shape, np.float32).astype(widest_float())


def _spreads(
    generator: np.random.Generator, roots: Matrices, degrees: int, count: int, groups: int
) -> Elementwise:
    """The roots of the diagonals of Wishart(degrees) / degrees, by Bartlett's decomposition."""
    xp, size = namespace(roots), roots.shape[1]
    rank = min(size, degrees)
    draws = int(np.clip(_MOST_PRODUCTS // (groups * size * size * rank), _LEAST_WISHARTS, count))
    draws = min(draws, max(_MOST_NORMALS // (groups * size * rank), _LEAST_WISHARTS))
    parts, step, diagonal = [], max(_AT_ONCE // (roots.size // size * rank), 1), np.arange(rank)
    for start in range(0, draws, step):
        shape = len(roots), min(step, draws - start)
        lower = np.tril(_normals(generator, *shape, size, rank), -1)
        chi_squares = generator.chisquare(degrees - diagonal, (*shape, rank))
        lower[..., diagonal, diagonal] = chi_squares**0.5
        mixed = matmul(roots, lower.swapaxes(1, 2).reshape(len(roots), size, -1))
        parts.append((mixed.reshape(len(roots), size, -1, rank) ** 2).sum(axis=3))
    squares = xp.concatenate(parts, axis=2)[..., np.arange(count) % draws]
    return xp.sqrt(xp.where(squares > 0, squares / degrees, 1))


def of_scores(scores: Values, live: Outputs, sides: int) -> JointLaw:
    """Of replicates less the estimate, over their standard error. NaN takes no part."""
    xp = namespace(scores)
    scores = xp.where(live & ~xp.isnan(scores), abs(scores) if sides == 2 else scores, -np.inf)
    return JointLaw(tail_beyond(scores.max(axis=1), None), live.sum())


def of_ranks(values: Values, live: Outputs, closed: Array) -> JointLaw:
    """Of values whose quantiles are the ends, of which `closed` says which are in use."""
    xp = namespace(values)
    least: Vector = np.ones(len(values), widest_float())
    counts, step = (~xp.isnan(values)).sum(axis=0), max(_AT_ONCE // len(values), 1)
    for start in range(0, values.shape[1], step):
        some = slice(start, start + step)
        for way in np.array([1, -1])[closed.ravel()].tolist():
            tails = (_not_above(way * values[:, some].T).T - 1) / (counts[some] + 1)
            tails = xp.where(live[some] & ~xp.isnan(values[:, some]), tails, 1)
            least = xp.minimum(least, tails.min(axis=1))
    return JointLaw(least, live.sum())


def _not_above(rows: Values) -> Values:
    """For each value, how many in its row are at most as large."""
    if namespace(rows) is not np:
        return jax.vmap(lambda row: jnp.searchsorted(jnp.sort(row), row, side="right"))(rows)
    order, size = np.argsort(rows, axis=1), rows.shape[1]
    ordered, ranks = np.take_along_axis(rows, order, 1), np.full(rows.shape, size)
    ranks[:, :-1] = np.where(ordered[:, 1:] != ordered[:, :-1], np.arange(1, size), size)
    found = np.empty_like(ranks)
    np.put_along_axis(found, order, np.minimum.accumulate(ranks[:, ::-1], axis=1)[:, ::-1], 1)
    return found
