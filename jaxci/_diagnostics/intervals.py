"""The tests of one of the bootstrap's intervals, which need nothing but a stored run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxci._arrays import namespace
from jaxci._diagnostics.shape import TOO_FEW_TO_RESAMPLE, is_skewed
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import is_smooth
from jaxci._results.bootstrap_ends import Run
from jaxci._results.flags import Advice, Flags
from jaxci._results.level import Level
from jaxci._results.status import Status
from jaxci._results.widened import Widening
from jaxci._types import Array, Mask, Outputs

_ROWS_TO_REFLECT = 50  # beyond a quantile; with 20 its basic interval covers 86%, with 100 89%
# The bias correction z₀ that each interval can bear: a constant, or this times √n if that is more.
_MOST_BIAS, _BIAS_PER_ROOT = 0.14, {"bc": 0.025, "bca": 0.025, "normal": 0.025, "studentized": 0.06}
_SKEWNESS_PER_ROOT = 0.045  # of the replicates, that the basic interval can reflect
_NOISE = 2.5  # over √B, is added to each of these for its Monte Carlo error

# The default interval bears a concentration of the first number over n, up to the second. Under 2%
# of normal variances, correlations and slopes pass that.
_HEAVY_KURTOSIS, _HEAVY = 30, 0.75
_BY_AN_EVENT = 0.25  # of the standard error; an unseen one that moves less adds under 12%
_TOO_FEW_FOR_RANKS = 3  # degrees of freedom, at which the whole sample holds a median in 87%
_OF_PIVOTS = Status.TIES | Status.LOW_EFFECTIVE_SIZE
ADVICE_OF_METHOD = {
    "basic": {
        Status.SKEWED: Advice(
            "the error is skewed, or rests on a few rows, and the basic interval reflects that to "
            "the wrong side. Leave method out"
        ),
        Status.NOT_SMOOTH: Advice(
            "a quantile with under 50 rows beyond it has replicates too rough to reflect. Leave "
            "method out"
        ),
    },
    "studentized": {
        Status.LOW_EFFECTIVE_SIZE: Advice(
            "three or four rows carry most of the variance, so even this interval may fall short. "
            "Leave method out, or collect more data"
        ),
    },
    "bca+t": {
        Status.LOW_EFFECTIVE_SIZE: Advice(
            "three or four rows carry most of the variance. The interval allows for that, but "
            "samples from so heavy a tail mostly lack such rows, and then fall short. Check them "
            "for errors, collect more data, or choose a statistic that the tails move less"
        ),
    },
}


def rows_beyond(evaluation: Evaluation) -> Outputs:
    """The rows beyond the quantile that each output is, as a `Run` holds them."""
    others = np.full(evaluation.estimate.shape, np.inf if is_smooth(evaluation) else np.nan)
    if (tails := evaluation.tails) is None:
        return others
    rows, stepped = sum(each.observations for each in evaluation.layouts), evaluation.moves_in_steps
    return namespace(tails, stepped).where(stepped, tails * rows, others)


@dataclass
class Bootstrapped:
    """The evidence on one interval from a run."""

    run: Run
    method: str
    level: Level
    is_defined: Array  # where the estimate is; elsewhere the replicates would mislead

    @cached_property
    def flags(self) -> Flags:
        """A run holds the flags of all the intervals. These are the ones that concern this one."""
        run = self.run
        if self.method == "bca+t":
            return self._unanswered_by_default()
        flags = run.flags.without(Status.SKEWED if self.method == "studentized" else _OF_PIVOTS)
        if self.method in ("percentile", "bc") and run.acceleration is not None:
            # These use no moment of the rows, so tails that are only heavy do them less harm.
            flags = flags.without(Status.SKEWED, ~is_skewed(run.acceleration))
        return self._with_students_t(flags) if self.level.expand else flags

    def _with_students_t(self, flags: Flags) -> Flags:
        assert self.run.freedom is not None
        shared = ~np.asarray(self.run.output.for_each_entry(self.run.freedom.has_lone_unit))
        return flags.without(Status.FEW_CLUSTERS).without(Status.SMALL_STRATA, shared)

    def _unanswered_by_default(self) -> Flags:
        own, beyond, xp = self.widening, self.run.rows_beyond, self.run.replicates.xp
        assert own is not None
        flags = self._with_students_t(self.run.flags.without(Status.SKEWED | Status.TIES))
        is_discrete = own.is_discrete > 0
        is_borne = own.concentration < xp.minimum(_HEAVY_KURTOSIS / (own.degrees + 1), _HEAVY)
        flags = flags.without(Status.LOW_EFFECTIVE_SIZE, is_borne | is_discrete)
        is_share = is_discrete if beyond is None else is_discrete & ~xp.isfinite(beyond)
        return flags.without(Status.SAMPLE_TOO_SMALL, is_share).without(
            Status.KINK | Status.BIASED, own.has_kink
        )

    @cached_property
    def widening(self) -> Widening | None:
        return None if self.run.widening is None else Widening.of_stacked(self.run.widening)

    @cached_property
    def degrees(self) -> Array | None:
        """Those of freedom. None under a scheme with a law of its own, which knows best."""
        run = self.run
        if run.freedom is None or run.refusal:
            return None
        return np.asarray(run.output.for_each_entry(run.freedom.units - run.freedom.strata))


def has_few_units(evidence: Bootstrapped) -> Mask:
    """Or too few events, which only the default interval allows for."""
    own, run = evidence.widening, evidence.run
    if evidence.degrees is None:
        return False
    if evidence.method == "bca+t":
        is_quantile = run.rows_beyond is not None and run.replicates.xp.isfinite(run.rows_beyond)
        return (evidence.degrees <= _TOO_FEW_FOR_RANKS) & is_quantile
    harm = _BY_AN_EVENT * run.replicates.standard_error
    lacks_events = own is not None and (own.unseen > harm).any(axis=0) & ~run.replicates.is_constant
    if evidence.level.expand or evidence.method == "studentized":
        return lacks_events
    explained = evidence.flags.any_of(Status.FEW_CLUSTERS | Status.SMALL_STRATA)
    is_known = run.replicates.estimate == run.replicates.estimate
    return ((evidence.degrees <= TOO_FEW_TO_RESAMPLE) & ~explained & is_known) | lacks_events


def may_divide_by_zero(evidence: Bootstrapped) -> Mask:
    z = evidence.level.critical(evidence.run.output.size)
    return evidence.widening is not None and evidence.widening.is_unbounded(z)


def is_off_centre(evidence: Bootstrapped) -> Mask:
    """Only a smooth statistic's replicates show their bias and skewness apart from roughness."""
    found, beyond = evidence.run.replicates, evidence.run.rows_beyond
    if evidence.degrees is None or beyond is None or evidence.method == "bca+t":
        return False
    xp, noise, root = found.xp, _NOISE / found.count**0.5, evidence.degrees**0.5
    most = np.maximum(_MOST_BIAS, _BIAS_PER_ROOT.get(evidence.method, 0) * root)
    off = xp.abs(found.bias_correction) > most + noise
    if evidence.method == "basic":
        off |= xp.abs(found.standard_moment(3)) > _SKEWNESS_PER_ROOT * root + noise
    return off & xp.isinf(beyond)


def is_too_rough(evidence: Bootstrapped) -> Mask:
    beyond, reflects = evidence.run.rows_beyond, evidence.method == "basic"
    if not reflects or evidence.degrees is None or beyond is None:
        return False
    return beyond < _ROWS_TO_REFLECT


def is_biased(evidence: Bootstrapped) -> Mask:
    run = evidence.run
    # Under a model the bias is real, and these two intervals subtract it.
    if evidence.method in ("basic", "normal") and (run.refusal or "").startswith("Parametric"):
        return False
    is_one_sided = run.terms.answers & Status.BIASED  # the error of a maximum rightly has one sign
    biased = run.replicates.are_far_off if is_one_sided else run.replicates.are_biased
    if evidence.method == "bca+t" and evidence.widening is not None:
        biased = biased & ~evidence.widening.has_kink  # which is the cause, and is allowed for
    return biased & evidence.is_defined
