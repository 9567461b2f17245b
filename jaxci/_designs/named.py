"""Labels that a scheme has only as the name of a column."""

import difflib
from collections.abc import Hashable, Sequence

from jaxci._data.checked import Data
from jaxci._data.columns import split_table
from jaxci._designs.scheme import Scheme, Schemes
from jaxci._types import Foreign


def column_named(name: Hashable, items: Sequence[Foreign]) -> Foreign:
    tables = [table for item in items if (table := split_table(item, "The data")) is not None]
    for table in tables:
        if name in table:
            return table[name]
    close = difflib.get_close_matches(str(name), [str(key) for each in tables for key in each], 1)
    hint = f"Did you mean {close[0]!r}?" if close else "Pass the labels, one for each row."
    raise ValueError(f"{name!r} is no column of a table in the data. {hint}")


def for_each_sample(scheme: Schemes, samples: int) -> Schemes:
    """A name is a column of each sample, so a scheme of names alone suits them all."""
    given = list(scheme.labels.values()) if isinstance(scheme, Scheme) else []
    are_names = given and all(type(each) is str for each in given)
    return [scheme] * samples if are_names and samples > 1 else scheme  # type: ignore[list-item]


def with_named_labels(
    scheme: Schemes, items: Sequence[Foreign], data: Data, drops: bool
) -> tuple[Schemes, Data]:
    """If it `drops` them, the data lose those columns, unless an item has no others."""
    scheme, names = for_each_sample(scheme, len(data.sizes)), set()

    def found(own: Foreign, among: Sequence[Foreign]) -> Foreign:
        def column(name: str) -> Foreign:
            names.add(name)
            return column_named(name, among)

        return own.changed(lambda held: held.found_in(column)) if isinstance(own, Scheme) else own

    if isinstance(scheme, list | tuple) and len(scheme) == len(data.sizes) > 1:
        scheme = [found(own, [item]) for own, item in zip(scheme, items, strict=True)]
    else:
        scheme = found(scheme, items)
    if not names or not drops:
        return scheme, data
    rest = data.without([place for place in data.places if place.key in names])
    return scheme, rest if rest.item_samples == data.item_samples else data
