"""What a summary of the rows other than a sum must offer: a quantile, a rank statistic, a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import jax

from jaxci._arrays import namespace
from jaxci._mode import widest_float
from jaxci._types import ByLane, Elementwise, Mask, Outputs, Scalar, Sizes, Values, Vector

Slope: TypeAlias = Callable[[Vector], Outputs]  # from a change in the counts to one in the value


class Prepared(ABC):
    """A summary of given rows, as a pytree. Their sorting or factoring has been done, once."""

    bends = False  # enough to bias a small sample's value, which a slope does not show

    @property
    @abstractmethod
    def cost(self) -> int:
        """Array elements that one resample holds at once."""

    @abstractmethod
    def on_lanes(self, counts: ByLane) -> Values: ...

    def value(self, counts: Vector) -> Outputs:
        return self.on_lanes(counts[:, None])[0]

    def slope(self, counts: Vector, for_error: bool) -> Slope:
        """`for_error` scales it, so that a variance with divisor n − 1 is the customary one."""
        return jax.linearize(self.value, counts)[1]

    def rests_on_few(self, counts: Vector, cluster: Vector | None) -> Mask:
        """Where too few rows or clusters decide it for their slopes to show its error."""
        return False


class Reduction(ABC):
    """What is computed from some features, whose rows lie along axis 0. It is hashable."""

    @abstractmethod
    def shape(self, *features: Sizes) -> Sizes:
        """Of its value, from the shape of a row of each feature."""

    @abstractmethod
    def of(self, *features: Elementwise) -> Prepared: ...

    def plain(self, *features: Elementwise) -> Elementwise:
        """With each row counted once."""
        once = namespace(*features).ones(len(features[0]), widest_float())
        return self.of(*features).value(once).reshape(self.shape(*(f.shape[1:] for f in features)))


def as_divisor_n(counts: Vector) -> Scalar:
    """The factor on influence values that turns a divisor of n − 1 into n."""
    return namespace(counts).sqrt(1 - 1 / counts.sum())
