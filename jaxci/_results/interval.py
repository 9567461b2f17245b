"""The result that every method returns, and how one is put together."""

import dataclasses
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import is_tracer, static
from jaxci._results import storage, table
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._types import Array, Numbers, Sizes

T = TypeVar("T")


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
