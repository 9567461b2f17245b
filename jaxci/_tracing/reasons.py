"""Why a function gets no plan, or no derivative."""

from enum import Enum, auto
from typing import NamedTuple


class Cause(Enum):
    """The kinds of reason that call for a remedy or a treatment of their own."""

    OTHER = auto()
    HOST_REQUESTED = auto()  # by kernel="host"
    UNTRACEABLE = auto()  # JAX's trace raised an error
    CAUGHT = auto()  # the function caught an error that a tracer raised
    DIFFERS = auto()  # the plan and the function gave different values
    RANDOM = auto()
    STATE = auto()
    TOO_LONG = auto()
    PRINTS = auto()
    FIXED_ARRAY = auto()
    BY_POSITION = auto()
    AS_A_LENGTH = auto()
    LOOPS = auto()
    ASSIGNS = auto()
    ON_ESTIMATES = auto()
    STEP = auto()  # the value jumps as an estimate moves
    THRESHOLD = auto()  # only as rows cross it, which secants can follow
    SORTS = auto()
    SEVERAL_AXES = auto()
    GROUP_ORDER = auto()
    MANY_GROUPS = auto()
    EACH_GROUP = auto()  # a function must be read for each group in turn
    MOVING_BINS = auto()
    EXPRESSION = auto()  # of Polars, whose parts are not known
    NAN_FOR_NULL = auto()
    CLUSTER_IDS = auto()
    COLLINEAR = auto()  # a model's design is, on the data themselves
    SEPARATED = auto()
    UNKNOWN_MODEL = auto()
    OF_A_MODEL = auto()  # an attribute that is not read
    STOPS_SHORT = auto()
    FORMULA = auto()


class FallbackReason(NamedTuple):
    """Why a statistic has no plan, or why autodiff cannot give its influence values."""

    reason: str  # completes "the statistic …"
    cause: Cause = Cause.OTHER
    operation: str | None = None  # the name of the function or method that stopped it
    line: str | None = None  # of the user's function
    jumps: bool = True  # the value may jump as rows come and go

    @staticmethod
    def at_step(written: str) -> "FallbackReason":
        reason = f"compares or rounds an estimated value ({written}): the threshold is estimated"
        return FallbackReason(f"{reason}, and autodiff sees no slope in it", Cause.STEP)

    @property
    def is_a_step(self) -> bool:
        return self.cause in (Cause.STEP, Cause.THRESHOLD)

    @property
    def with_line(self) -> str:
        return f"{self.reason} ({self.line})" if self.line else self.reason


HOST_REQUESTED = FallbackReason('is not read, as kernel="host" was given', Cause.HOST_REQUESTED)
AS_PLAIN = FallbackReason("is being treated as a plain function")
UNTRACEABLE = FallbackReason(
    "cannot be traced by JAX (write it with jax.numpy, without Python `if` on values)",
    Cause.UNTRACEABLE,
)
DIFFERS = FallbackReason(
    "gives other values than the formula that jaxci found in it", Cause.DIFFERS
)
IS_RANDOM = FallbackReason(
    "draws random numbers or keeps state outside JAX, which tracing freezes", Cause.RANDOM
)


class NoRewrite(Exception):
    """The function has no safe plan or trace. It takes the fields of a `FallbackReason`."""

    def __init__(
        self,
        reason: str,
        cause: Cause = Cause.OTHER,
        operation: str | None = None,
        line: str | None = None,
        jumps: bool = True,
    ) -> None:
        super().__init__(reason)
        self.fallback = FallbackReason(reason, cause, operation, line, jumps)


class Unfaithful(NoRewrite, TypeError):
    """The function traces, but not to what it does."""
