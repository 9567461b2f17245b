"""What is wrong with the estimate or the data, whatever the method."""

from jaxci._forms.form import Form, RestsOnRanks
from jaxci._results.status import Status, flag
from jaxci._types import Flags

_OUTER_TAIL = 0.25  # a quantile nearer the middle is never short of rows, though n may be small
_ROWS_IN_A_TAIL = 2 + 1e-9  # no more, and the quantile is one of the last few rows; 1e-9 is slack


def input_flags(form: Form) -> Flags:
    return form.findings.status | flag(form.data.has_nan, Status.NAN_INPUT)


def tail_flags(form: Form, n: int) -> Flags:
    """For a quantile that is too far out for samples, or sections, of `n` rows."""
    if not isinstance(form, RestsOnRanks):
        return 0
    tails = form.tails()
    return flag((tails < _OUTER_TAIL) & (n * tails < _ROWS_IN_A_TAIL), Status.SAMPLE_TOO_SMALL)


def estimate_flags(form: Form) -> Flags:
    return input_flags(form) | tail_flags(form, sum(form.design.observations))


def tie_flags(form: Form) -> Flags:
    return flag(form.is_tied(), Status.TIES) if isinstance(form, RestsOnRanks) else 0
