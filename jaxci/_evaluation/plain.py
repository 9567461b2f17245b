"""Running a plain function on data: what the gather and host evaluations share."""

from abc import abstractmethod
from collections.abc import Collection

from jaxci._data.checked import Data
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation
from jaxci._mode import in_mode
from jaxci._results.output import BadOutput
from jaxci._tracing.closures import shapes_of_arrays
from jaxci._types import Array, Arrays, Function, Outputs


class NeedsEveryRow(ValueError):
    """The statistic ran on the data, but not with rows left out or added."""

    def __init__(self) -> None:
        super().__init__(
            "The statistic fails, or changes shape, when the number of rows changes. If it closes "
            "over an array with one entry for each row, pass that array as data."
        )


class OfFunction(Evaluation):
    """Runs the function itself, of whose structure nothing is known."""

    function: Function

    @abstractmethod
    def evaluate(self, data: Data) -> Outputs:
        """The value on other data of the same shapes, each row counted once."""

    def on_rows(self, rows: Arrays) -> Outputs:
        return self.evaluate(self.data.take(rows))

    def fixed_shapes(self) -> list[tuple[int, ...]]:
        """Of the arrays that the function holds, and that are therefore not resampled."""
        return shapes_of_arrays(self.function)

    def may_use(self, operations: Collection[str]) -> bool:
        """Whether it does any of these JAX operations, for all that is known."""
        return self.findings.code is None or not self.findings.code.names.isdisjoint(operations)


@in_mode()
def sample_from_model(design: Design, data: Data, key: Array) -> Data:
    assert design.sampler is not None
    items = data.items()
    drawn = design.sampler(key, *items)
    several = isinstance(drawn, tuple) or (isinstance(drawn, list) and len(items) > 1)
    new = prepare(drawn if several else (drawn,), len(data.sizes) == 1, "propagate")
    found, wanted = ({key: c.shape for key, c in d.by_place().items()} for d in (new, data))
    if found != wanted:
        raise BadOutput(
            f"The sampler must return data like those it is given, with shapes "
            f"{[c.shape for c in data.columns]}, but it gave {[c.shape for c in new.columns]}."
        )
    return data.altering(dict(zip(data.places, new.like(data).columns, strict=True)))
