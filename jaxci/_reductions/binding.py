"""A reduction on the data themselves, where it may know shortcuts that resamples cannot take."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from jaxci._arrays import namespace
from jaxci._designs import Layout, Units
from jaxci._execution import bound, computed, in_place
from jaxci._mode import fetch, mode, widen, widest_float
from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._results.flags import Flags
from jaxci._tracing.reasons import FallbackReason
from jaxci._types import Arrays, Outputs, Values, Vector

R = TypeVar("R")


def _counts(like: object, frequencies: Vector | None, rows: int) -> Vector:
    return namespace(like).ones(rows, widest_float()) if frequencies is None else widen(frequencies)


def _prepare(
    frequencies: Vector | None, operands: Arrays, reduction: Reduction
) -> tuple[Prepared, Outputs]:
    counts = _counts(operands[0], frequencies, len(operands[0]))
    prepared = reduction.prepare(counts, *operands)
    return prepared, prepared.value(counts)


def _ask(
    prepared: Prepared, frequencies: Vector | None, *args: object, method: str, rows: int
) -> Any:
    like = jax.tree.leaves(prepared)[0]
    return getattr(prepared, method)(_counts(like, frequencies, rows), *args)


class Binding:
    """It has no shortcuts: it prepares the reduction, and puts each question to that."""

    def __init__(self, reduction: Reduction, units: Units, operands: Arrays) -> None:
        self.reduction = reduction.more_thorough() if mode().traced else reduction
        self.units, self.operands = units, operands
        self.frequencies = None if units.frequencies is None else units.row_counts()

    def run(self, function: Callable[..., R], *args: object) -> R:
        """Call a pytree function on the host if the reduction allows that, or else compiled."""
        return (in_place if self.reduction.runs_in_numpy else computed)(function, *args)

    @cached_property
    def _found(self) -> tuple[Prepared, Outputs]:
        given, thorough = (self.frequencies, self.operands), self.reduction.more_thorough()
        found = self.run(bound(_prepare, reduction=self.reduction), *given)
        if thorough != self.reduction and np.isnan(found[1]).any():
            found = self.run(bound(_prepare, reduction=thorough), *given)
        return found[0], found[1]

    @property
    def prepared(self) -> Prepared:
        return self._found[0]

    @cached_property
    def value(self) -> Outputs:
        return fetch(self._found[1])

    @property
    def fallback(self) -> FallbackReason | None:
        """Why its slope on these data misleads, if it does."""
        return self.reduction.rough_step(())

    def failures(self) -> Flags:
        return self.prepared.failures()

    def ask(self, method: str, *args: object, counts: Vector | None = None) -> Any:
        """Call a method of the prepared reduction, on the data's counts unless others are given."""
        prepared, rows = self.prepared, self.units.rows
        if getattr(type(prepared), method) is getattr(Prepared, method):  # which compiles nothing
            return getattr(prepared, method)(self.units.row_counts(), *args)
        counts = self.frequencies if counts is None else counts
        return self.run(bound(_ask, method=method, rows=rows), prepared, counts, *args)

    def on_rows(self, rows: Vector) -> Outputs:
        """The value on a list of the rows."""
        counts = namespace(rows).bincount(rows, minlength=self.units.rows)
        return fetch(self.ask("value", counts=counts))

    def on_copies(self, times: int) -> Outputs:
        """The value when every row is there so many times."""
        return fetch(self.ask("value", counts=times * self.units.row_counts()))

    def leaves_out_at_once(self, units: Layout) -> bool:
        """Whether `without_each` serves for these units."""
        return False

    def without_each(self, units: Units) -> Values | None:
        """The value without each unit, in about one pass. No other unit stands in for it."""
        return None

    def on_sections(self, count: int) -> Values | None:
        """The value on each contiguous section of plain rows, if there is a quick way."""
        return None


class WithShortcuts(Reduction):
    """A reduction that has a `Binding` of its own."""

    @abstractmethod
    def bind(self, units: Units, operands: Arrays) -> Binding: ...


def bind(reduction: Reduction, units: Units, operands: Arrays) -> Binding:
    if isinstance(reduction, WithShortcuts):
        return reduction.bind(units, operands)
    return Binding(reduction, units, operands)
