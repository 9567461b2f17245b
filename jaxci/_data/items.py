"""Reads the caller's items into `Data`, and checks their lengths and labels."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxci._data.axes import axes_of, require_one_order, require_same_dimensions, require_same_rows
from jaxci._data.checked import MOST_ROWS, WHOLE_ITEM, Data, Place, is_beyond_floats
from jaxci._data.columns import as_float, read, split_table, why_not_numbers, with_holes
from jaxci._data.containers import container_of
from jaxci._data.elsewhere import is_a_scan, is_of_dask
from jaxci._data.foreign import where_they_lie
from jaxci._mode import mode
from jaxci._types import Array, Axes, Dtype


def read_items(items: Sequence[object], paired: bool = True) -> Data:
    """With whatever is missing still in place."""
    if not isinstance(paired, bool | np.bool_):
        raise TypeError(f"paired must be True or False, not {paired!r}.")
    if not items:
        raise TypeError("No data were given. Pass them after the statistic: method(statistic, x).")
    items = [list(x) if isinstance(x, Iterator) and not is_a_scan(x) else x for x in items]
    sources = _sources(items, paired)
    columns, places = [], []
    exact: dict[Place, Array] = {}
    dtypes: list[dict[Hashable, Dtype]] = [{} for _ in items]
    for place, source in zip(sources, where_they_lie(list(sources.values())), strict=True):
        values, nulls = read(source, place.name)
        if values.ndim == 0:
            raise TypeError(
                f"{place.name.capitalize()} is a single value ({type(sources[place]).__name__}), "
                "not an array of observations. Options are passed by keyword, as in "
                "n_resamples=1000."
            )
        column = with_holes(values, nulls)
        if not why_not_numbers(column):
            column = as_float(column)
        narrow = column.dtype == np.float32
        place = place._replace(kind=values.dtype.kind, narrow=narrow, nulls=nulls is not None)
        if place.kind in "iu" and not mode().traced and is_beyond_floats(values):
            exact[place] = np.asarray(values)
        dtypes[place.item][place.key] = values.dtype
        places.append(place)
        columns.append(column)
    _check_lengths(columns, places)
    pairs = zip(items, dtypes, strict=True)
    held = tuple(container_of(item, own, WHOLE_ITEM not in own) for item, own in pairs)
    data = Data((), tuple(places), (), axes=_shared_axes(sources), containers=held)
    if mode().traced:
        each = zip(columns, map(why_not_numbers, columns), strict=True)
        data = replace(data, as_read=columns)
        columns = [c if t else jnp.asarray(c) for c, t in each]
    return replace(data.with_columns(columns), exact_integers=exact)


def _sources(items: Sequence[Any], paired: bool) -> dict[Place, Any]:
    sources = {}
    for number, item in enumerate(items):
        first = item[0] if isinstance(item, tuple) and item else None
        if is_of_dask(first) or (
            first is not None and getattr(first, "shape", ())[:1] > (len(item),)
        ):
            raise TypeError(
                f"Data item {number} is a tuple of arrays. Pass each as an argument of its own: "
                "method(statistic, x, y)."
            )
        table = split_table(item, f"Data item {number}")
        if table is not None and not table:
            raise ValueError(f"Data item {number} is empty: it has no columns.")
        for key, column in (table or {WHOLE_ITEM: item}).items():
            place = Place(number, key, 0 if paired else number)
            sources[place] = column = list(column) if isinstance(column, Iterator) else column
            if isinstance(column, list | tuple):
                require_one_order(map(axes_of, column), f"the rows of {place.name}")
    return sources


def _shared_axes(sources: dict[Place, Any]) -> dict[int, Axes]:
    """The labels of each sample's rows, once all the items are known to agree on theirs."""
    labelled = {place: axes for place, source in sources.items() if (axes := axes_of(source))}
    indexed: dict[int, Place] = {}
    for place, axes in labelled.items():
        if axes[0][1] is not None:
            first = indexed.setdefault(place.sample, place)
            fix = " For independent samples, use paired=False."
            require_same_rows(labelled[first], axes, f"{first.name} and {place.name}", fix)
    named = [place for place, axes in labelled.items() if axes[0][0] is not None]
    for one, other in itertools.combinations(named, 2):
        require_same_dimensions(labelled[one], labelled[other], f"{one.name} and {other.name}")
    return {sample: labelled[place] for sample, place in indexed.items()}


def _check_lengths(columns: list[Array], places: list[Place]) -> None:
    seen: dict[int, tuple[Place, int]] = {}
    for column, place in zip(columns, places, strict=True):
        first, rows = seen.setdefault(place.sample, (place, len(column)))
        if len(column) != rows:
            fix = "Items share their rows; for independent samples, pass paired=False."
            if first.item == place.item:
                fix = "The columns of one item must have the same length."
            raise ValueError(
                f"There are {rows} rows in {first.name} but {len(column)} in {place.name}. {fix}"
            )


def check_sizes(data: Data, least: int, when: str) -> None:
    for column, place in zip(data.columns, data.places, strict=True):
        if column.size == 0 and least:
            raise ValueError(f"There are no observations: {place.name} is empty{when}.")
        if len(column) < least:
            hint = " Axis 0 counts observations: perhaps you meant its transpose."
            raise ValueError(
                f"There is only one observation in {place.name}, of shape {column.shape}{when}; "
                f"at least {least} are needed.{hint if column.size > 1 else ''}"
            )
        if len(column) > MOST_ROWS:
            raise ValueError(f"{place.name} has over 2**31 rows: use bootstrap_stream.")
