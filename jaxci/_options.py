"""The options of the public functions: their types, and checks whose errors name the fix."""

import difflib
import math
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, Literal, TypeAlias, get_args

import jax
import numpy as np
from jax.sharding import Mesh

from jaxci._types import Array, Function, Item

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
Simultaneous: TypeAlias = Literal["bonferroni", "sup-t"]
NamedTransform: TypeAlias = Literal["log", "logit", "fisher"]
Transform: TypeAlias = NamedTransform | tuple[Function, Function] | None
By: TypeAlias = Item | Hashable | Sequence[Item | Hashable] | None
NanPolicy: TypeAlias = Literal["raise", "omit", "propagate"]
Resampled: TypeAlias = Literal[
    "auto", "bca+t", "bca", "bc", "percentile", "basic", "pivot", "normal", "studentized"
]
Method: TypeAlias = Resampled | Literal["BCa"]  # as SciPy spells it
WildWeights: TypeAlias = Literal["auto", "rademacher", "webb", "mammen"]
Rng: TypeAlias = int | np.integer[Any] | np.random.Generator | Array | None
DeviceChoice: TypeAlias = Literal["all"] | int | jax.Device | Sequence[jax.Device] | Mesh | None


def choice(name: str, value: object, literal: object) -> Any:
    """One of the strings of a `Literal` type, in any case."""
    allowed = get_args(literal)
    if isinstance(value, str) and value.lower() in allowed:
        return value.lower()
    close = difflib.get_close_matches(str(value).lower(), allowed, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.{hint}")


def real(name: str, value: Any) -> float:
    if getattr(value, "shape", None) == () and hasattr(value, "item"):
        try:
            value = value.item()
        except TypeError:
            raise TypeError(f"{name} cannot be traced: make it a static argument.") from None
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number. 1e6 is accepted as one."""
    number = real(name, value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value!r}.")
    return number


def probability(name: str, value: object, closed: bool = False) -> float:
    number = real(name, value)
    if 0 < number < 1 or (closed and number in (0, 1)):
        return number
    hint = f" For {number:g}%, pass {number / 100:g}." if 1 < number < 100 else ""
    raise ValueError(f"{name} must lie between 0 and 1, not {value!r}.{hint}")


def switch(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def function(name: str, value: object, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, not a {type(value).__name__}.")


def probabilities(name: str, values: Any, closed: bool = False) -> tuple[float, ...]:
    if np.ndim(values) > 1 or np.size(values) == 0:
        raise ValueError(f"{name} must be a probability or a flat, non-empty list of them.")
    return tuple(probability(name, p, closed) for p in (values if np.ndim(values) else [values]))
