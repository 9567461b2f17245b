"""How a result is put together from flat arrays."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from jaxci._arrays import namespace
from jaxci._mode import fetch
from jaxci._results.interval import Interval, frozen
from jaxci._results.laws import Degrees
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status, flag, report
from jaxci._results.storage import as_flags, read_only
from jaxci._results.table import label_of
from jaxci._results.transforms import Scale
from jaxci._types import Array, Ends, Flags, Outputs, Sizes

Result = TypeVar("Result", bound=Interval)
Observations: TypeAlias = int | Sizes | Array | tuple[Array, ...] | None

# Each of these already says why an estimate or its error is not finite.
_UNSOLVED = Status.NO_CONVERGENCE | Status.SINGULAR
_CAUSES_OF_NAN = Status.NAN_INPUT | Status.NONFINITE_GRADIENT | _UNSOLVED
# Each of these skews the rows' effects too, and has a better remedy.
_GRAVER_THAN_SKEW = (
    Status.DEGENERATE | Status.EXTREME | Status.BIASED | Status.FIXED_ARRAY | Status.ROW_ORDER
    | Status.MERGED_COPIES | Status.ZERO_GRADIENT | Status.NOT_SMOOTH | Status.TIES
    | Status.SAMPLE_TOO_SMALL | Status.FEW_CLUSTERS | Status.SMALL_STRATA
    | Status.LOW_EFFECTIVE_SIZE
)  # fmt: skip


class GroupLabels(NamedTuple):
    labels: Array
    names: tuple[Hashable, ...]


@dataclass(frozen=True)
class Draft:
    """An interval, before it has the structure of the statistic's value."""

    output: Output  # with a first axis for the groups, if there are any
    level: Level
    estimate: Outputs
    error: Outputs
    status: Flags = 0
    ends: Ends | None = None  # None for those of the normal or the t interval
    details: Mapping[Status, str] = field(default_factory=dict)  # for the warning of a flag
    degrees: Degrees = None  # for each group
    # The centre and the error on the scale of the transform; None for those that its slope gives.
    scaled: tuple[Outputs, Outputs] | None = None
    groups: GroupLabels | None = None

    def shaped(self, **flat: Array | None) -> dict[str, Any]:
        """Fields of the result that have the structure too."""
        return {name: _shaped(self.output, value) for name, value in flat.items()}

    def _ends(self, scale: Scale, method: str) -> tuple[Ends, Ends | None]:
        """And what they were made from, if the result's other fields do not say."""
        xp, level = namespace(scale.estimate), self.level
        if self.ends is not None:
            return xp.where(scale.is_outside, np.nan, fetch(self.ends)), None
        centre, spread = scale.centre, scale.error
        if level.transform is not None:
            centre, spread = self.scaled or (centre, spread * scale.slope(scale.estimate))
        if method == "chebyshev":
            ends = centre + np.array([[-1], [1]]) * level.chebyshev(len(centre)) * spread
        else:
            ends = level.around(centre, spread, self.output.for_each_entry(self.degrees))
        if level.transform is None:
            return ends, None
        ends = xp.where(scale.is_outside, np.nan, scale.back(ends))
        return ends, frozen(xp.stack([centre, spread]))

    def result(self, kind: type[Result], method: str, n: Observations, **fields: Any) -> Result:
        """Adds the flags that all methods share, and gives the warning."""
        level, estimate, error = self.level, fetch(self.estimate), fetch(self.error)
        xp, scale, details = namespace(estimate), Scale(level.transform, estimate, error), {}
        ends, scaled = self._ends(scale, method)
        status = given = xp.asarray(self.status, np.int32)
        broken = ~xp.isfinite(estimate) | xp.isnan(ends).any(axis=0)
        broken |= ~xp.isfinite(error) & (status & Status.INFINITE_REPLICATES.value == 0)
        status = status | flag(broken & (status & _CAUSES_OF_NAN.value == 0), Status.NONFINITE)
        has_width = level.tail(self.output.size) < 0.5
        status = status | flag((ends[0] == ends[1]) & ~broken & has_width, Status.DEGENERATE)
        status = status & ~flag(status & _GRAVER_THAN_SKEW.value != 0, Status.SKEWED)
        if self.groups is not None:
            too_small = xp.isnan(error) & (given & Status.SAMPLE_TOO_SMALL.value != 0)
            status = xp.where(too_small, np.int32(Status.SAMPLE_TOO_SMALL), status)
        if xp is np and status.any():
            if level.transform is not None and (np.isnan(ends[0]) & np.isfinite(error)).any():
                details[Status.NONFINITE] = level.transform.domain
            self._report(status, {**details, **self.details})

        low, high = level.opened(ends)
        fields |= self.shaped(estimate=estimate, low=low, high=high, standard_error=error)
        fields |= {"alternative": level.alternative, "simultaneous": level.simultaneous}
        fields |= {"_transform": level.transform, "_degrees": self.degrees, "_scaled": scaled}
        fields |= {"status": as_flags(_shaped(self.output, status))}
        if level.correlation is not None:
            fields["_correlation"] = frozen(level.correlation)
        if self.groups is not None:
            fields |= {"groups": read_only(self.groups.labels), "group_names": self.groups.names}
            n = tuple(map(read_only, n)) if isinstance(n, tuple) else read_only(n)  # type: ignore[assignment]
        rank = len(self.output.shapes[0])
        return kind(method=method, n=n, confidence_level=level.confidence, _rank=rank, **fields)

    def _report(self, status: Outputs, details: Mapping[Status, str]) -> None:
        if self.groups is None:
            return report(status, lambda i: self.output.labels()[i], details)
        labels = self.groups.labels
        of_group = np.zeros(len(labels), np.int32)
        np.bitwise_or.at(of_group, self.output.for_each_entry(np.arange(len(labels))), status)
        report(of_group, lambda i: label_of(labels[i]), details, of_groups=True)


def _shaped(output: Output, flat: Array | None) -> Any:
    """A field of a result, in the structure of the statistic's value."""
    return None if flat is None else output.unflatten(frozen(flat))
