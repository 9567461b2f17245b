"""Evaluates a plan whose reductions all add. Its subclasses hold the sums of one group, or many."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np

from jaxci._arrays import NeedsJax, add_up, eps_of, in_numpy, join, matmul, namespace, true_divide
from jaxci._designs import Layout
from jaxci._designs.half_samples import moves_of_sums, part_of_rows
from jaxci._evaluation.evaluation import Request
from jaxci._evaluation.of_plan import Moves, OfPlan, apply_g
from jaxci._evaluation.on_counts import OnCounts
from jaxci._evaluation.plan_of_sums import PlanOfSums, distinct_features
from jaxci._evaluation.prepared_plan import size_effects
from jaxci._execution import Runner, bound
from jaxci._interpreter import duals
from jaxci._kernels.pivots import StratumMoves, products_of_pairs
from jaxci._kernels.sums import AroundMeans, Combine, FromSums, mean_from_sum
from jaxci._mode import fetch, mode
from jaxci._reductions import centring
from jaxci._reductions.plan import G, Picked
from jaxci._types import (
    Array,
    Arrays,
    Function,
    Kernel,
    Mask,
    Matrix,
    Operand,
    Outputs,
    Values,
    Vector,
)

FromCombine: TypeAlias = Callable[[Combine], Array]
Exactly: TypeAlias = Callable[[OfPlan], Array]
_BOTH_WAYS = np.array([1, -1])[:, None, None]
FEW_MEANS = 64  # forward mode takes a pass for each mean, and compiles faster than reverse mode
_MOST_JACOBIAN_ENTRIES = 2**22  # 32 MB; beyond, influence values come from a pass over the rows
_FEW_SECTIONS = 32  # under `jit`, so few can afford two passes each


class Summed(NamedTuple):
    """What resamples sum: a table with a row for each unit of each sample, and g on its sums."""

    tables: list[Matrix]
    finish: FromSums


def jacobian(combine: Combine, means: Arrays, sizes: Arrays) -> Matrix:
    """The derivative of each output by each mean of each sample in turn, after any leading axes."""
    if sum(each.shape[-1] for each in means) <= FEW_MEANS:
        return duals.jacobian(lambda *means: combine(means, sizes), means)
    if in_numpy(*means):
        raise NeedsJax("reverse mode")
    of_one: Function = lambda means, sizes: join(jax.jacrev(combine)(means, sizes), axis=1)
    return cast(Matrix, (jax.vmap(of_one) if means[0].ndim > 1 else of_one)(list(means), sizes))


def _size_effect(combine: Combine, means: Arrays, sizes: Arrays, sample: int) -> Outputs:
    return size_effects(combine, means, sizes)[sample]


class OnSums(OfPlan):
    name = "means"
    sums: PlanOfSums
    # For each sample: what is subtracted from its features, the means of the rest, and the means.
    centres: Arrays
    offsets: Arrays
    means: Arrays

    @property
    @abstractmethod
    def tables(self) -> Arrays:
        """Each sample's features less their centres, side by side."""

    @property
    @abstractmethod
    def counted(self) -> OnCounts:
        """The same statistic on counts of the rows."""

    @property
    def exact(self) -> OnCounts:
        """The same, as it was before any expansion into sums."""
        return self.counted

    @abstractmethod
    def features(self, sample: int, rows: Vector | slice = slice(None)) -> Matrix:
        """Those of some rows, with nothing subtracted."""

    @abstractmethod
    def typical_magnitudes(self, sample: int) -> Array:
        """The size of each feature, beside which a mean may count as zero."""

    @abstractmethod
    def around(self, method: Function, combine: Combine, sample: int, *of_units: Array) -> Values:
        """A method of `AroundMeans`, for each unit around its own group's means."""

    @abstractmethod
    def safely(self, is_at_risk: bool, by_sums: FromCombine, exactly: Exactly) -> Array:
        """What the sums give, unless they lose their digits."""

    @abstractmethod
    def resampled(self, request: Request, combine: Combine, with_errors: bool) -> Array: ...

    @property
    @abstractmethod
    def is_at_risk(self) -> bool:
        """Whether a resample has so few independent draws that its sums may lose their digits."""

    @property
    def g(self) -> G:
        return self.sums.combine

    @property
    def values(self) -> Arrays:
        return self.means

    def kernels(self) -> tuple[Kernel, ...]:
        return () if self.design.sampler else ("means", "weights")

    @cached_property
    def estimate(self) -> Outputs:
        return apply_g(self.sums.combine, self.means, self.sizes)

    def replicates(self, request: Request) -> Values:
        by_sums = partial(self.resampled, request, with_errors=False)
        return self.safely(self.is_at_risk, by_sums, lambda exact: exact.replicates(request))

    def studentized(self, request: Request) -> Array:
        by_sums = partial(self.resampled, request, with_errors=True)
        exactly: Exactly = lambda exact: exact.studentized(request)
        return self.safely(self.is_at_risk, by_sums, exactly)

    def summed(self, combine: Combine, fixed_sizes: Sequence[Array | None]) -> Summed:
        """Where a resample's size is not fixed, a last column counts each unit's rows."""
        tables, repeats = [], []
        each = zip(self.tables, self.offsets, self.layouts, fixed_sizes, strict=True)
        for table, offset, layout, size in each:
            found = distinct_features(table, offset, layout) if self.sums.is_expanded else None
            table = layout.total(table if found is None else table[:, found[0]])
            if size is None:
                rows = np.asarray(layout.rows_in_unit() if layout.clustered else 1, table.dtype)
                table = join([table, np.broadcast_to(rows, len(table))[:, None]], axis=1)
            tables.append(table)
            repeats.append(None if found is None else found[1])
        return Summed(tables, FromSums(combine, self.centres, tuple(fixed_sizes), tuple(repeats)))

    def leaves_out_at_once(self, sample: int, layout: Layout) -> bool:
        return True

    def reweights_strata(self, sample: int, layout: Layout) -> bool:
        return True

    def _without_each(self, sample: int, layout: Layout, combine: Combine) -> Values:
        totals = layout.total(self.tables[sample])
        sizes = layout.rows_in_unit()[:, None].astype(totals.dtype)
        sums = centring.sums_of_the_others(join([totals, sizes], axis=1), layout)
        return self.around(AroundMeans.at_sums, combine, sample, sums)

    def without_each(self, sample: int, layout: Layout, runner: Runner) -> Values:
        by_sums = partial(self._without_each, sample, layout)
        exactly: Exactly = lambda exact: exact.without_each(sample, layout, runner)
        return self.safely(self.is_at_risk, by_sums, exactly)

    def _moves_of_units(self, sample: int, layout: Layout) -> tuple[Matrix, Matrix, Vector]:
        """Each unit's sums of centred features, of their deviations from the means, and of rows."""
        sums, offsets = layout.total(self.tables[sample]), layout.spread(self.offsets[sample])
        rows = layout.rows_in_unit() if layout.clustered else np.broadcast_to(1.0, len(sums))
        rows = namespace(sums).asarray(rows, sums.dtype)
        totals = sums - (rows[:, None] * offsets if layout.clustered else offsets)
        return sums, layout.counted(totals, 0), rows

    def _changes(self, sample: int, layout: Layout, combine: Combine) -> Values:
        def direct() -> Values:
            return self._without_each(sample, layout, combine) - layout.spread(self.estimate)

        if self.findings.fallback:
            return direct()
        sums, totals, rows = self._moves_of_units(sample, layout)
        xp = namespace(sums)
        if layout.is_stratified:
            gain = layout.peers() / xp.maximum(layout.peers() - 1, 1)
            totals = layout.centred(totals) * gain
            rows = (layout.centred(rows[:, None]) * gain)[:, 0]
        changes = self.around(AroundMeans.changes, combine, sample, totals, rows)
        dominant = centring.dominant_units(sums, xp.abs(self.centres[sample]) * layout.rows, layout)
        if dominant is None:
            return changes
        return namespace(dominant, changes).where(dominant[:, None], direct(), changes)

    def changes(self, sample: int, layout: Layout, runner: Runner) -> Values:
        is_at_risk = self.is_at_risk or (layout.clustered and self.sums.risky_up_to > 0)
        by_sums = partial(self._changes, sample, layout)
        return self.safely(is_at_risk, by_sums, lambda exact: exact.changes(sample, layout, runner))

    def curvatures(self, sample: int, runner: Runner) -> Values:
        layout = self.layouts[sample]
        _, totals, rows = self._moves_of_units(sample, layout)
        moves = layout.centred(totals), layout.centred(rows[:, None])[:, 0]
        return self.around(AroundMeans.curvatures, self.sums.combine, sample, *moves)

    def _on_sections(self, count: int, combine: Combine) -> Values:
        means, sizes = [], []
        for sample, layout in enumerate(self.layouts):
            sums, size = layout.section_sums(self.tables[sample], count)
            xp, centre = namespace(sums), self.centres[sample][..., None, :]
            own = mean_from_sum(centre, sums, size)
            # A section may lie far below the centre, and so have lost its digits to it.
            lost = xp.abs(own) < xp.abs(centre) / centring.DWARFS
            if xp is not np or lost.any():
                plain = true_divide(layout.section_sums(self.features(sample), count)[0], size)
                own = xp.where(lost, plain, own)
            means.append(own)
            sizes.append(size)
        return apply_g(combine, means, sizes)

    def on_sections(self, count: int, runner: Runner) -> Values:
        is_at_risk = self.sums.risky_up_to > 0 and (count <= _FEW_SECTIONS or not mode().traced)
        by_sums = partial(self._on_sections, count)
        return self.safely(is_at_risk, by_sums, lambda exact: exact.on_sections(count, runner))

    @cached_property
    def slopes(self) -> Arrays | None:
        """The Jacobian of g by each sample's means, unless it is too large to hold."""
        widths = [mean.shape[-1] for mean in self.means]
        if self.output.size * sum(widths) > _MOST_JACOBIAN_ENTRIES:
            return None
        # A mean that is zero but for rounding must not hide a zero gradient.
        xp, means = namespace(*self.means), []
        for sample, mean in enumerate(self.means):
            noise = 2 * eps_of(mean) * self.typical_magnitudes(sample)
            means.append(xp.where(xp.abs(mean) < noise, 0, mean))
        whole = apply_g(bound(jacobian, self.sums.combine), means, self.sizes)
        return list(namespace(whole).split(whole, np.cumsum(widths)[:-1], axis=-1))

    def size_effect(self, sample: int) -> Outputs:
        if isinstance(self.sums.combine, Picked):
            return np.zeros(self.estimate.shape)
        effect = bound(_size_effect, self.sums.combine, sample=sample)
        return apply_g(effect, self.means, self.sizes)

    def is_flat(self) -> Mask:
        return self.slopes is not None and (join(self.slopes, axis=-1) == 0).all(axis=-1)

    def _shifts(self, sample: int) -> Array:
        """What each move adds to each group's means."""
        layout, size = self.coarsest[sample], np.reshape(self.layouts[sample].observations, -1)
        if not layout.are_rows:
            deviations = self.tables[sample] - layout.spread(self.offsets[sample], to_rows=True)
            scores = layout.counted(layout.centred(fetch(layout.total(deviations))), 0.5)
            return moves_of_sums(scores, layout.units, sample) / size[:, None, None]
        rows, parts = part_of_rows(layout)
        means = self.means[sample].reshape(len(parts), -1)
        deviations = fetch(self.features(sample, rows)) - parts.spread(means.T).T
        scale: Vector = (1.0 * size * parts.sizes) ** -0.5
        return moves_of_sums(deviations, parts, sample) * scale[:, None, None]

    def moves(self, error: Outputs) -> Moves:
        of_samples = list(map(self._shifts, range(len(self.layouts))))

        def moved(groups: Vector, moves: int) -> tuple[Array, Operand]:
            means, sizes, linear = [], [], []
            for sample, every in enumerate(of_samples):
                shifts, width = every[groups, :, :moves], every.shape[1]
                own = self.means[sample].reshape(-1, width)[groups]
                means.append(own + shifts.transpose(2, 0, 1)[:, None] * _BOTH_WAYS)
                sizes.append(self.sizes[sample].reshape(-1, 1)[groups])
                if self.slopes is not None:
                    slopes = self.slopes[sample].reshape(-1, self.output.size, width)[groups]
                    linear.append(matmul(slopes, shifts))
            promised = (add_up(linear) ** 2).mean(axis=2) ** 0.5 if linear else np.nan
            sides = apply_g(self.sums.combine, means, sizes)
            if self.sums.is_expanded and np.isnan(sides).any():  # which may be only lost digits
                return self.exact.moves(error)(groups, moves)
            return sides, promised

        return moved


def with_products(table: Matrix, layout: Layout) -> tuple[Matrix, StratumMoves]:
    """The table that studentizing sums, and what it takes of each stratum."""
    peers, strata = layout.peers(), layout.strata
    products = products_of_pairs(layout.centred(table)) * (peers / np.maximum(peers - 1, 1))
    moves = StratumMoves(layout.stratum_total(table)[strata.starts], strata.sizes * 1.0)
    return join([table, products], axis=1), moves
