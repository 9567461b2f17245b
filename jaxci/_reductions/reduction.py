"""The contract of a reduction: something that is computed from all the rows of one sample.

A `Reduction` says what is computed. Given its operands it is `Prepared`, once, and is then a
function of how often a resample holds each row. Only the abstract methods are needed. Each other
member has a default that suits a smooth statistic.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import in_numpy, last_axis_as, namespace
from jaxci._designs import GroupedUnits, Units
from jaxci._execution import bound, interpreted
from jaxci._mode import widest_float
from jaxci._results.flags import NO_FLAGS, Flags
from jaxci._tracing.reasons import FallbackReason
from jaxci._types import (
    Array,
    Arrays,
    ByLane,
    Mask,
    Matrix,
    Operand,
    Outputs,
    Scalar,
    Sizes,
    Values,
    Vector,
)

T = TypeVar("T")
_PASSES = 12  # over each value that a reduction holds, if it does not say
Finish: TypeAlias = Callable[[Vector, Scalar], Outputs]  # a pytree, of means and their n


class Prepared(ABC):
    """A reduction of given rows, whose sorting, factoring or solving is done. It is a pytree.

    `counts` has a float for each row. It may be a fraction, and a row whose count is 0 must have no
    effect at all, whatever it holds. Values are flat.
    """

    @abstractmethod
    def value(self, counts: Vector) -> Outputs:
        """The value on data that hold each row so often."""

    def on_lanes(self, counts: ByLane) -> Values:
        """The values on many resamples at once. A chunk of a short job has NumPy's counts."""
        if in_numpy(counts):
            return cast(Array, interpreted(bound(Prepared.on_lanes), self, counts))
        return jax.vmap(self.value, 1)(counts)

    @property
    def cost(self) -> int:
        """The array elements that one resample holds at once, roughly."""
        return sum(map(np.size, jax.tree.leaves(self)))

    @property
    def work(self) -> float:
        """The array elements that one resample goes through, in all of NumPy's passes."""
        return _PASSES * self.cost

    def influence(self, counts: Vector) -> Values | None:
        """The slope of the value as weight moves to each row. With None, autodiff finds it.

        Give it if the value picks or compares rows by their counts, where autodiff sees no slope.
        The value must then depend on the proportions of the counts alone.
        """
        return None

    def with_influence(self, counts: Vector) -> tuple[Outputs, Values | None]:
        return self.value(counts), self.influence(counts)

    def influence_on_lanes(self, counts: ByLane) -> tuple[Values, Array | None]:
        """`with_influence` on many resamples at once. The influence is rows × outputs × lanes."""
        return jax.vmap(self.with_influence, 1, (0, 2))(counts)

    def for_error(self) -> Self:
        """One with the same value, whose slope gives the customary error when divided by n − 1."""
        return self

    def size(self, counts: Vector) -> Operand:
        """The number of observations among which each value is taken."""
        return counts.sum()

    def is_tied(self, counts: Vector) -> Mask:
        """Where tied values hide a part of the error from the slope."""
        return False

    def rests_on_few(self, counts: Vector, cluster: Vector | None) -> Mask:
        """Where too few rows or clusters decide the value for their slopes to show its error."""
        return False

    def failures(self) -> Flags:
        """Why there is no value on the data, if there is none."""
        return NO_FLAGS


class Sums(NamedTuple):
    """A reduction as a function of sums, which add across clusters, chunks and machines."""

    features: Callable[..., list[Matrix]]  # from the operands, of these rows or of any others
    finish: Finish | None = None  # None if the value is the means themselves
    risky_up_to: float = 0  # a resample of no more independent draws than this may lose its digits
    checked: Finish | None = None  # gives NaN where they are lost; None if that cannot be seen
    in_groups: Callable[[GroupedUnits], Matrix] | None = None  # features that suit each group


class Reduction(ABC):
    """What is computed from some operands, whose rows lie along axis 0. It is hashable."""

    moves_in_steps: ClassVar[bool] = False  # it is one or two of the values, as a quantile is
    bends: ClassVar[bool] = False  # enough to bias a small sample's value, which no slope shows
    divides_by_n: ClassVar[bool] = False  # its customary variance does, in place of n − 1
    runs_in_numpy: ClassVar[bool] = False  # its code takes NumPy's arrays too, and needs no `jit`
    searches: ClassVar[bool] = False  # in a loop, so that its resamples are always compiled
    takes_mask: ClassVar[bool] = False  # as a last operand, which may differ between columns
    takes_estimates: ClassVar[bool] = False  # it has a slope in its operands, which may then vary
    has_wide_sums: ClassVar[bool] = False  # so `as_sums` serves only for totals, not for rows
    has_fixed_rows: ClassVar[bool] = False  # it holds code for one number of rows

    @abstractmethod
    def shape(self, *rows: Sizes) -> Sizes:
        """The shape of the value, from that of one row of each operand."""

    @abstractmethod
    def prepare(self, counts: Vector, *operands: Array) -> Prepared:
        """Do once what all resamples share. `counts` are those of the data themselves."""

    def tails(self, *rows: Sizes) -> Outputs | None:
        """If it rests on quantiles: for each flat value, the share of the rows beyond its own."""
        return np.full(np.prod(self.shape(*rows), dtype=int), 0.5) if self.moves_in_steps else None

    def as_sums(self, units: Units, *operands: Array) -> Sums | None:
        """The same as a function of sums over the rows, if it adds."""
        return None

    def shape_on(self, operands: Arrays) -> Sizes:
        return self.shape(*(each.shape[1:] for each in operands))

    def on_counts(self, counts: Vector, *operands: Array) -> Array:
        """The value in its shape, with nothing prepared beforehand."""
        prepared = self.more_thorough().prepare(counts, *operands)
        return last_axis_as(prepared.value(counts), self.shape_on(operands))

    def plain(self, *operands: Array) -> Array:
        """The value with each row counted once."""
        operands = operands if self.runs_in_numpy else tuple(map(jnp.asarray, operands))
        once = namespace(*operands).ones(len(operands[0]), widest_float())
        return self.on_counts(once, *operands)

    def with_rows(self, operands: Sequence[T]) -> Sequence[T]:
        """The first operands, which have rows. Any others are constants."""
        return operands

    def rough_step(self, estimated: Sequence[int]) -> FallbackReason | None:
        """Why its slope may mislead, when the operands of these numbers move with an estimate."""
        return None

    def is_like(self, other: "Reduction") -> bool:
        """Whether they compute the same, though perhaps on different numbers of rows."""
        return self == other

    def more_thorough(self) -> Self:
        """One that is slower to compile, to try where this one gives NaN, or this one itself."""
        return self
