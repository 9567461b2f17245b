"""Evaluates a plan that adds from its totals in some cells: units, or random buckets of them.

A cell is a row of this evaluation's data, so every method and check works on it as it stands.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxci._arrays import join, matmul, segment_sum, true_divide
from jaxci._data.checked import WHOLE_ITEM, Data, Place
from jaxci._designs import Design, Sampling, Units
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.evaluation import Subject
from jaxci._evaluation.of_plan import OfPlan, apply_g
from jaxci._evaluation.summing import Summing
from jaxci._kernels.sums import Combine, mean_from_sum, sum_from_mean
from jaxci._schemes.reweighting import PoissonCounts
from jaxci._types import Arrays, Matrix, Outputs, Scalar, Values, Vector, pytree, static

_RARE = 64  # cells; a feature that is in more is in every resample


class Totals(NamedTuple):
    """Of one sample, in cells that each hold some rows."""

    sums: Matrix  # of the centred features, and then the number of rows
    stratum: Vector | None = None  # of each cell: 0, 1, … in runs
    clustered: bool = False
    units: Vector | None = None  # that each cell holds, if they are buckets and that is known
    is_poisson: bool = False

    @property
    def n(self) -> int:
        return int(self.sums[:, -1].sum())

    def levelled(self) -> Matrix:
        """As if all buckets of a stratum held equally many units, since a resample's is fixed.

        Average units fill each one up. A rare feature is left as it is: that changes its variance
        by a negligible share, and a resample without it then has exactly none.
        """
        if self.units is None:
            return self.sums
        stratum = np.zeros(len(self.sums), int) if self.stratum is None else self.stratum
        cells, units = np.bincount(stratum), np.bincount(stratum, self.units)
        average = segment_sum(self.sums, stratum, len(cells)) / units[:, None]
        average *= np.count_nonzero(self.sums, axis=0) >= _RARE
        missing: Vector = (units / cells)[stratum] - self.units
        filling: Matrix = missing[:, None] * average[stratum]
        return self.sums + filling

    def sampling(self) -> Sampling:
        cells = len(self.sums)
        strata = 1 if self.stratum is None else int(self.stratum[-1]) + 1
        units = Units(cells, cells, None, self.stratum if strata > 1 else None, strata)
        if self.clustered:
            units = replace(units, clustered=True, stand_for=self.sums[:, -1])
        plain = Sampling.ordinary(units)
        return replace(plain, draw=PoissonCounts(cells)) if self.is_poisson else plain


@pytree
class _OfCells:
    """From the means of one sample's cells and their number, to those of its rows."""

    centre: Vector
    rows: Scalar | None  # in the data. None if the last column holds each cell's
    cells: Scalar
    is_poisson: bool = static()

    def __call__(self, means: Vector, cells: Scalar) -> tuple[Vector, Scalar]:
        totals = sum_from_mean(means, cells[..., None])
        if self.rows is None:
            rows = totals[..., -1]
            return mean_from_sum(self.centre, totals[..., :-1], rows[..., None]), rows
        rows = true_divide(self.rows * cells, self.cells)
        means = mean_from_sum(self.centre, totals, rows[..., None])
        if self.is_poisson:  # so that the number of rows has a variance of n
            rows = self.rows + (cells - self.cells) * (self.rows / self.cells) ** 0.5
        return means, rows


@pytree
class _FromCells:
    combine: Combine
    samples: tuple[_OfCells, ...]

    def __call__(self, means: Arrays, sizes: Arrays) -> Outputs:
        found = [own(*each) for own, *each in zip(self.samples, means, sizes, strict=True)]
        return self.combine([mean for mean, _ in found], [rows for _, rows in found])


class Totalled(BySums):
    def __init__(self, summing: Summing, totals: Sequence[Totals], is_plain: bool) -> None:
        """If it `is_plain`, the rows at hand are its own first ones, with no scheme."""
        self.summing, self.totals, self._is_plain = summing, totals, is_plain
        self.n = tuple(each.n for each in totals)
        tables, samples, self.row_means = [], [], list[Vector]()
        for own, centre, n in zip(totals, summing.centres, self.n, strict=True):
            table, rows = own.levelled(), None if own.clustered else np.asarray(float(n))
            tables.append(table if own.clustered else table[:, :-1])
            samples.append(_OfCells(centre, rows, np.asarray(len(table) * 1.0), own.is_poisson))
            total = np.array([column.sum() for column in own.sums.T[:-1]])
            self.row_means.append(mean_from_sum(centre, total, np.asarray(float(n))))
        places = tuple(Place(s, WHOLE_ITEM, s) for s in range(len(tables)))
        data = Data(tuple(tables), places, tuple(map(len, tables)))
        design, source = Design(tuple(each.sampling() for each in totals)), summing.of_rows
        findings = replace(source.findings, code=None, holds_at=lambda sizes: True, reference=None)
        sums = replace(
            summing.sums,
            blocks=[[table] for table in tables],
            combine=_FromCells(summing.combine, tuple(samples)),
            checked=None,
            risky_up_to=0,
            arguments=None,
        )
        subject = Subject(data, design, source.output, findings)
        super().__init__(subject, sums, lambda: self.counted)
        self.row_sizes: Arrays = [np.asarray(float(n)) for n in self.n]
        self.estimate = apply_g(summing.combine, self.row_means, self.row_sizes)

    @property
    def of_rows(self) -> OfPlan:
        return self.summing.of_rows.of_rows

    def effects_of(self, sample: int, features: Matrix) -> Values:
        """What a row with these features adds to the estimate."""
        assert self.slopes is not None
        slopes = self.slopes[sample][:, : features.shape[1]] / self.sizes[sample]
        return matmul(features - self.row_means[sample], slopes.T)

    def first_effects(self, sample: int, rows: int) -> Values | None:
        """Those of the first rows in their order, if they should be independent."""
        if not self._is_plain or not self.layouts[sample].are_rows or self.slopes is None:
            return None
        blocks = self.summing.blocks(sample, slice(rows))
        return self.effects_of(sample, join(list(map(np.asarray, blocks)), axis=1))
