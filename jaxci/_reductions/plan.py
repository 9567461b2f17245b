"""A plan: steps on each row, reductions of what those give, and a function g of their values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from jaxci._arrays import side_by_side
from jaxci._reductions.reduction import Reduction
from jaxci._results.output import Output
from jaxci._tracing.expansion import Expansion
from jaxci._types import Array, Arrays, Sizes, Vector, pytree

# g(values, sizes), a pytree, takes the flat value of each reduction and each sample's observations.
# If it has later steps on rows, it also takes each sample's counts, and the columns.
G: TypeAlias = Callable[..., Array]


@pytree
class Picked:
    """The g that only puts the values in order. It runs in NumPy, and on any leading axes."""

    places: Vector | None = None  # of each output among all values; None if they are in order

    def __call__(self, values: Arrays, sizes: Arrays = ()) -> Array:
        flat = side_by_side(values)
        return flat if self.places is None else flat[..., self.places]


@dataclass(frozen=True)
class LaterSteps:
    """Steps on rows that use an earlier reduction, as in `(x - x.mean()) ** 2`. They are in g."""

    cost: int  # the array elements that one resample holds for them
    resized: Callable[[Sizes], G]  # g for other numbers of rows; it may raise NoRewrite
    expansion: Expansion | None = None  # into plain sums, if they are sums and nothing else
    resizes_quickly: bool = False  # `resized` traces nothing


@dataclass(frozen=True)
class Plan:
    steps: Callable[[Arrays], Sequence[Arrays]]  # from the columns to each reduction's operands
    reductions: tuple[Reduction, ...]
    samples: tuple[int, ...]  # the one that each reduction is taken of
    g: G = Picked()
    later: LaterSteps | None = None
    is_linear: bool = True  # g is, in the values
    compiles_steps: bool = False  # so that they are better given few shapes
    arguments: Sequence[Output] | None = None  # of g, if its gradient means something to the user
