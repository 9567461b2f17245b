"""Groups of any statistic that has a form on weights, padded to a few lengths."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jaxci._arrays import floor_power_of_two, pad_rows
from jaxci._diagnostics.curvature import PAIRS, Moves
from jaxci._evaluation.evaluators import Doubts
from jaxci._execution import compiled, progress_bar, safe_jit
from jaxci._groups import slabs
from jaxci._groups.batch import ByResample, ByUnit, LinearBatch, OfInfluence
from jaxci._groups.slabs import Slab
from jaxci._inference.leaving_out import reweights_strata
from jaxci._kernels.in_groups import Seeds
from jaxci._results.joint import Matrices
from jaxci._types import Array, Arrays, Kernel, Values, Vector

_VALUES_IN_A_BLOCK, _MOST_IN_A_BLOCK = 2**15, 128  # it stays in the cache, and wastes few resamples
_LEAST_IN_A_BLOCK, _MOST_VALUES = 32, 2**22  # lanes that fill a vector loop, if memory allows

_described, _influences = safe_jit(slabs.described), safe_jit(slabs.unit_influences)
_on_both_sides = safe_jit(slabs.on_both_sides)


@dataclass(frozen=True)
class _Part:
    groups: Vector
    slab: Slab
    estimate: Values
    status: Values
    doubts: Doubts

    @property
    def length(self) -> int:
        return self.slab.units[0].rows


class ByWeights(LinearBatch):
    kernel: Kernel = "weights"

    @cached_property
    def _parts(self) -> list[_Part]:
        portable = self.form.portable
        assert portable is not None
        maker_at, parts = cache(portable.maker_at), []
        rows = np.max([nest.groups.sizes for nest in self.nests], axis=0)
        for groups, room, length in slabs.cut_into_slabs(rows):
            filled, chosen = pad_rows(groups, room), []
            for nest in self.nests:
                places = slabs.places_in(nest.groups, filled, length)[0]
                chosen.append(places if isinstance(nest.rows, slice) else nest.rows[places])
            pairs = zip(portable.columns, portable.samples, strict=True)
            columns = [np.asarray(column)[chosen[sample]] for column, sample in pairs]
            units, draws = zip(
                *(slabs.stacked_units(n, filled, length) for n in self.nests), strict=True
            )
            slab = Slab(maker_at((length,) * len(chosen)), columns, units, draws)
            found = _described(slab)
            if (thorough := slab.maker.more_thorough()) is not None and np.isnan(found[1]).any():
                found = _described(slab := replace(slab, maker=thorough))
            of_groups = jax.tree.map(itemgetter(slice(len(groups))), jax.device_get(found[1:]))
            parts.append(_Part(groups, replace(slab, prepared=found[0]), *of_groups))
        return parts

    def _gathered(self, of_part: Callable[[_Part], Array], progress: bool = False) -> Array:
        out: Array = np.empty(0)
        with progress_bar(progress, len(self), "groups") as advance:
            for part in self._parts:
                values = np.asarray(of_part(part))[: len(part.groups)]
                out = out if len(out) else np.empty((len(self), *values.shape[1:]), values.dtype)
                out[part.groups] = values
                advance(len(values))
        return out

    @cached_property
    def estimate(self) -> Values:
        return self._gathered(lambda part: part.estimate)

    @cached_property
    def status(self) -> Values | int:
        return self._gathered(lambda part: part.status).astype(np.int32)

    @cached_property
    def doubts(self) -> Doubts:
        return Doubts(*self._gathered(lambda part: np.stack(part.doubts, 1)).swapaxes(0, 1))

    def _blocks(self, part: _Part, work: Any, groups: int, count: int, cost: int) -> ByResample:
        """Of work that holds the part's slab, and costs so much on all the data."""
        cost = part.length * -(-cost // sum(self.form.data.sizes)) * len(self.nests)
        least = min(_LEAST_IN_A_BLOCK, _MOST_VALUES / cost)
        width = floor_power_of_two(min(max(_VALUES_IN_A_BLOCK / cost, least), _MOST_IN_A_BLOCK))
        run = partial(
            self.in_blocks, groups=groups, count=count, width=width, cost=cost, progress=False
        )
        rows, thorough = run(work), part.slab.maker.more_thorough()
        if thorough is not None and np.isnan(rows).any():
            return run(replace(work, slab=replace(part.slab, maker=thorough)))
        return rows

    def _resampled(self, seeds: Seeds, count: int, ddof: int | None, cost: int) -> ByResample:
        def of_part(part: _Part) -> ByResample:
            own = pad_rows(seeds[part.groups], len(part.slab.columns[0]))
            work = slabs.Resampled(part.slab, own, ddof)
            return self._blocks(part, work, len(part.groups), count, cost)

        return self._gathered(of_part, self.runner.progress)

    def replicates(self, seeds: Seeds, count: int) -> ByResample:
        return self._resampled(seeds, count, None, self.form.cost)

    def studentized(self, seeds: Seeds, count: int) -> ByResample:
        """Each replicate, and the delta method's standard error on its resample."""
        return self._resampled(seeds, count, self.form.ddof, self.form.influence_cost)

    def _by_unit(
        self, sample: int, wanted: Vector | None, of_part: Callable[[_Part, int], Array]
    ) -> ByUnit:
        """`of_part` is told how many of its groups are needed."""
        units = self.nests[sample].units
        out = np.zeros((self.form.output.size, units.sizes.sum()))
        for part in self._parts:
            needed = np.ones(len(part.groups)) if wanted is None else wanted[part.groups]
            if len(groups := part.groups[: len(np.trim_zeros(needed, "b"))]):
                values = np.asarray(of_part(part, len(groups)))[: len(groups)]
                places, real = slabs.places_in(units, groups, values.shape[1])
                out[:, places[real]] = values[real].T
        return out

    def changes(self, sample: int, wanted: Vector | None = None) -> ByUnit:
        reweights = reweights_strata(self.form, self.form.design.units[sample])

        def of_part(part: _Part, groups: int) -> Array:
            work = slabs.LeavingOut(part.slab, sample, reweights)
            most = int(self.nests[sample].units.sizes[part.groups[:groups]].max())
            values = self._blocks(
                part, work, groups, max(most, min(part.length, _MOST_IN_A_BLOCK)), self.form.cost
            )
            return values - part.estimate[:groups, None]

        return self._by_unit(sample, wanted, of_part)

    def of_influence(self, sample: int, summed: OfInfluence) -> Arrays:
        return summed(self.nests[sample], self.influence(sample))

    def influence(self, sample: int, wanted: Vector | None = None) -> ByUnit:
        """Each unit's total."""
        return self._by_unit(sample, wanted, lambda part, _: _influences(part.slab)[sample])

    def covariance(self) -> Matrices:
        return self._gathered(lambda part: compiled(slabs.Covariances(self.form.ddof), part.slab))

    def moves(self, error: Values) -> Moves:
        sides = self._gathered(lambda part: _on_both_sides(part.slab)).transpose(1, 2, 0, 3)
        # The size of a few moves is too noisy to compare with the error.
        return lambda some, pairs: (
            sides[:pairs, :, some],
            error[some] if pairs == PAIRS else np.nan,
        )
