"""The tests of whether the rows are independent, and the sections or blocks long enough."""

from collections.abc import Sequence
from functools import reduce
from typing import cast

import numpy as np

from jaxci._arrays import as_matrix, is_float, namespace
from jaxci._data.checked import Data
from jaxci._designs import Layout
from jaxci._diagnostics.dependence import (
    MOST_ROWS_IN_TIME,
    are_no_rows,
    follow_each_other,
    memory_of,
)
from jaxci._diagnostics.evidence import Estimated
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.totalled import Totalled
from jaxci._mode import mode
from jaxci._results.flags import in_any
from jaxci._types import Mask, Matrix, Operand, Values

_MOST_COLUMNS = 16  # of the data, which stand for effects that are not known
# Times the memory: the rows that a section needs, which leave its interval 93%; those of a block;
# and those of the whole run, whose own memory is underestimated in a shorter one.
_IN_A_SECTION, _IN_A_BLOCK, _IN_A_RUN = 4, 1.5, 25


def given_data(evaluation: Evaluation) -> Data:
    """As the caller passed them, before any step on their rows."""
    return (evaluation.whole.findings.reference or evaluation).data


def _columns(evaluation: Evaluation, sample: int, rows: Layout) -> Matrix | None:
    """Those that the statistic reads, but for any that only rise or fall, as a clock does."""
    data, unread = evaluation.data, evaluation.unread if isinstance(evaluation, ByCalling) else ()
    pairs = zip(data.places, data.columns, strict=True)
    own = [
        c for place, c in pairs if place.sample == sample and place not in unread and is_float(c)
    ]
    if not own or data.is_resident:
        return None
    table = rows.gathered([as_matrix(column)[:, :_MOST_COLUMNS] for column in own[:_MOST_COLUMNS]])
    turns = (table[1:] > table[:-1]).any(axis=0) & (table[1:] < table[:-1]).any(axis=0)
    return namespace(table).where(turns, table, 0)


def are_dependent(evidence: Estimated) -> Mask:
    evaluation, design = evidence.evaluation, evidence.evaluation.design
    if mode().traced or design.sampler is not None:
        return False
    found: list[Mask] = [are_no_rows(given := given_data(evaluation.of_rows))]
    for sample, (layout, draw) in enumerate(zip(evaluation.layouts, design.draws, strict=True)):
        if isinstance(evaluation, Totalled):
            if (first := evaluation.first_effects(sample, MOST_ROWS_IN_TIME)) is not None:
                found.append(follow_each_other(first, layout, given, sample))
        elif layout.are_rows and not evidence.sections and not draw.guarantees().keeps_order:
            if evidence.effects:
                found.append(follow_each_other(evidence.effects[sample][0], layout, given, sample))
            elif (columns := _columns(evaluation, sample, layout)) is not None:
                follow = follow_each_other(columns, layout, given, sample)
                found.append(np.any(follow, axis=-1, keepdims=True))
    return in_any(found)


def memory_behind(evaluation: Evaluation, effects: Sequence[Sequence[Values]]) -> Operand:
    """The longest of the samples' memories, as a share of their rows."""
    shares: list[Operand] = [0.0]
    for sample, rows in enumerate(layout.as_rows() for layout in evaluation.layouts):
        if effects:
            shares.append(memory_of(effects[sample], rows) / rows.rows)
        elif (columns := _columns(evaluation, sample, rows)) is not None:
            shares.append(memory_of([columns], rows).max(axis=-1, keepdims=True) / rows.rows)
    return reduce(namespace(*shares).maximum, shares)


def has_long_memory(evidence: Estimated) -> Mask:
    pieces: float = evidence.sections * _IN_A_SECTION
    if not pieces:
        draws = (draw.guarantees() for draw in evidence.evaluation.design.draws)
        pieces = max((each.pieces for each in draws if each.keeps_order), default=0) * _IN_A_BLOCK
    return cast(Mask, evidence.memory * max(pieces, _IN_A_RUN) > 1)
