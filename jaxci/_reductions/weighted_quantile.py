"""Quantiles of rows that carry weights of their own, as those of a survey do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxci import _options as options
from jaxci._arrays import as_matrix, namespace, take_rows
from jaxci._kernels.ranked import bandwidth
from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._types import (
    Array,
    ByLane,
    Matrix,
    Operand,
    Outputs,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)

_BLOCK = 64  # rows: near √n for the usual n, so that both running sums are short
_PASSES = 12  # of NumPy over a resample's counts


def _by_blocks(x: Vector, order: Vector, weights: Vector, counts: ByLane, levels: Vector) -> Matrix:
    """Levels × lanes. A running sum over every row is slow, so it finds the block first, and then
    looks inside it.
    """
    xp, lanes, more = namespace(counts, x), counts.shape[1], (0, -len(x) % _BLOCK)
    is_spoiled = xp.isnan(weights) | (xp.isnan(x) & (weights > 0))
    # Such a row makes the total negative wherever it is drawn, which spares a pass to look for it.
    weights = xp.where(is_spoiled, np.finfo(weights.dtype).min, weights)
    weights = xp.pad(weights[order], more).reshape(-1, _BLOCK)
    order = xp.pad(order, more).reshape(-1, _BLOCK)
    blocks = take_rows(counts, order)
    totals = (
        (weights[:, :, None] * blocks).sum(axis=1)
        if xp is not np
        else (weights[:, None] @ blocks)[:, 0]
    )
    ends, levels = xp.cumsum(totals, axis=0), levels[:, None, None]
    block = ((ends / ends[-1] >= levels) & (totals > 0) | (ends == ends[-1])).argmax(axis=1)
    lane = np.arange(lanes)
    mass = weights[block] * counts[order[block], lane[:, None]]  # levels × lanes × rows
    upto = xp.where(block > 0, ends[block - 1, lane], 0)[..., None] + xp.cumsum(mass, axis=-1)
    upto = xp.where(mass > 0, upto, -1)
    reached = (upto / ends[-1][:, None] >= levels) | (upto == upto.max(axis=-1, keepdims=True))
    found = x[order[block, reached.argmax(axis=-1)]]
    return xp.where(ends[-1] > 0, found, np.nan)


@pytree
class _Sorted(Prepared):
    x: Matrix
    order: Matrix  # of each column
    weights: Vector  # NaN in place of a negative or an infinite one
    levels: tuple[float, ...] = static()

    def _quantiles(self, counts: Vector, levels: Vector) -> Matrix:
        xp = namespace(counts, self.x)
        mass = counts * xp.where(counts > 0, self.weights, 0)
        held = mass[self.order] > 0
        # A parallel sum may move by rounding at a row without mass, which must not be picked.
        below = xp.where(held, xp.cumsum(mass[self.order], axis=0), -1)
        share = below / xp.abs(below.max(axis=0))
        reached = (share >= levels[:, None, None]) | (below == below.max(axis=0))
        columns = xp.arange(self.x.shape[1])
        found = self.x[self.order[reached.argmax(axis=1), columns], columns]
        has_nan = (xp.isnan(self.x) & (mass > 0)[:, None]).any(axis=0)
        return xp.where((mass.sum() > 0) & ~has_nan, found, np.nan)

    def _shares(self, counts: Vector) -> Vector:
        """One copy of each row has this share of all the weight."""
        xp = namespace(counts, self.x)
        weights = xp.where(counts > 0, self.weights, 0)
        total = (counts * weights).sum()
        return weights / xp.where(total > 0, total, np.nan)

    def value(self, counts: Vector) -> Outputs:
        return self._quantiles(counts, np.array(self.levels)).ravel()

    def on_lanes(self, counts: ByLane) -> Values:
        xp, levels = namespace(counts, self.x), np.array(self.levels)
        columns = zip(self.x.T, self.order.T, strict=True)
        found = [_by_blocks(x, order, self.weights, counts, levels) for x, order in columns]
        return xp.stack(found, axis=1).reshape(-1, counts.shape[1]).T

    @property
    def work(self) -> float:
        return _PASSES * self.x.size

    def size(self, counts: Vector) -> Operand:
        """This is Kish's effective sample size."""
        return 1 / (counts * self._shares(counts) ** 2).sum()

    def influence(self, counts: Vector) -> Values:
        xp, p = namespace(counts, self.x), np.array(self.levels)
        width = bandwidth(p, self.size(counts))
        low, high = xp.maximum(p - width, 0), xp.minimum(p + width, 1)
        lower, at, upper = xp.split(self._quantiles(counts, xp.concatenate([low, p, high])), 3)
        sparsity = (upper - lower) / (high - low)[:, None]
        shares = self._shares(counts)[:, None, None]
        mass = counts[:, None, None] * shares
        under, equal = self.x[:, None] < at, self.x[:, None] == at
        # Rows at the quantile count as below it by the part that makes the mean influence 0.
        tied = (mass * equal).sum(axis=0)
        part = (p[:, None] - (mass * under).sum(axis=0)) / xp.where(tied > 0, tied, np.nan)
        slopes = counts.sum() * shares * (p[:, None] - under - part * equal) * sparsity
        return as_matrix(slopes)

    def is_tied(self, counts: Vector) -> Array:
        """Ties matter where the quantile's other rows hold over a standard error of the weight."""
        p, shares = np.array(self.levels)[:, None], self._shares(counts)[:, None, None]
        equal = shares * (self.x[:, None] == self._quantiles(counts, p[:, 0]))
        others = (counts[:, None, None] * equal).sum(axis=0) - equal.max(axis=0)
        return namespace(others).ravel(others**2 * self.size(counts) > p * (1 - p))


@dataclass(frozen=True)
class WeightedQuantile(Reduction):
    levels: tuple[float, ...]
    listed: bool

    moves_in_steps = True
    runs_in_numpy = True  # so that on the data a level at a step is rounded as NumPy rounds it

    def shape(self, *rows: Sizes) -> Sizes:
        # Beside a matrix, the weights arrive as a matrix of one column.
        if len(rows) != 2 or len(rows[0]) > 1 or rows[1] not in ((), (1,)):
            raise ValueError(
                "weighted_quantile takes a column or a matrix, and one weight for each row, "
                f"not rows of shape {rows}."
            )
        return (len(self.levels), *rows[0]) if self.listed else rows[0]

    def tails(self, *rows: Sizes) -> Outputs:
        return np.repeat([min(p, 1 - p) for p in self.levels], np.prod(rows[0], dtype=int))

    def prepare(self, counts: Vector, *operands: Array) -> Prepared:
        xp, (x, weights) = namespace(counts, *operands), operands
        x, weights = as_matrix(x).astype(counts.dtype), weights.ravel().astype(counts.dtype)
        weights = xp.where((weights >= 0) & xp.isfinite(weights), weights, np.nan)
        return _Sorted(x, xp.argsort(x, axis=0), weights, self.levels)


def weighted_quantile(p: float | Sequence[float] | Array) -> Reduction:
    """The statistic that is a quantile of each column of `x`, whose rows have `weights`.

    It is ``np.quantile(x, p, axis=0, weights=weights, method="inverted_cdf")``. Negative, infinite,
    NaN or all-zero weights give NaN, and so does a NaN in a row of positive weight.

    Parameters
    ----------
    p : float or list of float
        Its level, from 0 to 1. A list gives the value a first axis.

    Returns
    -------
    callable
        A statistic of two data items, `x` and `weights`.

    Examples
    --------
    >>> print(stats.weighted_quantile(0.5)([1, 2, 3], [1, 1, 5]))
    3.0
    """
    return WeightedQuantile(options.probabilities("p", p, closed=True), np.ndim(p) > 0)
