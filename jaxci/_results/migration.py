"""Gives the fields of an older pickle what later versions added."""

import bisect
from typing import Any

import numpy as np

from jaxci._arrays import eps_of
from jaxci._results.level import Level
from jaxci._results.output import Output

UNKNOWN_DEGREES = -1  # so that the result has no p-value
_MOST_DEGREES = 2**31  # more units than a sample can have
_ROUNDINGS = 8  # by which an end may miss the estimate plus its half-width

_NEAR = 1e-9  # by which versions of SciPy may differ in a quantile of t

_OTHER_RULES = "abc", "order statistics", "chebyshev", "coverage"


def from_version_1(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """It lacks the degrees of freedom of a t interval, which its ends give away."""
    if name == "BootstrapResult" or fields["method"] in _OTHER_RULES:
        return fields
    with np.errstate(all="ignore"):
        return fields | (
            _of_bracket(fields) if name == "MinimumResult" else {"_degrees": _degrees(fields)}
        )


def _of_bracket(fields: dict[str, Any]) -> dict[str, Any]:
    """Its standard error is the larger of its two estimators', so it takes both ends to tell."""
    halves = np.array([[fields["lower"] - fields["low"]], [fields["high"] - fields["upper"]]])
    if not np.isfinite(halves).all():
        return {"_degrees": UNKNOWN_DEGREES}
    degrees = _degrees(fields | {"low": fields["estimate"] - halves.max()})
    errors = np.nan_to_num(halves / halves.max()) * fields["standard_error"]
    return {"_degrees": degrees, "_errors": None if degrees == UNKNOWN_DEGREES else errors}


def _degrees(fields: dict[str, Any]) -> int | None:
    output = Output.of(fields["estimate"])
    level = Level(fields["confidence_level"], fields["alternative"], fields["simultaneous"])
    end = "high" if level.alternative == "less" else "low"
    estimate, error, ends = (output.flatten(fields[k]) for k in ("estimate", "standard_error", end))
    scores = (ends - estimate) / error * (1 if end == "high" else -1)
    slack = _ROUNDINGS * eps_of(ends) * (np.abs(estimate) + np.abs(ends)) / error
    if not (usable := np.isfinite(scores + slack)).any():
        return None  # no output has a width, so every law gives the same
    best = np.where(usable, slack, np.inf).argmin()

    def excess(degrees: int | None) -> float:
        return abs(float(level.critical(output.size, degrees))) - abs(float(scores[best]))

    reached = bisect.bisect(range(1, _MOST_DEGREES), 0.0, key=lambda degrees: -excess(degrees))
    nearest = min(max(reached, 1), reached + 1, key=lambda degrees: np.abs(excess(degrees)))
    fitting = (each for each in (None, nearest) if np.abs(excess(each)) <= slack[best] + _NEAR)
    return next(fitting, UNKNOWN_DEGREES)
