"""What is wrong with the estimate or the data, and whether the statistic moves in jumps."""

import numpy as np

from jaxci._arrays import namespace
from jaxci._data.checked import Data
from jaxci._designs import Units
from jaxci._evaluation.form import Form, RestsOnRanks
from jaxci._evaluation.host import HostForm
from jaxci._evaluation.plain import PlainForm
from jaxci._results.status import Status, flag
from jaxci._tracing.primitives import ORDER_OPERATIONS
from jaxci._types import Array, Flags, Mask, Operand, Values

FIRST_VALUES = 1000  # of a column: enough to tell its size, and whether it is continuous
_FEW_UNITS = 50  # or √n if that is more: the jackknife multiplies a jump by the number of units
_LEAST_STEPS = 5  # between the distinct values of a column that is not a count or a rating
# A quantile or two has few leave-one-out values: one for this many units, within these bounds.
_UNITS_PER_VALUE, _FEW_VALUES = 6, (3, 12)


def input_flags(form: Form) -> Flags:
    return form.findings.status | flag(form.data.has_nan, Status.NAN_INPUT)


def tail_flags(form: Form, n: int) -> Flags:
    """For a quantile that is too far out for samples, or sections, of `n` rows."""
    if not isinstance(form, RestsOnRanks):
        return 0
    return flag(form.is_thin(form.tails(), n), Status.SAMPLE_TOO_SMALL)


def estimate_flags(form: Form) -> Flags:
    design = form.design
    if design.shrink == 1 or not isinstance(form, RestsOnRanks):
        return input_flags(form) | tail_flags(form, sum(design.observations))
    # A subsample must reach the quantile too, unless that is the very end.
    thin = tail_flags(form, sum(design.sizes_drawn()[0]))
    return input_flags(form) | thin * (form.tails() > 0)


def tie_flags(form: Form) -> Flags:
    return flag(form.is_tied(), Status.TIES) if isinstance(form, RestsOnRanks) else 0


def may_jump(form: Form) -> bool:
    """As rows come and go, for all that is known."""
    fallback = form.findings.fallback
    return isinstance(form, RestsOnRanks) or (fallback is not None and fallback.jumps)


def are_few(clusters: Operand, rows: Operand) -> Array:
    """So few that leaving one out smooths over a jump."""
    return np.asarray(clusters <= np.maximum(_FEW_UNITS, rows**0.5))


def roughness_flags(form: Form, units: Units, changes: Values, magnified: Mask) -> Flags:
    """For a form that may jump. `magnified` says where the bias is too large for a smooth one."""
    if units.clustered and are_few(units.count, units.rows):
        return 0
    rough: Mask = form.output.size == 1  # among several, the jump may be another's
    if isinstance(form, RestsOnRanks):
        rough = form.moves_in_steps()
    elif isinstance(form, PlainForm):
        read = form.data.without(form.unread) if isinstance(form, HostForm) else form.data
        rough = form.may_use(ORDER_OPERATIONS) and _few_values_from_many(changes, read)
    return flag(rough | magnified, Status.NOT_SMOOTH)


def _few_values_from_many(changes: Array, data: Data) -> Mask:
    """A quantile or maximum has only a few leave-one-out values, however varied the data."""
    xp = namespace(changes, *data.columns)
    distinct = (xp.diff(xp.sort(changes, axis=0), axis=0) != 0).sum(axis=0) + 1
    numbers = [column for column in data.columns if column.dtype.kind == "f"]
    steps = [(xp.diff(xp.sort(c.ravel()[:FIRST_VALUES])) != 0).sum() for c in numbers]
    few = distinct <= np.clip(len(changes) // _UNITS_PER_VALUE, *_FEW_VALUES)
    return xp.logical_and(few, xp.any(xp.asarray(steps) >= _LEAST_STEPS))
