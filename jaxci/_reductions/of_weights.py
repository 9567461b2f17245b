"""A user's own function of weights on the rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._tracing.program import Code, Program
from jaxci._tracing.reasons import FallbackReason
from jaxci._tracing.steps import find_rough_step
from jaxci._types import Array, Arrays, Outputs, Sizes, Vector, pytree

T = TypeVar("T")


@pytree
class _OnWeights(Prepared):
    program: Program
    operands: Arrays

    def value(self, counts: Vector) -> Outputs:
        return self.program(counts / counts.sum(axis=-1, keepdims=True), *self.operands)[0]


@dataclass(frozen=True)
class OfWeights(Reduction):
    """Its operands are the columns, and the constants of its code."""

    code: Code  # from weights that sum to 1, and the operands, to the flat value
    columns: int
    bends = takes_estimates = has_fixed_rows = True

    def shape(self, *rows: Sizes) -> Sizes:
        return self.code.kinds[self.code.outputs[0]].shape

    def with_rows(self, operands: Sequence[T]) -> Sequence[T]:
        return operands[: self.columns]

    def prepare(self, counts: Vector, *operands: Array) -> Prepared:
        return _OnWeights(Program(self.code, ()), operands)

    def rough_step(self, estimated: Sequence[int]) -> FallbackReason | None:
        (rows,) = self.code.kinds[0].shape
        inputs = [0, *(number + 1 for number in estimated)]
        return find_rough_step(self.code, inputs, lambda s: rows in self.code.kinds[s].shape, 0)

    def is_like(self, other: Reduction) -> bool:
        return isinstance(other, OfWeights) and self.code.names == other.code.names
