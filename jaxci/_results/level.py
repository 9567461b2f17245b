"""The confidence level, the sides of the interval, and the critical values that follow."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxci import _normal
from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._types import Array, Ends, Outputs


@dataclass(frozen=True)
class Level:
    confidence: float
    alternative: options.Alternative
    simultaneous: options.Simultaneous | None

    @staticmethod
    def of(confidence: float, alternative: str, simultaneous: Any = None) -> "Level":
        if simultaneous is not None:
            simultaneous = options.choice("simultaneous", simultaneous, options.Simultaneous)
        probability = options.probability("confidence_level", confidence)
        side = options.choice("alternative", alternative, options.Alternative)
        return Level(probability, side, simultaneous)

    @property
    def closed(self) -> Array:
        """Whether the low and the high end are in use, as a column."""
        return np.array([[self.alternative != "less"], [self.alternative != "greater"]])

    def tail(self, outputs: int) -> float:
        """The probability of a miss at one end, for one of `outputs` intervals."""
        sides = 2 if self.alternative == "two-sided" else 1
        return (1 - self.confidence) / sides / (outputs if self.simultaneous else 1)

    def critical(self, outputs: int, degrees: int | None = None) -> float:
        """The quantile of the normal or, given degrees of freedom, of Student's t."""
        tail = self.tail(outputs)
        if degrees is None:
            return -float(_normal.quantile(tail))
        from scipy.special import stdtrit

        return -float(stdtrit(degrees, tail))

    def chebyshev(self, outputs: int) -> float:
        """The inequality bounds both tails together, so one side may have all of the risk."""
        return math.pow(self.tail(outputs) * self.closed.sum(), -0.5)

    def around(self, centre: Outputs, error: Outputs, degrees: int | None = None) -> Ends:
        """The low and the high ends, as two rows."""
        half = self.critical(len(centre), degrees) * error
        return namespace(centre, half).stack([centre - half, centre + half])

    def opened(self, ends: Ends) -> Ends:
        """With an infinite end where the interval is one-sided."""
        if self.alternative == "two-sided":
            return ends
        return namespace(ends).where(self.closed, ends, np.array([[-np.inf], [np.inf]]))
