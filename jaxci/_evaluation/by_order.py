"""The order kernel: any function of quantiles, on resamples that are never drawn.

Values here have a first axis for the groups, of which an ordinary call has one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from jaxci._arrays import join, matmul, namespace
from jaxci._designs import Design, GroupedUnits
from jaxci._evaluation.of_plan import apply_g
from jaxci._interpreter.duals import jacobian
from jaxci._kernels.in_groups import Seeds
from jaxci._kernels.ranked import Quantiles
from jaxci._reductions.binding import Binding
from jaxci._reductions.order_law import Drawn, OrderLaw, Run
from jaxci._reductions.plan import G, Picked, Plan
from jaxci._reductions.sorted_columns import OfColumns
from jaxci._types import Array, Arrays, Matrix, Outputs, Values, Vector, pytree, static


@pytree
class _Picks:
    """From the quantiles of all laws, side by side, to the value of each reduction."""

    places: tuple[Matrix, ...]  # levels × columns
    spreads: tuple[bool, ...] = static()

    def __call__(self, quantiles: Array) -> list[Array]:
        values = []
        for places, is_spread in zip(self.places, self.spreads, strict=True):
            own = quantiles[..., places]
            own = own[..., 1, :] - own[..., 0, :] if is_spread else own
            values.append(own.reshape(*quantiles.shape[:-1], -1))
        return values


def _covariance(p: Array, q: Array, n: Array) -> Array:
    """That of the shares of n rows below two quantiles, as their influence values give it."""
    xp = namespace(p, n)
    whole = xp.floor(n * p)
    shared = whole + (n * p - whole) * (n * q - whole)
    return (xp.where(whole == xp.floor(n * q), shared, n * xp.minimum(p, q)) - n * p * q) / n**2


@pytree
class _Errors:
    """The delta method's standard errors, as a g of the quantiles, their 1/f and their sizes."""

    g: G
    picks: _Picks
    levels: Vector
    parts: Vector  # quantiles of different parts are independent
    lost: Vector  # 1 in a stratum, whose variance divides by n − 1

    def __call__(self, values: Arrays, sizes: Arrays) -> Outputs:
        quantiles, sparsities, n = values
        slopes = jacobian(lambda at: self.g(self.picks(at), sizes), [quantiles])
        xp, slopes, n = namespace(n), slopes * sparsities[..., None, :], n[..., None, :]
        shares = _covariance(self.levels[:, None], self.levels, n) * n / (n - self.lost)
        shares = xp.where(self.parts[:, None] == self.parts, shares, 0)
        return xp.sqrt((matmul(slopes, shares) * slopes).sum(axis=-1))


@dataclass(frozen=True)
class ByOrder:
    g: G
    laws: Mapping[int, OrderLaw]  # by sample
    picks: _Picks
    sizes: Arrays  # of each sample

    @staticmethod
    def of(
        plan: Plan, bindings: Sequence[Binding], design: Design, sizes: Arrays
    ) -> "ByOrder | None":
        places: dict[int, Matrix] = {}
        laws, first = {}, 0
        for sample, sampling in enumerate(design.samplings):
            own = {i: each for i, each in enumerate(bindings) if plan.samples[i] == sample}
            if not own or (law := OrderLaw.of(own, sampling)) is None:
                return None
            places |= {number: first + each for number, each in law.picks.items()}
            laws[sample], first = law, first + len(law.levels)
        rules = (cast(Quantiles, cast(OfColumns, each).rule) for each in plan.reductions)
        picks = _Picks(tuple(places[i] for i in sorted(places)), tuple(r.spread for r in rules))
        return ByOrder(plan.g, laws, picks, sizes)

    def in_groups(self, layouts: Sequence[GroupedUnits]) -> "ByOrder":
        laws = {sample: law.in_groups(layouts[sample]) for sample, law in self.laws.items()}
        return replace(self, laws=laws, sizes=[each.rows[..., None] * 1.0 for each in layouts])

    def on_data(self) -> Array:
        return join([law.on_data().quantiles for law in self.laws.values()], axis=-1)

    def sizes_of_parts(self) -> list[Array]:
        """For each reduction, the rows among which each of its values is taken."""
        laws = self.laws.values()
        sizes = join([a.sizes.repeat(len(a.levels) // a.sizes.shape[1], 1) for a in laws], axis=1)
        pairs = zip(self.picks.places, self.picks.spreads, strict=True)
        return [sizes[:, places[: 1 if is_spread else None].ravel()] for places, is_spread in pairs]

    def _drawn(self, seeds: Seeds, run: Run, with_window: bool) -> Drawn:
        found = [law.resampled(seeds, s, run, with_window) for s, law in self.laws.items()]
        if len(found) == 1:
            return found[0]
        xp, count = namespace(*(each.quantiles for each in found)), 1 + 2 * with_window
        whole = ([xp.broadcast_to(x, each.quantiles.shape) for x in each[:count]] for each in found)
        return Drawn(*(join(parts, axis=-1) for parts in zip(*whole, strict=True)))

    def replicates(self, seeds: Seeds, run: Run) -> Values:
        return apply_g(self.g, self.picks(self._drawn(seeds, run, False).quantiles), self.sizes)

    def studentized(self, seeds: Seeds, run: Run) -> Array:
        quantiles, sparsities, n = cast(Arrays, self._drawn(seeds, run, True))
        laws = self.laws.values()
        in_a_part = [len(law.levels) // law.sizes.shape[1] for law in laws for _ in law.sizes[0]]
        are_strata = [law.part_of_row is not None and law.others is None for law in laws]
        levels = join([law.levels for law in laws])
        parts = np.arange(len(in_a_part)).repeat(in_a_part)
        lost = np.repeat(are_strata, [len(law.levels) for law in laws])
        rule = _Errors(self.g, self.picks, levels, parts, lost)
        if isinstance(self.g, Picked) and not any(self.picks.spreads):
            shares = _covariance(rule.levels, rule.levels, n) * n / (n - rule.lost)
            errors = self.g(self.picks(sparsities * shares**0.5))
        else:
            errors = apply_g(rule, [quantiles, sparsities, n * 1.0], self.sizes)
        values = apply_g(self.g, self.picks(quantiles), self.sizes)
        return namespace(values).stack([values, errors], axis=-2)

    def without(self, sample: int, group: Vector, value: Vector, part: Vector | None) -> Values:
        """The statistic without each of some rows, which have these groups, values and parts."""
        quantiles = [
            law.without(group, value, part) if own == sample else law.on_data().quantiles[group, 0]
            for own, law in self.laws.items()
        ]
        sizes = [(n[group, 0] if n.ndim else n) - (s == sample) for s, n in enumerate(self.sizes)]
        return apply_g(self.g, self.picks(join(quantiles, axis=-1)), sizes)

    def distinct_changes(self, sample: int) -> tuple[Values, Vector] | None:
        """In a whole column, it matters only on which side of each quantile a row lies."""
        if self.laws[sample].part_of_row is not None:
            return None
        values, rows = self.laws[sample].distinct_rows()
        left = self.without(sample, np.zeros(len(rows), int), values, None)
        return left - left[0], rows
