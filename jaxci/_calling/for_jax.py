"""The data as `jax.numpy` can take them: a table is a dict of arrays, and numbers are floats."""

import contextlib
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import Any, TypeVar

import jax

from jaxci._data.checked import Data
from jaxci._results.output import BadOutput
from jaxci._tracing.faithful import RoundedClosure
from jaxci._tracing.reasons import Unfaithful
from jaxci._types import Foreign, Function

T = TypeVar("T")


def for_calls(data: Data) -> Iterator[Data]:
    """As floats, and then with their integers; first without text, which JAX cannot take."""
    has_integers = any(place.kind in "biu" for place in data.places)
    every = [data] * bool(data.non_numeric())
    with contextlib.suppress(TypeError, ValueError):  # an item may have no numbers at all
        every.insert(0, data.numeric_part())
    for each in every:
        yield each.with_exact_integers()
        if has_integers:
            yield each.with_integers()


def for_traces(data: Data) -> Iterator[Data]:
    """Booleans come first as they are, as `+` means "or" for them, and integers come last."""
    present = {place.kind for place in data.places}
    for kinds in ["b"] * ("b" in present) + [""] + ["biu"] * bool(present & {"i", "u"}):
        yield replace(data, own=False).with_integers(kinds)


def with_either_dtype(attempt: Callable[[Data], T], data: Data) -> T:
    """Try with all numbers as floats, which cannot overflow; then with integers and booleans."""
    try:
        return attempt(data)
    except (BadOutput, RoundedClosure, Unfaithful):
        raise
    except Exception:
        if all(place.kind not in "biu" for place in data.places):
            raise
    return attempt(data.with_integers())


class _Table(dict[Any, Any]):
    """A dict of columns whose length is that of the frame that it stands for."""

    def __len__(self) -> int:
        return len(next(iter(self.values())))


def _rebuilt(keys: tuple[Any, ...], columns: Iterable[Any]) -> Foreign:
    table = dict(zip(keys, columns, strict=True))
    return _Table(table) if all(getattr(x, "ndim", 0) for x in table.values()) else table


jax.tree_util.register_pytree_node(_Table, lambda d: ([*d.values()], (*d.keys(),)), _rebuilt)


def counting_rows(function: Function, frames: Collection[int], *items: Any) -> object:
    """Calls it with tables whose `len` is their rows, for the items that were frames."""
    return function(*(_Table(item) if i in frames else item for i, item in enumerate(items)))
