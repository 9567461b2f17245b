"""The result that every method returns, and how one is put together."""

import dataclasses
from typing import Annotated, Any, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxci._arrays import fetch, is_tracer, namespace, static
from jaxci._results import storage, table
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status, flag, report
from jaxci._types import Array, Flags, Numbers, Outputs, Sizes, Tree

T = TypeVar("T")
# Each of these already says why an estimate or its error is not finite.
_CAUSES_OF_NAN = (
    Status.NAN_INPUT | Status.NONFINITE_GRADIENT | Status.NO_CONVERGENCE | Status.SINGULAR
)


def column() -> Any:
    """A field of a result that its table shows."""
    return dataclasses.field(metadata={"column": True})


def note(template: str) -> Any:
    """A count, in a result, that its title shows."""
    return dataclasses.field(metadata={"static": True, "note": template})


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(static, column, note)
)
def result_type(cls: type[T]) -> type[T]:
    """Make an immutable pytree that can be pickled."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)
    return jax.tree_util.register_dataclass(storage.register(cls))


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
    alternative: str = static()
    simultaneous: str | None = static()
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


Result = TypeVar("Result", bound=Interval)


def build(
    kind: type[Result],
    output: Output,
    level: Level,
    estimate: Outputs,
    ends: Annotated[Array, "2 outputs"],
    error: Outputs,
    status: Flags,
    details: dict[Status, str] | None = None,
    **fields: Any,
) -> Result:
    """A result from flat values. Adds the flags that all methods share, and warns."""
    estimate, ends, error = map(fetch, (estimate, ends, error))
    xp = namespace(estimate)
    status = xp.asarray(status, np.int32)
    broken = ~xp.isfinite(estimate) | xp.isnan(ends).any(axis=0)
    broken |= ~xp.isfinite(error) & (status & Status.INFINITE_REPLICATES.value == 0)
    status = status | flag(broken & (status & _CAUSES_OF_NAN.value == 0), Status.NONFINITE)
    if level.tail(output.size) < 0.5:
        status = status | flag((ends[0] == ends[1]) & ~broken, Status.DEGENERATE)
    if xp is np and status.any():
        report(status, output.labels(), details or {})
    ends = level.opened(ends)
    return kind(
        estimate=shaped(output, estimate),
        low=shaped(output, ends[0]),
        high=shaped(output, ends[1]),
        standard_error=shaped(output, error),
        status=storage.as_flags(shaped(output, status)),
        confidence_level=level.confidence,
        alternative=level.alternative,
        simultaneous=level.simultaneous,
        **fields,
    )


def level_of(result: Interval) -> Level:
    return Level(result.confidence_level, result.alternative, result.simultaneous)


def table_of(result: Interval) -> table.Table:
    output, columns = Output.of(result.estimate), {}
    notes = [table.title(result.method, level_of(result))]
    for each in sorted(dataclasses.fields(result), key=lambda each: each.name == "status"):
        value = getattr(result, each.name)
        if "column" in each.metadata:
            columns[each.name] = np.asarray(output.flatten(value))
        elif "note" in each.metadata and value is not None:
            notes.append(each.metadata["note"].format(table.counted(value)))
    return table.Table(", ".join(notes), output.labels(), columns)


def frozen(array: Array) -> Array:
    """A read-only NumPy array in an ordinary call, and a JAX array under a transformation."""
    return storage.read_only(fetch(array))


def shaped(output: Output, flat: Array | None) -> Tree:
    """A field of a result, in the structure of the statistic's value."""
    return None if flat is None else output.unflatten(frozen(flat))
