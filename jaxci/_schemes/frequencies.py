"""Rows that each stand for several identical observations."""

from collections.abc import Mapping

import numpy as np

from jaxci._data.columns import to_array, why_not_numbers
from jaxci._designs import Grouping, RowLabels, Sample, Sampling, Units
from jaxci._glossary import with_shared_options
from jaxci._kernels.draws import CountedSums, Counts, Draw, Guarantees, Summer
from jaxci._kernels.samplers import multinomial
from jaxci._kernels.words import Streams
from jaxci._mode import Mode
from jaxci._types import Foreign, Item, Matrix, Vector, pytree, static

# A binomial is drawn again until every lane has accepted one, so a CPU is quicker with few. A mean
# of 50 kinds of rows takes 47, 42 and 54 ms with 16, 64 and 1,024.
_LANES, _MOST_ROWS_TO_TUNE = 64, 4096


@with_shared_options
class Frequencies(Grouping):
    """Row i stands for `counts[i]` identical observations. The cost is in rows, not their total.

    Parameters
    ----------
    counts : array_like
        A whole number for each row. Survey weights are not counts: pass those as data.

    Raises
    ------
    ValueError
        When it is used, if a count is negative or no whole number, or they add up to under two.

    Examples
    --------
    >>> result = jaxci.delta(np.mean, [0, 1], scheme=schemes.Frequencies([900, 100]))
    >>> print(result.n, f"{result.standard_error:.4f}")
    1000 0.0095
    """

    def __init__(self, counts: Item) -> None:
        self._counts = RowLabels(counts, "The counts of Frequencies")

    def sampling(self, sample: Sample) -> Sampling:
        counts = checked_counts(self._counts.for_rows(sample))
        if counts.sum() < 2:
            raise ValueError("Frequencies must add up to at least two observations.")
        return by_frequency(Units(sample.rows, sample.rows, frequencies=counts))

    @property
    def labels(self) -> Mapping[str, Foreign]:
        return {"counts": self._counts.given}


def checked_counts(given: Vector) -> Vector:
    counts = to_array(given, "Frequencies")
    if why := why_not_numbers(counts):
        raise TypeError(f"Frequencies {why}.")
    counts = counts.astype(np.float64)
    if (wrong := ~np.isfinite(counts) | (counts < 0) | (counts != np.floor(counts))).any():
        raise ValueError(
            f"Frequencies must be whole numbers of at least 0, but row {wrong.argmax()} has "
            f"{counts[wrong.argmax()]:g}. For survey weights, pass them as data and use "
            "jnp.average(x, weights=w)."
        )
    return counts


def by_frequency(units: Units) -> Sampling:
    """The ordinary bootstrap of the observations that the rows stand for, within any strata."""
    counts = np.asarray(units.frequencies)
    stratum = np.zeros(units.rows, int) if units.stratum is None else units.stratum
    totals, firsts = np.bincount(stratum, counts), np.diff(stratum, prepend=-1) > 0
    rest = np.cumsum(totals)[stratum] - np.cumsum(counts) + counts
    draw = Multinomial(units.rows, counts / np.maximum(rest, 1), np.where(firsts, rest, 0))
    return Sampling(units, draw, no_acceleration=None)


@pytree
class Multinomial(Draw):
    """Σf draws from rows of frequency f."""

    n: int = static()
    shares: Vector  # of each row, among itself and the later rows of its stratum
    draws: Vector  # of a stratum, at its first row

    def guarantees(self) -> Guarantees:
        total = int(self.draws.sum())
        return Guarantees((total, total), whole_counts=True, pieces=self.n, keeps_order=False)

    def counts(self, states: Streams) -> Counts:
        return multinomial(states, self.shares, self.draws)

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        lanes = None if mode.accelerator or self.n > _MOST_ROWS_TO_TUNE else _LANES
        return CountedSums(self, table, self.n, lanes)
