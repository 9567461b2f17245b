"""A run holds the flags of all the bootstrap's intervals. These are the ones that concern each."""

import numpy as np

from jaxci._results.bootstrap_ends import Run
from jaxci._results.level import Level
from jaxci._results.replicates import Replicates
from jaxci._results.status import Advice, Status, flag
from jaxci._types import Array, Flags, Outputs

_MOST_ACCELERATION = 0.047  # passed by 4% of normal variances of 200 rows, and by 73% of 20
# The degrees of freedom up to which a 95% normal interval for a normal mean covers under 88%: with
# the customary error, and with that of resamples, which divides by n.
TOO_FEW_FOR_AN_ERROR, TOO_FEW_TO_RESAMPLE = 4, 6

_ROWS_TO_REFLECT = 50  # beyond a quantile; with 20 its basic interval covers 86%, with 100 89%
# The bias correction z₀ that each interval can bear: a constant, or this times √n if that is more.
_MOST_BIAS, _BIAS_PER_ROOT = 0.17, {"bc": 0.04, "bca": 0.04, "normal": 0.04, "studentized": 0.06}
_SKEWNESS_PER_ROOT = 0.045  # of the replicates, that the basic interval can reflect
_NOISE = 2.5  # over √B, is added to each of these for its Monte Carlo error

_OF_PIVOTS = Status.TIES | Status.LOW_EFFECTIVE_SIZE
ADVICE_OF_METHOD = {
    "basic": {
        Status.SKEWED: Advice(
            "the error is skewed, or rests on a few rows, and the basic interval reflects that to "
            'the wrong side. Use method="bca" or "studentized"'
        ),
        Status.NOT_SMOOTH: Advice(
            "a quantile with under 50 rows beyond it has replicates too rough to reflect. Use "
            'method="bca" or "percentile"'
        ),
    },
    "studentized": {
        Status.SKEWED: Advice(
            "the estimate has a large bias for so few rows, so even this interval may fall short. "
            "Collect more data"
        ),
        Status.LOW_EFFECTIVE_SIZE: Advice(
            "three or four rows carry most of the variance, so even this interval may fall short. "
            "Collect more data, or choose a statistic that the tails move less. For a correlation "
            'or a regression, use method="percentile"'
        ),
    },
}


def is_skewed(acceleration: Array) -> Array:
    return (acceleration > _MOST_ACCELERATION) | (acceleration < -_MOST_ACCELERATION)


def of_method(run: Run, method: str, level: Level) -> Flags:
    ignored = Status.SKEWED if method == "studentized" else _OF_PIVOTS
    status: Flags = run.status & ~ignored.value
    if method in ("percentile", "bc") and run.acceleration is not None:
        # These use no moment of the rows, so tails that are only heavy do them less harm.
        status = status & ~flag(~is_skewed(run.acceleration), Status.SKEWED)
    if run.freedom is None or run.refusal:  # a scheme with a law of its own knows best
        return status
    degrees = np.asarray(run.output.for_each_entry(run.freedom.units - run.freedom.strata))
    if run.rows_beyond is not None:
        status = status | _of_replicates(run.replicates, run.rows_beyond, degrees, method)
    explained = status & (Status.FEW_CLUSTERS | Status.SMALL_STRATA).value != 0
    few = (degrees <= TOO_FEW_TO_RESAMPLE) & (not level.expand and method != "studentized")
    return status | flag(run.replicates.xp.where(explained, False, few), Status.SAMPLE_TOO_SMALL)


def _of_replicates(found: Replicates, rows_beyond: Outputs, degrees: Array, method: str) -> Flags:
    """Only a smooth statistic's replicates show their bias and skewness apart from roughness."""
    xp, noise, root = found.xp, _NOISE / found.count**0.5, degrees**0.5
    most = np.maximum(_MOST_BIAS, _BIAS_PER_ROOT.get(method, 0) * root)
    off = xp.abs(found.bias_correction) > most + noise
    if method != "basic":
        return flag(off & xp.isinf(rows_beyond), Status.SKEWED)
    off |= xp.abs(found.standard_moment(3)) > _SKEWNESS_PER_ROOT * root + noise
    rough = flag(rows_beyond < _ROWS_TO_REFLECT, Status.NOT_SMOOTH)
    return rough | flag(off & xp.isinf(rows_beyond), Status.SKEWED)
