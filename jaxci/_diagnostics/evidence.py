"""What each method knows once it has its estimate, and hands to the table of checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

from jaxci._diagnostics import curvature, probes
from jaxci._diagnostics.kinks import Kinks
from jaxci._diagnostics.outlines import Outline
from jaxci._diagnostics.shape import TOO_FEW_FOR_AN_ERROR, Shape
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import OfPlan
from jaxci._results.flags import Flags
from jaxci._results.replicates import Replicates
from jaxci._results.transforms import Transform
from jaxci._types import Arrays, Count, Mask, Operand, Outputs, Values

SMALL_STRATUM = 10  # below this, resampling understates its standard error by over 5%
_THINNER = 2  # times: around the whole sample's value, the tails of sections may be so much thinner


@dataclass
class OnData:
    """Any method's: the statistic on the data."""

    evaluation: Evaluation
    resamples_counts: ClassVar[bool] = False  # so that a count of rare events misleads it

    @property
    def flags(self) -> Flags:
        """Those that are set already."""
        return self.evaluation.flags


class Refitted(OnData):
    """The wild bootstrap's."""

    resamples_counts = True


@dataclass(kw_only=True)
class Estimated(OnData):
    """That of a method that makes an interval from how the estimate varies."""

    shape: Shape | None = None  # of the units' effects; None if it is unknown or known to be sound
    effects: Sequence[Sequence[Values]] = ()  # of each sample's units, in runs, if they are known
    kinks: Kinks | None = None  # that the plan shows
    memory: Operand = 0  # of the series behind each output, as a share of its rows
    grows: Mask = False  # with n, which is an error outside a transformation
    takes_slope: bool = True  # the error comes from small changes of the data
    least_stratum: int = SMALL_STRATUM
    sections: int = 0  # that stand for the units, and have Student's t

    @property
    def rows(self) -> Count:
        """The observations behind each value of the statistic that the method takes."""
        layouts = self.evaluation.layouts
        if self.sections:
            return layouts[0].rows // self.sections
        return sum(layout.observations for layout in layouts)


@dataclass(kw_only=True)
class Linear(Estimated):
    """That of a method that takes its standard error as known."""

    error: Outputs
    transform: Transform | None
    too_few: int = TOO_FEW_FOR_AN_ERROR  # degrees of freedom

    @cached_property
    def bends(self) -> curvature.Bends:
        return curvature.of_evaluation(self.evaluation, self.error, self.transform)


@dataclass(kw_only=True)
class Differentiated(Linear):
    """That of `delta` and `abc`."""

    evaluation: OfPlan = field(kw_only=False)


@dataclass(kw_only=True)
class Probed(Estimated):
    """That of a method that takes any function, which is then tried on altered data."""

    @cached_property
    def trials(self) -> probes.Trials:
        return probes.Trials()


@dataclass(kw_only=True)
class Resampled(Probed):
    replicates: Callable[[], Replicates]
    outline: Outline
    left_out: probes.LeftOut = ()
    resamples_counts = True

    @property
    def rows(self) -> Count:
        design = self.evaluation.design
        return super().rows if design.shrink == 1 else sum(design.sizes_drawn()[0])

    @cached_property
    def trials(self) -> probes.Trials:
        return probes.for_resampling(self.evaluation, self.replicates, self.left_out)


@dataclass(kw_only=True)
class Jackknifed(Linear, Probed):
    changes: Arrays  # of each sample's units
    biases: Arrays  # and each sample's share of the bias and of the error
    errors: Arrays

    @cached_property
    def trials(self) -> probes.Trials:
        return probes.for_leaving_out(self.evaluation, self.error, self.effects)


@dataclass(kw_only=True)
class Sectioned(Estimated):
    values: Values  # on each section
    is_weighted: bool  # so that each stratum has the same share of each
    is_centred_on_them: bool  # and not on the whole sample's value
    scaled: tuple[Outputs, Outputs] | None  # under a transform: their mean's gap, and their error
    reordered: Callable[[Arrays], Arrays]  # their values and the whole's, for rows in another order

    @property
    def rows(self) -> Count:
        return super().rows * (1 if self.is_centred_on_them else _THINNER)
