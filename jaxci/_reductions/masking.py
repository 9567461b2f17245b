"""Any reduction, among the rows that a mask leaves in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from jaxci._arrays import namespace
from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._results.flags import Flags
from jaxci._tracing.marking import reduce_rows
from jaxci._tracing.reasons import FallbackReason
from jaxci._types import Array, ByLane, Mask, Operand, Outputs, Sizes, Values, Vector, pytree

T = TypeVar("T")
_TRAITS = (
    "moves_in_steps", "bends", "divides_by_n", "runs_in_numpy", "searches", "takes_estimates",
    "has_fixed_rows",
)  # fmt: skip


def reduce_among(mask: Array | None, reduction: Reduction, *operands: Array) -> Array:
    """As `reduce_rows`, among the rows of a boolean mask if there is one."""
    if mask is None:
        return reduce_rows(reduction, *operands)
    if reduction.takes_mask:
        return reduce_rows(reduction, *operands, mask)
    return reduce_rows(_Masked(reduction), mask.reshape(len(mask)), *operands)


@pytree
class _Inside(Prepared):
    mask: Vector
    inner: Prepared

    def value(self, counts: Vector) -> Outputs:
        return self.inner.value(counts * self.mask)

    def on_lanes(self, counts: ByLane) -> Values:
        return self.inner.on_lanes(counts * self.mask[:, None])

    @property
    def cost(self) -> int:
        return self.inner.cost

    @property
    def work(self) -> float:
        return self.inner.work + len(self.mask)

    def influence(self, counts: Vector) -> Values | None:
        if (own := self.inner.influence(counts * self.mask)) is None:
            return None
        return namespace(own).where(
            self.mask[:, None], own * counts.sum() / (counts * self.mask).sum(), 0
        )

    def for_error(self) -> Self:
        return replace(self, inner=self.inner.for_error())

    def size(self, counts: Vector) -> Operand:
        return self.inner.size(counts * self.mask)

    def is_tied(self, counts: Vector) -> Mask:
        return self.inner.is_tied(counts * self.mask)

    def rests_on_few(self, counts: Vector, cluster: Vector | None) -> Mask:
        return self.inner.rests_on_few(counts * self.mask, cluster)

    def failures(self) -> Flags:
        return self.inner.failures()


@dataclass(frozen=True)
class _Masked(Reduction):
    """Its first operand is the mask."""

    inner: Reduction

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.inner, name) for name in _TRAITS})

    def shape(self, *rows: Sizes) -> Sizes:
        return self.inner.shape(*rows[1:])

    def prepare(self, counts: Vector, *operands: Array) -> Prepared:
        mask, *own = operands
        with_rows = self.inner.with_rows(own)
        # A row outside may hold NaN, which would reach a slope through its weight of 0.
        xp = namespace(counts, *operands)
        rows = xp.where(mask, xp.arange(len(mask)), xp.argmax(mask))
        own[: len(with_rows)] = [xp.asarray(each)[rows] for each in with_rows]
        return _Inside(mask, self.inner.prepare(counts * mask, *own))

    def tails(self, *rows: Sizes) -> Outputs | None:
        return self.inner.tails(*rows[1:])

    def with_rows(self, operands: Sequence[T]) -> Sequence[T]:
        return operands[: 1 + len(self.inner.with_rows(operands[1:]))]

    def rough_step(self, estimated: Sequence[int]) -> FallbackReason | None:
        return self.inner.rough_step([number - 1 for number in estimated if number])

    def is_like(self, other: Reduction) -> bool:
        return isinstance(other, _Masked) and self.inner.is_like(other.inner)

    def more_thorough(self) -> Self:
        return replace(self, inner=self.inner.more_thorough())
