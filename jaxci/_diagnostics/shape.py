"""Whether the units' effects on a statistic are too skewed, or too few, for an interval to cover.

The limits are signs in the sample. They were set so that the cells of `bench.coverage` that cover
under 88% are mostly flagged, and normal data from 200 rows hardly ever.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxci._arrays import IN_CACHE, namespace, scaled_power_sums
from jaxci._designs import Design, GroupedUnits, Units
from jaxci._evaluation.form import Form, RestsOnRanks, is_smooth
from jaxci._results.doubts import TOO_FEW_FOR_AN_ERROR, is_skewed
from jaxci._results.status import Status, flag
from jaxci._types import Array, Arrays, Flags, Matrix, Operand, Outputs, Values, Vector

Effects: TypeAlias = tuple[Values, Vector | None]  # the L of some units, and how many share each

_LEAST_RUN = 1024  # units, so that the sums of the runs of many outputs are few
_CHANCE = 0.6  # over n, the acceleration that one in twenty very small normal samples passes
_MOST_BIAS = 0.05  # times √n, in standard errors; a Gini coefficient of 20 rows mostly passes it
# The concentration is one over the number of units that, in effect, carry the variance. Normal
# effects give it as 3 / n, so in a small sample it must pass the second number over n too.
_HEAVY, _HEAVY_KURTOSIS = 0.15, 4
_HEAVIEST, _HEAVIEST_KURTOSIS = 0.26, 5  # from here the studentized interval falls short as well


class Shape(NamedTuple):
    acceleration: Outputs  # ΣL³ / (6 (ΣL²)^1.5); NaN if it is undefined
    concentration: Outputs  # ΣL⁴ / (ΣL²)²

    @staticmethod
    def of(effects: Iterable[Effects]) -> "Shape":
        """Over all samples. It holds one part at a time."""
        runs = (each for whole in effects for each in _in_runs(*whole))
        return Shape.of_parts([scaled_power_sums(*each) for each in runs])

    @staticmethod
    def of_parts(parts: Sequence[Arrays]) -> "Shape":
        """From the scaled sums of each."""
        if len(parts) == 1:
            return Shape._of_sums(*parts[0][1:])
        xp = namespace(*(part[0] for part in parts))
        scales, *sums = map(xp.stack, zip(*parts, strict=True))
        shares = scales / scales.max(axis=0)
        return Shape._of_sums(*((s * shares**k).sum(axis=0) for k, s in enumerate(sums, 2)))

    @staticmethod
    def in_groups(effects: Sequence[tuple[GroupedUnits, Matrix]]) -> "Shape":
        """From each sample's outputs × units. It has a row for each group."""
        return Shape.of_parts([scaled_sums_in_groups(*each) for each in effects])

    @staticmethod
    def _of_sums(squares: Array, cubes: Array, fourths: Array) -> "Shape":
        return Shape(cubes / (6 * squares**1.5), fourths / squares**2)

    def _is_heavy(self, limit: float, kurtosis: float, units: Operand) -> Array:
        return (self.concentration > limit) & (self.concentration * units > kurtosis)

    def is_doubtful(self, units: Operand) -> Array:
        """`units` are those of the smallest sample."""
        skewed = is_skewed(self.acceleration) & (
            self.acceleration**2 * (1.0 * units) ** 2 > _CHANCE**2
        )
        return skewed | self._is_heavy(_HEAVY, _HEAVY_KURTOSIS, units)

    def flags(self, form: Form, units: Operand | None = None) -> Flags:
        """A quantile's effects take two values whatever the data, so they say nothing."""
        doubtful = self.is_doubtful(fewest_units(form.design) if units is None else units)
        return flag(doubtful, Status.SKEWED) * _is_not_stepped(form)

    def bootstrap_flags(self, form: Form, units: Operand) -> Flags:
        """For all of its intervals; each keeps those that concern it."""
        heaviest = self._is_heavy(_HEAVIEST, _HEAVIEST_KURTOSIS, units)
        status = flag(self.is_doubtful(units), Status.SKEWED)
        return (status | flag(heaviest, Status.LOW_EFFECTIVE_SIZE)) * _is_not_stepped(form)


def _in_runs(values: Values, many: Vector | None) -> Iterator[Effects]:
    """So that the powers of many effects take no more memory, and stay in the cache."""
    step = (
        max(IN_CACHE // values.shape[1], _LEAST_RUN)
        if isinstance(values, np.ndarray)
        else len(values)
    )
    for rows in (slice(start, start + step) for start in range(0, len(values), step)):
        yield values[rows], None if many is None else many[rows]


def scaled_sums_in_groups(nest: GroupedUnits, values: Matrix) -> Arrays:
    """As `scaled_power_sums`, from outputs × units, with a row for each group."""
    scale = nest.units.max(np.abs(values))
    scaled = values / nest.units.spread(np.where(scale == 0, 1, scale))
    squares = scaled * scaled
    powers = squares, squares * scaled, squares * squares
    return [scale.T, *(nest.units.sum(nest.counted(each)).T for each in powers)]


def _is_not_stepped(form: Form) -> Operand:
    return 1 - form.moves_in_steps() if isinstance(form, RestsOnRanks) else 1


def effects_of(scores: Values, units: Units) -> Effects:
    """From scores whose squares sum to the variance, and so hold the root of a frequency."""
    if (many := units.frequencies) is None:
        return scores, None
    return scores / namespace(many).where(many > 0, many, 1)[:, None] ** 0.5, many


def _independent(units: Units) -> int:
    return units.count if units.clustered else units.observations


def fewest_units(design: Design) -> int:
    return min(map(_independent, design.units))


def few_row_flags(rows: Sequence[Operand], most: int = TOO_FEW_FOR_AN_ERROR) -> Flags:
    """For an interval that takes its error as known, given each sample's rows."""
    return flag(sum(rows) - len(rows) <= most, Status.SAMPLE_TOO_SMALL)


def bias_flags(form: Form, bias: Array, error: Array, units: Operand) -> Flags:
    """For the jackknife, whose correction leaves a small sample's error too low."""
    return flag(
        (bias**2 > _MOST_BIAS**2 * units * error**2) & is_smooth(form), Status.SKEWED
    ) * _is_not_stepped(form)


def rows_beyond(form: Form, rows: Operand) -> Array:
    """As a `Run` holds them, for samples of so many rows in all."""
    others = np.full(form.output.size, np.inf if is_smooth(form) else np.nan)
    if not isinstance(form, RestsOnRanks):
        return np.broadcast_to(others, np.broadcast_shapes(others.shape, np.shape(rows)))
    tails, stepped = form.tails(), form.moves_in_steps()
    return namespace(tails, stepped).where(stepped, tails * rows, others)
