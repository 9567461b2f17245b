"""Whether the units' effects on a statistic are too skewed, or too few, for an interval to cover.

The limits are signs in the sample. They were set so that the cells of `bench.coverage` that cover
under 88% are mostly flagged, and normal data from 200 rows hardly ever.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxci._arrays import namespace
from jaxci._designs import Layout
from jaxci._mode import fetch
from jaxci._types import Array, Arrays, Count, Operand, Outputs

# The degrees of freedom up to which a 95% normal interval for a normal mean covers under 88%: with
# the customary error, and with that of resamples, which divides by n.
TOO_FEW_FOR_AN_ERROR, TOO_FEW_TO_RESAMPLE = 4, 6
_MOST_ACCELERATION = 0.047  # passed by 4% of normal variances of 200 rows, and by 73% of 20
_CHANCE = 0.6  # over n, the acceleration that one in twenty very small normal samples passes
# The concentration is one over the number of units that, in effect, carry the variance. Normal
# effects give it as 3 / n, so in a small sample it must pass the second number over n too.
_HEAVY, _HEAVY_KURTOSIS = 0.15, 4
_HEAVIEST, _HEAVIEST_KURTOSIS = 0.26, 5  # from here the studentized interval falls short as well


class Shape(NamedTuple):
    """The shape of the effects L of all samples' units together."""

    acceleration: Outputs  # ΣL³ / (6 (ΣL²)^1.5); NaN if it is undefined
    concentration: Outputs  # ΣL⁴ / (ΣL²)²

    @staticmethod
    def of(parts: Iterable[Arrays]) -> "Shape":
        """From the `power_sums` of each part of the effects."""
        first, *others = parts
        squares, cubes, fourths = first[1:]
        if others:
            xp = namespace(first[0], *(part[0] for part in others))
            scales, *sums = map(xp.stack, zip(first, *others, strict=True))
            shares = scales / scales.max(axis=0)
            squares, cubes, fourths = ((s * shares**k).sum(axis=0) for k, s in enumerate(sums, 2))
        return Shape(fetch(cubes / (6 * squares**1.5)), fetch(fourths / squares**2))

    def _is_heavy(self, limit: float, kurtosis: float, units: Operand) -> Array:
        return (self.concentration > limit) & (self.concentration * units > kurtosis)

    def is_doubtful(self, units: Operand) -> Array:
        """`units` are those of the smallest sample."""
        beyond_chance = (self.acceleration * units) ** 2 > _CHANCE**2
        skewed = is_skewed(self.acceleration) & beyond_chance
        return skewed | self._is_heavy(_HEAVY, _HEAVY_KURTOSIS, units)

    def is_heaviest(self, units: Operand) -> Array:
        return self._is_heavy(_HEAVIEST, _HEAVIEST_KURTOSIS, units)


def is_skewed(acceleration: Array) -> Array:
    return (acceleration > _MOST_ACCELERATION) | (acceleration < -_MOST_ACCELERATION)


def fewest_units(layouts: Sequence[Layout], by_rows: bool = False) -> Count:
    """The independent units of the smallest sample, or its rows."""
    return reduce(np.minimum, (each.rows if by_rows else each.independent for each in layouts))
