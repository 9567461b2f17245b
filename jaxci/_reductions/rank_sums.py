"""Statistics of ranks, from one sort of the data and a running sum of each resample's counts."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import (
    as_matrix,
    eps_of,
    matmul,
    namespace,
    segment_sum,
    true_divide,
)
from jaxci._kernels.gathers import take_any, take_ascending, take_distinct
from jaxci._kernels.running import running_sum
from jaxci._mode import mode, widen
from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._types import (
    Array,
    ByLane,
    Elementwise,
    Function,
    Mask,
    Matrix,
    Outputs,
    Scalar,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)

_ByColumn: TypeAlias = Annotated[Array, "columns entries"]
_OfLanes: TypeAlias = Annotated[Array, "lanes"]

_HELD = 3  # arrays of a resample's size at once: its counts, their running sum, and a product
_PASSES = 2  # over a resample's counts, for each array that the statistic keeps
_END_ROUNDINGS = 16  # by which sums of weights may leave a perfect area short of 1
_LEAST_IN_A_CLASS = 5  # units; with fewer, the spread of their placements is barely known


class _Sorted(NamedTuple):
    """Of each column, in ascending order."""

    order: _ByColumn  # the entries
    first: _ByColumn  # for each place, where its run of ties begins
    stop: _ByColumn  # and where the next run does

    @staticmethod
    def of(keys: _ByColumn) -> "_Sorted":
        xp = namespace(keys)
        order = xp.argsort(keys, axis=1).astype(np.int32)
        keys, place = xp.take_along_axis(keys, order, axis=1), np.arange(keys.shape[1])
        differs = xp.pad(keys[:, 1:] != keys[:, :-1], ((0, 0), (1, 1)), constant_values=True)
        latest: Callable[..., _ByColumn] = np.maximum.accumulate if xp is np else lax.cummax
        first = latest(xp.where(differs[:, :-1], place, 0), 1)
        stop = len(place) - latest(xp.where(differs[:, :0:-1], place, 0), 1)[:, ::-1]
        return _Sorted(order, first.astype(np.int32), stop.astype(np.int32))

    def arranged(self, values: _ByColumn) -> _ByColumn:
        return namespace(values, self.order).take_along_axis(values, self.order, axis=1)

    def by_entry(self) -> "_Sorted":
        """With `first` and `stop` for each entry, not each place."""
        xp, column = namespace(self.order), np.arange(len(self.order))[:, None]
        runs, moved = xp.stack([self.first, self.stop]), xp.zeros((2, *self.order.shape), np.int32)
        if xp is np:
            moved[:, column, self.order] = runs
        else:
            moved = jnp.asarray(moved).at[:, column, self.order].set(runs)
        return _Sorted(self.order, moved[0], moved[1])

    def around(
        self, amounts: ByLane, take: Function = take_ascending
    ) -> tuple[ByLane, ByLane, _OfLanes]:
        """Of one column: the amounts before each run of ties, up to its end, and in all."""
        running = running_sum(amounts)
        return take(running, self.first), take(running, self.stop), running[-1]


class _ColumnByColumn(Prepared):
    """Each of its arrays has a row for each output."""

    @property
    def cost(self) -> int:
        first = jax.tree.leaves(self)[0]
        return int(_HELD * (first.size if len(first) > 1 and mode().card else first.shape[1]))

    @property
    def work(self) -> float:
        return _PASSES * sum(map(np.size, jax.tree.leaves(self)))

    @abstractmethod
    def of_column(self, counts: ByLane) -> _OfLanes:
        """For a copy that holds only one row of each array."""

    def value(self, counts: Vector) -> Outputs:
        return self.on_lanes(counts[:, None])[0]

    def on_lanes(self, counts: ByLane) -> Values:
        if namespace(counts) is np or not mode().accelerator:
            return cast(Values, self.each(lambda column: column.of_column(counts)).T)
        # With a copy for each column, their slopes are added in a fixed order.
        copies = jnp.broadcast_to(counts, (len(jax.tree.leaves(self)[0]), *counts.shape))
        return cast(Values, self.each(type(self).of_column, copies).T)

    def influence_on_lanes(self, counts: ByLane) -> tuple[Values, Array]:
        def of_column(column: Self) -> tuple[_OfLanes, ByLane]:
            values, pull_back = jax.vjp(column.of_column, counts)
            return values, pull_back(counts.sum(axis=0))[0]  # no lane moves another

        values, influence = self.each(of_column)
        return values.T, influence.swapaxes(0, 1)

    def each(self, function: Function, *more: Elementwise) -> Any:
        leaves = jax.tree.leaves((self, more))
        if len(leaves[0]) > 1 and namespace(*leaves) is not np:
            if mode().accelerator:
                return jax.vmap(function)(jax.tree.map(jnp.asarray, self), *more)
            return lax.map(lambda column: function(*column), (self, *more))
        columns = (jax.tree.map(lambda a, i=i: a[i], (self, *more)) for i in range(len(leaves[0])))
        results = [function(*column) for column in columns]
        return jax.tree.map(lambda *each: namespace(*each).stack(each), *results)


def _columns(*operands: Elementwise) -> Sequence[_ByColumn]:
    return [widen(as_matrix(each).T) for each in namespace(*operands).broadcast_arrays(*operands)]


def _spoiled(weights: _ByColumn, values: _ByColumn) -> _ByColumn:
    """A sort would hide a NaN that counts."""
    xp = namespace(weights, values)
    return xp.where(xp.isnan(values) & (weights != 0), np.nan, weights)


@pytree
class _RankedPairs(_ColumnByColumn):
    weights: _ByColumn
    x: _Sorted
    y: _Sorted

    def of_column(self, counts: ByLane) -> _OfLanes:
        xp, counts = namespace(counts, self.weights), counts * self.weights[:, None]
        x = self.x.around(take_distinct(counts, self.x.order), take_any)
        y = self.y.around(take_distinct(counts, self.y.order), take_any)
        a, b = (below + upto - n for below, upto, n in (x, y))  # twice the centred mid-ranks
        ones = xp.ones_like(self.weights)  # XLA is quicker at a product than at a sum over rows
        ab, aa, bb = (matmul(ones, counts * u * v) for u, v in ((a, b), (a, a), (b, b)))
        r = true_divide(ab, xp.where(aa == bb, (aa + bb) / 2, xp.sqrt(aa) * xp.sqrt(bb)))
        return xp.where(xp.abs(r) >= 1, xp.sign(r), r)


@dataclass(frozen=True)
class Spearman(Reduction):
    """Its operands are x and y."""

    runs_in_numpy = takes_mask = True

    def shape(self, *rows: Sizes) -> Sizes:
        return np.broadcast_shapes(*rows)

    def prepare(self, counts: Vector, *operands: Elementwise) -> Prepared:
        x, y, *mask = _columns(*operands)
        weights = _spoiled(_spoiled(mask[0] if mask else namespace(x).ones_like(x), x), y)
        return _RankedPairs(weights, _Sorted.of(x).by_entry(), _Sorted.of(y).by_entry())


@pytree
class _Gaps(_ColumnByColumn):
    values: _ByColumn
    weights: _ByColumn
    order: _ByColumn

    def of_column(self, counts: ByLane) -> _OfLanes:
        held = take_distinct(counts, self.order) * self.weights[:, None]
        running = running_sum(held)
        below, n = running[1:-1], running[-1]
        # A gap between neighbours lies in every pair that has a row on each side. Nothing cancels.
        pairs = matmul(self.values[1:] - self.values[:-1], below * (n - below))
        return pairs / (n * matmul(self.values, held))


@dataclass(frozen=True)
class Gini(Reduction):
    bends = runs_in_numpy = takes_mask = True

    def shape(self, *rows: Sizes) -> Sizes:
        return np.broadcast_shapes(*rows)

    def prepare(self, counts: Vector, *operands: Elementwise) -> Prepared:
        xp, (x, *mask) = namespace(*operands), _columns(*operands)
        weights = mask[0] if mask else xp.ones_like(x)
        x = xp.where(weights != 0, x, 0)
        order = xp.argsort(x, axis=1).astype(np.int32)
        x, weights = (xp.take_along_axis(each, order, axis=1) for each in (x, weights))
        return _Gaps(x, weights, order)


@pytree
class _Curve(_ColumnByColumn):
    """From the highest score down."""

    positives: _ByColumn  # the weight of each entry as one
    negatives: _ByColumn
    scores: _Sorted  # whose `order` holds rows
    kind: "Area" = static()
    by_delong: bool = static(default=False)  # whose variance divides by each class's size less one

    def of_column(self, counts: ByLane) -> _OfLanes:
        held = (take_any if self.kind.pooled else take_distinct)(counts, self.scores.order)
        if self.by_delong:
            fixed, n = lax.stop_gradient((held, counts.sum(axis=0)))
            sizes = (matmul(widen(each > 0), fixed) for each in (self.positives, self.negatives))
            gains = (jnp.sqrt(m / jnp.where(m > 1, m - 1, 1) * (1 - 1 / n)) for m in sizes)
            gain = jnp.where(self.positives[:, None] > 0, next(gains), next(gains))
            held = fixed + (held - fixed) * gain  # the same counts, with a steeper slope
        area = self._swept(held)
        # At either end no row moves it, but autodiff would leave a slope of rounding errors.
        xp, slack = namespace(area), _END_ROUNDINGS * eps_of(area)
        return xp.where(area > 1 - slack, 1, xp.where(area == 0, 0, area))

    def _swept(self, held: ByLane) -> _OfLanes:
        xp, limit = namespace(held, self.positives), self.kind.max_fpr
        before, upto, positives = self.scores.around(held * self.positives[:, None])
        if self.kind.of_precision:
            _, called, _ = self.scores.around(held * (self.positives + self.negatives)[:, None])
            area = matmul(self.positives, held * true_divide(upto, xp.where(called, called, 1)))
            return true_divide(area, xp.where(positives == 0, 1, positives))
        if limit == 1:
            pairs = positives * matmul(self.negatives, held)
            return true_divide(matmul(self.negatives, held * (before + upto)), 2 * pairs)
        left, right, negatives = self.scores.around(held * self.negatives[:, None])
        share = xp.clip((limit * negatives - left) / xp.where(right > left, right - left, 1), 0, 1)
        height = before + share * (upto - before) / 2
        area = matmul(self.negatives, held * share * height) / (positives * negatives)
        return (1 + (area - limit**2 / 2) / (limit - limit**2 / 2)) / 2  # McClish's (1989) scale

    def for_error(self) -> Self:
        return replace(self, by_delong=not self.kind.of_precision)

    def rests_on_few(self, counts: Vector, cluster: Vector | None) -> Mask:
        xp = namespace(counts, self.positives)

        def members(rows: Vector, weights: Vector) -> Scalar:
            held = xp.where(weights > 0, counts[rows], 0)
            if cluster is None:
                return held.sum()
            return xp.sum(segment_sum(held[:, None], cluster[rows], len(counts)) > 0)

        sizes = [list(map(members, self.scores.order, w)) for w in (self.positives, self.negatives)]
        return xp.asarray(sizes).min(axis=0) < _LEAST_IN_A_CLASS


@dataclass(frozen=True)
class Area(Reduction):
    """The area under the ROC curve, or under that of precision by recall.

    Its operands are scores, and each one's weight as a positive and as a negative.
    """

    of_precision: bool = False
    max_fpr: float = 1.0
    pooled: bool = False  # all columns make one curve
    runs_in_numpy = True

    def shape(self, *rows: Sizes) -> Sizes:
        return () if self.pooled else rows[0]

    def prepare(self, counts: Vector, *operands: Elementwise) -> Prepared:
        columns, rows = _columns(*operands), len(operands[0])
        length = math.prod(operands[0].shape) if self.pooled else rows
        scores, positives, negatives = (each.reshape(-1, length) for each in columns)
        ranked = _Sorted.of(-scores)
        weights = (ranked.arranged(_spoiled(each, scores)) for each in (positives, negatives))
        by_row = ranked._replace(order=ranked.order % rows)
        return _Curve(next(weights), next(weights), by_row, self)


def areas_within_rows(truth: Matrix, scores: Matrix, of_precision: bool) -> Vector:
    """Of each row's own labels."""
    xp, ranked = namespace(truth, scores), _Sorted.of(-scores)
    truth = ranked.arranged(truth)
    running = xp.pad(xp.cumsum(truth, axis=1), ((0, 0), (1, 0)))
    before, upto = (xp.take_along_axis(running, each, axis=1) for each in ranked[1:])
    if of_precision:
        return xp.sum(truth * upto / ranked.stop, axis=1) / xp.maximum(running[:, -1], 1)
    pairs = running[:, -1] * xp.sum(1 - truth, axis=1)
    return xp.sum((1 - truth) * (before + upto), axis=1) / (2 * pairs)
