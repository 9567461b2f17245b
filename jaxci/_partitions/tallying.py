"""The work on one part of the rows, wherever it lies, and how the parts' results merge."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import reduce

import jax
import numpy as np

from jaxci._arrays import floor_power_of_two, join
from jaxci._data.checked import Data
from jaxci._data.chunks import Block, Chunk, ChunkReader, in_blocks, within
from jaxci._designs import GroupedUnits, Segments, Units
from jaxci._designs.segments import stable_order
from jaxci._execution import entry_point
from jaxci._kernels.bucket_sums import salt_of
from jaxci._kernels.words import SeedBits, word
from jaxci._mode import in_mode, mode
from jaxci._partitions import witnesses
from jaxci._partitions.cells import Cells, Folding
from jaxci._partitions.heads import FIRST_ROWS, ONLY_ONCE, Head
from jaxci._partitions.labelling import Labelling, kind_of
from jaxci._power_sums import PowerSums
from jaxci._types import Matrix, Vector

# Rows are regrouped into blocks, so that even rounding ignores the chunking. Each costs a
# millisecond to start, and holds so many features at most.
_MOST_IN_A_BLOCK, _VALUES_IN_A_BLOCK = 2**17, 2**21
_reading = threading.Lock()  # so that the threads of a worker read the statistic once
Label = tuple[Hashable, ...]


@dataclass(frozen=True)
class Tally:
    """What is kept of some rows."""

    labels: Sequence[Label]  # of its segments
    cells: Cells | None = None
    powers: PowerSums | None = None  # of the features, with a first axis for the segments
    witnesses: Sequence[Data] = ()
    error: Exception | None = None  # that a label raised which the first rows lack

    @entry_point  # as a worker runs it outside any call
    def merged(self, *others: "Tally") -> "Tally":
        return reduce(Tally._with, others, self).finished()

    def _with(self, other: "Tally") -> "Tally":
        seen = witnesses.merged(self.witnesses, other.witnesses)
        if (error := self.error or other.error) is not None:
            return Tally((), witnesses=seen, error=error)
        number = {label: i for i, label in enumerate(dict.fromkeys([*self.labels, *other.labels]))}
        theirs = np.array([number[label] for label in other.labels], np.int32)
        cells = self.cells and other.cells and self.cells.merged(other.cells.renumbered(theirs))
        powers = _merged(self.powers, other.powers and _placed(other.powers, theirs, len(number)))
        return Tally(list(number), cells, powers, seen)

    def finished(self) -> "Tally":
        """With each cell once, and with powers for the last segments too, if they have no rows."""
        count = len(self.labels)
        powers = self.powers and _placed(self.powers, np.arange(count), count)
        return replace(self, cells=self.cells and self.cells.added_up(), powers=powers)


def _placed(powers: PowerSums, segments: Vector, count: int) -> PowerSums:
    """Among so many segments, of which the others have no rows."""

    def placed(part: Matrix) -> Matrix:
        whole = np.zeros((count, *part.shape[1:]), part.dtype)
        whole[segments[: len(part)]] = part
        return whole

    return jax.tree.map(placed, powers)  # type: ignore[no-any-return]


def _merged(earlier: PowerSums | None, later: PowerSums | None) -> PowerSums | None:
    """The later ones may have more segments."""
    if earlier is None or later is None:
        return earlier or later
    return _placed(earlier, np.arange(len(later.n)), len(later.n)).merged(later)


@dataclass(frozen=True)
class Tallying:
    """A pass over the rows of one sample."""

    head: Head
    sample: int
    reader: ChunkReader
    labelling: Labelling
    kinds: Sequence[str]  # of the labels in the first rows: of each key, and then of any ids
    seed: SeedBits
    folding: Folding | None  # None if no cells are wanted
    with_powers: bool
    may_repeat: bool  # the pass, with more rows in the head, if that lacks some labels
    advance: Callable[[int], object] | None = None

    @entry_point
    def __call__(self, chunks: Iterable[Chunk], first: int) -> Tally:
        number: dict[Label, int] = {}
        cells, powers = self.folding and Cells(self.folding), None
        seen, error = list[Data](), None
        with _reading:
            assert self.head.summing is not None
            centre = self.head.summing.centres[self.sample]
        rows = np.clip(_VALUES_IN_A_BLOCK / len(centre), FIRST_ROWS, _MOST_IN_A_BLOCK)
        for block in in_blocks(self._pieces(chunks, first, number), floor_power_of_two(rows)):
            with _on_its_device(block.chunk):
                features, (segment, marks) = self._features(block), block.marks
                fails = isinstance(features, Exception)
                if self.head.statistic.names_columns:
                    seen = witnesses.merged(seen, [witnesses.among(block.data, of_labels=fails)])
                if isinstance(features, Exception):
                    error = error or features
                elif error is None:
                    cells = cells and cells.with_rows(segment, marks, features, centre)
                    if self.with_powers:
                        powers = _merged(powers, self._powers(features, block, len(number)))
            if self.advance:
                self.advance(block.data.sizes[0])
        if error is not None:
            return Tally((), witnesses=seen, error=error)
        return Tally(list(number), cells, powers, seen).finished()

    def _pieces(
        self, chunks: Iterable[Chunk], first: int, number: dict[Label, int]
    ) -> Iterator[Block]:
        """Each row's marks are its segment, which `number` gains, and its unit or its frequency."""
        labelling, salt = self.labelling, salt_of(self.seed, self.sample)
        for chunk in chunks:
            with _on_its_device(chunk):
                if (piece := self.reader.read(chunk)) is None:
                    continue
            with within(chunk):
                labels, codes = labelling.segments(chunk, piece)
                kinds, n = [kind_of(each) for each in labels[0]] if labels else [], piece.sizes[0]
                if labelling.counts is not None:
                    marks = labelling.frequencies(chunk, piece)
                elif labelling.ids is not None and n:
                    kind, ids = labelling.clusters(chunk, piece)
                    marks, kinds = word(salt, ids), [*kinds, kind]
                else:
                    marks = word(salt, np.arange(first, first + n)) if self.folding else codes
                self._require_same_kinds(kinds)
            own = np.array([number.setdefault(each, len(number)) for each in labels], np.int32)
            first += n
            if n:
                yield Block(self.reader.like_the_first(piece), [own[codes], marks], chunk)

    def _require_same_kinds(self, kinds: Sequence[str]) -> None:
        for own, wanted in zip(kinds, self.kinds, strict=False):
            if own != wanted:
                raise TypeError(
                    f"The labels are {own} here, but {wanted} in the first rows. Give their column "
                    "one type throughout."
                )

    def _features(self, block: Block) -> list[Matrix] | Exception:
        try:
            with within(block.chunk):
                return self.head.features(block.data, self.sample)
        except Exception as error:
            if not witnesses.has_new_label(self.head.samples[self.sample], block.data):
                raise
            if not self.may_repeat:
                error.add_note(ONLY_ONCE)
                raise
            return error

    def _powers(self, features: list[Matrix], block: Block, count: int) -> PowerSums:
        segment, marks = block.marks
        sizes = np.bincount(segment)
        present, counts = np.flatnonzero(sizes), None if self.labelling.counts is None else marks
        if len(present) == 1 and counts is None:
            whole = PowerSums.of_table(join(features, axis=1))
            whole = replace(whole, n=np.reshape(whole.n, 1))
            return _placed(jax.tree.map(lambda part: part[None], whole), present, count)
        rows = Units(len(segment), len(segment), frequencies=counts)
        layout = GroupedUnits.of(stable_order(segment), Segments(sizes[present]), rows)
        table = layout.gathered(list(map(np.asarray, features)))
        return _placed(PowerSums.of_groups(table, layout), present, count)


def _on_its_device(chunk: Chunk) -> AbstractContextManager[None]:
    return in_mode(mode() if chunk.device is None else replace(mode(), default=chunk.device))
