"""The median absolute deviation, from the sorted column alone."""

from dataclasses import dataclass

import numpy as np
from jax import lax

from jaxci._kernels.ranked import Quantiles, Ranked, Rule
from jaxci._types import Arrays, Elementwise, Outputs, Values, Vector

_MEDIAN = Quantiles((0.5,), linear=True)


def _nearest(column: Ranked, centre: Elementwise, count: Elementwise) -> Elementwise:
    """The `count`-th smallest distance from the centre.

    So many nearest values are a run of ranks. Bisection finds the first run that reaches as far
    above the centre as below it, and the nearest is that one or the one before.
    """
    xp = column.xp

    def reach(start: Elementwise) -> Arrays:
        first, last = column.kth(xp.stack([start, start + count - 1]))
        return centre - first, last - centre

    def halve(bounds: Arrays) -> Arrays:
        low, high = bounds
        middle = xp.floor((low + high) / 2)
        below, above = reach(middle)
        enough = above >= below
        return xp.where(enough, low, xp.minimum(middle + 1, high)), xp.where(enough, middle, high)

    last = column.size - count + 1 + xp.zeros_like(centre)
    bounds: Arrays = xp.ones_like(last), last
    if xp is np:
        while (bounds[0] < bounds[1]).any():
            bounds = halve(bounds)
    else:
        bounds = lax.while_loop(lambda b: (b[0] < b[1]).any(), halve, lax.stop_gradient(bounds))
    runs = bounds[0], xp.maximum(bounds[0] - 1, 1)
    return xp.minimum(*(xp.maximum(*reach(start)) for start in runs))


@dataclass(frozen=True)
class MedianDeviation(Rule):
    moves_in_steps, passes = True, 25

    def tails(self) -> Outputs:
        return _MEDIAN.tails()

    def value(self, column: Ranked) -> Outputs:
        ranks, share = _MEDIAN.ranks(column.size)
        return _MEDIAN.interpolate(_nearest(column, _MEDIAN.value(column), ranks), share)

    def without_each(self, column: Ranked) -> Values:
        xp, (ranks, share) = column.xp, _MEDIAN.ranks(column.size - 1)
        # The median takes one of three values, as the row lies below, between or above its ranks.
        centres = _MEDIAN.without(column, xp.append(ranks, column.size))
        side: Vector = (column.upto[:, None] > ranks).sum(axis=1)
        at, after = (_nearest(column, centres, ranks + more)[side] for more in (0, 1))
        own = xp.abs(column.values[:, None] - centres[side])
        return _MEDIAN.interpolate(xp.where(own <= at, after, at), share)

    def influence(self, column: Ranked) -> Values:
        """That of the median distance, less what the centre's move does to it."""
        xp, centre, n = column.xp, _MEDIAN.value(column), column.size
        distances, (low, high) = xp.abs(column.values - centre), _MEDIAN.window(n)
        inner, outer = _nearest(column, centre, xp.concatenate([low, high]))
        band = (distances >= inner) & (distances <= outer)
        sides = column.total(band * column.counts, xp.sign(column.values - centre))
        lean = sides / (band * column.counts).sum()  # (f₊ − f₋) / (f₊ + f₋) at the two ends
        beyond = xp.sign(distances - self.value(column)) / 2
        beyond = beyond - column.total(column.counts, beyond) / n
        own = beyond * (outer - inner) * n / (high - low)
        return own[:, None] - lean * _MEDIAN.influence(column)

    def is_tied(self, column: Ranked) -> Outputs:
        ends = _MEDIAN.value(column) + np.array([[-1], [0], [1]]) * self.value(column)
        below, upto = (
            column.total(column.counts, side) / column.size
            for side in (column.values < ends, column.values <= ends)
        )
        return column.is_tied_near(column.xp.concatenate([below, upto])).any(keepdims=True)
