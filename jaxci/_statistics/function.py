"""A plain function as a statistic."""

from collections.abc import Collection, Iterator

from jaxci._analysis.analysis import analyse
from jaxci._analysis.cluster_ids import minding_ids
from jaxci._analysis.readers import READERS
from jaxci._calling.caller import Vectorised
from jaxci._calling.meaning import as_own
from jaxci._calling.unread import unread_columns
from jaxci._data.checked import Data, Place
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation
from jaxci._reading.recording import record
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.reasons import NoRewrite
from jaxci._types import Function


class PlainFunction(Statistic):
    names_columns = True

    def __init__(self, function: Function, vectorized: bool | None = None) -> None:
        self._function, self._vectorized = function, vectorized

    def plain(self, *items: object) -> object:
        return self._function(*items)

    def on(self, data: Data) -> Function:
        return Vectorised.if_so(self._function, self._vectorized, data)

    def unread(self, data: Data, places: list[Place]) -> Collection[Place]:
        return places and unread_columns(self.on(data), data, places)

    def may_branch_on_size(self, data: Data) -> bool:
        try:  # a proxy's length is a symbol, so a branch on it leaves a guard
            return record(self.on(data), as_own(data)).has_guards
        except NoRewrite:
            return True

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        function = self.on(data)
        readers = READERS if self.may_be_read else ()
        return minding_ids(function, analyse(function, data, design, readers))
