"""Dask's frames and arrays. Each partition is reduced where it lies, and only totals travel."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxci._data.chunks import Chunk
from jaxci._data.elsewhere import is_of_dask
from jaxci._partitions.sources import Columns, OfPart, Source, columns_in, on_columns
from jaxci._types import Foreign, Function

T = TypeVar("T")
_ROWS_OF_A_PARTITION = 2**40  # more than any has, so that each row of all has its own number
_MERGED_AT_ONCE = 4  # totals, which a worker must then hold together


def _chunk(number: int, items: list[Foreign], labels: list[Foreign]) -> Chunk:
    return Chunk(f"partition {number}", items, labels)


def _first_rows(chunk: Chunk, rows: int) -> Chunk:
    cut: Function = lambda x: (x.iloc if hasattr(x, "iloc") else x)[:rows].copy()
    items, labels = ([on_columns(cut, x) for x in each] for each in (chunk.items, chunk.labels))
    return chunk._replace(items=items, labels=labels)


def _reduce(of_part: OfPart[T], chunk: Chunk, number: int) -> T:
    return of_part([chunk], number * _ROWS_OF_A_PARTITION)


class OfDask(Source):
    to_memory = "Call .compute() on the columns that it reads, or on a random sample of the rows"
    is_here = False

    def __init__(self, items: Sequence[Foreign], labels: Sequence[Foreign]) -> None:
        self._items, self._labels = items, labels
        every = columns_in([*items, *labels])
        if not all(map(is_of_dask, every)):
            raise TypeError(
                "Some of the data or the labels are Dask's, and some are not. Make them columns of "
                "one Dask frame, and pass the labels by their names."
            )
        known = (x.chunks[0] for x in every if hasattr(x, "rechunk"))
        self._rows = next((each for each in known if not np.isnan(each).any()), None)

    def _partitions(self, value: Foreign) -> list[Foreign]:
        if not hasattr(value, "rechunk"):
            # Dask's own optimisation would join partitions, and each collection's differently.
            return list(value.simplify().to_delayed(optimize_graph=False))
        whole: dict[int, object] = dict.fromkeys(range(1, value.ndim), -1)
        if self._rows is not None and sum(self._rows) == value.shape[0]:
            whole[0] = self._rows
        return list(value.rechunk(whole).to_delayed().ravel())

    def _chunks(self, columns: Columns) -> list[Foreign]:
        from dask import delayed

        pairs = zip(self._items, columns, strict=True)
        items = [x if own is None or isinstance(x, Mapping) else x[list(own)] for x, own in pairs]
        each = [on_columns(self._partitions, x) for x in (*items, *self._labels)]
        counts = set(map(len, jax.tree.leaves(each, lambda x: x is not each and type(x) is list)))
        if len(counts) > 1:
            raise ValueError(
                f"The data and the labels must share their partitions, but have {sorted(counts)}. "
                "Take them from one Dask frame or, for independent samples, pass paired=False."
            )
        chunks = []
        for number in range(counts.pop()):
            own = [on_columns(lambda parts, i=number: parts[i], x) for x in each]
            chunks.append(delayed(_chunk)(number, own[: len(items)], own[len(items) :]))
        return chunks

    def start(self, rows: int) -> Iterator[Chunk]:
        """Ever more at a time, as a filter may have left many partitions empty."""
        from dask import compute, delayed

        if "_firsts" not in vars(self):
            self._firsts = list[Chunk]()
            self._unread = self._chunks([None] * len(self._items))
        yield from self._firsts
        while some := self._unread[len(self._firsts) :][: len(self._firsts) + 1]:
            found = compute(*(delayed(_first_rows)(each, rows) for each in some))
            self._firsts += found
            yield from found

    def reduced(self, of_part: OfPart[T], merge: Callable[..., T], columns: Columns) -> T:
        from dask import delayed

        shared = delayed(of_part, traverse=False)  # one task, so that each worker gets it once
        found = [delayed(_reduce)(shared, x, i) for i, x in enumerate(self._chunks(columns))]
        while len(found) > 1:
            starts = range(0, len(found), _MERGED_AT_ONCE)
            found = [delayed(merge)(*found[i : i + _MERGED_AT_ONCE]) for i in starts]
        whole: T = found[0].compute()
        return whole
