"""Where a statistic lies among its permutations, of which some tie with it but for rounding."""

import numpy as np

from jaxci._arrays import as_matrix, eps_of, is_float, join, namespace, some_rows
from jaxci._data.checked import Data
from jaxci._mode import fetch, widen
from jaxci._types import Outputs, Scalar, Values

_OWN_ROUNDINGS = 100  # of the statistic, as in SciPy
_ROUNDINGS = 16  # of the terms that it may be a difference of
_SOME = 256  # rows or permutations, which show their size
# Values that are all rounding noise have one that recurs in this share of the first so many.
_OFTEN, _FIRST = 0.15, 32
# A ratio's quantiles at this level lie as many times below and above the median. For a distance or
# a chi-square of up to 3 degrees, the factor below is more than the one above to this power.
_FAR_LEVEL, _CROWDING = 0.01, 1.6


def _size_and_offset(data: Data) -> tuple[Scalar, Scalar]:
    """The largest magnitude in the data, and the most spreads that a column lies from zero."""
    columns = [widen(fetch(as_matrix(some_rows(c, _SOME)))) for c in data.columns if is_float(c)]
    xp, columns = namespace(*columns), columns or [np.zeros((1, 1))]
    sizes = xp.nan_to_num(join([xp.abs(each).max(axis=0) for each in columns]), posinf=0)
    spreads = join([xp.ptp(each, axis=0) for each in columns])
    return sizes.max(), xp.where(spreads > 0, sizes / spreads, 0).max()


class Ranking:
    """Values that are NaN are left out."""

    def __init__(self, observed: Outputs, values: Values, data: Data) -> None:
        xp, eps = namespace(observed, values), data.eps
        size, offset = _size_and_offset(data)
        finite, own = (xp.nan_to_num(x, posinf=0, neginf=0) for x in (values, observed))
        centre = xp.median(some_rows(finite, _SOME), axis=0)
        moves, own = xp.abs(xp.concatenate([own[None], finite]) - centre), xp.abs(own)
        # Most values may be equal but for rounding, and a few may be wild: the data tell which.
        typical = xp.maximum(xp.median(some_rows(moves, _SOME), axis=0), size)
        spread = xp.minimum(moves.max(axis=0), typical)
        largest = xp.maximum(xp.abs(finite).max(axis=0), own)
        # The spread of means is smaller than their terms by the data's offset, and by √n.
        lost = xp.minimum(eps * _ROUNDINGS * (1 + offset * sum(data.sizes) ** 0.5), eps**0.5)
        tie = _OWN_ROUNDINGS * eps * own + lost * spread
        first = values[:_FIRST]
        recurs = (first[:, None] == first).mean(axis=0).max(axis=0) > _OFTEN
        is_noise = recurs & (largest <= _ROUNDINGS * eps_of(values) * size)
        tie = xp.where(is_noise, 2 * largest, tie)
        self._some = some_rows(finite, 4 * _SOME)
        self._reached = {
            "less": (values <= observed + tie).sum(axis=0),
            "greater": (values >= observed - tie).sum(axis=0),
        }
        self._count = xp.where(xp.isnan(observed), np.nan, (~xp.isnan(values)).sum(axis=0))

    @property
    def all_tie(self) -> Outputs:
        return namespace(self._count).minimum(*self._reached.values()) == self._count

    @property
    def is_folded(self) -> Outputs:
        """Whether the statistic is a distance, which the lower side would call extreme if small.

        Its values crowd against 0, where those of a ratio thin out as fast as they do above.
        """
        xp = namespace(self._some)
        ordered = xp.sort(self._some, axis=0)
        levels = np.array([0, _FAR_LEVEL, 0.5, 1 - _FAR_LEVEL])
        least, low, middle, high = ordered[(levels * len(ordered)).astype(int)]
        crowds = (least >= 0) & (middle > 0) & (low / middle < (middle / high) ** _CROWDING)
        return crowds & (self._reached["less"] < self._reached["greater"])

    def p_value(self, side: str, exact: bool) -> Outputs:
        xp, added = namespace(self._count), not exact
        # The data's own arrangement is always among those that reach it.
        total = self._count + added
        p = {name: xp.maximum(each + added, 1) / total for name, each in self._reached.items()}
        return p[side] if side in p else xp.minimum(2 * xp.minimum(*p.values()), 1)
