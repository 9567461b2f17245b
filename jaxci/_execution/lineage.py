"""Where the rows of a resident array come from, and how the device and the host each get them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxci._arrays import floor_power_of_two, take_rows
from jaxci._execution.compiling import bound, compiled, fetched
from jaxci._execution.expressions import Argument, Expression, Repeated, Step, Stored
from jaxci._execution.placement import on_the_card
from jaxci._types import Array, Arrays, Function, OnHost, Vector

_GATHERED_AT_ONCE, _LEAST_GATHERED = 2**14, 128  # values, and rows, in the one shape of gather


class Origin(ABC):
    rows: int
    is_plain = True  # NumPy can compute it from the stored arrays, with nothing to compile

    @abstractmethod
    def expression(self) -> Expression: ...

    @abstractmethod
    def some(self, rows: Vector) -> OnHost:
        """These rows, on the host."""

    @abstractmethod
    def _all(self) -> OnHost: ...

    @cached_property
    def whole(self) -> OnHost:
        """All rows, on the host."""
        return self._all()

    def extremes(self) -> Arrays | None:
        """The least and the most in each column, if they are known without another pass."""
        return None


class Kept(Origin):
    """What a compiled function left on the device, or what the host has made ready for one."""

    def __init__(self, stored: Stored, rows: int) -> None:
        self.stored, self.rows = stored, rows

    def expression(self) -> Stored:
        return self.stored

    def some(self, rows: Vector) -> OnHost:
        matrix = self.stored.matrix
        if isinstance(matrix, np.ndarray):
            return cast(OnHost, self.whole[rows])
        step = max(floor_power_of_two(_GATHERED_AT_ONCE / matrix.shape[1]), _LEAST_GATHERED)
        runs = np.zeros((len(rows) // step + 1, step), np.int32)
        runs.ravel()[: len(rows)] = rows
        with on_the_card():
            parts = jax.device_get([compiled(bound(take_rows), matrix, run) for run in runs])
        return np.concatenate(parts)[: len(rows)].reshape(len(rows), *self.stored.row_shape)

    def _all(self) -> OnHost:
        matrix = np.asarray(self.stored.matrix)
        return matrix[: self.rows].reshape(self.rows, *self.stored.row_shape)


class Entered(NamedTuple):
    """One of the caller's arrays, as the device holds it."""

    stored: Stored
    least: Vector
    most: Vector


class Given(Origin):
    """One of the caller's arrays. If it is NumPy's, it crosses when the device first needs it."""

    def __init__(self, array: Array, entered: Callable[[], Entered]) -> None:
        self.array, self._entered, self.rows = array, entered, len(array)

    @property
    def _is_on_host(self) -> bool:
        return isinstance(self.array, np.ndarray) or "whole" in vars(self)

    def expression(self) -> Stored:
        return self._entered().stored

    def some(self, rows: Vector) -> OnHost:
        if self._is_on_host:
            return cast(OnHost, self.whole[rows])
        return Kept(self.expression(), self.rows).some(rows)

    def _all(self) -> OnHost:
        return np.asarray(self.array)

    def extremes(self) -> Arrays:
        if self._is_on_host:
            return self.whole.min(axis=0), self.whole.max(axis=0)
        return cast(Arrays, jax.device_get(self._entered()[1:]))


class Constant(Origin):
    """The same in every row."""

    def __init__(self, row: OnHost, rows: int) -> None:
        self._row, self.rows = row, rows

    def expression(self) -> Repeated:
        return Repeated(self._row)

    def some(self, rows: Vector) -> OnHost:
        return np.broadcast_to(self._row, (len(rows), *self._row.shape))

    def _all(self) -> OnHost:
        return np.broadcast_to(self._row, (self.rows, *self._row.shape))


class Derived(Origin):
    """A function of each row of other arrays, and of constants."""

    def __init__(
        self,
        function: Function,
        operands: Sequence[object],
        name: str = "",  # of a step that NumPy can take too
        on_host: Function | None = None,  # what serves in place of any other
    ) -> None:
        self.function, self.operands, self.name = function, operands, name
        self._on_host = on_host or function
        parents = [each for each in operands if isinstance(each, Origin)]
        self.rows = parents[0].rows
        self.is_plain = bool(name) and all(each.is_plain for each in parents)

    def _operands(self, of_origin: Callable[[Origin], object]) -> tuple[object, ...]:
        return tuple(of_origin(x) if isinstance(x, Origin) else x for x in self.operands)

    def expression(self) -> Step:
        return Step(self.function, self._operands(lambda each: each.expression()))

    def some(self, rows: Vector) -> OnHost:
        return np.asarray(self._on_host(*self._operands(lambda each: each.some(rows))))

    def _all(self) -> OnHost:
        if self.is_plain:  # so the data cross once, however many arrays come from them
            return np.asarray(self._on_host(*self._operands(lambda each: each.whole)))
        with on_the_card():
            whole = Argument(self.expression(), None, self.rows)
            return cast(OnHost, fetched(bound(Argument.value), whole))
