"""The work on one part of the rows, wherever it lies, and how the parts' results merge."""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import jax
import numpy as np

from jaxci._arrays import floor_power_of_two, join
from jaxci._data.checked import Data
from jaxci._data.chunks import Block, Chunk, ChunkReader, in_blocks, side_by_side, within
from jaxci._designs import GroupedUnits, Segments, Units
from jaxci._designs.segments import stable_order
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.planned import by_sums
from jaxci._evaluation.summing import Summing
from jaxci._execution import entry_point
from jaxci._execution.resident import residents
from jaxci._kernels.bucket_sums import salt_of
from jaxci._kernels.words import SeedBits, word
from jaxci._mode import in_mode, mode
from jaxci._moments import PowerSums
from jaxci._partitions import witnesses
from jaxci._partitions.cells import Cells, Folding
from jaxci._partitions.labelling import Labelling, kind_of
from jaxci._statistics.statistic import Statistic
from jaxci._types import Matrix, Vector

FIRST_ROWS = 2**14  # on which the statistic is read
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
    # Rows that the statistic failed on, which have labels that the first rows lack; and its error.
    witnesses: Data | None = None
    error: Exception | None = None

    @entry_point  # as a worker runs it outside any call
    def merged(self, *others: "Tally") -> "Tally":
        whole = reduce(Tally._with, others, self)
        return _tally(whole.labels, whole.cells, whole.powers) if whole.error is None else whole

    def _with(self, other: "Tally") -> "Tally":
        number = {label: i for i, label in enumerate(dict.fromkeys([*self.labels, *other.labels]))}
        if (error := self.error or other.error) is not None:
            found = witnesses.with_more(self.witnesses, other.witnesses)
            return Tally((), witnesses=found, error=error)
        theirs = np.array([number[label] for label in other.labels], np.int32)
        cells = self.cells and other.cells and self.cells.merged(other.cells.renumbered(theirs))
        powers = _merged(self.powers, other.powers and _placed(other.powers, theirs, len(number)))
        return Tally(list(number), cells, powers)


def _tally(labels: Sequence[Label], cells: Cells | None, powers: PowerSums | None) -> Tally:
    """The last segments may have no rows."""
    every = powers and _placed(powers, np.arange(len(labels)), len(labels))
    return Tally(labels, cells and cells.added_up(), every)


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


@dataclass
class Head:
    """The statistic on the first rows. A worker gets these, and reads it again by itself."""

    statistic: Statistic
    samples: Sequence[Data]
    on_a_card: bool = False

    @cached_property
    def data(self) -> Data:
        data = side_by_side(self.samples, max(each.sizes[0] for each in self.samples))
        stays = self.on_a_card and data.are_floats and not data.non_numeric()
        return replace(data, columns=tuple(residents(data.columns))) if stays else data

    @cached_property
    def best(self) -> Evaluation:
        return self.statistic.best_evaluation(self.data)

    @cached_property
    def summing(self) -> Summing | None:
        return Summing.of(by_sums(self.best, may_lack_value=True) or self.best)

    def __reduce__(self) -> tuple[object, ...]:
        return Head, (self.statistic, self.samples)

    def features(self, block: Data, sample: int) -> list[Matrix]:
        assert self.summing is not None
        samples = [*self.samples[:sample], block, *self.samples[sample + 1 :]]
        data = side_by_side(samples, block.sizes[0])
        return self.summing.sums.of_other_rows(self.summing.of_rows, data, sample)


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
    may_repeat: bool  # with more rows in the head, if it lacks some labels
    error: Exception | None = None  # that the head raised, so that only witnesses are wanted
    advance: Callable[[int], object] | None = None

    @entry_point
    def __call__(self, chunks: Iterable[Chunk], first: int) -> Tally:
        number: dict[Label, int] = {}
        cells, powers = self.folding and Cells(self.folding), None
        found, error, rows = None, self.error, FIRST_ROWS
        if error is None:
            with _reading:
                assert self.head.summing is not None
                centre = self.head.summing.centres[self.sample]
            rows = floor_power_of_two(_VALUES_IN_A_BLOCK / len(centre))
        rows = min(max(rows, FIRST_ROWS), _MOST_IN_A_BLOCK)
        for block in in_blocks(self._pieces(chunks, first, number), rows):
            with _on_its_device(block.chunk):
                features = self.error or self._features(block)
                if isinstance(features, Exception):
                    error, new = error or features, self._witnesses(block, features)
                    found = witnesses.with_more(found, new)
                elif error is None:
                    segment, marks = block.marks
                    cells = cells and cells.with_rows(segment, marks, features, centre)
                    if self.with_powers:
                        new_powers = self._powers(features, segment, marks, len(number))
                        powers = _merged(powers, new_powers)
            if self.advance:
                self.advance(block.data.sizes[0])
        if error is not None:
            return Tally((), witnesses=found, error=error)
        return _tally(list(number), cells, powers)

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
            if not self.may_repeat:
                raise
            return error

    def _witnesses(self, block: Block, error: Exception) -> Data | None:
        found = witnesses.unlike(self.head.samples[self.sample], block.data)
        if found is None and error is not self.error:
            raise error
        return found

    def _powers(
        self, features: list[Matrix], segment: Vector, marks: Vector, count: int
    ) -> PowerSums:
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
