"""How many random buckets stand for the units of a large sample.

Resampling G buckets keeps the variance and the skewness in expectation. It adds a noise of at most
1/√(2G) to the standard error, whatever the law of the data, beside 1/√(2B) from the resamples.
"""

import numpy as np

from jaxci._arrays import ceil_power_of_two
from jaxci._types import Vector

_FOR_EACH_RESAMPLE = 5  # buckets, which then add under a tenth to the Monte Carlo error
# Any usual number of resamples gets the first, so that a longer run begins as a shorter one does.
# The second, in a stratum, leaves its standard error within 0.05% on average.
LEAST_BITS, LEAST_BITS_IN_A_STRATUM = 16, 10
LEAST_GAIN = 4  # units in a bucket, from which buckets save most of the time


def bits_for(resamples: int) -> int:
    """The base-2 logarithm of the number of buckets."""
    return max(ceil_power_of_two(_FOR_EACH_RESAMPLE * resamples).bit_length() - 1, LEAST_BITS)


def bits_of_strata(bits: int, shares: Vector) -> Vector:
    """A stratum needs its share of the buckets, if it has at most that share of any variance."""
    fewer = np.floor(-np.log2(np.clip(np.nan_to_num(shares, nan=1), 2.0**-bits, 1)))
    return np.asarray(np.maximum(bits - fewer, LEAST_BITS_IN_A_STRATUM), int)
