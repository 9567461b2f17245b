"""What the statistics that hold a user's function share: `of_means`, `weighted` and `root`."""

import contextlib
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

from jaxci._calling.for_jax import with_either_dtype
from jaxci._calling.unread import unread_columns
from jaxci._data.checked import Data, Place
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.fallback import gather_evaluations
from jaxci._mode import in_mode
from jaxci._reading import models
from jaxci._reading.proxies import by_columns, read_call
from jaxci._reductions.masking import reduce_among
from jaxci._reductions.reduction import Reduction
from jaxci._results.output import BadOutput, Output
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.faithful import RoundedClosure
from jaxci._tracing.reasons import UNTRACEABLE, NoRewrite
from jaxci._types import Array, Arrays, Outputs

T = TypeVar("T")


class Declared(Statistic):
    names_columns = True

    def unread(self, data: Data, places: list[Place]) -> Collection[Place]:
        return unread_columns(self.plain, data, places)

    def gathered(self, data: Data, design: Design) -> Iterator[Evaluation]:
        with contextlib.suppress(Exception):  # it may be written for NumPy
            as_arrays = replace(data.numeric_part(), own=False)
            yield from gather_evaluations(self.plain, as_arrays, design)


class AsReduction(NamedTuple):
    """A user's function as a reduction of some data."""

    reduction: Reduction
    data: Data  # whose columns are its first operands
    constants: Arrays  # and these are the rest
    output: Output


class OneReduction(Declared):
    """It is one reduction of the rows of one sample, also inside another function."""

    @abstractmethod
    def traced(self, data: Data) -> AsReduction: ...

    @in_mode()
    def in_a_trace(self, mask: Array | None, *items: object) -> tuple[Outputs, Output]:
        found = self.traced(prepare(items, nan_policy="propagate", least=1))
        value = reduce_among(mask, found.reduction, *found.data.columns, *found.constants)
        return value, found.output

    def on_proxies(self, *items: object) -> object:
        rule = models.declared(lambda mask, *items: self.in_a_trace(mask, *items)[0])
        return read_call(rule, self, *map(by_columns, items))


def if_readable(attempt: Callable[[Data], T], data: Data) -> T:
    """Raises NoRewrite if the user's function cannot be read."""
    try:
        return attempt(data) if data.own else with_either_dtype(attempt, data.numeric_part())
    except (BadOutput, NoRewrite, RoundedClosure):
        raise
    except Exception as error:
        raise NoRewrite(*UNTRACEABLE) from error


def require_one_sample(data: Data, name: str) -> None:
    if len(data.sizes) > 1:
        raise ValueError(
            f"{name} works on the rows of one sample, so it cannot take paired=False or items of "
            "different lengths. Stack the samples with a group column, and use schemes.Strata."
        )
