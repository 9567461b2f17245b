"""Reads `by` and a scheme's labels chunk by chunk: each row's segment, and its unit's hash.

A segment is the rows of one stratum of one group.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxci._data.checked import Data
from jaxci._data.chunks import Chunk
from jaxci._designs import Groups, RowLabels, Sample, Scheme
from jaxci._designs.keys import LabelColumn, listed
from jaxci._designs.named import column_named
from jaxci._kernels.words import word
from jaxci._schemes.frequencies import Frequencies, checked_counts
from jaxci._schemes.grouped import Clusters, Strata
from jaxci._schemes.reweighting import Poisson
from jaxci._types import Foreign, Vector


class NeedsRows(TypeError):
    """The call cannot be made from totals."""


class _Apart(NamedTuple):
    """Labels that are no column of the data, by their number among a chunk's."""

    number: int


@dataclass(frozen=True)
class Labelling:
    """Where one sample's labels are. Each place is a column's name, or else apart from the data."""

    by: Mapping[Hashable, Hashable]  # from the name of each key
    strata: Hashable | None = None
    ids: Hashable | None = None
    counts: Hashable | None = None
    is_poisson: bool = False

    @staticmethod
    def of(
        by: Mapping[Hashable, Foreign], scheme: Scheme | None
    ) -> tuple["Labelling", list[Foreign]]:
        """And the labels that must be cut into chunks with the data."""
        if not isinstance(scheme, Strata | Clusters | Frequencies | Poisson | None):
            raise NeedsRows(
                f"{type(scheme).__name__} needs the rows in memory. From totals, jaxci has the "
                "ordinary bootstrap, Strata, Clusters and Poisson."
            )
        apart: list[Foreign] = []

        def place(given: Foreign) -> Hashable:
            if np.isscalar(given):
                return given
            apart.append(given)
            return _Apart(len(apart) - 1)

        keys = {name: place(given) for name, given in by.items()}
        own = {role: place(x) for role, x in (scheme.labels if scheme else {}).items()}
        return Labelling(keys, **own, is_poisson=isinstance(scheme, Poisson)), apart

    @property
    def of_scheme(self) -> list[Hashable]:
        return [each for each in (self.strata, self.ids, self.counts) if each is not None]

    @property
    def keys(self) -> list[Hashable]:
        """Those that make the segments."""
        return [*self.by.values(), *([] if self.strata is None else [self.strata])]

    def column(self, chunk: Chunk, place: Hashable) -> Foreign:
        if isinstance(place, _Apart):
            return chunk.labels[place.number]
        return column_named(place, chunk.items)

    def segments(self, chunk: Chunk, piece: Data) -> tuple[list[tuple[Hashable, ...]], Vector]:
        """The labels of those that the chunk has, and the one of each row that is kept."""
        if not self.keys:
            return [()], np.zeros(piece.sizes[0], np.int32)
        columns = dict(enumerate(self.column(chunk, place) for place in self.keys))
        what = " or ".join(["by"] * bool(self.by) + ["the strata"] * (self.strata is not None))
        groups = Groups.of(columns, (), piece, f"The labels of {what}")
        labels = listed(groups.named.labels)
        return labels if len(columns) > 1 else [(each,) for each in labels], groups.codes[0]

    def frequencies(self, chunk: Chunk, piece: Data) -> Vector:
        counts = RowLabels(self.column(chunk, self.counts), "The counts of Frequencies")
        return checked_counts(counts.for_rows(Sample(piece, 0, lambda: None)))

    def clusters(self, chunk: Chunk, piece: Data) -> tuple[str, Vector]:
        """The kind of the ids, and 64 bits for each row that follow from its id alone."""
        ids = LabelColumn.of(self.column(chunk, self.ids), piece, 0, "The ids of Clusters")
        values = ids.labels.values if not piece.kept else ids.labels.values[piece.kept[0]]
        if ids.categories is None:
            return _bits_of(values)
        kind, bits = _bits_of(ids.categories)
        return kind, bits[values]


def keys_of(by: Foreign) -> dict[Hashable, Foreign]:
    """The keys of `by` under their names. Each is a column's name, or the labels themselves."""
    if by is None:
        return {}
    if isinstance(by, Mapping) or (hasattr(by, "columns") and getattr(by, "ndim", 2) == 2):
        return {key: by[key] for key in (by if isinstance(by, Mapping) else by.columns)}
    keys = list(by) if isinstance(by, list | tuple) else [by]
    if not keys:
        raise ValueError("by is empty. For no groups, leave it out.")
    names = [key if np.isscalar(key) else getattr(key, "name", None) for key in keys]
    is_own = [not hasattr(key, "rechunk") for key in keys]  # a Dask array's name is a mere token
    return {
        name if name is not None and own else "group" + str(i) * (len(keys) > 1): key
        for i, (name, own, key) in enumerate(zip(names, is_own, keys, strict=True), 1)
    }


def kind_of(label: object) -> str:
    if isinstance(label, str | bytes):
        return "text"
    is_date = isinstance(label, np.datetime64 | np.timedelta64) or hasattr(label, "isoformat")
    return "dates" if is_date else "numbers"


def _bits_of(ids: Vector) -> tuple[str, Vector]:
    """A whole number has the same in any type."""
    if ids.dtype == object and len(ids) and kind_of(ids[0]) == "numbers":
        ids = np.array(ids.tolist())
    if ids.dtype.kind in "biu":
        return "numbers", ids.astype(np.uint64)
    if ids.dtype.kind == "f":
        whole, wide = ids.astype(np.int64), ids.astype(np.float64)
        return "numbers", np.where(whole == wide, whole, wide.view(np.int64)).view(np.uint64)
    if ids.dtype.kind in "mM":
        return "dates", ids.astype(f"{ids.dtype.kind}8[ns]").view(np.uint64)
    text = np.array(ids.tolist() if ids.dtype.kind == "T" else ids, str)
    words = -(-text.itemsize // 8)
    bits = np.zeros(len(text), np.uint64)
    for own in text.astype(f"U{2 * words}").view(np.uint64).reshape(-1, words).T:
        bits = np.where(own, word(bits, own), bits)  # the padding of a short text changes nothing
    return "text", bits
