"""Groups of a function of means. Their sums need no padding, and one program serves all sizes."""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise, starmap

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import add_up, ceil_power_of_two, eps_of, join
from jaxci._designs import GroupedUnits
from jaxci._diagnostics.curvature import PAIRS, Moves
from jaxci._diagnostics.rare_events import rare_in_groups
from jaxci._evaluation import centring
from jaxci._evaluation.evaluators import Doubts
from jaxci._evaluation.means import FEW_MEANS, MeansForm
from jaxci._execution import map_rows
from jaxci._execution.pool import on_each_core
from jaxci._groups.batch import ByResample, ByUnit, OfInfluence, padded
from jaxci._groups.by_weights import ByWeights
from jaxci._kernels.in_groups import MeansInGroups, Seeds, StrataSums
from jaxci._kernels.rows import MOST_GATHERED_COLUMNS, TiledSums, with_zero_rows
from jaxci._kernels.sums import AroundMeans, Combine, mean_from_sum, on_each_row
from jaxci._results.joint import Matrices
from jaxci._types import Array, Arrays, Kernel, Matrix, Values, Vector

_LEAST_ROWS = 2**14  # of the padded table, so that small data share their compiled code
# A variance this small beside its terms has lost half its digits, and a unit this large beside the
# others takes a third of theirs. Such a group is done again by weights.
_CANCELLED, _DOMINANT = 1e-8, 1e5
_VALUES_AT_ONCE = 2**18  # 2 MB
_COST = 4  # values that a resample holds, as if: so a chunk has enough blocks to hide a dispatch
# A wide block shares its sums of pairs among more resamples. Few widths compile.
_WIDEST_BLOCK, _WIDTH_STEP = 2048, 256


def _even_width(count: int) -> int:
    """Of the fewest blocks that hold so many resamples."""
    blocks = -(-count // _WIDEST_BLOCK)
    return _WIDTH_STEP * -(-count // (blocks * _WIDTH_STEP))


def _slopes(combine: Combine, *means: Matrix) -> Array:
    """For each row of each sample's means, whose last column is the size: the Jacobian by all."""
    edges = np.cumsum([each.shape[1] for each in means])[:-1]

    def at(vector: Vector) -> Vector:
        parts = jnp.split(vector, edges)
        return combine([part[:-1] for part in parts], [part[-1] for part in parts])

    every = jnp.concatenate(means, axis=1)
    return jax.vmap((jax.jacfwd if every.shape[1] <= FEW_MEANS else jax.jacrev)(at))(every)  # type: ignore[no-any-return]


def _changes(combine: Combine, which: tuple[None, ...], totals: Matrix, *means: Matrix) -> Values:
    """The length of `which` is the sample's number. The last column of `totals` is their size."""

    def one(total: Vector, *own: Vector) -> Vector:
        around = AroundMeans(combine, [m[:-1] for m in own], [m[-1] for m in own], len(which))
        return around.changes(total[None, :-1], total[-1:])[0]

    return jax.vmap(one)(totals, *means)


def _roots(covariance: Matrices) -> Matrices:
    """Cholesky's factors, which a matrix of lower rank has too."""
    rest, roots = np.array(covariance), np.zeros_like(covariance)
    floors = _CANCELLED * np.diagonal(covariance, axis1=1, axis2=2)
    for j in range(rest.shape[1]):
        pivot = rest[:, j, j, None]
        roots[:, j:, j] = column = np.where(
            pivot > floors[:, j, None], rest[:, j:, j] / pivot**0.5, 0
        )
        rest[:, j:, j:] -= column[:, :, None] * column[:, None]
    return roots


class _Piece:
    """One sample's features in some groups, less a centre for each."""

    def __init__(self, form: MeansForm, sample: int, nest: GroupedUnits) -> None:
        self.nest, self.table = nest, form.features_in(sample, nest)
        self.centres, self.n = centring.centres_in(self.table, nest), nest.observations * 1.0
        self.table -= nest.groups.spread(self.centres)
        totals = nest.groups.sum(nest.counted(self.table))
        self.offsets = totals / self.n
        self.means = np.vstack([mean_from_sum(self.centres, totals, self.n), self.n]).T

    def of_units(self, table: Matrix) -> Matrix:
        """With a last row for the size of each cluster."""
        clusters = self.nest.clusters
        return np.vstack([clusters.sum(table), clusters.sizes]) if clusters else table

    def deviations(self) -> Matrix:
        """Each unit's, from its group's means."""
        return self.of_units(self.table - self.nest.groups.spread(self.offsets))

    def influence(self, slopes: Array) -> Matrix:
        """Of each unit, from each group's slopes by the means and the size."""
        deviations, spread = self.deviations(), self.nest.units.spread
        if self.nest.clusters:
            deviations[-1] *= spread(self.n)
        return add_up(spread(slopes[:, :, i].T) * each for i, each in enumerate(deviations))

    def covariance(self) -> Matrices:
        """Of the means and the size."""
        nest, width = self.nest, len(self.table)
        scores, gain = self.deviations(), self.n / (self.n - 1)
        if nest.clusters or nest.is_stratified:
            own = np.sqrt(nest.peers / np.maximum(nest.peers - 1, 1))
            scores, gain = nest.centred(scores) * nest.strata.spread(own), np.ones(len(gain))
        found, scale = np.zeros((len(self.n), width + 1, width + 1)), np.ones(self.means.shape)
        found[:, : len(scores), : len(scores)] = nest.units.products(nest.counted(scores, 0.5))
        scale[:, :-1] /= self.n[:, None]
        return found * scale[:, None] * (scale.T * gain).T[:, :, None]


class _Sums:
    """One sample's means in each group, found a few groups at a time so as to stay in the cache."""

    def __init__(self, form: MeansForm, sample: int, nest: GroupedUnits, is_linear: bool) -> None:
        self._piece = partial(_Piece, form, sample)
        self.nest, self._rows = nest, _VALUES_AT_ONCE // len(form.means[sample])
        if is_linear:
            found = self._each(lambda piece, _: (piece.means, piece.covariance()))
            self.means, self.covariance = map(np.concatenate, zip(*found, strict=True))
        else:
            self.means = self.whole.means

    def of_influence(self, slopes: Array, summed: OfInfluence) -> Arrays:
        found = self._each(lambda piece, own: summed(piece.nest, piece.influence(slopes[own])))
        return list(map(np.concatenate, zip(*found, strict=True)))

    def _each(self, function: Callable[[_Piece, Vector], Arrays]) -> list[Arrays]:
        edges = np.flatnonzero(np.diff(self.nest.groups.starts // max(self._rows, 1), prepend=-1))
        runs = list(starmap(np.arange, pairwise([*edges, len(self.nest.groups)])))
        return on_each_core(
            lambda i: function(self._piece(self.nest.take(runs[i])), runs[i]), len(runs)
        )

    @cached_property
    def whole(self) -> _Piece:
        return self._piece(self.nest)

    @cached_property
    def covariance(self) -> Matrices:
        return self.whole.covariance()


class BySums(ByWeights):
    """It resamples by weights where that is as quick: for frequencies, or for many features."""

    form: MeansForm
    is_linear = False  # nothing is wanted of the rows but their means and covariance

    @cached_property
    def _samples(self) -> list[_Sums]:
        found = [
            _Sums(self.form, sample, nest, self.is_linear) for sample, nest in enumerate(self.nests)
        ]
        self.unsure |= ~np.isfinite(join([each.means for each in found], axis=1)).all(axis=1)
        return found

    def _at(self, means: Arrays) -> Values:
        return map_rows(Partial(on_each_row, self.form.combine), *means)

    @cached_property
    def estimate(self) -> Values:
        return self._at([each.means for each in self._samples])

    @property
    def status(self) -> int:
        return 0

    @property
    def doubts(self) -> Doubts:
        return Doubts()

    def rare_event_flags(self) -> Values | int:
        own, nest = self._samples[0].whole, self.nests[0]
        if len(self.nests) > 1 or nest.clusters:
            return 0

        def are_binary(feature: int) -> Vector:
            values = own.table[feature] + nest.groups.spread(own.centres[feature])
            return nest.groups.min((values == 0) | (values == 1))

        return rare_in_groups(own.means[:, :-1], own.n, are_binary, self.estimate)

    @property
    def kernel(self) -> Kernel:  # type: ignore[override]
        few = max(map(len, self.form.means)) <= MOST_GATHERED_COLUMNS
        return (
            "means" if few and all(nest.frequencies is None for nest in self.nests) else "weights"
        )

    def replicates(self, seeds: Seeds, count: int) -> ByResample:
        if self.kernel == "weights":
            return super().replicates(seeds, count)
        sums, every = [], [each.whole for each in self._samples]
        for own, nest in zip(every, self.nests, strict=True):
            table = own.of_units(own.table).T
            table = with_zero_rows(table, 1 + max(ceil_power_of_two(len(table)), _LEAST_ROWS))
            tiles = np.stack([nest.strata.starts, nest.strata.sizes], axis=1).astype(np.int32)
            edges = np.append(nest.strata_in_group.starts, len(tiles)).astype(np.int32)
            summer = TiledSums(table, padded(tiles), False, 1, 0, None)
            sums.append(StrataSums(summer, padded(edges)))
        centres = tuple(padded(own.centres.T) for own in every)
        sizes = tuple(None if own.nest.clusters else padded(own.n) for own in every)
        work = MeansInGroups(padded(seeds), tuple(sums), self.form.combine, centres, sizes)
        cost, steps = _COST + self.form.output.size, sum(self.form.data.sizes) / len(self)
        return self.in_blocks(work, len(self), count, _even_width(count), cost, steps=steps)

    def changes(self, sample: int, wanted: Vector | None = None) -> ByUnit:
        own, nest = self._samples[sample].whole, self.nests[sample]
        totals = own.deviations()
        totals = nest.counted(
            totals if nest.clusters else np.vstack([totals, np.ones(totals.shape[1])]), 0
        )
        sizes = np.abs(nest.total(own.table))
        largest = nest.units.max(sizes)
        rest = nest.units.sum(np.where(sizes < nest.units.spread(largest), sizes, 0))
        self.unsure |= (
            (rest > 0) & (largest > _DOMINANT * (rest + np.abs(own.centres) * own.n))
        ).any(axis=0)
        if nest.is_stratified:  # the rest of its stratum stands in for a unit
            several = nest.units.spread(nest.strata_in_group.sizes > 1)
            gain = nest.strata.spread(nest.peers / np.maximum(nest.peers - 1, 1))
            totals = np.where(several, nest.centred(totals) * gain, totals)
        means = (each.means[nest.units.owner] for each in self._samples)
        return map_rows(Partial(_changes, self.form.combine, (None,) * sample), totals.T, *means).T

    @cached_property
    def slopes(self) -> list[Array]:
        """For each sample: groups × outputs × its means and its size."""
        means = []
        for own in self._samples:
            # A mean that is zero but for rounding must not hide a zero gradient.
            spread = np.sqrt(np.diagonal(own.covariance, axis1=1, axis2=2) * own.means[:, -1:])
            means.append(np.where(np.abs(own.means) < 2 * eps_of(spread) * spread, 0, own.means))
        found = map_rows(Partial(_slopes, self.form.combine), *means)
        parts = np.split(found, np.cumsum([each.shape[1] for each in means])[:-1], axis=2)
        for part, nest in zip(parts, self.nests, strict=True):
            part[..., -1] = part[..., -1] if nest.clusters else 0
        return parts

    def of_influence(self, sample: int, summed: OfInfluence) -> Arrays:
        return self._samples[sample].of_influence(self.slopes[sample], summed)

    @property
    def is_flat(self) -> Values | bool:
        return np.all([(each[..., :-1] == 0).all(axis=2) for each in self.slopes], axis=0)

    def covariance(self) -> Matrices:
        found, terms = np.zeros(()), np.zeros(())
        for own, slopes in zip(self._samples, self.slopes, strict=True):
            found = found + slopes @ own.covariance @ slopes.swapaxes(1, 2)
            errors = np.sqrt(np.diagonal(own.covariance, axis1=1, axis2=2))
            terms = terms + (np.abs(slopes) * errors[:, None]).sum(axis=2) ** 2
        variances = np.diagonal(found, axis1=1, axis2=2)
        self.unsure |= (variances < _CANCELLED * terms).any(axis=1)
        return found

    def moves(self, error: Values) -> Moves:
        generator, roots, directions = np.random.default_rng(0), [], []
        for own in self._samples:
            roots.append(_roots(own.covariance[:, :-1, :-1]))
            normals = generator.normal(size=(PAIRS, own.means.shape[1] - 1))
            directions.append(normals / np.sqrt((normals**2).mean(axis=0)))

        def moved(some: Vector, pairs: int) -> tuple[Array, Values]:
            means, linear = [], np.zeros(())
            for own, slopes, root, way in zip(
                self._samples, self.slopes, roots, directions, strict=True
            ):
                shifts = np.zeros((pairs, 2, len(some), own.means.shape[1]))
                shifts[:, 0, :, :-1] = np.tensordot(way[:pairs], root[some], (1, 2))
                shifts[:, 1] = -shifts[:, 0]
                means.append((own.means[some] + shifts).reshape(-1, shifts.shape[3]))
                linear = linear + np.tensordot(
                    way[:pairs], slopes[some, :, :-1] @ root[some], (1, 2)
                )
            return self._at(means).reshape(pairs, 2, len(some), -1), np.sqrt(
                (linear**2).mean(axis=0)
            )

        return moved


class ByMoments(BySums):
    """For the delta method."""

    is_linear = True
