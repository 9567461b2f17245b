"""What a source of rows offers, and the sources that one process reads from start to end."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar, TypeAlias, TypeVar

import numpy as np

from jaxci._data.chunks import Chunk
from jaxci._data.columns import refuse_sparse, split_table
from jaxci._data.containers import copy_of
from jaxci._data.elsewhere import is_a_scan, is_of_dask
from jaxci._data.nulls import library_of
from jaxci._partitions.labelling import NeedsRows
from jaxci._types import Foreign, Function

T = TypeVar("T")
Columns: TypeAlias = Sequence[Sequence[Hashable] | None]  # that are needed of each item, or all
# From the chunks of one part of the rows, and a number for its first row that no other part has.
OfPart: TypeAlias = Callable[[Iterable[Chunk], int], T]
ROWS_AT_ONCE = 2**18  # that are read: 2 MB a column, so reading costs little time or memory


class Source(ABC):
    """The rows of one sample, in parts that are each reduced where they lie."""

    to_memory: ClassVar[str]  # how the caller gets all the rows, for a statistic that needs them
    is_here: ClassVar[bool] = True  # this process reads each of its parts itself
    repeats = True  # it can be read more than once

    def refusal(self, reason: str) -> NeedsRows:
        return NeedsRows(f"{reason} {self.to_memory}.")

    @abstractmethod
    def start(self, rows: int) -> Iterator[Chunk]:
        """Its first chunks, each when it is asked for. One may be cut to so many rows."""

    @abstractmethod
    def reduced(self, of_part: OfPart[T], merge: Callable[..., T], columns: Columns) -> T:
        """One pass over all the rows. `merge` takes any number of results, and changes none."""


class Stream(Source):
    to_memory = "Put the columns that it reads in memory, or a random sample of the rows"

    def __init__(self, chunks: Foreign, labels: Sequence[Foreign]) -> None:
        """`labels` are arrays with an entry for each row of the whole stream."""
        refuse_sparse(chunks, "chunks")
        if is_of_dask(chunks) or any(map(is_of_dask, labels)):
            raise TypeError("Dask's data go straight into bootstrap or delta, with their labels.")
        is_array = hasattr(chunks, "dtype") and hasattr(chunks, "shape")
        is_known = is_array or is_a_scan(chunks)
        if not is_known and (not np.iterable(chunks) or split_table(chunks, "chunks") is not None):
            raise TypeError(
                f"chunks must be an iterable of pieces of the data, not a {type(chunks).__name__}. "
                "For data that are in memory, use bootstrap."
            )
        self.repeats = isinstance(chunks, Sequence) or is_known
        self.repeats &= not any(hasattr(chunks, way) for way in ("read_next_batch", "to_reader"))
        self._chunks, self._labels, self._is_array = chunks, labels, is_array
        self._seen: list[Chunk] = []
        self._rest = self._read(None)

    def _read(self, columns: Sequence[Hashable] | None) -> Iterator[Chunk]:
        chunks, first = self._chunks, 0
        if is_a_scan(chunks):
            chunks = _batches(chunks, None if columns is None else list(columns))
        elif self._is_array:
            chunks = (
                self._chunks[i : i + ROWS_AT_ONCE] for i in range(0, len(chunks), ROWS_AT_ONCE)
            )
        for number, chunk in enumerate(chunks):
            items = list(chunk) if isinstance(chunk, tuple) else [chunk]
            last = first + (rows_of(items[0]) if self._labels else 0)
            labels = [np.asarray(each)[first:last] for each in self._labels]
            yield Chunk(f"chunk {number}", items, labels)
            first = last
        for each in self._labels:
            if len(each) != first:
                raise ValueError(f"There are {len(each)} labels for {first} rows of data.")

    def start(self, rows: int) -> Iterator[Chunk]:
        """Those of a scan are kept too, as each start reads files or runs a query again."""
        if self.repeats and not is_a_scan(self._chunks):
            yield from self._read(None)
            return
        yield from self._seen
        again = itertools.islice(self._read(None), len(self._seen), None)
        for chunk in again if self.repeats else self._rest:
            # Copies, as the source may fill the same buffer again.
            items = [copy_of(x) if hasattr(x, "copy") else x for x in chunk.items]
            self._seen.append(chunk._replace(items=items))
            yield self._seen[-1]

    def reduced(self, of_part: OfPart[T], merge: Callable[..., T], columns: Columns) -> T:
        chunks = self._read(columns[0]) if self.repeats else itertools.chain(self._seen, self._rest)
        return of_part(chunks, 0)


def columns_in(items: Iterable[Foreign]) -> list[Foreign]:
    """The items, with a dict's columns in its place."""
    return [x for item in items for x in (item.values() if isinstance(item, Mapping) else [item])]


def on_columns(function: Function, item: Foreign) -> Foreign:
    """Applies it to an item, or to each column of a dict."""
    is_dict = isinstance(item, Mapping)
    return {key: function(x) for key, x in item.items()} if is_dict else function(item)


def rows_of(item: Foreign) -> int:
    table = split_table(item, "A chunk")
    return len(item if table is None else next(iter(table.values())))


def _batches(scan: Foreign, columns: list[Hashable] | None) -> Iterator[Foreign]:
    """Polars' own frames, or pandas' for Arrow's datasets."""
    if library_of(scan) == "polars":
        chosen = scan if columns is None else scan.select(columns)
        yield from chosen.collect_batches(chunk_size=ROWS_AT_ONCE)
        return
    if hasattr(scan, "read_next_batch") or hasattr(scan, "to_reader"):
        batches = scan.to_reader() if hasattr(scan, "to_reader") else scan
    elif hasattr(scan, "iter_batches"):
        batches = scan.iter_batches(ROWS_AT_ONCE, columns=columns)
    else:
        how = {"batch_size": ROWS_AT_ONCE, "batch_readahead": 2, "fragment_readahead": 1}
        if not hasattr(scan, "scanner"):  # a ParquetDataset, which has no way to give batches
            scan, how["filter"] = (vars(scan)[name] for name in ("_dataset", "_filter_expression"))
        batches = scan.to_batches(columns=columns, **how)
    rows = 0
    try:
        for batch in batches:
            rows += len(batch)
            yield batch.to_pandas()
    except ValueError as error:
        error.add_note(
            f"Arrow raised this after {rows:,} rows. If the files differ in a column's type, give "
            "the dataset a schema= that holds them all."
        )
        raise
