"""Groups of the quantiles of one column, whose resamples are never drawn."""

from functools import cached_property

import numpy as np

from jaxci._forms.evaluators import Doubts
from jaxci._forms.order import GAMMA_COST, QuantileForm
from jaxci._groups.batch import Batch, ByResample, ByUnit, padded
from jaxci._kernels.in_groups import RanksInGroups, Seeds
from jaxci._types import Array, Kernel, Matrix, Values, Vector

_LANES = 128  # a gamma variate is drawn again until every lane has one, so few are quicker


class ByOrder(Batch):
    kernel: Kernel = "order"
    form: QuantileForm

    @cached_property
    def _values(self) -> Vector:
        nest = self.nests[0]
        return nest.groups.sorted(nest.gathered(self.form.portable.columns))[0]

    def _kth(self, ranks: Matrix) -> Matrix:
        groups = self.nests[0].groups
        return self._values[groups.starts[:, None] + ranks.astype(int) - 1]

    @property
    def _n(self) -> Matrix:
        return self.nests[0].groups.sizes[:, None]

    @cached_property
    def estimate(self) -> Values:
        ranks, share = self.form.rule.ranks(self._n)
        return self.form.rule.interpolate(self._kth(ranks), share)

    @property
    def doubts(self) -> Doubts:
        return Doubts(thin=self.form.is_thin(self.form.tails(), self._n))

    def replicates(self, seeds: Seeds, count: int) -> ByResample:
        ranks, share = self.form.rule.ranks(self._n)
        order = np.argsort(ranks, axis=1)
        gaps = np.diff(np.take_along_axis(ranks, order, 1), prepend=0, append=self._n + 1)
        work = RanksInGroups(padded(seeds), padded(gaps.astype(int)))
        places = self.in_blocks(work, len(self), count, _LANES, GAMMA_COST * gaps.shape[1])
        places = np.take_along_axis(places, np.argsort(order, axis=1)[:, None], 2)
        drawn = self._values[self.nests[0].groups.starts[:, None, None] + places]
        return self.form.rule.interpolate(drawn, share[:, None])

    def changes(self, sample: int, wanted: Vector | None = None) -> ByUnit:
        """In sorted order, which serves the acceleration."""
        groups, (ranks, share) = self.nests[0].groups, self.form.rule.ranks(self._n - 1)

        def for_rows(values: Array) -> Array:
            return values[groups.owner]

        stays = for_rows(ranks) <= groups.within()[:, None]
        kept = np.where(stays, for_rows(self._kth(ranks)), for_rows(self._kth(ranks + 1)))
        return (self.form.rule.interpolate(kept, for_rows(share)) - for_rows(self.estimate)).T
