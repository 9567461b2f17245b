"""The status flags, and the category of the warning that reports them."""

import enum


class IntervalWarning(UserWarning):
    """An interval may be unreliable. The message names the cause and the remedy.

    Filter by this category to silence the warnings, or to make errors of them. Either way the
    result's `status` holds the flags.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jaxci.IntervalWarning):
    ...     result = jaxci.bootstrap(np.mean, [3.0] * 8, rng=0)
    """


class Status(enum.IntFlag):
    """What went wrong with an output, if anything. Flags combine with `|`.

    Each flag is listed with the advice that its warning usually gives.

    Attributes
    ----------
    OK
        No flag is set.

    Examples
    --------
    >>> result = jax.jit(lambda x: jaxci.bootstrap(np.mean, x, rng=0))(jnp.full(8, 3.0))
    >>> bool(result.has(jaxci.Status.DEGENERATE))
    True
    """

    # Pickled results hold these values, so they never change. There is room up to 1 << 61.
    OK = 0
    DEGENERATE = 1 << 0
    NAN_INPUT = 1 << 1
    NONFINITE = 1 << 2
    FAILED_REPLICATES = 1 << 3
    INFINITE_REPLICATES = 1 << 4
    ACCELERATION_UNDEFINED = 1 << 5
    INFINITE_BIAS_CORRECTION = 1 << 6
    BCA_BREAKDOWN = 1 << 7
    TOO_FEW_RESAMPLES = 1 << 8
    ZERO_GRADIENT = 1 << 9
    NONFINITE_GRADIENT = 1 << 10
    NO_CONVERGENCE = 1 << 11
    SINGULAR = 1 << 12
    NOT_SMOOTH = 1 << 13
    GROWS_WITH_N = 1 << 14
    SMALL_STRATA = 1 << 15
    FEW_CLUSTERS = 1 << 16
    SAMPLE_TOO_SMALL = 1 << 17
    SKEWED = 1 << 18
    MAX_SAMPLES = 1 << 19
    LEVEL_CAP = 1 << 20
    BOUNDS_CROSSED = 1 << 21
    LOW_EFFECTIVE_SIZE = 1 << 22
    FIXED_ARRAY = 1 << 23
    EXTREME = 1 << 24
    BIASED = 1 << 25
    ROW_ORDER = 1 << 26
    TIES = 1 << 27
    MERGED_COPIES = 1 << 28
    BIASED_SECTIONS = 1 << 29
    REPEATED_INDEX = 1 << 30
    KINK = 1 << 31
    ZERO_DENOMINATOR = 1 << 32
    TWO_HEAPS = 1 << 33
    DEPENDENT_ROWS = 1 << 34
    LONG_MEMORY = 1 << 35
