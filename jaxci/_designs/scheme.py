"""What a scheme is given, and what it must answer."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from jaxci._data.checked import Data
from jaxci._designs.units import Units
from jaxci._kernels.draws import Draw
from jaxci._kernels.rows import Rows
from jaxci._types import Array, Arrays, Function, Vector

# Finds the statistic's influence values in each sample, if it has any.
Influence: TypeAlias = Callable[[], Arrays | None]


@dataclass(frozen=True)
class Sample:
    """One of the independent samples in the data."""

    data: Data
    number: int
    influence: Influence

    @property
    def rows(self) -> int:
        return self.data.sizes[self.number]


@dataclass(frozen=True)
class Sampling:
    """How one sample is resampled."""

    units: Units
    draw: Draw
    # Why BCa and the studentized interval have no meaning. None says that they have.
    no_acceleration: str | None
    cluster_ids: Array | None = None  # of each row, as the user gave them
    sampler: Function | None = None  # a model, which makes data in place of the draw

    @staticmethod
    def ordinary(units: Units) -> "Sampling":
        """As many units as each stratum has, with replacement."""
        return Sampling(units, Rows.of(units.stratum_sizes()), no_acceleration=None)


class OfRows(ABC):
    """What a scheme holds for each row."""

    @abstractmethod
    def take(self, rows: Vector) -> "OfRows": ...


class Scheme(ABC):
    """A way to resample, for `scheme=`."""

    @abstractmethod
    def sampling(self, sample: Sample) -> Sampling:
        """For jaxci's own use."""

    def on_rows(self, rows: Vector) -> "Scheme":
        """For jaxci's own use: the scheme of these of the caller's rows alone."""
        other = copy.copy(self)
        vars(other).update(
            {k: v.take(rows) for k, v in vars(self).items() if isinstance(v, OfRows)}
        )
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Grouping(Scheme):
    """A scheme whose units say all there is to say, so it serves `delta` and `jackknife` too."""


Schemes: TypeAlias = Scheme | Sequence[Scheme | None] | None  # a list has one for each sample
