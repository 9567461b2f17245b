"""How a result type is declared, and pickled: as its name, a version, and NumPy fields.

Pickles name `restore` in this module, so neither may move.
"""

import dataclasses
from typing import Any, TypeVar, cast, dataclass_transform

import jax
import numpy as np

from jaxci._results.labelled import labels_of, with_labels
from jaxci._results.status import Status
from jaxci._types import Numbers, static

T = TypeVar("T")
VERSION = 1  # of the fields: a change to those of any result raises it
_types: dict[str, Any] = {}


def _reduce(result: Any) -> tuple[Any, ...]:
    def plain(leaf: object) -> object:
        if isinstance(leaf, Status):
            return np.int32(leaf)
        return np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf

    names = (field.name for field in dataclasses.fields(result))
    fields = {name: jax.tree.map(plain, getattr(result, name)) for name in names}
    return restore, (type(result).__name__, VERSION, fields)


def restore(name: str, version: int, fields: dict[str, Any]) -> Any:
    if version > VERSION or name not in _types:
        raise ValueError(f"This {name} was pickled by a newer jaxci: upgrade to open it.")
    fields = {name: jax.tree.map(read_only, value) for name, value in fields.items()}
    if "status" in fields:
        fields["status"] = as_flags(fields["status"])
    return _types[name](**fields)


def read_only(value: T) -> T:
    if not isinstance(value, np.ndarray):
        return value
    view = with_labels(value.view(), labels_of(value))
    assert isinstance(view, np.ndarray)
    view.flags.writeable = False
    return cast(T, view)


def as_flags(status: Numbers) -> Any:
    """Scalars become `Status`, which prints its names."""
    return jax.tree.map(lambda s: Status(int(s)) if isinstance(s, np.generic) else s, status)


def column() -> Any:
    """A field of a result that its table shows."""
    return dataclasses.field(metadata={"column": True})


def note(template: str) -> Any:
    """A count, in a result, that its title shows."""
    return dataclasses.field(metadata={"static": True, "note": template})


@dataclass_transform(
    frozen_default=True, kw_only_default=True, field_specifiers=(static, column, note)
)
def result_type(cls: type[T]) -> type[T]:
    """Make an immutable pytree that can be pickled."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)(cls)
    _types[cls.__name__] = cls
    cls.__reduce__ = _reduce  # type: ignore[method-assign, assignment]
    return jax.tree_util.register_dataclass(cls)
