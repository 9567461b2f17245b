"""Makes a form's evaluator for other rows in compiled code, so that one program serves many groups.

The rows are padded to one length with copies of their own, whose counts are 0.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxci._evaluation.evaluators import Evaluator
from jaxci._types import Arrays, Flags, Sizes, pytree


class Maker(ABC):
    """A pytree. `counts` has a vector for each sample."""

    def prepare(self, columns: Arrays, counts: Arrays) -> tuple[object, Flags]:
        """What is worth finding only once, such as an order or a root, and the estimate's flags."""
        return None, 0

    @abstractmethod
    def evaluator(self, columns: Arrays, prepared: Any) -> Evaluator: ...

    def more_thorough(self) -> "Maker | None":
        """One that is slower to compile, to try where this one gives NaN."""
        return None


@pytree
class OnColumns(Maker):
    make: Callable[[Arrays], Evaluator]

    def evaluator(self, columns: Arrays, prepared: None) -> Evaluator:
        return self.make(columns)


class Portable(NamedTuple):
    columns: Arrays
    samples: tuple[int, ...]  # of each column
    maker_at: Callable[[Sizes], Maker]  # for so many rows; it may raise NoRewrite
