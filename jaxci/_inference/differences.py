"""The slopes of a g that cannot be read or traced, by SciPy's finite differences."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxci._tracing.reasons import FallbackReason
from jaxci._types import Array, Matrix, OnHost, Outputs, Vector

# In standard errors. A long step suits a noisy g, and a short one an edge or a kink nearby.
_FIRST_STEPS = 2.0**-2, 2.0**-7, 2.0**-14
_SETTLED, _MOST_ERROR = 1e-7, 1e-2  # of a slope, as a share of the length of its output's gradient
_ORDER, _HALVINGS = 4, 6  # of the differences, and of their step


class ByCalls(NamedTuple):
    """g near a point, as the tests of its curvature take it."""

    g: Callable[[Vector], Outputs]
    point: Vector
    size: int  # of its value
    combine: None = None
    sizes: tuple[()] = ()
    may_curve: bool = True

    def _at_one(self, point: Vector) -> Outputs:
        with contextlib.suppress(Exception):  # outside its domain
            return self.g(point)
        return np.full(self.size, np.nan)

    def at(self, points: Array) -> OnHost:
        return np.apply_along_axis(self._at_one, -1, points)


def slopes_of(near: ByCalls, errors: Vector, why: FallbackReason) -> Matrix:
    """`errors` are those of the parameters, and `why` says what stopped autodiff."""
    from scipy.differentiate import jacobian

    scale = np.where(errors > 0, errors, np.where(near.point, np.abs(near.point), 1))
    centre = near.at(near.point)

    def moved(steps: OnHost) -> OnHost:
        return np.moveaxis(near.at(near.point + scale * np.moveaxis(steps, 0, -1)) - centre, -1, 0)

    slopes, misses = np.zeros((near.size, len(scale))), np.full((near.size, len(scale)), np.inf)
    # At a peak there is no gradient to compare an error with, but g still moves.
    reach = np.fmax.reduce(np.abs(moved(np.eye(len(scale)))), axis=1, keepdims=True, initial=0)
    for step in _FIRST_STEPS:
        limits = {"initial_step": step, "order": _ORDER, "maxiter": _HALVINGS}
        found = jacobian(moved, np.zeros(len(scale)), **limits)  # type: ignore[call-overload]
        is_better = found.error < misses
        slopes[is_better], misses[is_better] = found.df[is_better], found.error[is_better]
        lengths = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), reach)
        if (misses <= _SETTLED * lengths).all():
            break
    is_defined = np.isfinite(centre)[:, None]
    if (is_defined & (errors > 0) & (misses > _MOST_ERROR * lengths)).any():
        raise TypeError(
            f"g cannot be differentiated: it {why.with_line}, and its finite differences do not "
            "settle, as it jumps or is noisy near the estimate. Tighten any tolerance within it "
            "and fix any seed, or bootstrap the whole fit."
        )
    return np.where(is_defined, slopes / scale, np.nan)
