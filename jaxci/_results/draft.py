"""Makes a result from flat arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import numpy.typing as npt

from jaxci._arrays import fetch, namespace
from jaxci._results import storage
from jaxci._results.interval import Interval
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status, flag, report
from jaxci._types import Array, Ends, Flags, Outputs, Sizes

Result = TypeVar("Result", bound=Interval)
# Each of these already says why an estimate or its error is not finite.
_UNSOLVED = Status.NO_CONVERGENCE | Status.SINGULAR
_CAUSES_OF_NAN = Status.NAN_INPUT | Status.NONFINITE_GRADIENT | _UNSOLVED


def frozen(array: npt.ArrayLike) -> Array:
    """A read-only NumPy array in an ordinary call, and a JAX array under a transformation."""
    return storage.read_only(fetch(array))


@dataclass(frozen=True)
class Draft:
    """An interval, before it has the structure of the statistic's value."""

    output: Output
    level: Level
    estimate: Outputs
    error: Outputs
    status: Flags = 0
    ends: Ends | None = None  # None for those of the normal interval
    details: Mapping[Status, str] = field(default_factory=dict)  # for the warning of a flag

    def shaped(self, **flat: Array | None) -> dict[str, Any]:
        """Fields of the result that have the structure too."""
        return {name: shaped(self.output, value) for name, value in flat.items()}

    def result(
        self, kind: type[Result], method: str, n: int | Sizes | None, **fields: Any
    ) -> Result:
        """Adds the flags that all methods share, and gives the warning."""
        level, estimate, error = self.level, fetch(self.estimate), fetch(self.error)
        ends = level.around(estimate, error) if self.ends is None else fetch(self.ends)
        xp = namespace(estimate)
        status = xp.asarray(self.status, np.int32)
        broken = ~xp.isfinite(estimate) | xp.isnan(ends).any(axis=0)
        broken |= ~xp.isfinite(error) & (status & Status.INFINITE_REPLICATES.value == 0)
        status = status | flag(broken & (status & _CAUSES_OF_NAN.value == 0), Status.NONFINITE)
        if level.tail(self.output.size) < 0.5:
            status = status | flag((ends[0] == ends[1]) & ~broken, Status.DEGENERATE)
        if xp is np and status.any():
            report(status, self.output.labels(), self.details)
        low, high = level.opened(ends)
        fields |= self.shaped(estimate=estimate, low=low, high=high, standard_error=error)
        fields |= {"alternative": level.alternative, "simultaneous": level.simultaneous}
        fields["status"] = storage.as_flags(shaped(self.output, status))
        return kind(method=method, n=n, confidence_level=level.confidence, **fields)


def shaped(output: Output, flat: Array | None) -> Any:
    """A field of a result, in the structure of the statistic's value."""
    return None if flat is None else output.unflatten(frozen(flat))
