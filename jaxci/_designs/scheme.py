"""What a scheme is given, and what it must answer."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import ClassVar, TypeAlias

from jaxci._data.checked import Data
from jaxci._designs.units import Units
from jaxci._kernels.draws import Draw
from jaxci._kernels.rows import Rows
from jaxci._results.terms import Terms
from jaxci._types import Array, Arrays, Foreign, Function, Vector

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
    wild: str | None = None  # the weights of residuals, which make data in place of the draw
    factors: tuple["Sampling", ...] = ()  # that are crossed, so that the units are their cells
    shrink: float = 1  # from a replicate's distance to the estimate to the error that it shows
    terms: Terms = Terms()
    in_copies: Draw | None = None  # whole counts in proportion to the draw's, if those are not

    @staticmethod
    def ordinary(units: Units) -> "Sampling":
        """As many units as each stratum has, with replacement."""
        return Sampling(units, Rows.of(units.stratum_sizes()), no_acceleration=None)

    @property
    def coarsest(self) -> Units:
        """The fewest units that are independent."""
        return min((each.units for each in self.factors or [self]), key=lambda units: units.count)

    def partitions(self) -> Iterator[tuple[int, Units]]:
        """Those whose variances add up to the whole, by inclusion and exclusion, with a sign."""
        every = [each.units for each in self.factors or [self]]
        for many in range(1, len(every)):
            for some in combinations(every, many):
                yield -((-1) ** many), reduce(Units.crossed_with, some)
        yield -((-1) ** len(every)), self.units


class OfRows(ABC):
    """What a scheme holds for each row."""

    @abstractmethod
    def take(self, rows: Vector) -> "OfRows": ...

    def found_in(self, column: Callable[[str], Foreign]) -> "OfRows":
        """With the column of that name, wherever it holds only a name."""
        return self


class Scheme(ABC):
    """A way to resample, for `scheme=`."""

    also_serves: ClassVar[tuple[str, ...]] = ()  # methods that do not resample
    mixes: ClassVar[bool] = True  # it may be one of a list, for one of several samples

    @abstractmethod
    def sampling(self, sample: Sample) -> Sampling:
        """For jaxci's own use."""

    def on_rows(self, rows: Vector, among: int) -> "Scheme":
        """For jaxci's own use: the scheme of these rows alone, of so many that the caller has."""
        return self.changed(lambda held: held.take(rows))

    def changed(self, change: Callable[[OfRows], OfRows]) -> "Scheme":
        """For jaxci's own use: a copy, with this change to all that it holds for each row."""
        other = copy.copy(self)
        one: Function = lambda held: change(held) if isinstance(held, OfRows) else held
        for name, held in vars(self).items():
            vars(other)[name] = tuple(map(one, held)) if type(held) is tuple else one(held)
        return other

    @property
    def labels(self) -> Mapping[str, Foreign]:
        """For jaxci's own use: its "strata", "ids" or "counts", if totals can take them."""
        return {}

    @property
    def describes_rows(self) -> bool:
        """For jaxci's own use: whether it holds labels, and so fits only one sample."""
        held = (x for own in vars(self).values() for x in (own if type(own) is tuple else [own]))
        return any(isinstance(each, OfRows) and each for each in held)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Grouping(Scheme):
    """A scheme whose units say all there is to say, so it serves `delta` and `jackknife` too."""


Schemes: TypeAlias = Scheme | Sequence[Scheme | None] | None  # a list has one for each sample
