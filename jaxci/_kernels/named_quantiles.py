"""The definitions of a quantile that NumPy, pandas and Polars know by name."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxci._arrays import Namespace, namespace
from jaxci._kernels.ranked import Quantiles
from jaxci._types import Size, Vector

# α and β of Hyndman and Fan (1996), for the definitions that interpolate.
_PLOTTING_POSITIONS = {
    "interpolated_inverted_cdf": (0, 1), "hazen": (1 / 2, 1 / 2), "weibull": (0, 0),
    "median_unbiased": (1 / 3, 1 / 3), "normal_unbiased": (3 / 8, 3 / 8),
}  # fmt: skip
_ROUNDINGS: dict[str, Callable[[Namespace, Vector], Vector]] = {
    "lower": lambda xp, place: xp.floor(place),
    "higher": lambda xp, place: xp.ceil(place),
    "nearest": lambda xp, place: xp.round(place),
    "nearest, a half up": lambda xp, place: xp.floor(place + 0.5),
    "midpoint": lambda xp, place: (xp.floor(place) + xp.ceil(place)) / 2,
}


@dataclass(frozen=True)
class NamedQuantiles(Quantiles):
    """By another of NumPy's definitions, down to how its ranks are rounded."""

    method: str = "inverted_cdf"

    @staticmethod
    def of(p: tuple[float, ...], method: str) -> Quantiles:
        if method not in {"linear", "inverted_cdf", *_PLOTTING_POSITIONS, *_ROUNDINGS}:
            raise ValueError(f"There is no kernel for the quantiles of method={method!r}.")
        return Quantiles(p, True) if method == "linear" else NamedQuantiles(p, True, method=method)

    def position(self, size: Size) -> Vector:
        xp, p = namespace(size), np.array(self.p)
        if self.method in _ROUNDINGS:
            return _ROUNDINGS[self.method](xp, (size - 1) * p)
        if self.method in _PLOTTING_POSITIONS:
            alpha, beta = _PLOTTING_POSITIONS[self.method]
            return xp.add(size * p, alpha + p * (1 - alpha - beta)) - 1
        return xp.ceil(size * p) - 1
