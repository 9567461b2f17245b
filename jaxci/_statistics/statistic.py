"""What every statistic offers."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import cast

from jaxci._data.checked import Data, Place
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._diagnostics.reporting import report
from jaxci._evaluation.evaluation import Evaluation
from jaxci._execution import entry_point
from jaxci._mode import fetch, mode
from jaxci._reading.proxies import has_proxy
from jaxci._types import Array, Item, Numbers, Tree


class Statistic(ABC):
    """Callable on data. Its other methods are for jaxci's own use."""

    ignores_order = True  # of the rows, wherever it has a plan
    names_columns = False  # it is a user's function, which may pick among a table's columns
    may_be_read = True  # it may be run on tracers and proxies

    def on_real_values_only(self) -> "Statistic":
        """The same statistic, for `kernel="host"`."""
        other = copy.copy(self)
        other.may_be_read = False
        return other

    @abstractmethod
    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        """The ways to compute it, fastest first. Each is built only if it is asked for."""

    @abstractmethod
    def plain(self, *items: object) -> object:
        """The textbook formula on arrays."""

    def unread(self, data: Data, places: list[Place]) -> Collection[Place]:
        """Those of these columns of a table that it never reads."""
        return ()

    def may_branch_on_size(self, data: Data) -> bool:
        """Whether a few sizes may not show what it does at all others."""
        return False

    def prepare(
        self, items: Sequence[object], paired: bool = True, policy: str = "raise", least: int = 2
    ) -> Data:
        """The data, with `nan_policy` applied to the columns that it reads."""
        return prepare(items, paired, policy, least, self.unread)

    def best_evaluation(self, data: Data) -> Evaluation:
        """On independent rows."""
        return next(self.evaluations(data, Design.of(data)))

    def on_proxies(self, *items: object) -> object:
        """Its value inside a function that is being read."""
        return self.plain(*items)

    def value_on(self, data: Data) -> Tree:
        evaluation = self.best_evaluation(data)
        report(evaluation.flags, evaluation.output)
        return evaluation.output.unflatten(fetch(evaluation.estimate).copy())

    @entry_point
    def __call__(self, *items: Item) -> Numbers:
        if has_proxy(items):
            return cast(Numbers, self.on_proxies(*items))
        sizes = {len(cast(Array, item)) for item in items if getattr(item, "ndim", 0)}
        data = prepare(items, paired=len(sizes) < 2, nan_policy="propagate", least=1)
        return cast(Numbers, self.plain(*data.items()) if mode().traced else self.value_on(data))
