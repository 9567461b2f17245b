"""Groups of the quantiles of one column, whose resamples are never drawn."""

from functools import cached_property

import numpy as np

from jaxci._arrays import join
from jaxci._evaluation.composed import SteppedForm
from jaxci._evaluation.evaluators import Doubts
from jaxci._evaluation.form import Form
from jaxci._evaluation.order import GAMMA_COST, QuantileForm
from jaxci._groups.batch import Batch, ByResample, ByUnit, padded
from jaxci._kernels.in_groups import RanksInGroups, Seeds
from jaxci._kernels.ranked import Quantiles
from jaxci._types import Array, Kernel, Matrix, Values, Vector

_LANES = 128  # a gamma variate is drawn again until every lane has one, so few are quicker


def quantiles_of_one_column(form: Form) -> tuple[Vector, list[Quantiles]] | None:
    if isinstance(form, QuantileForm) and "order" in form.kernels():
        return form.portable.columns[0][:, 0], [form.rule]
    return form.one_column() if isinstance(form, SteppedForm) else None


class ByOrder(Batch):
    kernel: Kernel = "order"
    form: QuantileForm | SteppedForm

    @cached_property
    def _sorted(self) -> tuple[Vector, list[Quantiles]]:
        nest, found = self.nests[0], quantiles_of_one_column(self.form)
        assert found is not None
        return nest.groups.sorted(nest.gathered([found[0][:, None]]))[0], found[1]

    @property
    def _n(self) -> Matrix:
        return self.nests[0].groups.sizes[:, None]

    def _ranks(self, n: Matrix) -> Matrix:
        return join([rule.ranks(n)[0] for rule in self._sorted[1]], axis=-1).astype(int)

    def _kth(self, ranks: Matrix) -> Matrix:
        return self._sorted[0][self.nests[0].groups.starts[:, None] + ranks - 1]

    def _value(self, neighbours: Array, n: Array) -> Array:
        """From the values at the `_ranks` of samples of n rows."""
        parts = []
        for rule in self._sorted[1]:
            own, neighbours = np.split(neighbours, [2 * len(rule.p)], axis=-1)
            parts.append(rule.interpolate(own, rule.ranks(n)[1]))
        if isinstance(self.form, QuantileForm):
            return parts[0]
        flat = join([*parts, np.broadcast_to(n, (*parts[0].shape[:-1], 1))], axis=-1)
        values = self.form.from_values_and_sizes(flat.reshape(-1, flat.shape[-1]))
        return values.reshape(*flat.shape[:-1], -1)

    @cached_property
    def estimate(self) -> Values:
        return self._value(self._kth(self._ranks(self._n)), self._n)

    @property
    def doubts(self) -> Doubts:
        return Doubts(thin=self.form.is_thin(self.form.tails(), self._n))

    def replicates(self, seeds: Seeds, count: int) -> ByResample:
        ranks = self._ranks(self._n)
        order = np.argsort(ranks, axis=1)
        gaps = np.diff(np.take_along_axis(ranks, order, 1), prepend=0, append=self._n + 1)
        work = RanksInGroups(padded(seeds), padded(gaps))
        places = self.in_blocks(work, len(self), count, _LANES, GAMMA_COST * gaps.shape[1])
        places = np.take_along_axis(places, np.argsort(order, axis=1)[:, None], 2)
        drawn = self._sorted[0][self.nests[0].groups.starts[:, None, None] + places]
        return self._value(drawn, self._n[:, None])

    def changes(self, sample: int, wanted: Vector | None = None) -> ByUnit:
        """In sorted order, which serves the acceleration."""
        groups, ranks = self.nests[0].groups, self._ranks(self._n - 1)
        owner = groups.owner
        stays = ranks[owner] <= groups.within()[:, None]
        kept = np.where(stays, self._kth(ranks)[owner], self._kth(ranks + 1)[owner])
        return (self._value(kept, self._n[owner] - 1) - self.estimate[owner]).T
