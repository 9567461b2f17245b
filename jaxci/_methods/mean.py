"""The classical intervals for a mean."""

from typing import Any

from jaxci._arrays import namespace
from jaxci._moments import Moments
from jaxci._results.interval import Interval
from jaxci._results.level import Level
from jaxci._results.status import Status, flag
from jaxci._runtime import context, options
from jaxci._runtime.data import prepare


@context.method
def mean_interval(
    x: Any,
    method: str = "normal",
    *,
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    nan_policy: str = "raise",
) -> Interval:
    """An interval for the mean of each column of `x`, or of a `Moments`.

    `method` is "normal", "t", or "chebyshev", which is wide but assumes no shape. The first two
    are flagged when the skewness is too large for n.

    >>> result = jaxci.mean_interval([0.636, -0.643, 0.183, -1.67, 0.462], method="t")
    >>> print(f"({result.low:.2f}, {result.high:.2f})")
    (-1.39, 0.98)
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    method = options.choice("method", method, ["normal", "t", "chebyshev"])
    if isinstance(x, Moments):
        moments, n, status = x._fetched, x._known_n, 0
        moments._require_two()
    else:
        data = prepare([x], nan_policy=nan_policy)
        moments, n = Moments._of_data(data, pairs=False), data.sizes[0]
        status = flag(data.has_nan, Status.NAN_INPUT)
    if method == "t" and n is None:
        raise TypeError('method="t" needs n, which is traced in this Moments: use "normal".')

    output, mean = moments._output, context.fetch(moments._mean)
    error = namespace(mean).sqrt(moments._variance / moments.n)
    if method == "chebyshev":
        half = error * level.chebyshev(output.size)
        ends = namespace(mean).stack([mean - half, mean + half])
    else:
        ends = level.around(mean, error, n - 1 if n and method == "t" else None)
        status = status | flag(moments._is_skewed, Status.SKEWED)
    return Interval._build(output, level, mean, ends, error, status, method=method, n=n)
