"""Resamples rows of a few kinds as counts of those kinds: the same law, at a cost of the kinds."""

import contextlib
from collections.abc import Iterator

import numpy as np

from jaxci._arrays import floor_power_of_two
from jaxci._data.distinct import distinct_rows_of
from jaxci._designs import Design, Sampling, Units
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.of_plan import OfPlan
from jaxci._inference.candidates import Candidates
from jaxci._kernels.rows import Rows
from jaxci._kernels.tiles import SAME_ROWS_UP_TO
from jaxci._mode import mode
from jaxci._schemes.frequencies import by_frequency
from jaxci._types import Arrays, Kernel, Vector
from jaxci._unasked import unasked

# Drawing a kind's count takes as long as 55 rows of a mean, or 10 of a trimmed mean. These leave a
# gain of two at least.
_ROWS_PER_KIND = {"means": 128, "weights": 32}
# The kinds are padded by up to this share, so that similar data share compiled code, and to a
# number of rows at which JAX takes its usual steps.
_SPARE, _LEAST_KINDS = 1 / 8, 4
_AGREE = 1e-6  # far above rounding, even that of a solver


def merged(candidates: Candidates, forced: Kernel | None) -> Candidates | None:
    """The same statistic on one row of each kind, if that is sure to pay."""
    best = candidates.best
    if mode().traced or max(best.data.sizes) <= SAME_ROWS_UP_TO:
        return None
    if not isinstance(best, OfPlan) or not candidates.statistic.ignores_order:
        return None
    if best.findings.omits_effects or best.kernels()[:1] == ("order",) or best.design.sampler:
        return None
    found = [_kinds(best, sample) for sample in range(len(best.data.sizes))]
    if not any(found):
        return None
    pairs = zip(found, best.data.sizes, best.design.samplings, strict=True)
    rows, samplings = zip(*(each or (np.arange(n), own) for each, n, own in pairs), strict=True)
    with unasked(), contextlib.suppress(Exception):  # a function may fail on so few rows
        design = Design(samplings, best.design.refusal)
        fewer = Candidates(candidates.statistic, candidates.data.take(rows), design)
        evaluation, _ = fewer.first(forced, best.design.sizes_drawn())
        alike = evaluation.output == best.output and _agree(evaluation.estimate, best.estimate)
        if alike and evaluation is fewer.best and isinstance(evaluation, OfPlan):
            return fewer
    return None


def _agree(a: Vector, b: Vector) -> bool:
    return np.allclose(a, b, _AGREE, _AGREE**2 * np.nan_to_num(np.abs(b), posinf=0).max(initial=1))


def _read_by(evaluation: OfPlan, sample: int) -> Iterator[Arrays]:
    """Columns that tell rows apart wherever the statistic does: the data, or else its features."""
    code, numbered = evaluation.findings.code, enumerate(evaluation.data.samples)
    own = [i for i, each in numbered if each == sample]
    read = [i for i in own if code is None or code.outputs[0] in code.downstream([i])]
    yield [evaluation.data.columns[i] for i in read or own]
    if isinstance(evaluation, BySums) and evaluation.sums.compiles_features:
        yield evaluation.blocks[sample]


def _kinds(evaluation: OfPlan, sample: int) -> tuple[Vector, Sampling] | None:
    units = evaluation.design.units[sample]
    if not isinstance(evaluation.design.draws[sample], Rows) or units.clustered:
        return None
    if units.rows <= SAME_ROWS_UP_TO or units.frequencies is not None:
        return None
    strata = [] if units.stratum is None else [units.to_rows(units.stratum)]
    for columns in _read_by(evaluation, sample):
        most = units.rows // _ROWS_PER_KIND[evaluation.name]
        if (found := distinct_rows_of([*columns, *strata], most)) is not None:
            break
    else:
        return None
    rows, counts = found
    order = np.argsort(strata[0][rows], kind="stable") if strata else np.arange(len(rows))
    spare = max(-len(rows) % floor_power_of_two(_SPARE * len(rows)), _LEAST_KINDS - len(rows))
    rows = np.pad(rows[order], (0, spare), "edge")
    stratum, counts = strata[0][rows] if strata else None, np.pad(counts[order] * 1.0, (0, spare))
    return rows, by_frequency(Units(len(rows), len(rows), None, stratum, units.n_strata, counts))
