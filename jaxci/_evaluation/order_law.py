"""Finds whether the quantiles that are wanted of a sample can be drawn without its resamples."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeAlias

import jax
import numpy as np

from jaxci._designs import Sampling, Units
from jaxci._evaluation.form import Request
from jaxci._evaluation.order import GAMMA_COST, order_statistics
from jaxci._execution import Job
from jaxci._kernels.order_statistics import QuantilesOfParts
from jaxci._kernels.ranked import Quantiles
from jaxci._kernels.rows import Rows
from jaxci._mode import mode
from jaxci._reductions.sorted_columns import SortedColumns
from jaxci._tracing.program import same_array
from jaxci._types import Values, Vector

_Summaries: TypeAlias = Mapping[int, SortedColumns]  # by their number
_Rules: TypeAlias = Mapping[int, Quantiles]
OrderLaw: TypeAlias = Callable[[Request], dict[int, Values]]


def order_law(summaries: _Summaries, sample: int, sampling: Sampling) -> OrderLaw | None:
    """There is one for a single column, and for parts of the rows that do not overlap."""
    rules = {i: each.rule for i, each in summaries.items() if isinstance(each.rule, Quantiles)}
    units, every = sampling.units, list(summaries.values())
    if len(rules) < len(summaries) or not isinstance(sampling.draw, Rows) or units.clustered:
        return None
    if not every:
        return lambda request: {}
    first = every[0]
    if all(each.inside is None and len(each.values) == 1 for each in every):
        alike = all(all(map(same_array, *map(jax.tree.leaves, (each, first)))) for each in every)
        whole = mode().traced or not np.isnan(first.values[0, -1])
        suits = alike and whole and units.are_rows
        return partial(_of_one_column, first.values[0], rules, sample) if suits else None
    return None if mode().traced else _of_parts(summaries, rules, sample, units)


def _of_one_column(
    values: Vector, rules: _Rules, sample: int, request: Request
) -> dict[int, Values]:
    ranks, found = {i: rule.ranks(len(values)) for i, rule in rules.items()}, {}
    wanted = np.concatenate([each for each, _ in ranks.values()])
    drawn = order_statistics(values, wanted, request, sample)
    for i, (each, share) in ranks.items():
        found[i], drawn = rules[i].interpolate(drawn[:, : len(each)], share), drawn[:, len(each) :]
    return found


def _of_parts(summaries: _Summaries, rules: _Rules, sample: int, units: Units) -> OrderLaw | None:
    part_of_row, parts = np.full(units.rows, -1), list[tuple[Vector, Vector]]()
    chosen: dict[int, list[int]] = {i: [] for i in summaries}  # the part that each column is
    for i, each in summaries.items():
        if each.inside is None or each.order is None:
            return None
        for column, inside in enumerate(each.inside):
            rows, values = each.order[column, inside], each.values[column, inside]
            if not len(rows) or np.isnan(values[-1]):
                return None
            if (part_of_row[rows] < 0).all():
                part_of_row[rows] = len(parts)
                parts.append((rows, values))
            chosen[i].append(part := part_of_row[rows[0]])
            if part < 0 or not all(map(np.array_equal, parts[part], (rows, values))):
                return None
    sizes = np.array([len(rows) for rows, _ in parts])
    if units.stratum is not None:  # each part must be a whole stratum, whose size is then fixed
        strata, whole = units.to_rows(units.stratum), units.stratum_sizes()
        own = [strata[rows] for rows, _ in parts]
        if not all((each == each[0]).all() and len(each) == whole[each[0]] for each in own):
            return None
    others = None if units.stratum is not None else np.asarray(units.rows - sizes.sum())
    pooled = np.zeros(units.rows)  # of one length whatever the parts, so that it compiles once
    pooled[: sizes.sum()] = np.concatenate([values for _, values in parts])
    kinds = tuple(dict.fromkeys(rules.values()))
    edges = np.cumsum([0, *(len(rule.tails()) for rule in kinds)])

    def draw(request: Request) -> dict[int, Values]:
        task = QuantilesOfParts(request.seed, np.int32(sample), pooled, sizes, others, kinds)
        cost = GAMMA_COST * len(parts) * (1 + 2 * sum(len(rule.p) for rule in kinds))
        drawn, found = request.runner.run(Job(task, cost), request.count), {}
        for i, rule in rules.items():
            first, last = edges[kinds.index(rule) :][:2]
            found[i] = summaries[i].flat(drawn[:, chosen[i], first:last].swapaxes(0, 1))
        return found

    return draw
