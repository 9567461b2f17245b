"""The result that every method returns, and how one is put together."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxci._arrays import Array, Tree, is_tracer, namespace, static
from jaxci._results import storage, table
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.status import Status, flag, report
from jaxci._runtime import context

T = TypeVar("T")
# Each of these already says why an estimate or its error is not finite.
_CAUSES_OF_NAN = (
    Status.NAN_INPUT | Status.NONFINITE_GRADIENT | Status.NO_CONVERGENCE | Status.SINGULAR
)


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(static, dataclasses.field)
)
def result_type(cls: type[T]) -> type[T]:
    """Make an immutable pytree that can be pickled."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)
    return jax.tree_util.register_dataclass(storage.register(cls))


class ConfidenceInterval(NamedTuple):
    low: Tree
    high: Tree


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

    estimate: Tree
    low: Tree
    high: Tree
    standard_error: Tree
    status: Tree
    method: str = static()
    confidence_level: float = static()
    alternative: str = static()
    simultaneous: str | None = static()
    n: Any = static()  # observations; a tuple for independent samples

    _more_columns: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def _build(
        cls,
        output: Output,
        level: Level,
        estimate: Array,
        ends: Array,
        error: Array,
        status: Array,
        details: dict[Status, str] | None = None,
        **fields: Any,
    ) -> Self:
        """From flat values. Adds the flags that all methods share, and gives the warning."""
        estimate, ends, error = map(context.fetch, (estimate, ends, error))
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
        return cls(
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

    @property
    def confidence_interval(self) -> ConfidenceInterval:
        """The pair `(low, high)`, as in SciPy."""
        return ConfidenceInterval(self.low, self.high)

    @property
    def _level(self) -> Level:
        return Level(self.confidence_level, self.alternative, self.simultaneous)

    def _notes(self) -> list[str]:
        return [] if self.n is None else [f"n = {table.counted(self.n)}"]

    def _table(self) -> table.Table:
        output = Output.of(self.estimate)
        names = ("estimate", "low", "high", "standard_error", *self._more_columns, "status")
        columns = {name: np.asarray(output.flatten(getattr(self, name))) for name in names}
        title = ", ".join([table.title(self.method, self._level), *self._notes()])
        return table.Table(title, output.labels(), columns)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self.estimate)
        if not leaves or any(is_tracer(x) or not hasattr(x, "__array__") for x in leaves):
            return f"{type(self).__name__}(estimate={self.estimate}, method={self.method!r}, ...)"
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each output."""
        return self._table().frame()

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest plot, or one output's bootstrap distribution. Returns the axes."""
        from jaxci._results import plots

        return plots.forest(self._table(), ax)


def frozen(array: Array) -> Array:
    """A read-only NumPy array in an ordinary call, and a JAX array under a transformation."""
    return storage.read_only(context.fetch(array))


def shaped(output: Output, flat: Array | None) -> Tree:
    """A field of a result, in the structure of the statistic's value."""
    return None if flat is None else output.unflatten(frozen(flat))
