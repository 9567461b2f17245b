"""Groups of like size as a stack of fixed shape, and the compiled work on such a stack."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import add_up, matmul
from jaxci._designs import GroupedUnits, Resamples, Segments, Units
from jaxci._diagnostics.curvature import PAIRS
from jaxci._evaluation.evaluators import Doubts, Evaluator
from jaxci._evaluation.portable import Maker
from jaxci._evaluation.weighted import OnResamples, Studentized, WithoutUnit, unit_scores
from jaxci._kernels.draws import Draw
from jaxci._kernels.in_groups import PaddedRows, Seeds
from jaxci._kernels.words import halves, streams, word
from jaxci._schemes.frequencies import Multinomial
from jaxci._types import (
    Array,
    Arrays,
    Function,
    Ids,
    Matrix,
    Outputs,
    Scalar,
    Values,
    Vector,
    pytree,
    static,
)

# Lengths grow fourfold, as compiling one more takes longer than the padding; beyond, twofold.
_LEAST_LENGTH, _MOST_QUADRUPLED = 32, 2**13
_ROWS_IN_A_SLAB = 2**15  # enough to hide a dispatch


def lengths_for(rows: Vector) -> Vector:
    powers = np.frexp(np.maximum(rows, _LEAST_LENGTH) - 1)[1].astype(int)
    return 1 << np.where(rows <= _MOST_QUADRUPLED, powers | 1, powers)


def cut_into_slabs(rows: Vector) -> Iterator[tuple[Vector, int, int]]:
    """The groups of each slab, its room for groups, and its length."""
    order = np.argsort(rows, kind="stable")
    lengths = lengths_for(rows[order])
    for length in np.unique(lengths).tolist():
        alike, room = order[lengths == length], max(_ROWS_IN_A_SLAB // length, 1)
        for groups in np.split(alike, range(room, len(alike), room)):
            yield groups, room, length


def places_in(runs: Segments, groups: Vector, length: int) -> tuple[Matrix, Matrix]:
    """Of each group's values, over and over; and which are there for the first time."""
    sizes, within = runs.sizes[groups, None], np.arange(length)
    return runs.starts[groups, None] + within % sizes, within < sizes


def stacked_units(nest: GroupedUnits, groups: Vector, length: int) -> tuple[Units, Draw]:
    """Padding has the frequency 0, and goes to the last unit and stratum, which are then free."""
    units, real = places_in(nest.units, groups, length)
    frequencies, of_row, stratum = real * 1.0, None, None
    if nest.clusters:
        rows, held = places_in(nest.groups, groups, length)
        of_row = np.where(held, nest.clusters.owner[rows] - units[:, :1], length - 1)
    own = nest.strata.owner[units]
    if nest.is_stratified:
        stratum = np.where(real, own - own[:, :1], length - 1)
    start = np.where(real, nest.strata.starts[own] - units[:, :1], length - 1).astype(np.int32)
    draw: Draw = PaddedRows(
        length, start, (real * nest.strata.sizes[own]).astype(np.int32), nest.is_stratified
    )
    if nest.frequencies is not None:
        frequencies = frequencies * nest.frequencies[units]
        rest = np.cumsum(frequencies[:, ::-1], axis=1)[:, ::-1]
        draw = Multinomial(
            length, frequencies / np.maximum(rest, 1), rest * (np.arange(length) == 0)
        )
    strata = length if nest.is_stratified else 1
    return Units(length, length, of_row, stratum, strata, frequencies, bool(nest.clusters)), draw


@pytree
class Slab:
    """All but the maker have a first axis for the groups, until one of them is taken."""

    maker: Maker
    columns: Arrays
    units: tuple[Units, ...]
    draws: tuple[Draw, ...]
    prepared: Any = None

    def at(self, group: Scalar) -> "Slab":
        own = jax.tree.map(lambda x: jnp.asarray(x)[group], replace(self, maker=None))  # type: ignore[arg-type]
        return replace(own, maker=self.maker)  # type: ignore[no-any-return]

    @property
    def every(self) -> Ids:
        return jnp.arange(len(self.columns[0]))

    @property
    def evaluator(self) -> Evaluator:
        return self.maker.evaluator(self.columns, self.prepared)

    @property
    def counts(self) -> Arrays:
        return [units.to_rows(units.row_counts()) for units in self.units]


def described(slab: Slab) -> tuple[object, Values, Values, Doubts]:
    """What the maker prepares, the estimates, their flags and their doubts."""

    def one(group: Scalar) -> tuple[object, Outputs, Outputs, Doubts]:
        own = slab.at(group)
        prepared, status = own.maker.prepare(own.columns, own.counts)
        evaluator = replace(own, prepared=prepared).evaluator
        estimate = jnp.where(status == 0, evaluator.at(own.counts), np.nan)
        doubts = evaluator.doubts(own.counts, [units.of_row for units in own.units])
        each = jax.tree.map(lambda x: jnp.broadcast_to(x, estimate.shape), (status, doubts))
        return prepared, estimate, each[0], each[1]

    return jax.vmap(one)(slab.every)


def _unit_influence(own: Slab, evaluator: Evaluator) -> Arrays:
    found = evaluator.with_influence(own.counts)[1]
    if any(units.clustered for units in own.units):
        effects = zip(found, evaluator.size_effect(own.counts), own.units, strict=True)
        found = [rows + effect * units.clustered for rows, effect, units in effects]
    return [jnp.where(c[:, None] > 0, rows, 0) for c, rows in zip(own.counts, found, strict=True)]


def unit_influences(slab: Slab) -> Arrays:
    def one(group: Scalar) -> Arrays:
        own = slab.at(group)
        return list(map(Units.total, own.units, _unit_influence(own, own.evaluator)))

    return jax.vmap(one)(slab.every)


@pytree
class Covariances:
    ddof: int = static()

    def __call__(self, slab: Slab) -> Annotated[Array, "groups outputs outputs"]:
        def one(group: Scalar) -> Matrix:
            own = slab.at(group)
            rows = _unit_influence(own, own.evaluator.with_customary_divisor(own.units))
            scores = (unit_scores(r, u, self.ddof) for r, u in zip(rows, own.units, strict=True))
            return add_up(matmul(each.T, each) for each in scores)

        return jax.vmap(one)(slab.every)


def on_both_sides(slab: Slab) -> Annotated[Array, "groups pairs 2 outputs"]:
    """The statistic after opposite moves of the counts, which vary a mean as sampling does."""

    def move(units: Units, sample: int, pair: Scalar) -> Vector:
        state, held = streams(np.zeros(2, np.uint32), sample, pair), units.row_counts()
        signs = 2.0 * (halves(word(state, jnp.arange(units.count)))[1] % 2) - 1
        share = units.centred((signs / jnp.sqrt(jnp.maximum(held, 1)))[:, None])[:, 0]
        share = jnp.where(held > 0, share, 0)
        return units.to_rows(held * share / jnp.maximum(abs(share).max(), 1))

    def one(group: Scalar, pair: Scalar) -> Matrix:
        own = slab.at(group)
        evaluator, moves = (
            own.evaluator.for_curvature(own.counts),
            [move(u, s, pair) for s, u in enumerate(own.units)],
        )
        side: Function = lambda way: evaluator.at(
            [c + way * m for c, m in zip(own.counts, moves, strict=True)]
        )
        return cast(Matrix, jax.vmap(side)(jnp.array([1, -1])))

    of_pair = partial(jax.vmap(one, (0, None)), slab.every)
    return jax.lax.map(of_pair, jnp.arange(PAIRS)).swapaxes(0, 1)  # type: ignore[no-any-return]


@pytree
class Resampled:
    slab: Slab
    seeds: Seeds
    ddof: int | None = static()  # None for no standard errors beside the replicates

    def __call__(self, group: Scalar, ids: Ids) -> Array:
        own = self.slab.at(group)
        resamples = Resamples(self.seeds[group], own.units, own.draws)
        if self.ddof is None:
            return OnResamples(own.evaluator, resamples)(ids)
        evaluator = own.evaluator.with_customary_divisor(own.units)
        return Studentized(evaluator, resamples, self.ddof)(ids)


@pytree
class LeavingOut:
    slab: Slab
    sample: int = static()
    reweights: bool = static()  # the rest of a stratum stands in for the unit

    def __call__(self, group: Scalar, ids: Ids) -> Values:
        own = self.slab.at(group)
        units = own.units[self.sample]
        units = units if self.reweights else replace(units, stratum=None, n_strata=1)
        return WithoutUnit(own.evaluator, own.counts, units, self.sample)(ids)
