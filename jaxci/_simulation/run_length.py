"""How many draws an error calls for, and running a simulator until it is met."""

import dataclasses
import math
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._arrays import join
from jaxci._data.checked import Data
from jaxci._designs import Design, Units
from jaxci._diagnostics.curvature import Near
from jaxci._diagnostics.reporting import muted
from jaxci._diagnostics.scaling import refuse_scaling
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.on_sums import jacobian
from jaxci._execution import (
    Runner,
    bound,
    entry_point,
    evaluated,
    padded_size,
    progress_bar,
    require_untraced,
)
from jaxci._glossary import with_shared_options, with_shared_options_and_flags
from jaxci._inference.candidates import require_same_formula, require_smooth
from jaxci._inference.choice import Need, choose
from jaxci._inference.collecting import Collected
from jaxci._inference.delta_method import LinearisedG, by_slopes, delta_result, through_jacobian
from jaxci._inference.draft import Draft
from jaxci._power_sums import PowerSums
from jaxci._results.flags import Flags, flag
from jaxci._results.interval import Interval, level_of
from jaxci._results.kinds import SimulationResult
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status
from jaxci._simulation.simulators import Simulation, Simulator
from jaxci._statistics.recognise import as_statistic
from jaxci._statistics.statistic import Statistic
from jaxci._types import Array, Function

_Method: TypeAlias = Literal["sequential", "two-stage"]

_DRAWS_IN_A_TAIL = 50  # with fewer beyond a quantile, its standard error is too rough to stop on
_MOST_PILOT_DRAWS = 2**16  # that are held to find the statistic's evaluation
# While n must grow more than threefold, a stride goes this share of the way, and eightfold at most.
_FAR, _SHARE_OF_THE_WAY, _LONGEST_STRIDE = 3, 0.6, 8
_SHORTEST_STRIDE, _BLIND_STRIDE = 1.01, 4  # near the goal, and while the draws cannot tell


@dataclasses.dataclass(frozen=True)
class _Goal:
    absolute: float
    relative: float

    @staticmethod
    def of(abs_error: float | None, rel_error: float | None) -> "_Goal":
        if abs_error is None and rel_error is None:
            raise TypeError("Give abs_error or rel_error: the half-width wanted for the interval.")
        absolute = 0 if abs_error is None else options.positive("abs_error", abs_error)
        return _Goal(absolute, 0 if rel_error is None else options.positive("rel_error", rel_error))

    def factors(self, result: Interval) -> Array:
        """For each output, the factor by which n must grow. NaN where the result cannot tell."""
        output = Output.of(result.estimate)
        estimate, error = map(output.flatten, (result.estimate, result.standard_error))
        allowed = np.maximum(self.absolute, self.relative * np.abs(estimate))
        level = level_of(result)
        critical = level.chebyshev if result.method == "chebyshev" else level.critical
        factor = (critical(output.size) * error / allowed) ** 2
        return np.where((error > 0) & np.isfinite(factor), factor, np.nan)


@with_shared_options
@entry_point
def required_samples(
    result: Interval, *, abs_error: float | None = None, rel_error: float | None = None
) -> Any:
    """The n at which the half-width of a pilot's interval would shrink to the error.

    Parameters
    ----------
    result : Interval
        Of the pilot, made without `by`. Its level is the one that counts.

    Returns
    -------
    int or tuple of int
        The observations in all, for the output that needs most. Independent samples get an n each.

    Raises
    ------
    ValueError
        If the pilot's standard error is zero or not finite.
    TypeError
        If neither error is given.

    References
    ----------
    Stein (1945). A two-sample test for a linear hypothesis whose power is independent of the
    variance. *Annals of Mathematical Statistics*.

    Examples
    --------
    >>> pilot = jaxci.mean_interval([9, 11, 9, 11, 9, 11, 10])
    >>> jaxci.required_samples(pilot, abs_error=0.1)
    385
    """
    goal = _Goal.of(abs_error, rel_error)
    if not isinstance(result, Interval) or result.n is None:
        raise TypeError("required_samples takes an interval made from data, such as delta's.")
    if result.groups is not None:
        raise ValueError("required_samples takes the interval of one group: make it without by.")
    factor = goal.factors(result).max()
    if np.isnan(factor):
        raise ValueError(
            "The pilot cannot tell: its standard error is zero or not finite, or a relative error "
            "was asked of an estimate of 0. Run a longer pilot, or give abs_error."
        )
    sizes = tuple(max(math.ceil(n * factor), 2) for n in np.atleast_1d(result.n))
    return sizes if isinstance(result.n, tuple) else sizes[0]


class _Tally:
    """The draws so far of one stream, and their delta-method interval."""

    default_most = 10**7  # which are all kept

    def __init__(self, statistic: Statistic, pilot: Evaluation, level: Level) -> None:
        self.statistic, self.pilot, self.level = statistic, pilot, level
        self.n = 0
        self._blocks: list[Data] = []

    def add(self, block: Data) -> None:
        self._blocks.append(block)
        self.n += block.sizes[0]

    def result(self) -> Interval:
        columns = zip(*(block.columns for block in self._blocks), strict=True)
        data = self._blocks[0].holding([join(list(parts)) for parts in columns])
        self._blocks, design = [data], Design.of(data)
        if self.pilot.tails is None:
            # Rows that count zero times fill the data out to a size that is already compiled.
            rows = padded_size(self.n)
            data = data.holding(data.padded(rows).columns)
            counted = (np.arange(rows) < self.n) * 1.0
            design = Design.of_units([Units(rows, rows, frequencies=counted)])
        evaluation = next(self.statistic.evaluations(data, design))
        found = by_slopes(require_smooth(evaluation, "run_until"), self.level)
        return delta_result(Collected(found, design.n), self.level)


class _MeansTally(_Tally):
    """Keeps the moments of the features, and no draws."""

    default_most = 10**8  # which cost only time
    pilot: BySums
    _moments: PowerSums

    def add(self, block: Data) -> None:
        new = PowerSums.of_table(self.pilot.table_of(block))
        self._moments = self._moments.merged(new) if self.n else new
        self.n += block.sizes[0]

    def result(self) -> Interval:
        evaluation, moments = self.pilot, self._moments
        require_same_formula(evaluation, [(self.n,)], "run_until")
        combine, sizes = evaluation.sums.combine, (np.asarray(float(self.n)),)
        point = evaluation.centres[0] + moments.mean
        near = Near(combine, point, sizes, evaluation.findings.may_curve)
        slopes = evaluated(bound(jacobian, combine), (point,), sizes)
        g = LinearisedG(evaluation.output, near, slopes)
        spread, flags = moments.covariance / self.n, moments.skew_flags(g.jacobian)
        return through_jacobian(g, self.level, spread, flags, self.n, gradient=None)


def _flags_of(result: Interval) -> Flags:
    return Flags.of_status(Output.of(result.estimate).flatten(result.status))


def _next_size(n: int, factor: float) -> int:
    """Long strides while the goal is far, and short ones near it, so as not to overshoot."""
    if np.isnan(factor):
        return _BLIND_STRIDE * n
    if factor > _FAR:
        return math.ceil(n * min(_SHARE_OF_THE_WAY * factor, _LONGEST_STRIDE))
    return math.ceil(n * max(factor, _SHORTEST_STRIDE))


@with_shared_options_and_flags
@entry_point
def run_until(
    statistic: Function,
    simulator: Simulator,
    *,
    abs_error: float | None = None,
    rel_error: float | None = None,
    method: _Method = "sequential",
    min_samples: int = 100,
    max_samples: int | None = None,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    rng: options.Rng = None,
    batch: int | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
) -> SimulationResult:
    """Draw until the half-width of the delta method's interval is within either error.

    It does not trust draws that show no spread, or too much skewness for their number.

    Parameters
    ----------
    method : {"sequential", "two-stage"}
        "sequential" checks as it goes. "two-stage" lets a pilot set n, and estimates from n fresh
        draws, so its width may miss the goal a little.
    min_samples : int
        The draws before the first check.
    max_samples : int
        Here it stops, and flags the result. By default 10⁸ for a function of means, which runs in
        constant memory, and otherwise 10⁷.

    Returns
    -------
    SimulationResult
        The interval, with the number of draws as `n`.

    Raises
    ------
    ValueError
        If the statistic has no derivative or grows with n, or the simulator gives NaN.
    TypeError
        If neither error is given, or under `jit`.

    References
    ----------
    Chow and Robbins (1965). On the asymptotic theory of fixed-width sequential confidence intervals
    for the mean. *Annals of Mathematical Statistics*.

    Examples
    --------
    >>> result = jaxci.run_until(np.mean, jax.random.exponential, rel_error=0.01, rng=0)
    >>> bool(result.high - result.estimate <= 0.01 * result.estimate)
    True
    """
    require_untraced("run_until")
    recognised = as_statistic(statistic, [], "run_until")
    goal = _Goal.of(abs_error, rel_error)
    level = Level.of(confidence_level, alternative, simultaneous)
    method = options.choice("method", method, _Method)
    least = options.count("min_samples", min_samples, least=2)
    most = None if max_samples is None else options.count("max_samples", max_samples, least=least)
    simulation = Simulation.of(simulator, rng, Runner.of(batch, devices))

    first = simulation.data(simulation.leaves(0, 0, min(least, _MOST_PILOT_DRAWS)))
    pilot = choose(recognised, first, None, Need("run_until", "slopes")).of_plan
    kind = _MeansTally if isinstance(pilot, BySums) else _Tally
    refuse_scaling(pilot, "run_until")
    most = most or max(kind.default_most, least)
    if pilot.tails is not None:
        tail = pilot.tails.min()
        least = max(least, math.ceil(_DRAWS_IN_A_TAIL / tail) if tail else most + 1)
    with progress_bar(progress, None, "draws") as advance, muted():

        def extend(tally: _Tally, stream: int, n: int) -> Interval:
            missing = min(n, most) - tally.n
            pieces = simulation.pieces(stream, tally.n, missing) if missing > 0 else ()
            for block in map(simulation.data, pieces):
                tally.add(block)
                advance(block.sizes[0])
            return tally.result()

        tally, wanted = kind(recognised, pilot, level), least
        tally.add(first)
        advance(tally.n)
        while True:
            result = extend(tally, 0, wanted)
            skewed = _flags_of(result).any_of(Status.SKEWED)
            factors = np.maximum(goal.factors(result), np.where(skewed, 2, 0))
            settled = np.isfinite(factors) & ~skewed if method == "two-stage" else factors <= 1
            settled &= tally.n >= least
            if settled.all() or tally.n >= most:
                break
            wanted = _next_size(tally.n, np.nan if method == "two-stage" else factors.max())
        if method == "two-stage" and settled.all():
            settled = tally.n * factors <= most
            wanted = max(math.ceil(tally.n * factors.max()), tally.n)
            tally = kind(recognised, pilot, level)
            result = extend(tally, 1, wanted)

    output = pilot.output
    estimate, error = output.flatten(result.estimate), output.flatten(result.standard_error)
    flags = _flags_of(result) | flag(~settled, Status.MAX_SAMPLES)
    details = {Status.MAX_SAMPLES: f"{most:,} draws"}
    draft = Draft(output, result.joined(level), estimate, error, flags, details=details)
    return draft.result(SimulationResult, method, tally.n, seed=simulation.seed.number)
