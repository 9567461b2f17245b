"""The types of arrays and of trees. An array's annotation names its axes."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
import numpy.typing as npt

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]] | jax.Array  # a tracer is a `jax.Array`
OnHost: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Devices: TypeAlias = tuple[jax.Device, ...]  # none stands for the default device
Shaped: TypeAlias = Array | jax.ShapeDtypeStruct
Dtype: TypeAlias = np.dtype[Any]
Sizes: TypeAlias = tuple[int, ...]  # the number of observations in each independent sample

Operand: TypeAlias = Annotated[Array | float | np.number[Any], "..."]  # broadcasts to the others
Scalar: TypeAlias = Annotated[Array, ""]
Size: TypeAlias = Annotated[Array | float, ""]  # a count of observations, which may be traced
Count: TypeAlias = Annotated[Array | int, "groups 1"]  # an int if there are no groups
Elementwise: TypeAlias = Annotated[Array, "..."]  # any shape, which the result has too
Vector: TypeAlias = Annotated[Array, "length"]
Matrix: TypeAlias = Annotated[Array, "rows columns"]
Outputs: TypeAlias = Annotated[Array, "outputs"]  # a statistic's value, flattened
Values: TypeAlias = Annotated[Array, "items outputs"]  # one value for each resample or unit
Ends: TypeAlias = Annotated[Array, "2 outputs"]  # of an interval, low then high
Mask: TypeAlias = Annotated[Array | bool | np.bool_, "outputs"]

# A kernel works on many items at once, such as resamples. Each is a lane.
Ids: TypeAlias = Annotated[Array, "lanes"]  # the number of each
ByLane: TypeAlias = Annotated[Array, "rows lanes"]  # so that a row of many resamples is one vector

Arrays: TypeAlias = Sequence[Array]  # one for each column, or for each independent sample
# An array, a list, a series, or a table: a data frame, or a dict of columns.
Item: TypeAlias = Iterable[object] | npt.ArrayLike
Function: TypeAlias = Callable[..., Any]  # a user's, of which nothing is known
Foreign: TypeAlias = Any  # an object of pandas, Polars or Arrow, none of which we import
Kernel: TypeAlias = Literal["means", "order", "weights", "gather", "host"]


# For each axis, its name and its pandas index. Either may be None.
Axes = tuple[tuple[Any, Any], ...]


class Numbers:
    """Numbers in the structure of a statistic's value: a scalar, an array, or a dict or tuple.

    Only the statistic knows which, so this offers a type checker what any of them can do. No value
    is an instance of it.
    """

    if TYPE_CHECKING:

        def __float__(self) -> float: ...
        def __int__(self) -> int: ...
        def __array__(self) -> np.ndarray[Any, Dtype]: ...
        def __iter__(self) -> Iterator["Numbers"]: ...
        def __getattr__(self, name: str) -> Any: ...
        def __neg__(self) -> "Numbers": ...
        def __getitem__(self, other: object) -> "Numbers": ...

        __len__, __abs__ = __int__, __neg__
        __add__ = __sub__ = __mul__ = __truediv__ = __pow__ = __and__ = __or__ = __getitem__
        __radd__ = __rsub__ = __rmul__ = __rtruediv__ = __rand__ = __ror__ = __getitem__
        __lt__ = __le__ = __gt__ = __ge__ = __getitem__


Tree: TypeAlias = Array | float | Numbers | Sequence["Tree"] | Mapping[Any, "Tree"] | None


T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field of a `pytree` class that is part of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a dataclass that can be an argument of a jitted function.

    Only a type checker holds it to be frozen, as each method that is generated slows the import.
    """
    cls.__doc__ = cls.__doc__ or cls.__name__  # or that would be generated too
    return jax.tree_util.register_dataclass(dataclasses.dataclass(eq=False, repr=False)(cls))
