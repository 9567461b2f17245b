"""Reads the chunks of a stream, so that how the rows were cut up changes nothing."""

import contextlib
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from jaxci._arrays import join
from jaxci._data.axes import inner_axes, require_one_order
from jaxci._data.checked import Data, Place
from jaxci._data.columns import split_table, why_not_numbers
from jaxci._data.items import check_sizes, read_items
from jaxci._data.preparation import with_nan_policy
from jaxci._types import Array, Arrays, Axes, Foreign


class Chunk(NamedTuple):
    """Some rows of one sample, in the caller's objects."""

    name: str  # for an error
    items: Sequence[Foreign]
    labels: Sequence[Foreign] = ()  # that are no columns of the items
    device: jax.Device | None = None  # that holds them


@contextlib.contextmanager
def within(chunk: Chunk) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"In {chunk.name}: {error}") from None
    except Exception as error:
        error.add_note(f"In {chunk.name}.")
        raise


def _read(chunk: Chunk, ignored: Collection[Hashable]) -> Data:
    items = list(chunk.items)
    for i, item in enumerate(items if ignored else ()):
        if (table := split_table(item, f"Data item {i}")) is not None:
            items[i] = {k: c for k, c in table.items() if (i, k) not in ignored} or table
    data = read_items(items)
    check_sizes(data, 0, "")
    return _without(data, ignored)


def first_rows(chunks: Iterable[Chunk], rows: int) -> tuple[Data, list[Axes]] | None:
    """So many at most, with all their columns, and the labels within a row of each item."""
    pieces, axes = list[Data](), list[Axes]()
    for chunk in chunks:
        with within(chunk):
            piece = _read(chunk, ())
        if n := min(piece.sizes[0], rows - sum(each.sizes[0] for each in pieces)):
            pieces.append(piece.only([np.arange(n)]).on_host())
            axes = axes or list(map(inner_axes, chunk.items))
        if sum(each.sizes[0] for each in pieces) == rows:
            break
    return (together(pieces), axes) if pieces else None


@dataclass(frozen=True)
class ChunkReader:
    """Columns that are not read must go: text that is all null looks like missing numbers."""

    like: Data  # one row of the columns that are read, in the first chunk's kinds of objects
    ignored: frozenset[Hashable]  # the item and the name of each other column
    axes: Sequence[Axes]
    policy: str

    @staticmethod
    def of(
        first: Data, axes: list[Axes], ignored: Collection[Hashable], policy: str
    ) -> "ChunkReader":
        like = _without(first, ignored)
        one = like.holding([column[:1].copy() for column in like.columns])
        held = tuple(each.only(np.zeros(1, int)) for each in one.containers)
        return ChunkReader(replace(one, containers=held), frozenset(ignored), axes, policy)

    def read(self, chunk: Chunk) -> Data | None:
        """With `nan_policy` applied, so that it may have no rows left. None if it had none."""
        with within(chunk):
            piece = replace(_read(chunk, self.ignored), containers=())
            if not piece.sizes[0]:
                return None
            for pair in zip(self.axes, map(inner_axes, chunk.items), strict=False):
                require_one_order(pair, "this chunk and the first")
        if _layout(piece) != _layout(self.like):
            own, wanted = _layout(piece), _layout(self.like)
            odd = next(name for name in (*wanted, *own) if own.get(name) != wanted.get(name))
            has, had = (f"rows of shape {x[odd]}" if odd in x else "none" for x in (own, wanted))
            raise ValueError(f"{chunk.name.capitalize()} has {has} of {odd}; the first had {had}.")
        with within(chunk):
            firsts = self.like.by_place()
            for place, column in zip(piece.places, piece.columns, strict=True):
                _require_same_kind(place, column, firsts[place[:2]])
            return with_nan_policy(piece, self.policy, lambda data, places: ())

    def like_the_first(self, piece: Data) -> Data:
        columns = piece.with_exact_integers().widened().by_place()
        arrays = [columns[key] for key in self.like.by_place()]
        return _with_nulls_of([piece], self.like).holding(arrays)


def _require_same_kind(place: Place, column: Array, first: Array) -> None:
    if (why := why_not_numbers(column)) and not why_not_numbers(first):
        raise TypeError(f"{place.name} held numbers in the first rows, but here it {why}.")
    if why_not_numbers(first) and not why and not np.isnan(column).all():
        raise TypeError(
            f"{place.name} holds numbers, but the first rows did not. Give it one type throughout."
        )


def _layout(data: Data) -> dict[str, tuple[int, ...]]:
    return {p.name: c.shape[1:] for p, c in zip(data.places, data.columns, strict=True)}


def _without(data: Data, ignored: Collection[Hashable]) -> Data:
    return data.without([place for place in data.places if place[:2] in ignored])


def together(pieces: Sequence[Data]) -> Data:
    """Their rows in turn, with the columns that they all have."""
    layouts, first = list(map(_layout, pieces)), pieces[0]
    shared: Callable[[str], bool] = lambda k: all(own.get(k) == layouts[0][k] for own in layouts)
    first = first.without([place for place in first.places if not shared(place.name)])
    if not first.places:
        return pieces[0]
    each = [piece.with_exact_integers().by_place() for piece in pieces]
    columns = [np.concatenate([own[key] for own in each]) for key in first.by_place()]
    return _with_nulls_of(pieces, first).holding(columns)


def side_by_side(samples: Sequence[Data], rows: int) -> Data:
    """Independent samples of one item each, whose rows are repeated or cut to this number."""
    if len(samples) == 1:
        return samples[0]
    numbered = list(enumerate(each.with_exact_integers() for each in samples))
    places = [p._replace(item=s, sample=s) for s, each in numbered for p in each.places]
    columns = [c[np.arange(rows) % len(c)] for _, each in numbered for c in each.columns]
    containers = tuple(each.containers[0] for each in samples)
    return Data((), tuple(places), (), containers=containers).holding(columns)


def _with_nulls_of(pieces: Sequence[Data], data: Data) -> Data:
    """Polars and Arrow tell a null from NaN."""
    holed = {place[:2] for piece in pieces for place in piece.places if place.nulls}
    return replace(data, places=tuple(p._replace(nulls=p[:2] in holed) for p in data.places))


class Block(NamedTuple):
    """Rows that are ready for the statistic."""

    data: Data
    marks: Arrays = ()  # further vectors, with an entry for each row
    chunk: Chunk = Chunk("", ())  # that holds the last of them

    def take(self, rows: slice) -> "Block":
        return Block(self.data.take([rows]), [each[rows] for each in self.marks], self.chunk)


def _joined(blocks: list[Block]) -> Block:
    marks = [join(each) for each in zip(*(block.marks for block in blocks), strict=True)]
    return Block(together([block.data for block in blocks]), marks, blocks[-1].chunk)


def in_blocks(pieces: Iterable[Block], rows: int) -> Iterator[Block]:
    """Regrouped into blocks of so many rows, but for the last. Those on a card stay as they are."""
    held: list[Block] = []
    missing = rows
    for piece in pieces:
        if piece.data.is_resident:
            yield piece
            continue
        start, n = 0, piece.data.sizes[0]
        while n - start >= missing:
            yield _joined([*held, piece.take(slice(start, start + missing))])
            held, start, missing = [], start + missing, rows
        if start < n:  # a copy, as the source may fill the same buffer again
            held.append(_joined([piece.take(slice(start, None))]))
            missing -= n - start
    if held:
        yield _joined(held)
