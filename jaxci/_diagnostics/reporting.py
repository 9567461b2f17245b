"""The one warning that reports the flags of a result."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from types import FrameType

import numpy as np

from jaxci._diagnostics.checks import CHECKS
from jaxci._mode import mode
from jaxci._results.flags import Advice, Flags
from jaxci._results.interval import GroupLabels
from jaxci._results.output import Output
from jaxci._results.status import IntervalWarning, Status
from jaxci._results.table import label_of
from jaxci._types import Mask, Vector

_MOST_NAMED = 3  # outputs in a warning, which must stay readable
_muted = contextvars.ContextVar("muted", default=False)


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """No warnings from results that are only a step on the way to the one the caller gets."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


def report(
    flags: Flags,
    output: Output,
    details: Mapping[Status, str] = {},
    groups: GroupLabels | None = None,
) -> None:
    """Warn of all the flags that are set on the outputs or, if there are any, on the groups."""
    if _muted.get() or mode().traced or not flags.masks:
        return
    entries = np.arange(output.size)
    if groups is not None:
        entries = output.for_each_entry(np.arange(len(groups.labels)))
    labels = cache(output.labels)

    def hits(mask: Mask) -> Vector:
        return np.flatnonzero(np.bincount(entries, np.broadcast_to(mask, output.size)))

    def name_of(entry: int) -> str:
        return labels()[entry] if groups is None else label_of(groups.labels[entry])

    lines = []
    if groups is not None:
        flagged = len(hits(flags.any_of(Status(sum(flags.masks)))))
        lines.append(f"Flagged groups: {flagged:,} of {len(groups.labels):,}.")
    for status in filter(flags.masks.__contains__, CHECKS):
        hit, where = hits(flags.masks[status]), ""
        if groups is not None or output.size > 1:
            others = len(hit) - _MOST_NAMED
            names = ", ".join(map(name_of, hit[:_MOST_NAMED].tolist()))
            more = f" and {others:,} more" if others > 0 else ""
            where = f" for {'output' if groups is None else 'group'} {names}{more}"
        detail, advice = f" ({details[status]})" if status in details else "", CHECKS[status].advice
        if isinstance(details.get(status), Advice):
            detail, advice = "", details[status]
        lines.append(f"{status.name}{where}{detail}: {advice}.")
    warn("\n".join(lines))


def warn(message: str) -> None:
    """Warn at the caller's line, however deep inside the package we are."""
    package, level = str(Path(__file__).parents[1]), 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IntervalWarning, stacklevel=level)
