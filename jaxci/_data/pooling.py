"""Puts the rows of several items into each of them, for the permutations that move rows across."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxci._arrays import join
from jaxci._data.checked import Data, Place, is_beyond_floats
from jaxci._types import Array


def each_on_its_own(data: Data) -> Data:
    """With each item as a sample, so that it can take rows of its own."""
    places = {place: place._replace(sample=place.item) for place in data.places}
    return replace(
        data,
        places=tuple(places.values()),
        sizes=tuple(data.sizes[sample] for sample in data.item_samples),
        exact_integers={places[p]: c for p, c in data.exact_integers.items() if p in places},
        altered=frozenset(places[p] for p in data.altered if p in places),
        origin=data.origin and tuple(data.origin[sample] for sample in data.item_samples),
        kept=(),
        axes={},
    )


def pooled(data: Data, sources: Sequence[Sequence[int]], negated: bool = False) -> Data:
    """Each item holds the rows of its `sources` in turn; all but the first may be `negated`."""
    pairs = list(zip(data.places, data.columns, strict=True))
    layouts = [{p.key: c.shape[1:] for p, c in pairs if p.item == i} for i in range(len(sources))]
    if any(layout != layouts[0] for layout in layouts):
        shown = [layout.get(..., layout) for layout in layouts]
        raise ValueError(
            "This permutation moves rows from one data item to another, so all must have the same "
            f'columns, not {shown}. To shuffle a column of labels, use permutation_type="pairings".'
        )
    held = {place[:2]: (place, column) for place, column in pairs}
    integers = data.with_integers("iu").by_place() if data.exact_integers else {}
    places: list[Place] = []
    columns, exact = [], dict[Place, Array]()
    for place in data.places:
        others, parts = zip(*(held[item, place.key] for item in sources[place.item]), strict=True)
        kinds = {other.kind for other in others}
        numbers = "i" if kinds <= {*"biu"} else "f" if kinds <= {*"biuf"} else "O"
        places.append(
            place._replace(
                kind=place.kind if len(kinds) == 1 and not negated else numbers,
                narrow=all(other.narrow for other in others),
                nulls=any(other.nulls for other in others),
            )
        )
        columns.append(_joined(parts, negated))
        if integers and numbers == "i":
            whole = _joined([integers[other[:2]] for other in others], negated)
            if whole.dtype.kind in "iu" and is_beyond_floats(whole):
                exact[places[-1]] = whole
    wide = replace(data, places=tuple(places), as_read=(), kept=(), axes={}).with_columns(columns)
    origin = tuple(np.arange(many) % few for many, few in zip(wide.sizes, data.sizes, strict=True))
    return replace(wide, altered=frozenset(places), exact_integers=exact, origin=origin)


def _joined(parts: Sequence[Array], negated: bool) -> Array:
    first, *rest = parts
    return join([first, *(0 - part if negated else part for part in rest)])
