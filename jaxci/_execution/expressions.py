"""Arithmetic on rows as pytrees, which a compiled function evaluates in place of its arguments.

Arrays are stored with more rows than they have, and the true number is a value. So a program that
ignores the padding serves many n.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    as_matrix,
    ceil_power_of_two,
    floor_power_of_two,
    pad_rows,
    scaled_power_sums,
)
from jaxci._mode import widen
from jaxci._types import Array, Arrays, Function, Matrix, Scalar, Sizes, Vector, pytree, static

# Arrays are padded to so many values at least, as if they had so many columns at least. That is
# 16 MB for one column, which an accelerator reads in microseconds.
LEAST_PADDED, _LEAST_WIDTH = 2**24, 8
LEAST_RESIDENT = 2**17  # values; fewer, 1 MB, reach the host in under a millisecond


def stays(size: int) -> bool:
    """Whether so many values stay on the accelerator that holds them."""
    return size >= LEAST_RESIDENT


def capacity(rows: int, width: int) -> int:
    """The padded length, which leaves room for one more row."""
    least = floor_power_of_two(LEAST_PADDED / max(width, _LEAST_WIDTH))
    return max(ceil_power_of_two(rows + 1), least)


class Expression(ABC):
    @abstractmethod
    def at(self, length: int) -> Array:
        """The first so many rows. Those past the true number may hold anything."""


@pytree
class Stored(Expression):
    matrix: Matrix
    row_shape: Sizes = static()

    @staticmethod
    def of(array: Array, width: int) -> "Stored":
        """Padded as suits arrays of this many columns in all."""
        return Stored(pad_rows(as_matrix(array), capacity(len(array), width)), array.shape[1:])

    def at(self, length: int) -> Array:
        return pad_rows(jnp.asarray(self.matrix[:length]), length).reshape(length, *self.row_shape)


@pytree
class Repeated(Expression):
    row: Array

    def at(self, length: int) -> Array:
        return jnp.broadcast_to(self.row, (length, *self.row.shape))


@pytree
class Step(Expression):
    """A function that works on each row alone. Some of its operands are expressions."""

    function: Function
    operands: tuple[object, ...]

    def at(self, length: int) -> Array:
        operands = (x.at(length) if isinstance(x, Expression) else x for x in self.operands)
        return jnp.asarray(self.function(*operands))


@pytree
class Argument:
    """An expression at a length. If the true number of `rows` is given, the rest are zeros."""

    expression: Expression
    rows: Scalar | None
    length: int = static()

    def value(self) -> Array:
        values = self.expression.at(self.length)
        if self.rows is None:
            return values
        is_row = (jnp.arange(self.length) < self.rows).reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(is_row, values, jnp.zeros((), values.dtype))


class Reduction(NamedTuple):
    """Of each column."""

    least: Vector
    most: Vector
    total: Vector
    power_sums: Arrays  # as `scaled_power_sums` gives them


def reduced(values: Array, rows: Scalar, inner: Array, shift: Array, outer: Array) -> Reduction:
    """Of the first rows of (values × inner − shift) × outer. One program serves every reduction."""
    matrix = as_matrix((widen(values) * inner - shift) * outer)
    is_row = (jnp.arange(len(matrix)) < rows)[:, None]
    repeated, zeroed = jnp.where(is_row, matrix, matrix[0]), jnp.where(is_row, matrix, 0)
    return Reduction(repeated.min(0), repeated.max(0), zeroed.sum(0), scaled_power_sums(zeroed))


def stored(arrays: Arrays) -> list[tuple[Stored, Vector, Vector]]:
    """The one program that the caller's arrays meet, and so the one that each n must compile."""
    width = sum(math.prod(array.shape[1:]) for array in arrays)
    return [(Stored.of(x, width), x.min(axis=0), x.max(axis=0)) for x in arrays]


def sorted_rows(values: Matrix, rows: Scalar) -> Matrix:
    """Each column in ascending order. The padding becomes NaN, which comes last."""
    is_row = (jnp.arange(len(values)) < rows)[:, None]
    return jax.lax.sort(jnp.where(is_row, values, np.nan).T, is_stable=False).T
