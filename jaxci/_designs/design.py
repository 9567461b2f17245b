"""A scheme applied to data: the units of each sample, and how they are drawn."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import namespace, take_rows
from jaxci._data.checked import Data
from jaxci._designs.scheme import Grouping, Influence, Sample, Sampling, Scheme, Schemes
from jaxci._designs.units import Units
from jaxci._kernels.draws import RARE_DEVIATIONS, Draw, ListDraw
from jaxci._kernels.rows import Rows
from jaxci._kernels.words import SeedBits, streams
from jaxci._mode import widen
from jaxci._results.terms import Terms
from jaxci._types import Arrays, Function, Ids, Sizes, Vector, pytree

FEW_CLUSTERS = 30  # the usual rule (Cameron and Miller 2015); the t quantile is 4% above z there
_DIGITS = 9  # of a block's length, which is the quotient of two numbers that came from it


@pytree
class Resamples:
    """The resamples of a design under one seed, looked up by number."""

    seed: SeedBits
    units: tuple[Units, ...]
    draws: tuple[Draw, ...]

    def unit_counts(self, ids: Ids) -> Arrays:
        draws = enumerate(self.draws)
        return tuple(widen(draw.counts(streams(self.seed, sample, ids))) for sample, draw in draws)

    def row_counts(self, ids: Ids) -> Arrays:
        return tuple(map(Units.to_rows, self.units, self.unit_counts(ids)))

    def rows(self, ids: Ids) -> Arrays:
        """The rows of each resample. Position i holds a row from the stratum of row i."""
        chosen = []
        for sample, (units, draw) in enumerate(zip(self.units, self.draws, strict=True)):
            assert isinstance(draw, ListDraw)
            drawn = draw.indices(streams(self.seed, sample, ids))
            if units.of_row is not None:
                drawn = units.to_rows(take_rows(_inverse(units.of_row), drawn))
            chosen.append(drawn)
        return tuple(chosen)


def _inverse(order: Vector) -> Vector:
    number = namespace(order).arange(len(order), dtype=np.int32)
    if not isinstance(order, np.ndarray):
        return jnp.asarray(number).at[order].set(number)
    inverse = np.empty_like(number)
    inverse[order] = number
    return inverse


@dataclass(frozen=True)
class Design:
    samplings: tuple[Sampling, ...]
    refusal: str | None = None  # names a scheme that has no acceleration, and gives its reason
    needs_all: bool = False  # of the values on parts of the data: none that fails can be left out

    @staticmethod
    def of(data: Data, scheme: Schemes = None, influence: Influence = lambda: None) -> "Design":
        samplings, refusal = [], None
        for number, each in enumerate(one_for_each_sample(scheme, len(data.sizes))):
            if each is None:
                samplings.append(Sampling.ordinary(Units.each_row(data.sizes[number])))
                continue
            samplings.append(each.sampling(Sample(data, number, influence)))
            if reason := samplings[-1].no_acceleration:
                refusal = refusal or f"{type(each).__name__}: {reason}"
        if len({each.wild for each in samplings}) > 1:
            raise ValueError("Every sample needs Wild, with the same weights, if any has it.")
        return Design(tuple(samplings), refusal)

    @staticmethod
    def without_resampling(data: Data, scheme: Schemes, method: str) -> "Design":
        """For a method that can use nothing but a scheme's units."""
        Design.require_groupings(scheme, len(data.sizes), method)
        return Design.of(data, scheme)

    @staticmethod
    def require_groupings(scheme: Schemes, samples: int, method: str) -> None:
        for each in one_for_each_sample(scheme, samples):
            if each is None or isinstance(each, Grouping) or method in each.also_serves:
                continue
            raise ValueError(
                f"{type(each).__name__} is a way to resample, so it needs "
                f"{' or '.join(['bootstrap', *each.also_serves])}. {method} takes the schemes that "
                "only say how the rows belong together, such as Strata, Clusters and Frequencies."
            )

    @staticmethod
    def of_units(units: Iterable[Units]) -> "Design":
        return Design(tuple(map(Sampling.ordinary, units)))

    @cached_property
    def units(self) -> tuple[Units, ...]:
        return tuple(each.units for each in self.samplings)

    @cached_property
    def draws(self) -> tuple[Draw, ...]:
        return tuple(each.draw for each in self.samplings)

    @property
    def n(self) -> int | Sizes:
        return self.observations[0] if len(self.units) == 1 else self.observations

    @property
    def observations(self) -> Sizes:
        return tuple(units.observations for units in self.units)

    def fixed_size(self, sample: int) -> int | None:
        """The number of observations in a resample, if all have the same."""
        (least, most), units = self._totals[sample], self.units[sample]
        if least != most or not units.clustered:
            return least if least == most else None
        rows = units.rows_in_unit()
        return least * int(rows[0]) if rows.min() == rows.max() else None

    @cached_property
    def _totals(self) -> list[tuple[int, int]]:
        return [draw.guarantees().totals for draw in self.draws]

    def sizes_drawn(self) -> list[Sizes]:
        """The smallest and the largest sizes of a resample."""
        ranges = []
        for units, (least, most) in zip(self.units, self._totals, strict=True):
            if units.clustered:
                rows = units.rows_in_unit()
                reach = RARE_DEVIATIONS * rows.std() * most**0.5
                least = int(max(least * units.rows / units.count - reach, least * rows.min(), 1))
                most = int(min(most * units.rows / units.count + reach, most * rows.max()))
            ranges.append((least, most))
        return list(dict.fromkeys(zip(*ranges, strict=True)))

    def sizes_left(self) -> list[tuple[int, ...]]:
        """The sizes without the largest unit of each sample."""
        gone = (int(u.rows_in_unit().max()) if u.clustered else 1 for u in self.units)
        return [tuple(n - rows for n, rows in zip(self.observations, gone, strict=True))]

    def sizes_of_sections(self, count: int) -> list[Sizes]:
        """The sizes of the smallest and the largest section. With clusters they are rough."""
        rounded = (tuple((n + up) // count for n in self.observations) for up in (0, count - 1))
        return list(dict.fromkeys(rounded))

    def block_lengths(self) -> dict[int, float]:
        """By the number of each sample that is drawn in blocks."""
        each = zip(self.units, (draw.guarantees() for draw in self.draws), strict=True)
        return {
            sample: round(units.rows / own.pieces, _DIGITS)
            for sample, (units, own) in enumerate(each)
            if own.keeps_order
        }

    @property
    def sampler(self) -> Function | None:
        return self.samplings[0].sampler

    @property
    def wild(self) -> str | None:
        return self.samplings[0].wild

    @property
    def shrink(self) -> float:
        return self.samplings[0].shrink

    @property
    def terms(self) -> Terms:
        return Terms.of_all([each.terms for each in self.samplings])

    @property
    def has_rows(self) -> bool:
        """Whether a resample is a list of rows, of one length."""
        lists = (isinstance(d, ListDraw) and self.fixed_size(s) for s, d in enumerate(self.draws))
        return not any(units.clustered for units in self.units) and all(lists)

    @property
    def runs_in_numpy(self) -> bool:
        return self.sampler is None and all(isinstance(draw, Rows) for draw in self.draws)

    @property
    def whole_counts(self) -> bool:
        return all(draw.guarantees().whole_counts for draw in self.draws)

    def resamples(self, seed: SeedBits) -> Resamples:
        return Resamples(seed, self.units, self.draws)


def one_for_each_sample(scheme: object, samples: int) -> list[Scheme | None]:
    schemes: list[Any] = list(scheme) if isinstance(scheme, list | tuple) else [scheme]
    for each in schemes:
        if isinstance(each, type) and issubclass(each, Scheme):
            raise TypeError(f"scheme must be an instance: write {each.__name__}(...).")
        if not isinstance(each, Scheme | None):
            raise TypeError(
                "scheme must come from jaxci.schemes, as in Strata(labels) or Clusters(ids), "
                f"not be a {type(each).__name__}."
            )
    if not isinstance(scheme, list | tuple):
        if samples > 1 and isinstance(scheme, Scheme) and scheme.describes_rows:
            raise ValueError(
                f"{type(scheme).__name__} describes the rows of one sample, but paired=False "
                f"gives {samples}. Pass a list with a scheme (or None) for each sample."
            )
        return schemes * samples
    for each in schemes:
        if each is not None and not each.mixes:
            name = type(each).__name__
            raise ValueError(f"{name} draws all samples at once: pass it alone, not in a list.")
    if len(schemes) != samples:
        raise ValueError(
            f"A list of schemes has one for each independent sample, and here there are {samples}. "
            "Schemes do not stack; for clusters within strata, use Clusters(ids, strata=labels)."
        )
    return schemes
