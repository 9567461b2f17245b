"""Crossed clusters, by Owen's pigeonhole bootstrap."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import floor_power_of_two, matmul, namespace, take_rows
from jaxci._data.axes import require_same_rows
from jaxci._designs import Sample, Sampling, Scheme, Units, codes_of
from jaxci._glossary import with_shared_options
from jaxci._kernels.draws import RARE_DEVIATIONS, Counts, Draw, Guarantees, Summer, Sums
from jaxci._kernels.rows import Rows
from jaxci._kernels.words import Streams, lane_count, word
from jaxci._mode import Mode
from jaxci._results.terms import Terms
from jaxci._schemes.grouped import Grouped
from jaxci._types import Array, Arrays, Dtype, Item, Matrix, Vector, pytree, static

# A product with the whole grid is the faster way until it has this many places for each cell, and
# it may take this many values (256 MB).
_PLACES_PER_CELL, _MOST_IN_A_GRID = 16, 2**25
_CELLS_AT_ONCE, _MOST_LANES = 256, 128  # so that their weights stay in the cache
_VALUES_IN_A_CHUNK, _LEAST_LANES = 2**21, 8  # many levels leave room for fewer lanes
# In a grid this much longer than wide, counting the levels takes longer than the product. Gathering
# their totals then takes 0.7 of the time for one column, and as long for two.
_LONG = 4


@with_shared_options
class Multiway(Scheme):
    """Crossed clusters, such as users and items: each factor's levels are drawn on their own.

    A row is then there as often as the product of its levels' counts. `delta` takes it too.

    Parameters
    ----------
    ids_a : array_like
        Each row's level of the first factor.
    ids_b : array_like
        Each row's level of the second.
    *more_ids : array_like
        Those of any further factors.

    References
    ----------
    Owen (2007). The pigeonhole bootstrap. *Annals of Applied Statistics*.

    Cameron, Gelbach and Miller (2011). Robust inference with multiway clustering. *Journal of
    Business & Economic Statistics*.

    Examples
    --------
    >>> user, item = np.indices((40, 40)).reshape(2, -1)
    >>> score = user % 2 + item % 2
    >>> both = jaxci.delta(np.mean, score, scheme=schemes.Multiway(user, item))
    >>> one = jaxci.delta(np.mean, score, scheme=schemes.Clusters(user))
    >>> print(f"{both.standard_error / one.standard_error:.1f}")
    1.4
    """

    also_serves = ("delta",)

    def __init__(self, ids_a: Item, ids_b: Item, *more_ids: Item) -> None:
        every = enumerate([ids_a, ids_b, *more_ids], 1)
        self._factors = tuple(Grouped(ids, None, f"Multiway's factor {i}") for i, ids in every)
        first, *rest = self._factors
        if any(each.ids is None for each in self._factors):
            raise TypeError("Multiway needs ids for each factor. For one, use Clusters(ids).")
        for each in rest:
            require_same_rows(first.axes, each.axes, "the ids of Multiway's factors")

    def sampling(self, sample: Sample) -> Sampling:
        factors = tuple(each.ordinary(sample) for each in self._factors)
        cells = reduce(Units.crossed_with, (each.units for each in factors))
        a_row = cells.a_row_of_each()
        levels = tuple(each.units.unit_of_each_row()[a_row].astype(np.int32) for each in factors)
        draw = _Products(cells.count, tuple(each.units.count for each in factors), levels)
        why_not = "the acceleration and the standard errors assume one set of independent units"
        return Sampling(cells, draw, why_not, factors=factors, terms=Terms(expands=True))


@pytree
class _Products(Draw):
    """Its units are the cells: the combinations of levels that have any rows."""

    n: int = static()
    sizes: tuple[int, ...] = static()  # the number of levels of each factor
    levels: tuple[Vector, ...]  # of each cell, in each factor

    def guarantees(self) -> Guarantees:
        totals = self.n, self.n
        if self.n < math.prod(self.sizes):
            cells = map(np.bincount, self.levels)
            # Each factor alone, and then the products of counts, whose variance is 2^factors − 1.
            variance = sum(len(each) * each.var() for each in cells) + self.n * 2 ** len(self.sizes)
            reach = RARE_DEVIATIONS * variance**0.5
            totals = max(int(self.n - reach), 1), int(self.n + reach)
        return Guarantees(totals, whole_counts=True, pieces=min(self.sizes), keeps_order=False)

    def of_levels(self, states: Streams, dtype: Dtype) -> list[Counts]:
        """How often each level of each factor is drawn."""
        return [_draw(n).counts(word(states, i)).astype(dtype) for i, n in enumerate(self.sizes)]

    def counts(self, states: Streams) -> Counts:
        return _products([c.T for c in self.of_levels(states, np.dtype(np.int32))], self.levels).T

    def summer(self, table: Matrix, mode: Mode) -> Summer:
        largest = int(np.argmax(self.sizes))
        others = [each.astype(np.int64) for i, each in enumerate(self.levels) if i != largest]
        rest = reduce(lambda a, b: codes_of(a * (int(b.max()) + 1) + b), others)
        shape = self.sizes[largest], table.shape[1], int(rest.max()) + 1
        if math.prod(shape) > min(_PLACES_PER_CELL * table.size, _MOST_IN_A_GRID):
            return super().summer(table, mode) if mode.accelerator else _CellSums.of(self, table)
        places = self.levels[largest], slice(None), rest
        if namespace(table) is np:
            (grid := np.zeros(shape, table.dtype))[places] = table
        else:
            grid = jnp.zeros(shape, table.dtype).at[places].set(table)  # type: ignore[assignment]
        a_cell = np.empty(shape[2], np.intp)
        a_cell[rest] = np.arange(self.n)
        draw = replace(self, levels=tuple(each[a_cell] for each in self.levels))
        cost = sum(self.sizes) + shape[1] * shape[2]
        return _GridSums(draw, grid, largest, cost, None if mode.accelerator else _lanes(cost))


def _draw(levels: int) -> Rows:
    return Rows.of(np.array([levels]))


def _lanes(cost: int) -> int:
    return floor_power_of_two(np.clip(_VALUES_IN_A_CHUNK / cost, _LEAST_LANES, _MOST_LANES))


def _products(counts: Sequence[Matrix], levels: Sequence[Vector]) -> Matrix:
    """For each cell, from the counts of each factor with a row for each level."""
    first, *rest = map(take_rows, counts, levels)
    return math.prod(rest, start=first)


@pytree
class _GridSums:
    """The cells are the largest factor's levels by the combinations of the others.

    A matrix product sums over one of the two, and the other weights what is left.
    """

    draw: _Products  # its levels are those of the combinations
    grid: Annotated[Array, "levels columns combinations"]
    largest: int = static()
    cost: int = static()
    lanes: int | None = static()

    def __call__(self, states: Streams) -> Sums:
        counts, levels = self.draw.of_levels(states, self.grid.dtype), list(self.draw.levels)
        largest, _ = counts.pop(self.largest), levels.pop(self.largest)
        rest = _products([each.T for each in counts], levels).T
        (size, columns, combinations), lanes = self.grid.shape, lane_count(states)
        if columns > 1 or size < _LONG * combinations:
            sums = matmul(largest, self.grid.reshape(size, -1)).reshape(lanes, columns, -1)
            return (sums * rest[:, None]).sum(axis=2)
        drawn = _draw(size).indices(word(states, self.largest))
        drawn += size * jnp.arange(lanes, dtype=np.int32)[:, None]
        return take_rows(matmul(rest, self.grid[:, 0].T).ravel(), drawn).sum(axis=1, keepdims=True)


@pytree
class _CellSums:
    """A loop over runs of cells, with the resamples as vector lanes."""

    draw: _Products  # its levels have a row for each run
    table: Annotated[Array, "runs columns cells"]
    cost: int = static()
    lanes: int | None = static()

    @staticmethod
    def of(draw: _Products, table: Matrix) -> "_CellSums":
        def in_runs(values: Array) -> Array:
            widths = [(0, -draw.n % _CELLS_AT_ONCE), *[(0, 0)] * (values.ndim - 1)]
            padded = namespace(values).pad(values, widths)
            return padded.reshape(-1, _CELLS_AT_ONCE, *values.shape[1:])

        runs = replace(draw, levels=tuple(map(in_runs, draw.levels)))
        return _CellSums(runs, in_runs(table).swapaxes(1, 2), table.size, _lanes(sum(draw.sizes)))

    def __call__(self, states: Streams) -> Sums:
        counts = [each.T for each in self.draw.of_levels(states, self.table.dtype)]

        def add(total: Matrix, run: tuple[Matrix, Arrays]) -> tuple[Matrix, None]:
            return total + matmul(run[0], _products(counts, run[1])), None

        none: Matrix = jnp.zeros((self.table.shape[1], lane_count(states)))
        return lax.scan(add, none, (self.table, self.draw.levels))[0].T
