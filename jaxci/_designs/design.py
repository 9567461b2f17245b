"""A scheme applied to data: the units of each sample, and how they are drawn."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Array, pytree, take_rows, widen
from jaxci._designs.units import Units
from jaxci._kernels.draws import Draw
from jaxci._kernels.rows import Rows
from jaxci._kernels.words import streams
from jaxci._results.status import Status
from jaxci._runtime.data import Data

SMALL_STRATUM = 10  # below this, resampling understates its standard error by over 5%
FEW_CLUSTERS = 30
# Finds the statistic's influence values in each sample, if it has any.
Influence: TypeAlias = Callable[[], Sequence[Array] | None]


class Scheme:
    """How rows depend on each other, or how they are to be resampled."""

    # Why BCa and the studentized interval have no meaning under the scheme, if they have none.
    _no_acceleration: str | None = None
    _describes_units = False  # and so serves the jackknife and the delta method too
    _sampler: Callable[..., Any] | None = None

    def _fitted(self, data: Data, sample: int, influence: Influence) -> "Scheme":
        """The scheme, with whatever it leaves to the data and the statistic filled in."""
        return self

    def _cluster_ids(self, data: Data, sample: int) -> Array | None:
        return None

    def _units(self, data: Data, sample: int) -> Units:
        return Units.each_row(data.sizes[sample])

    def _draw(self, units: Units, data: Data, sample: int) -> Draw:
        return Rows.of(units.stratum_sizes())

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@pytree
class Resamples:
    """The resamples of a design under one seed, looked up by number."""

    seed: Array
    units: tuple[Units, ...]
    draws: tuple[Draw, ...]

    def unit_counts(self, ids: Array) -> tuple[Array, ...]:
        return tuple(
            widen(draw.counts(streams(self.seed, sample, ids)))
            for sample, draw in enumerate(self.draws)
        )

    def row_counts(self, ids: Array) -> tuple[Array, ...]:
        return tuple(map(Units.to_rows, self.units, self.unit_counts(ids)))

    def rows(self, ids: Array) -> tuple[Array, ...]:
        """The rows of each resample. Position i holds a row from the stratum of row i."""
        chosen = []
        for sample, (units, draw) in enumerate(zip(self.units, self.draws, strict=True)):
            drawn = draw.indices(streams(self.seed, sample, ids))
            if units.of_row is not None:
                number = jnp.arange(units.rows, dtype=np.int32)
                drawn = units.to_rows(take_rows(number.at[units.of_row].set(number), drawn))
            chosen.append(drawn)
        return tuple(chosen)


@dataclass(frozen=True)
class Design:
    units: tuple[Units, ...]
    draws: tuple[Draw, ...]
    schemes: tuple[Scheme, ...]

    @staticmethod
    def of(
        data: Data,
        scheme: Any = None,
        units_only: str | None = None,
        influence: Influence = lambda: None,
    ) -> "Design":
        """`units_only` names the calling method, if it can use nothing but a scheme's units."""
        schemes = _one_for_each_sample(scheme, len(data.sizes))
        for each in schemes:
            if units_only and type(each) is not Scheme and not each._describes_units:
                raise ValueError(
                    f"{units_only} takes Strata, Clusters or Frequencies. {type(each).__name__} "
                    "is a way to resample, so it needs bootstrap."
                )
        schemes = [each._fitted(data, s, influence) for s, each in enumerate(schemes)]
        units = tuple(each._units(data, s) for s, each in enumerate(schemes))
        draws = tuple(each._draw(units[s], data, s) for s, each in enumerate(schemes))
        return Design(units, draws, tuple(schemes))

    @staticmethod
    def of_units(units: Sequence[Units]) -> "Design":
        draws = tuple(Rows.of(each.stratum_sizes()) for each in units)
        return Design(tuple(units), draws, (Scheme(),) * len(units))

    @property
    def scheme(self) -> Scheme:
        """The one that allows the fewest methods."""
        return max(self.schemes, key=lambda each: bool(each._no_acceleration))

    @property
    def n(self) -> int | tuple[int, ...]:
        return self.observations[0] if len(self.units) == 1 else self.observations

    @property
    def observations(self) -> tuple[int, ...]:
        return tuple(units.observations for units in self.units)

    def sizes_drawn(self) -> list[tuple[int, ...]]:
        """The smallest and the largest sizes of a resample, to eight standard deviations."""
        ranges = []
        for units, draw, n in zip(self.units, self.draws, self.observations, strict=True):
            reach = 0 if draw.fixed_total else 8 * n**0.5
            least, most = n - reach, n + reach
            if units.clustered:
                rows = units.rows_in_unit()
                reach = 8 * rows.std() * units.count**0.5
                least = max(n - reach, units.count * rows.min())
                most = min(n + reach, units.count * rows.max())
            ranges.append((int(least), int(most)))
        return list(dict.fromkeys(zip(*ranges, strict=True)))

    def sizes_left(self) -> list[tuple[int, ...]]:
        """The sizes without the largest unit of each sample."""
        gone = (int(u.rows_in_unit().max()) if u.clustered else 1 for u in self.units)
        return [tuple(n - rows for n, rows in zip(self.observations, gone, strict=True))]

    @property
    def sampler(self) -> Callable[..., Any] | None:
        return self.scheme._sampler

    @property
    def has_rows(self) -> bool:
        """Whether a resample is a list of as many rows as the data have."""
        clustered = any(units.clustered for units in self.units)
        return not clustered and all(draw.has_indices for draw in self.draws)

    @property
    def whole_counts(self) -> bool:
        return all(draw.whole_counts for draw in self.draws)

    @property
    def is_ordinary(self) -> bool:
        plain = all(isinstance(draw, Rows) for draw in self.draws)
        return plain and self.sampler is None and all(units.are_rows for units in self.units)

    def resamples(self, seed: Array) -> Resamples:
        return Resamples(seed, self.units, self.draws)

    def status(self, smallest_stratum: int = SMALL_STRATUM) -> Status:
        status = Status.OK
        for units in self.units:
            if units.n_strata > 1 and units.stratum_sizes().min() < smallest_stratum:
                status |= Status.SMALL_STRATA
            if units.clustered and units.count < FEW_CLUSTERS:
                status |= Status.FEW_CLUSTERS
        return status


def _one_for_each_sample(scheme: Any, samples: int) -> list[Scheme]:
    listed = isinstance(scheme, list | tuple)
    schemes = [Scheme() if each is None else each for each in (scheme if listed else [scheme])]
    for each in schemes:
        if isinstance(each, type) and issubclass(each, Scheme):
            raise TypeError(f"scheme must be an instance: write {each.__name__}(...).")
        if not isinstance(each, Scheme):
            raise TypeError(
                "scheme must come from jaxci.schemes, as in Strata(labels) or Clusters(ids), "
                f"not be a {type(each).__name__}."
            )
    if not listed:
        if samples > 1 and schemes[0]._describes_units:
            raise ValueError(
                f"{type(scheme).__name__} describes the rows of one sample, but paired=False "
                f"gives {samples}. Pass a list with a scheme (or None) for each sample."
            )
        return schemes * samples
    if len(schemes) != samples:
        raise ValueError(
            f"A list of schemes has one for each independent sample, and here there are {samples}. "
            "Schemes do not stack; for clusters within strata, use Clusters(ids, strata=labels)."
        )
    if any(each._sampler for each in schemes):
        raise ValueError("Parametric draws all samples at once: pass it alone, not in a list.")
    return schemes
