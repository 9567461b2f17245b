"""Resamples many groups in one program, whose sizes are values and not shapes.

An item is a block of one group's resamples. Each group has a seed, and draws what it would alone.
"""

from collections.abc import Callable
from typing import Annotated, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import add_up, namespace
from jaxci._kernels.draws import Counts, Guarantees, Indices, ListDraw, Sums
from jaxci._kernels.pivots import StudentizedFromSums
from jaxci._kernels.rows import within_strata
from jaxci._kernels.sums import FromSums
from jaxci._kernels.tiles import SAME_ROWS_UP_TO, OfStratum, TiledSums
from jaxci._kernels.words import (
    Streams,
    halves,
    index_from_half,
    lane_count,
    namespace_of,
    streams,
    word,
)
from jaxci._mode import mode
from jaxci._types import Array, Elementwise, Ids, Scalar, Values, Vector, pytree, static

T = TypeVar("T")
Seeds: TypeAlias = Annotated[Array, "groups 2"]


@pytree
class InBlocks:
    """The task that does `work(group, ids)` for `blocks` runs of `width` ids in each group."""

    work: Callable[[Scalar, Ids], Elementwise]
    groups: Scalar
    blocks: Scalar
    width: int = static()

    def __call__(self, items: Ids) -> Elementwise:
        xp = namespace(items)

        def one(item: Scalar) -> Elementwise:
            group, block = xp.minimum(item // self.blocks, self.groups - 1), item % self.blocks
            return self.work(group, block * self.width + xp.arange(self.width))

        if xp is np:
            return np.stack(list(map(one, items)))
        # Under `vmap`, a CPU would run both sides of each `cond`.
        found = jax.vmap(one)(items) if mode().accelerator else lax.map(one, items)
        return cast(Elementwise, found)


@pytree
class PaddedRows(ListDraw):
    """`Rows` of the first units alone. The rest have a stratum of size 0."""

    n: int = static()
    start: Vector  # of each position's stratum
    size: Vector
    is_stratified: bool = static()

    def guarantees(self) -> Guarantees:
        return Guarantees((0, self.n), whole_counts=True, pieces=self.n, keeps_order=False)

    def indices(self, states: Streams) -> Indices:
        if not self.is_stratified and self.n <= SAME_ROWS_UP_TO:  # which takes half the words
            place, size = jnp.arange(self.n // 2, dtype=np.int32), self.size[0]
            pairs = enumerate(halves(word(states[:, None], place)))
            # A draw that is not wanted goes to a unit of the padding.
            spare = jnp.maximum(self.n - 1 - place, size)
            both = [
                jnp.where(2 * place + i < size, index_from_half(h, size), spare) for i, h in pairs
            ]
            return jnp.concatenate(both, axis=1)
        given = states[:, None], jnp.arange(self.n, dtype=np.int32), self.start, self.size
        drawn = within_strata(*given, large=False)
        if self.n <= SAME_ROWS_UP_TO:
            return drawn
        is_large = self.size.max() > SAME_ROWS_UP_TO
        return jnp.where(is_large, within_strata(*given, large=True), drawn)

    def counts(self, states: Streams) -> Counts:
        return jnp.where(self.size > 0, super().counts(states), 0)


@pytree
class StrataSums:
    """Sums of a table's rows, drawn within each stratum of one group."""

    summer: TiledSums  # its tiles hold the first unit and the size of each stratum
    edges: Vector  # the first stratum of each group, and the end
    further: OfStratum | None

    def __call__(self, group: Scalar, states: Streams) -> Sums:
        xp = namespace_of(states)
        edges, tiles = xp.asarray(self.edges), xp.asarray(self.summer.tiles)
        origin = tiles[edges[group], 0]

        def add(stratum: Scalar, total: Sums) -> Sums:
            first, size = tiles[stratum]
            sums = self.summer.of_stratum(states, first - origin, first, size)
            return total + extended(stratum, sums)

        def extended(stratum: Scalar, sums: Sums) -> Sums:
            if self.further is None:
                return sums
            return xp.concatenate([sums, self.further(stratum, sums)], axis=1)

        none = xp.zeros((lane_count(states), self.summer.table.shape[1]))
        none = xp.zeros_like(extended(edges[0], none))
        if xp is np:
            return add_up(add(stratum, none) for stratum in xp.arange(*edges[group : group + 2]))
        return cast(Sums, lax.fori_loop(edges[group], edges[group + 1], add, none))


def of_group(tree: T, group: Scalar, shared: object = None) -> T:
    """One group's part of a pytree. All groups have the same scalars and the same `shared` node."""

    def own(node: Elementwise) -> Elementwise:
        return (
            node if node is shared or not np.ndim(node) else namespace(group).asarray(node)[group]
        )

    return cast(T, jax.tree.map(own, tree, is_leaf=lambda node: node is shared))


@pytree
class SumsInGroups:
    seeds: Seeds
    sums: tuple[StrataSums, ...]  # for each sample
    from_sums: FromSums  # with the centres and sizes of all groups
    widths: tuple[int, ...] | None = static()  # of the features, if each resample needs its error

    def __call__(self, group: Scalar, ids: Ids) -> Values:
        seed, finish = of_group((self.seeds, self.from_sums), group, self.from_sums.combine)
        sums = [each(group, streams(seed, sample, ids)) for sample, each in enumerate(self.sums)]
        if self.widths is None:
            values = finish(sums)
            return namespace(values).broadcast_to(values, (len(ids), values.shape[-1]))
        return StudentizedFromSums(finish, (None,) * len(sums), self.widths)(sums)


def in_own_group(task: Callable[[Ids], Elementwise], group: Scalar, ids: Ids) -> Elementwise:
    """Run a task whose arrays are those of all groups."""
    return of_group(task, group)(ids)
