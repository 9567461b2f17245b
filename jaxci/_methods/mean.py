"""The classical intervals for a mean."""

from typing import Literal, TypeAlias

from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._data.preparation import prepare
from jaxci._execution import interval_method
from jaxci._mode import fetch
from jaxci._moments import Moments, PowerSums, sums_of
from jaxci._results.interval import Draft, Interval
from jaxci._results.level import Level
from jaxci._results.status import Status, flag
from jaxci._types import Flags, Item

_Method: TypeAlias = Literal["normal", "t", "chebyshev"]


@interval_method
def mean_interval(
    x: Item | Moments,
    method: _Method = "normal",
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    nan_policy: options.NanPolicy = "raise",
) -> Interval:
    """An interval for the mean of each column of `x`, or of a `Moments`.

    `method` is "normal", "t", or "chebyshev", which is wide but assumes no shape. The first two
    are flagged when the skewness is too large for n.

    >>> result = jaxci.mean_interval([0.636, -0.643, 0.183, -1.67, 0.462], method="t")
    >>> print(f"({result.low:.2f}, {result.high:.2f})")
    (-1.39, 0.98)
    """
    level = Level.of(confidence_level, alternative, simultaneous)
    method = options.choice("method", method, _Method)
    status: Flags = 0
    if isinstance(x, Moments):
        moments = sums_of(x).checked()
        n = moments.known_n
    else:
        data = prepare([x], nan_policy=nan_policy)
        moments, n = PowerSums.of_data(data, pairs=False), data.sizes[0]
        status = flag(data.has_nan, Status.NAN_INPUT)
    if method == "t" and n is None:
        raise TypeError('method="t" needs n, which is traced in this Moments: use "normal".')

    output, mean = moments.output, fetch(moments.mean)
    error = namespace(mean).sqrt(moments.variance / moments.n)
    if method == "chebyshev":
        half = error * level.chebyshev(output.size)
        ends = namespace(mean).stack([mean - half, mean + half])
    else:
        ends = level.around(mean, error, n - 1 if n and method == "t" else None)
        status = status | flag(moments.is_skewed, Status.SKEWED)
    return Draft(output, level, mean, error, status, ends).result(Interval, method, n)
