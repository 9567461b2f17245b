"""Reads the chunks of a stream, so that how the rows were cut up changes nothing."""

import contextlib
from collections.abc import Hashable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxci._data.axes import inner_axes, require_one_order
from jaxci._data.checked import Data, prepare
from jaxci._data.columns import refuse_sparse, split_table
from jaxci._types import Function

_TRIAL_ROWS = 8  # enough for a statistic to run, and so to show which columns it reads
_ROWS_OF_A_MAP = 2**18  # read at once: 2 MB a column, so reading costs little time or memory


def checked_chunks(chunks: Any, function: Function, nan_policy: str) -> Iterator[Data]:
    refuse_sparse(chunks, "chunks")
    if hasattr(chunks, "dtype") and hasattr(chunks, "shape"):
        whole, step = chunks, _ROWS_OF_A_MAP
        chunks = (whole[start : start + step] for start in range(0, len(whole), step))
    elif not np.iterable(chunks) or split_table(chunks, "chunks") is not None:
        raise TypeError(
            f"chunks must be an iterable of pieces of the data, not a {type(chunks).__name__}. "
            "For data that are in memory, use bootstrap."
        )
    layout, wanted, first_axes = None, None, None
    for number, chunk in enumerate(chunks):
        try:
            given = chunk if isinstance(chunk, tuple) else [chunk]
            axes = list(map(inner_axes, given))
            for pair in zip(first_axes := first_axes or axes, axes, strict=False):
                require_one_order(pair, "this chunk and the first")
            tables = [split_table(item, f"Data item {i}") for i, item in enumerate(given)]
            items = [item if t is None else t for item, t in zip(given, tables, strict=True)]
            if wanted is None and any(isinstance(item, dict) for item in items):
                first = prepare(items, True, "propagate", least=0)
                if not first.sizes[0]:
                    continue
                wanted = _columns_read(function, first)
            if wanted is not None and len(wanted) == len(items):
                items = list(map(_selected, items, wanted))
            data = prepare(items, True, nan_policy, least=0)
        except (TypeError, ValueError) as error:
            raise type(error)(f"In chunk {number}: {error}") from None
        if not data.sizes[0]:
            continue
        own = [(p.name, c.shape[1:]) for p, c in zip(data.places, data.columns, strict=True)]
        if own != (layout := layout or own):
            raise ValueError(f"Chunk {number} has the columns {own}, but the first had {layout}.")
        arrays = list(map(np.asarray, data.columns))
        yield replace(data.with_columns(arrays), kept=(), axes={}).widened()


def _selected(item: object, read: dict[Any, bool]) -> Any:
    """A table with the columns that are read, in the first chunk's order."""
    if not isinstance(item, dict):
        return item
    known = {key: item[key] for key, is_read in read.items() if is_read and key in item}
    return known | {key: column for key, column in item.items() if key not in read}


class _Watched(Mapping[Any, Any]):
    """A table that notes which columns are asked for. Any look at the whole asks for all."""

    def __init__(self, table: dict[Any, Any]) -> None:
        self._table, self.read = table, dict.fromkeys(table, False)

    def __getitem__(self, key: Hashable) -> Any:
        column = self._table[key]
        self.read[key] = True
        return column

    def __iter__(self) -> Iterator[Any]:
        self.read = dict.fromkeys(self._table, True)
        return iter(self._table)

    def __len__(self) -> int:
        return len(list(iter(self)))


def _columns_read(function: Function, data: Data) -> list[dict[Any, bool]]:
    """For each table, whether the statistic reads each column.

    The rest must go: in a chunk where text is all null, it looks like missing numbers.
    """

    def watch(few: Data) -> list[dict[Any, bool]]:
        items = [_Watched(item) if isinstance(item, dict) else item for item in few.items()]
        function(*items)
        read = [item.read if isinstance(item, _Watched) else {} for item in items]
        return [each if any(each.values()) else dict.fromkeys(each, True) for each in read]

    # Binding the statistic will say what is wrong, if anything.
    for typed in (lambda few: few, Data.with_integers):
        with contextlib.suppress(Exception):
            few = data.take([np.arange(_TRIAL_ROWS) % data.sizes[0]])
            ones = [np.nan_to_num(np.asarray(column), nan=1) for column in few.columns]
            return watch(typed(few.with_columns(ones)))
    return [dict.fromkeys(each, True) if isinstance(each, dict) else {} for each in data.items()]


def in_blocks(pieces: Iterable[Data], rows: int) -> Iterator[Data]:
    """The rows of pieces of one sample, regrouped into blocks. Only the last may be short."""
    held: list[Data] = []
    missing = rows

    def together() -> Data:
        columns = zip(*(part.columns for part in held), strict=True)
        return held[0].with_columns([np.concatenate(parts) for parts in columns])

    for piece in pieces:
        while piece.sizes[0] >= missing:
            held.append(piece.take([slice(missing)]))
            yield together()
            held, piece, missing = [], piece.take([slice(missing, None)]), rows
        if piece.sizes[0]:
            # A copy, as the source may fill the same buffer again.
            held.append(piece.with_columns([column.copy() for column in piece.columns]))
            missing -= piece.sizes[0]
    if held:
        yield together()
