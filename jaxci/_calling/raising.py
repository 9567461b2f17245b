"""Counts the resamples on which the user's function raises an error, and bears a few."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from jaxci._execution import spread
from jaxci._types import Values

OfMany: TypeAlias = Callable[[Any], Values]  # of a list, or of the rows of a matrix
_MOST_SHARE = 0.1  # of the resamples; with more, the interval would say little of the statistic
_ENOUGH_TO_TELL = 100  # resamples: if most of so many raise, far more than that share will


class Caught:
    """Where a function's errors go. A copy in another process keeps its own."""

    def __init__(self) -> None:
        self.count = 0
        self.first: Exception | None = None

    def add(self, error: Exception) -> None:
        if isinstance(error, MemoryError):
            raise error
        self.count += 1
        self.first = error if self.first is None else self.first

    def __reduce__(self) -> tuple[object, ...]:
        return Caught, ()


def _with_count(function: OfMany, caught: Caught, items: Sequence[object]) -> Values:
    """With a last column that adds up to the number of errors."""
    before, values = caught.count, function(items)
    return np.column_stack([values, (np.arange(len(values)) == 0) * (caught.count - before)])


class Tolerance:
    """For one run of so many resamples, whose function gives NaN for what is `caught`."""

    def __init__(self, resamples: int, notes: Sequence[str] = ()) -> None:
        self.caught, self._resamples, self._notes = Caught(), resamples, notes
        self._tried = self._raised = 0

    def spread(self, function: OfMany, items: Sequence[object], workers: int) -> Values:
        if not self._raised:
            self.caught.first = None  # of a trial
        counted = spread(partial(_with_count, function, self.caught), items, workers)
        values = counted[:, :-1]
        self._tried += len(values)
        self._raised += int(counted[:, -1].sum())
        for place in np.flatnonzero(np.isnan(values).all(axis=1)).tolist() if self._raised else ():
            if self.caught.first is not None:
                break
            function(items[place : place + 1])  # here, as a worker's error has lost its traceback
        is_hopeless = self._tried >= _ENOUGH_TO_TELL and self._raised > self._tried / 2
        if is_hopeless or self._raised > _MOST_SHARE * self._resamples:
            raise self._explained()
        return values

    def _explained(self) -> Exception:
        error = self.caught.first or RuntimeError("The function raised in another process alone.")
        error.add_note(
            f"The function ran on the data, but raised on {self._raised:,} of the first "
            f"{self._tried:,} resamples, and over a tenth is too many to leave out. This is the "
            "first of those errors. Keep rare classes with schemes.Strata, or return NaN."
        )
        for note in self._notes:
            error.add_note(note)
        return error

    @property
    def first(self) -> str | None:
        """The first error, for a warning."""
        error = self.caught.first
        if not self._raised or error is None:
            return None
        return f"the first error was {type(error).__name__}: {str(error).strip()}"
