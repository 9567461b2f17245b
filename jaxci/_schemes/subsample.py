"""Subsampling, which needs only a limit law of the error, and the rate at which it shrinks."""

import math

import numpy as np

from jaxci import _options as options
from jaxci._arrays import safe_ceil
from jaxci._designs import Sample, Sampling, Scheme, Units
from jaxci._glossary import with_shared_options
from jaxci._kernels.some_rows import DistinctRows, SomeRows
from jaxci._results.status import Status
from jaxci._results.terms import Terms


@with_shared_options
class Subsample(Scheme):
    """Draw far fewer rows than there are, for a statistic such as a maximum.

    The replicates are scaled to the error at n.

    Parameters
    ----------
    size : int
        The rows that are drawn; by default ⌈n^(2/3)⌉. Of several samples the smallest gives so
        many, and the others the same share.
    rate : float
        The statistic's error shrinks as n^−rate. It is 1 for the end of a range at which the
        density does not vanish. A wrong rate is not detected.
    replace : bool
        Whether a row may be drawn twice.

    Raises
    ------
    ValueError
        When it is used, if `size` is not below the number of rows.

    References
    ----------
    Politis, Romano and Wolf (1999). *Subsampling*.

    Examples
    --------
    >>> x = np.linspace(0, 1, 1001)[:-1]
    >>> result = jaxci.bootstrap(np.max, x, scheme=schemes.Subsample(rate=1), rng=0)
    >>> print(result.method, f"{result.low:.3f} {result.high:.3f}")
    basic 0.999 1.002
    """

    mixes = False

    def __init__(self, size: int | None = None, rate: float = 0.5, replace: bool = False) -> None:
        self._size = None if size is None else options.count("size", size)
        self._rate = options.positive("rate", rate)
        self._replace = options.switch("replace", replace)

    def sampling(self, sample: Sample) -> Sampling:
        n, fewest = sample.rows, min(sample.data.sizes)
        size = self._size or min(int(safe_ceil(fewest ** (2 / 3))), fewest - 1)
        if size > fewest - (not self._replace):
            raise ValueError(
                f"Subsample's size must be below the {fewest:,} rows of the data, and is best far "
                f"below, not {size:,}. Leave it out to get n^(2/3)."
            )
        share, size = size / fewest, round(size * n / fewest)
        shrink, answers = share**self._rate, Status.EXTREME | Status.BIASED
        draw: SomeRows | DistinctRows = SomeRows.of(np.array([n]), np.array([size]))
        if not self._replace:
            draw = DistinctRows(n, size)
            shrink, answers = shrink / math.sqrt(1 - share), answers | Status.MERGED_COPIES
        why_not = "only the law of the error carries over to n rows, and it need not be symmetric"
        terms = Terms(methods=("basic",), answers=answers.value)
        return Sampling(Units.each_row(n), draw, why_not, terms=terms, shrink=shrink)
