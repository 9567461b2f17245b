"""What a rule is told of one of JAX's operations.

A value has the shape that it was traced with, after any number of *leading axes*, which broadcast
among the operands. So rules count axes from the end.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxci._types import Array, Arrays, Foreign, Function, Sizes


class Operation(NamedTuple):
    name: str
    params: Mapping[str, Any]
    operands: Sequence[Foreign]  # the shape and dtype of each
    results: Sequence[Foreign]

    @property
    def rank(self) -> int:
        """That of the first operand."""
        return len(self.operands[0].shape)

    def from_the_end(self, axes: Iterable[int]) -> tuple[int, ...]:
        return tuple(int(axis) - self.rank for axis in axes)


# Gives the function of the operands, or raises NeedsJax. Several results come as a list.
Rule: TypeAlias = Callable[[Operation], Function]


def leading(x: Array, rank: int) -> Sizes:
    return x.shape[: x.ndim - rank]


def reshaped(x: Array, rank: int, shape: Sizes) -> Array:
    return x.reshape(x.shape[: x.ndim - rank] + shape)


def transposed(x: Array, order: Sequence[int]) -> Array:
    first = x.ndim - len(order)
    return x.transpose(*range(first), *(first + axis for axis in order))


def with_same_leading(arrays: Arrays, rank: int) -> Arrays:
    shapes = {leading(x, rank) for x in arrays}
    if len(shapes) == 1:
        return arrays
    shared = np.broadcast_shapes(*shapes)
    return [np.broadcast_to(x, shared + x.shape[x.ndim - rank :]) for x in arrays]
