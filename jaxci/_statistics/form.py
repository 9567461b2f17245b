"""A form is one way to compute a statistic on given data. Methods ask it for what they need."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from jaxci._arrays import Array, Tree, namespace
from jaxci._designs.design import Design
from jaxci._designs.units import Units
from jaxci._results.output import Output
from jaxci._results.status import Status, flag
from jaxci._runtime.data import Data
from jaxci._runtime.runner import Runner
from jaxci._tracing.program import Code

MOST_JACKKNIFE_GROUPS = 1000


class Form:
    """Values are flat vectors of `output.size` floats."""

    name = "weights"  # of the kernel whose way of computing the statistic this is
    kernels: tuple[str, ...] = ()  # those that can resample under the design, fastest first
    last_resort = False  # a later form resamples faster, if it can at all
    omits_effects = False  # the function prints or calls out, and this form does not
    obstacle: str | None = None  # why there are no influence values; completes "the statistic …"
    linear_time_acceleration = False
    may_curve = True  # so much, for all that is known, that its slope misjudges the error
    may_jump = True  # as rows come and go, for all that is known
    ddof = 1  # of the variance of influence values
    code: Code | None = None  # of a plain function, traced on the columns
    status: Array = 0  # flags on the estimate itself

    def __init__(self, data: Data, design: Design, output: Output) -> None:
        self.data, self.design, self.output = data, design, output
        # Whether the form gives the function's value on samples of these sizes.
        self.holds_at: Callable[[tuple[int, ...]], bool] = lambda sizes: True

    @property
    def flags(self) -> Array:
        """What is wrong with the estimate or the data, whatever the method."""
        return self.input_flags | self.tail_flags(sum(u.observations for u in self.design.units))

    @property
    def input_flags(self) -> Array:
        return self.status | flag(self.data.has_nan, Status.NAN_INPUT)

    @property
    def tails(self) -> Array:
        """For each output, the share of the rows beyond the quantile that it rests on."""
        return 1.0

    def tail_flags(self, n: int) -> Array:
        return flag((self.tails < 0.25) & (n * self.tails < 2 + 1e-9), Status.SAMPLE_TOO_SMALL)

    def tie_flags(self) -> Array:
        """Where tied values at a threshold hide the error from a linear approximation."""
        return 0

    @cached_property
    def estimate(self) -> Array:
        return self.repeated(1)

    def repeated(self, times: int) -> Array:
        """The value when every row is there `times` times."""
        raise NotImplementedError

    def replicates(self, kernel: str, seed: Array, count: int, runner: Runner) -> Array:
        raise NotImplementedError

    def without_each(self, sample: int, units: Units, runner: Runner) -> Array:
        """The value when each unit is left out."""
        raise NotImplementedError

    def leave_out(self, sample: int, units: Units, runner: Runner) -> Array:
        """The change in the value when each unit is left out."""
        return self.without_each(sample, units, runner) - self.estimate

    def on_sections(self, count: int, runner: Runner) -> Array:
        """The value on each of `count` contiguous sections alone."""
        raise NotImplementedError

    def influence(self) -> Sequence[Array]:
        """For each sample, the influence value of each row."""
        raise NotImplementedError

    def growth(self, sample: int) -> Array:
        """What a row's influence gains by adding to n, as it does in a total."""
        return 0

    def influence_in_pieces(self) -> Sequence[Iterable[Array]]:
        """The same, as runs of rows that need not all be in memory at once."""
        return [[rows] for rows in self.influence()]

    def studentized(
        self, kernel: str, seed: Array, count: int, runner: Runner
    ) -> tuple[Array, Array]:
        """Replicates, and the delta method's standard error of each."""
        raise NotImplementedError

    def gradient(self) -> Tree:
        """The derivative by each mean, if the user named the means."""
        return None

    def is_flat(self) -> Array:
        """Which outputs have a zero gradient, among those whose standard error is zero."""
        return True

    def is_rough(self, changes: Array) -> Array:
        """For which outputs the leave-one-out jackknife is inconsistent."""
        return False

    def reweights_strata(self, units: Units) -> bool:
        """Whether `leave_out` lets the rest of a stratum stand in for the missing unit."""
        return False

    def jackknife_scores(self, budget: int, runner: Runner) -> list[tuple[Array, Array | None]]:
        """For each sample, the L of the acceleration, and how many units share each value."""
        scores = []
        for sample, units in enumerate(self.design.units):
            if units.count > budget and not self.has_closed_form(units):
                units = units.in_random_groups(min(max(budget, 200), MOST_JACKKNIFE_GROUPS))
            changes, peers = self.leave_out(sample, units, runner), units.peers()
            values = units.centred(changes) * ((1 - peers) / peers)
            if not self.has_closed_form(units):
                # Values that agree but for rounding have no skewness to speak of.
                xp = namespace(values, self.estimate)
                noise = 4 * np.finfo(values.dtype).eps * xp.abs(self.estimate)
                values = xp.where(xp.abs(values).max(axis=0) <= noise, 0, values)
            scores.append((values, units.frequencies))
        return scores

    def has_closed_form(self, units: Units) -> bool:
        """Whether `leave_out` costs O(n) in all."""
        return False
