"""Holds a method's own values to the function: its replicates, leave-out values and sections.

An evaluation has already given the function's value on the data and on a trial resample. The values
that decide the interval are compared too, wherever their rows are known and cheap to list.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import cast

import numpy as np

from jaxci._arrays import is_resident
from jaxci._designs import Layout, Units
from jaxci._evaluation.evaluation import Evaluation, Request, RowsOf
from jaxci._evaluation.of_plan import OfPlan
from jaxci._evaluation.resampled_rows import resamples_of, rows_without, sections
from jaxci._execution import Runner, mode_for
from jaxci._kernels.tiles import SAME_ROWS_UP_TO
from jaxci._mode import fetch
from jaxci._types import Kernel, Values

_ENDS, _EXTREMES = (0, 0.025, 0.975, 1), (0, 1)  # the ranks of the values that are compared
# With more rows, a few calls would cost as much as a whole run on sums, so only failures are tried.
_MOST_CHEAP_ROWS = 2**18
_MOST_LISTED_ROWS = 2**26  # frequencies may stand for more rows than would fit


def rows_are_known(evaluation: Evaluation, kernel: Kernel) -> bool:
    """Whether a kernel's resamples are those that the design lists."""
    is_tiled = max(units.count for units in evaluation.design.units) > SAME_ROWS_UP_TO
    return kernel != "order" and not (kernel == "means" and is_tiled)


def _is_cheap(evaluation: Evaluation) -> bool:
    return sum(evaluation.design.observations) <= _MOST_CHEAP_ROWS


def _checked(
    evaluation: Evaluation, values: Values, rows_of: RowsOf | None, ranks: Sequence[float]
) -> Values | None:
    if (reference := evaluation.findings.reference) is None:
        return values
    most = max(_MOST_LISTED_ROWS, sum(reference.data.sizes))
    can_list = sum(evaluation.design.observations) <= most
    ranks = () if reference.data.is_resident else ranks
    return reference.checked(np.asarray(values), rows_of if can_list else None, ranks)


def checked_replicates(evaluation: Evaluation, request: Request, values: Values) -> Values | None:
    """None if another kernel must compute them."""
    design, reference = evaluation.design, evaluation.findings.reference
    if reference is None or not design.whole_counts or design.sampler is not None:
        return values
    rows_of = partial(resamples_of, design, request.seed)
    is_cheap = design.has_rows or (_is_cheap(evaluation) and not reference.compiles_for_each_size)
    if not _is_cheap(evaluation):  # an accelerator does all resamples in the time of those calls
        is_cheap &= not mode_for(request.count * sum(design.observations)).accelerator
    known = rows_are_known(evaluation, request.kernel)
    return _checked(evaluation, values, rows_of if known else None, _ENDS if is_cheap else ())


def left_out(
    evaluation: Evaluation,
    sample: int,
    units: Layout,
    runner: Runner,
    changes: bool,
    is_shown: bool = True,
) -> Values:
    """The leave-out values, or their `changes` from the estimate.

    Unless they are the method's own result, only those that fail are handed to the function.
    """

    def by(evaluation: Evaluation) -> Values:
        return (evaluation.changes if changes else evaluation.without_each)(sample, units, runner)

    values = by(evaluation)
    if (reference := evaluation.findings.reference) is None:
        return values
    ranks = _EXTREMES if is_shown and _is_cheap(evaluation) and not is_resident(values) else ()
    if not ranks and np.isfinite(values).all():
        return values
    without = cache(partial(rows_without, evaluation.design, sample, cast(Units, units)))
    # In strata, a plan lets the other units stand in for the one that is left out.
    rows_of = None if units.is_stratified else lambda ids: map(without(), ids)
    shift = evaluation.estimate if changes else 0
    whole = np.asarray(values) + shift
    if (checked := _checked(evaluation, whole, rows_of, ranks)) is None:
        return by(reference.host)
    return values if checked is whole else np.where(checked == whole, values, checked - shift)


def on_sections(evaluation: Evaluation, count: int, runner: Runner) -> Values:
    values = fetch(evaluation.on_sections(count, runner))
    rows_of: RowsOf = lambda ids: map(sections(evaluation.design, count).__getitem__, ids)
    has_strata = any(layout.is_stratified for layout in evaluation.layouts)
    is_weighted = isinstance(evaluation, OfPlan) and has_strata
    ranks = _EXTREMES if _is_cheap(evaluation) else ()
    checked = _checked(evaluation, values, None if is_weighted else rows_of, ranks)
    if checked is None and evaluation.findings.reference is not None:
        return evaluation.findings.reference.host.on_sections(count, runner)
    return values if checked is None else checked
