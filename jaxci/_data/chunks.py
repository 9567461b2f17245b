"""Reads the chunks of a stream, so that how the rows were cut up changes nothing."""

import contextlib
import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxci import _options as options
from jaxci._data.axes import inner_axes, require_one_order
from jaxci._data.checked import Data
from jaxci._data.columns import refuse_sparse, split_table
from jaxci._data.items import check_sizes, read_items
from jaxci._data.preparation import Unread, with_nan_policy

_ROWS_OF_A_MAP = 2**18  # read at once: 2 MB a column, so reading costs little time or memory


def checked_chunks(
    chunks: object, unread: Unread, nan_policy: str, trial_rows: int
) -> Iterator[Data]:
    """Columns that are not read must go: text that is all null looks like missing numbers.

    The first `trial_rows` show which those are.
    """
    policy = options.choice("nan_policy", nan_policy, options.NanPolicy)
    ignored: set[Hashable] = set()
    pieces, held = _pieces(chunks, ignored), list[tuple[int, Data]]()
    for number, piece in pieces:
        held.append((number, _copy(piece)))
        rows = sum(each.sizes[0] for _, each in held)
        if rows >= trial_rows or not any(place.in_table for place in piece.places):
            break
    if not held:
        return
    trial = _together([piece for _, piece in held]).take([slice(trial_rows)])
    ignored.update(p[:2] for p in unread(trial, [p for p in trial.places if p.in_table]))
    first = _without(held[0][1], ignored)
    for number, piece in itertools.chain(held, pieces):
        piece = replace(_without(piece, ignored), containers=())
        if _layout(piece) != _layout(first):
            own, wanted = (list(_layout(each).items()) for each in (piece, first))
            raise ValueError(f"Chunk {number} has the columns {own}, but the first had {wanted}.")
        with _in_chunk(number):
            piece = with_nan_policy(piece, policy, lambda data, places: ())
        if piece.sizes[0]:
            columns = piece.with_exact_integers().widened().by_place()
            arrays = [np.asarray(columns[key]) for key in first.by_place()]
            yield _with_nulls_of([piece], first).with_columns(arrays)


def _layout(data: Data) -> dict[str, tuple[int, ...]]:
    return {p.name: c.shape[1:] for p, c in zip(data.places, data.columns, strict=True)}


def _without(data: Data, ignored: Collection[Hashable]) -> Data:
    return data.without([place for place in data.places if place[:2] in ignored])


def _copy(piece: Data) -> Data:
    """As the source may fill the same buffer again."""
    exact = {place: column.copy() for place, column in piece.exact_integers.items()}
    return replace(piece, columns=tuple(map(np.array, piece.columns)), exact_integers=exact)


def _together(pieces: list[Data]) -> Data:
    """With the columns that they all have."""
    layouts, first = list(map(_layout, pieces)), pieces[0]
    shared: Callable[[str], bool] = lambda k: all(own.get(k) == layouts[0][k] for own in layouts)
    first = first.without([place for place in first.places if not shared(place.name)])
    each = [piece.by_place() for piece in pieces]
    if not first.places:
        return pieces[0]
    columns = [np.concatenate([own[key] for own in each]) for key in first.by_place()]
    return _with_nulls_of(pieces, first).holding(columns)


def _with_nulls_of(pieces: list[Data], data: Data) -> Data:
    """Polars and Arrow tell a null from NaN."""
    holed = {place[:2] for piece in pieces for place in piece.places if place.nulls}
    return replace(data, places=tuple(p._replace(nulls=p[:2] in holed) for p in data.places))


@contextlib.contextmanager
def _in_chunk(number: int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        raise type(error)(f"In chunk {number}: {error}") from None


def _pieces(chunks: Any, ignored: Collection[Hashable]) -> Iterator[tuple[int, Data]]:
    """The chunks that have rows. `ignored` may grow as they are read."""
    refuse_sparse(chunks, "chunks")
    if hasattr(chunks, "dtype") and hasattr(chunks, "shape"):
        whole, step = chunks, _ROWS_OF_A_MAP
        chunks = (whole[start : start + step] for start in range(0, len(whole), step))
    elif not np.iterable(chunks) or split_table(chunks, "chunks") is not None:
        raise TypeError(
            f"chunks must be an iterable of pieces of the data, not a {type(chunks).__name__}. "
            "For data that are in memory, use bootstrap."
        )
    first_axes = None
    for number, chunk in enumerate(chunks):
        with _in_chunk(number):
            items = list(chunk) if isinstance(chunk, tuple) else [chunk]
            axes = list(map(inner_axes, items))
            for pair in zip(first_axes := first_axes or axes, axes, strict=False):
                require_one_order(pair, "this chunk and the first")
            for i, item in enumerate(items if ignored else ()):
                if (table := split_table(item, f"Data item {i}")) is not None:
                    items[i] = {k: c for k, c in table.items() if (i, k) not in ignored} or table
            data = read_items(items)
            check_sizes(data, 0, "")
        if data.sizes[0]:
            yield number, data


def in_blocks(pieces: Iterable[Data], rows: int) -> Iterator[Data]:
    """The rows of pieces of one sample, regrouped into blocks. Only the last may be short."""
    held: list[Data] = []
    missing = rows

    for piece in pieces:
        while piece.sizes[0] >= missing:
            held.append(piece.take([slice(missing)]))
            yield _together(held)
            held, piece, missing = [], piece.take([slice(missing, None)]), rows
        if piece.sizes[0]:
            held.append(_copy(piece))
            missing -= piece.sizes[0]
    if held:
        yield _together(held)
