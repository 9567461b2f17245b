"""The arithmetic on units that every method is written in, for one group or for many.

Values have a row for each unit. What is found for a whole group has a first axis for the groups
if there are any, and none in an ordinary call. So the same lines serve both.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from jaxci._arrays import namespace, segment_sum
from jaxci._designs.segments import Segments
from jaxci._types import Array, Arrays, Count, Matrix, Operand, Vector


class Layout(ABC):
    """The independent units of one sample: rows or clusters, so numbered that strata are runs."""

    if TYPE_CHECKING:  # a subclass holds each of these as a field or as a property

        @property
        def rows(self) -> Count: ...
        @property
        def count(self) -> Count: ...  # of units
        @property
        def n_strata(self) -> Count: ...
        @property
        def observations(self) -> Count: ...  # the rows, each as often as its frequency says
        @property
        def frequencies(self) -> Vector | None: ...
        @property
        def clustered(self) -> bool: ...
        @property
        def is_stratified(self) -> bool: ...
        @property
        def smallest_stratum(self) -> Count: ...
        @property
        def units(self) -> Segments: ...  # a segment of units for each group
        @property
        def strata(self) -> Segments: ...  # and one for each stratum

    @abstractmethod
    def rows_in_unit(self) -> Vector: ...

    @abstractmethod
    def as_rows(self) -> "Layout":
        """The same rows, each as a unit of its own and with no strata."""

    @abstractmethod
    def gathered(self, blocks: Arrays) -> Matrix:
        """Its rows of these matrices of all rows, side by side."""

    @abstractmethod
    def total(self, of_rows: Matrix) -> Matrix:
        """Sum the rows within each unit."""

    @abstractmethod
    def spread(self, of_groups: Operand, to_rows: bool = False) -> Array:
        """Each group's value, such that it broadcasts to the group's units or to its rows."""

    @abstractmethod
    def sum(self, values: Matrix) -> Array:
        """Sum over each group's units, each as often as its frequency says."""

    @abstractmethod
    def largest(self, values: Matrix) -> Array:
        """The largest magnitude in each group."""

    @abstractmethod
    def norm(self, values: Matrix) -> Array:
        """The root of the `sum` of the squares, at any scale."""

    @abstractmethod
    def products(self, values: Matrix) -> Array:
        """The `sum` of the products of each pair of columns."""

    @abstractmethod
    def power_sums(self, values: Matrix) -> list[Arrays]:
        """For each of some parts of the units, what `scaled_power_sums` gives."""

    @abstractmethod
    def stratum_total(self, values: Matrix) -> Matrix:
        """For each unit, the `sum` over its stratum. It may be one row, which broadcasts."""

    @abstractmethod
    def peers(self) -> Matrix:
        """For each unit, the number of units in its stratum, as a column."""

    @abstractmethod
    def as_given(self, values: Matrix) -> Array:
        """For a result: each group's own values, with rows in the order of the data."""

    @property
    def are_rows(self) -> bool:
        """Whether these are the ordinary independent, equally weighted rows."""
        return not self.clustered and not self.is_stratified and self.frequencies is None

    @property
    def independent(self) -> Count:
        """The number of units, each as often as its frequency says."""
        return self.count if self.clustered else self.observations

    def sizes_behind(self) -> Vector:
        """The caller's rows in each unit."""
        return self.rows_in_unit()

    def counted(self, values: Matrix, power: float = 1) -> Matrix:
        """Each unit's values times a power of its frequency. One of frequency 0 gives 0."""
        if self.frequencies is None:
            return values
        held = self.frequencies[:, None]
        weighted = values * (held if power == 1 else held**power)
        return namespace(weighted).where(held != 0, weighted, 0)

    def centred(self, values: Matrix) -> Matrix:
        """Each unit's values less the means of its stratum."""
        return values - self.stratum_total(values) / self.peers()

    def sections(self, count: int) -> tuple[Vector, Vector]:
        """Each unit's section, which takes a contiguous share of each stratum, and its weight.

        The weights give a stratum the same share of every section, even if it does not divide.
        """
        place, peers = self.strata.within(), self.strata.spread(self.strata.sizes)
        size, extra = np.divmod(peers, count)
        section = np.where(place < extra * (size + 1), place // (size + 1), (place - extra) // size)
        held = size + (section < extra)
        return section, peers / (held * count) if self.is_stratified else np.ones(len(place))

    def section_sums(self, of_rows: Matrix, count: int) -> tuple[Array, Array]:
        """The weighted sums over the rows of each section, and its observations as a column."""
        section, weights = self.sections(count)
        labels, shape = self.units.owner * count + section, (*np.shape(self.count)[:1], count, -1)
        both = self.total(of_rows) * weights[:, None], (self.rows_in_unit() * weights)[:, None]
        sums, sizes = (segment_sum(each, labels, len(self.units) * count) for each in both)
        return sums.reshape(shape), sizes.reshape(shape)
