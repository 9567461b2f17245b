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
# The bias correction that the percentile and basic intervals can do without, and times √n the
# skewness that the basic one can reflect. Each is given its Monte Carlo error, over √B, on top.
_MOST_BIAS, _MOST_SKEWNESS, _NOISE = 0.17, 0.045, 2.5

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
        Status.LOW_EFFECTIVE_SIZE: Advice(
            "three or four rows carry most of the variance, so even this interval may fall short. "
            "Collect more data, or choose a statistic that the tails move less. For a correlation, "
            'use method="percentile"'
        )
    },
}


def is_skewed(acceleration: Array) -> Array:
    return (acceleration > _MOST_ACCELERATION) | (acceleration < -_MOST_ACCELERATION)


def of_method(run: Run, method: str, level: Level) -> Flags:
    if method == "studentized":
        return run.status & ~Status.SKEWED.value
    status: Flags = run.status & ~_OF_PIVOTS.value
    if method in ("percentile", "bc") and run.acceleration is not None:
        # These use no moment of the rows, so tails that are only heavy do them less harm.
        status = status & ~flag(~is_skewed(run.acceleration), Status.SKEWED)
    if run.freedom is None or run.refusal:  # a scheme with a law of its own knows best
        return status
    degrees = np.asarray(run.output.for_each_entry(run.freedom.units - run.freedom.strata))
    if method in ("percentile", "basic") and run.rows_beyond is not None:
        status = status | _uncorrected(run.replicates, run.rows_beyond, degrees, method == "basic")
    explained = status & (Status.FEW_CLUSTERS | Status.SMALL_STRATA).value != 0
    few = (degrees <= TOO_FEW_TO_RESAMPLE) & (not level.expand)
    return status | flag(run.replicates.xp.where(explained, False, few), Status.SAMPLE_TOO_SMALL)


def _uncorrected(found: Replicates, rows_beyond: Outputs, degrees: Array, reflects: bool) -> Flags:
    """For the intervals that take the replicates as they come."""
    xp, noise = found.xp, _NOISE / found.count**0.5
    off = xp.abs(found.bias_correction) > _MOST_BIAS + noise
    if reflects:
        off |= xp.abs(found.standard_moment(3)) > _MOST_SKEWNESS * degrees**0.5 + noise
    rough = flag((rows_beyond < _ROWS_TO_REFLECT) & reflects, Status.NOT_SMOOTH)
    return rough | flag(off & xp.isinf(rows_beyond), Status.SKEWED)
