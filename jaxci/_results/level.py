"""The confidence level, the sides of the interval, and the critical values that follow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._results import joint
from jaxci._results.joint import JointLaw, Matrices
from jaxci._results.laws import Degrees, score_of
from jaxci._results.transforms import Transform
from jaxci._types import Array, Ends, Operand, Outputs

MOST_COVARIED_OUTPUTS = 4096  # their covariance takes 134 MB


@dataclass(frozen=True)
class Level:
    confidence: float
    alternative: options.Alternative
    simultaneous: options.Simultaneous | None
    transform: Transform | None = None
    expand: bool = False
    law: JointLaw | None = None  # of the outputs, which sup-t needs
    correlation: Matrices | None = None  # that the law came from, if not from replicates

    @staticmethod
    def of(
        confidence: float,
        alternative: str,
        simultaneous: object = None,
        transform: object = None,
        expand: object = False,
    ) -> "Level":
        if simultaneous is not None:
            simultaneous = options.choice("simultaneous", simultaneous, options.Simultaneous)
        probability = options.probability("confidence_level", confidence)
        side = options.choice("alternative", alternative, options.Alternative)
        rest = Transform.of(transform), options.switch("expand", expand)
        return Level(probability, side, simultaneous, *rest)

    @property
    def closed(self) -> Array:
        """Whether the low and the high end are in use, as a column."""
        return np.array([[self.alternative != "less"], [self.alternative != "greater"]])

    @property
    def sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def joined(
        self, outputs: int, covariance: Callable[[], Array | None], degrees: Degrees = None
    ) -> "Level":
        """Ready for sup-t, given the covariance of so many outputs, or that within each group."""
        if self.simultaneous != "sup-t":
            return self
        if outputs > MOST_COVARIED_OUTPUTS or (found := covariance()) is None:
            raise ValueError(
                f'simultaneous="sup-t" needs the covariance of the outputs here, and {outputs:,} '
                'are too many for that. Use bootstrap, or "bonferroni".'
            )
        correlation = joint.correlations(found.reshape(-1, outputs, outputs))
        law = joint.of_normals(correlation, degrees, self.sides)
        return replace(self, law=law, correlation=correlation)

    @cached_property
    def _joint_tail(self) -> Operand:
        assert self.law is not None
        return self.law.tail(1 - self.confidence, self.sides)

    def tail(self, outputs: int) -> Operand:
        """The probability of a miss at one end, for one of `outputs` intervals."""
        if self.simultaneous == "sup-t" and outputs > 1:
            return self._joint_tail
        return (1 - self.confidence) / self.sides / (outputs if self.simultaneous else 1)

    def p_value(self, tails: Ends) -> Outputs:
        """The least risk whose `tail` reaches one of these, at which each end meets the null."""
        xp, outputs = namespace(tails), tails.shape[1]
        least = tails[self.closed[:, 0]].min(axis=0)
        if self.simultaneous == "sup-t" and outputs > 1:
            assert self.law is not None
            risk = xp.minimum(self.law.risk(least, self.sides), 1)
            return xp.where(xp.isnan(least), np.nan, risk)
        return xp.minimum(least * self.sides * (outputs if self.simultaneous else 1), 1)

    def critical(self, outputs: int, degrees: Degrees = None) -> Array:
        """The quantile of the normal or, given degrees of freedom, of Student's t."""
        return score_of(self.tail(outputs), degrees)

    def chebyshev(self, outputs: int) -> Operand:
        """The inequality bounds both tails together, so one side may have all of the risk."""
        return (self.tail(outputs) * self.sides) ** -0.5

    def around(self, centre: Outputs, error: Outputs, degrees: Degrees = None) -> Ends:
        """The low and the high ends, as two rows."""
        return either_side(centre, self.critical(len(centre), degrees) * error)

    def opened(self, ends: Ends) -> Ends:
        """With an infinite end where the interval is one-sided."""
        if self.alternative == "two-sided":
            return ends
        return namespace(ends).where(self.closed, ends, np.array([[-np.inf], [np.inf]]))


def either_side(centre: Outputs, half: Outputs) -> Ends:
    return namespace(centre, half).stack([centre - half, centre + half])
