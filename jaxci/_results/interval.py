"""The result that every method returns, and how one is put together."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import numpy.typing as npt

from jaxci import _options as options
from jaxci._arrays import is_tracer, namespace
from jaxci._mode import fetch
from jaxci._results import table
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status, flag, report
from jaxci._results.storage import as_flags, column, note, read_only, result_type
from jaxci._types import Array, Ends, Flags, Numbers, Outputs, Sizes, static

# Each of these already says why an estimate or its error is not finite.
_UNSOLVED = Status.NO_CONVERGENCE | Status.SINGULAR
_CAUSES_OF_NAN = Status.NAN_INPUT | Status.NONFINITE_GRADIENT | _UNSOLVED


class ConfidenceInterval(NamedTuple):
    low: Numbers
    high: Numbers


@result_type
class Interval:
    """An estimate with its confidence interval.

    `estimate`, `low`, `high`, `standard_error` and `status` have the structure of the statistic's
    value. A result is an immutable pytree, and holds neither the data nor the statistic.

    >>> result = jaxci.mean_interval([0.636, -0.643, 0.183, -1.67, 0.462])
    >>> result
    95% normal interval, n = 5
    estimate     low   high  std. error
      -0.206  -1.043  0.630       0.427
    >>> low, high = result.confidence_interval
    """

    estimate: Numbers = column()
    low: Numbers = column()
    high: Numbers = column()
    standard_error: Numbers = column()
    status: Numbers = column()
    method: str = static()
    confidence_level: float = static()
    alternative: options.Alternative = static()
    simultaneous: options.Simultaneous | None = static()
    n: int | Sizes | None = note("n = {}")  # observations; a tuple for independent samples

    @property
    def confidence_interval(self) -> ConfidenceInterval:
        """The pair `(low, high)`, as in SciPy."""
        return ConfidenceInterval(self.low, self.high)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.estimate)
        if not leaves or any(is_tracer(x) or not hasattr(x, "__array__") for x in leaves):
            return f"{type(self).__name__}(estimate={self.estimate}, method={self.method!r}, ...)"
        return table_of(self).text()

    def _repr_html_(self) -> str:
        return table_of(self).html()

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each output."""
        return table_of(self).frame()

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest plot, or one output's bootstrap distribution. Returns the axes."""
        from jaxci._results import plots

        return plots.forest(table_of(self), ax)


def level_of(result: Interval) -> Level:
    return Level(result.confidence_level, result.alternative, result.simultaneous)


def table_of(result: Interval) -> table.Table:
    output = Output.of(result.estimate)
    columns: dict[str, Array] = {}
    notes = [table.title(result.method, level_of(result))]
    for each in sorted(dataclasses.fields(result), key=lambda each: each.name == "status"):
        value = getattr(result, each.name)
        if "column" in each.metadata:
            columns[each.name] = np.asarray(output.flatten(value))
        elif "note" in each.metadata and value is not None:
            notes.append(each.metadata["note"].format(table.counted(value)))
    return table.Table(", ".join(notes), output.labels(), columns)


Result = TypeVar("Result", bound=Interval)


def frozen(array: npt.ArrayLike) -> Array:
    """A read-only NumPy array in an ordinary call, and a JAX array under a transformation."""
    return read_only(fetch(array))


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
        return {name: _shaped(self.output, value) for name, value in flat.items()}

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
        fields["status"] = as_flags(_shaped(self.output, status))
        return kind(method=method, n=n, confidence_level=level.confidence, **fields)


def _shaped(output: Output, flat: Array | None) -> Any:
    """A field of a result, in the structure of the statistic's value."""
    return None if flat is None else output.unflatten(frozen(flat))
