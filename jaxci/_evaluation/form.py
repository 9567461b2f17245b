"""A form is one way to compute a statistic on given data.

Every form can evaluate the statistic on altered rows. What else it can do is said by its type: the
capabilities below. Values are flat vectors of `output.size` floats.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from jaxci._data.checked import Data
from jaxci._designs import Design, Units
from jaxci._execution import Runner, require_room
from jaxci._kernels.words import SeedBits
from jaxci._results.output import Output
from jaxci._tracing.program import Code
from jaxci._tracing.reasons import FallbackReason
from jaxci._types import Array, Arrays, Flags, Kernel, Mask, Operand, Outputs, Sizes, Values, Vector

_MOST_ROW_VALUES = 2**24  # 134 MB
RowsOf: TypeAlias = Callable[[Vector], Iterable[Arrays]]  # from numbers of resamples to their rows


class Reference(ABC):
    """The function in which a form was found, and which has the last word on its values."""

    data: Data  # as the function gets them
    has_guards: bool  # it may give a number where the form gives NaN or an infinity

    @property
    @abstractmethod
    def host(self) -> "Form":
        """The form that calls the function itself."""

    @property
    @abstractmethod
    def compiles_for_each_size(self) -> bool:
        """Whether a call on a new number of rows is slow, as that of a JAX function is."""

    @abstractmethod
    def inputs_for(self, data: Data) -> Data:
        """The form's own columns, for other rows."""

    @abstractmethod
    def agrees(self, values: Values, resamples: Sequence[Arrays]) -> bool:
        """Whether the function gives these values on these rows of each sample."""

    @abstractmethod
    def checked(
        self, values: Values, rows_of: RowsOf | None, ranks: Sequence[float]
    ) -> Values | None:
        """The values, with the function's own in place of those that failed for a guard.

        None if it disagrees with those at these `ranks`, or if it is needed and there are no rows.
        """


@dataclass(frozen=True)
class Findings:
    """What reading the statistic showed."""

    fallback: FallbackReason | None = None  # why there are no influence values
    code: Code | None = None  # of a plain function, traced on the columns
    omits_effects: bool = False  # the function prints or calls out, and this form does not
    may_curve: bool = True  # so much, for all that is known, that its slope misjudges the error
    status: Flags = 0  # on the estimate itself
    # Whether the form gives the function's value on samples of these sizes.
    holds_at: Callable[[Sizes], bool] = lambda sizes: True
    reference: Reference | None = None


class Subject(NamedTuple):
    """A statistic on given data."""

    data: Data
    design: Design
    output: Output
    findings: Findings = Findings()


@dataclass(frozen=True)
class Request:
    """What to resample, and how."""

    kernel: Kernel
    seed: SeedBits
    count: int
    runner: Runner


class Form(ABC):
    name: ClassVar[Kernel]  # of the kernel whose way of computing the statistic this is

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.data, self.design, self.output, self.findings = subject

    @cached_property
    def estimate(self) -> Outputs:
        return self.on_copies(1)

    @property
    def has_many_outputs(self) -> bool:
        """Whether a value for each row and output would take far more memory than the data do."""
        values = sum(column.size for column in self.data.columns)
        return sum(self.data.sizes) * self.output.size > max(_MOST_ROW_VALUES, 2 * values)

    def on_rows(self, rows: Arrays) -> Outputs:
        """The value on a list of each sample's rows, if the form can be asked for that."""
        return np.full(self.output.size, np.nan)

    @abstractmethod
    def on_copies(self, times: int) -> Outputs:
        """The value when every row is there `times` times."""

    @abstractmethod
    def kernels(self) -> tuple[Kernel, ...]:
        """Those that can resample under the design, fastest first."""

    @abstractmethod
    def replicates(self, request: Request) -> Values:
        """The value on each resample."""

    @abstractmethod
    def without_each(self, sample: int, units: Units, runner: Runner) -> Values:
        """The value when each unit is left out."""

    def changes(self, sample: int, units: Units, runner: Runner) -> Values:
        """The same less the estimate, which a form may know to more digits than that."""
        return self.without_each(sample, units, runner) - self.estimate

    @abstractmethod
    def on_sections(self, count: int, runner: Runner) -> Values:
        """The value on each of `count` contiguous sections alone."""


class HasInfluence(Form):
    """Has a linear approximation, unless its findings hold a fallback reason: ask `is_smooth`."""

    ddof = 1  # of the variance of the influence values

    @abstractmethod
    def influence(self) -> Sequence[Sequence[Values]]:
        """For each sample, each row's influence, in runs that need not all be in memory at once."""

    def require_room_for_influence(self) -> None:
        """For work that holds every row's influence at once."""
        remedy = "Return fewer outputs, or use bootstrap with its default method."
        require_room("The influence values", sum(self.data.sizes), self.output.size, remedy)

    def influence_for_error(self) -> Sequence[Sequence[Values]]:
        """The same, scaled where a part of the statistic has another customary `ddof`."""
        return self.influence()

    def for_pivots(self, kernel: Kernel) -> Kernel:
        """The kernel that `studentized` takes when it is asked for this one."""
        return kernel

    @abstractmethod
    def size_effect(self, sample: int) -> Outputs:
        """What a row's influence gains by adding to n, as it does in a total."""

    @abstractmethod
    def studentized(self, request: Request) -> Annotated[Array, "resamples 2 outputs"]:
        """Each replicate, and the delta method's standard error on its resample."""

    def rests_on_few(self) -> Mask:
        """Where too few units decide an output for their influence values to show its error."""
        return False

    def is_flat(self) -> Mask:
        """Which outputs have a zero gradient, among those whose standard error is zero."""
        return True


class HasClosedForm(Form):
    """Leaves out all the rows, each in turn, for about the cost of one pass over them."""

    @abstractmethod
    def is_closed_for(self, units: Units) -> bool:
        """Whether it does so for these units too."""

    def distinct_changes(self) -> tuple[Values, Vector] | None:
        """If leaving out a row has few outcomes: each, and the number of rows that give it."""
        return None


class RestsOnRanks(Form):
    """Moves in steps as rows pass a quantile, so it has no second derivative."""

    OUTER_TAIL = 0.25  # a quantile nearer the middle is never short of rows, though n may be small
    _ROWS_IN_A_TAIL = 2 + 1e-9  # no more, and the quantile is one of the last few; 1e-9 is slack

    @classmethod
    def is_thin(cls, tails: Outputs, n: Operand) -> Outputs:
        """Whether quantiles are too far out for samples of `n` rows."""
        return (tails < cls.OUTER_TAIL) & (n * tails < cls._ROWS_IN_A_TAIL)

    @abstractmethod
    def tails(self) -> Outputs:
        """The share of the rows beyond the quantile that each output rests on."""

    @abstractmethod
    def moves_in_steps(self) -> Mask:
        """Where an output follows single values, as a quantile does and a trimmed mean does not."""

    @abstractmethod
    def is_tied(self) -> Mask:
        """Where tied values at that quantile hide the error from a linear approximation."""


def is_smooth(form: Form) -> TypeGuard[HasInfluence]:
    return isinstance(form, HasInfluence) and form.findings.fallback is None
