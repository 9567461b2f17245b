"""The data of a call that are not in memory, and the pass that totals them."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._data.chunks import ChunkReader, within
from jaxci._data.columns import split_table
from jaxci._data.elsewhere import has_sharded_rows, is_a_scan, is_of_dask, is_on_other_hosts
from jaxci._designs import Schemes
from jaxci._designs.buckets import LEAST_BITS, LEAST_GAIN, bits_for
from jaxci._designs.design import one_for_each_sample
from jaxci._designs.named import for_each_sample
from jaxci._evaluation.of_plan import apply_g
from jaxci._evaluation.summing import Summing
from jaxci._execution import progress_bar
from jaxci._kernels.words import SeedBits
from jaxci._mode import is_accelerator, mode
from jaxci._partitions.cells import Folding
from jaxci._partitions.heads import FIRST_ROWS, ONLY_ONCE, Head, Reading
from jaxci._partitions.labelling import Labelling, NeedsRows, keys_of, kind_of
from jaxci._partitions.of_dask import OfDask
from jaxci._partitions.of_shards import OfShards
from jaxci._partitions.sources import Columns, Source, Stream, columns_in
from jaxci._partitions.tallying import Tally, Tallying
from jaxci._statistics.statistic import Statistic
from jaxci._types import Devices, Foreign

Work: TypeAlias = Literal["resamples", "slopes", "moments"]
_MOST_PASSES = 3  # the first may only show what the first rows lack, and so may the second
_ANOTHER_FORMULA = "The statistic has another formula on later rows than on the first."
_MOST_FOR_SLOPES = 2**22  # clusters that `delta` keeps apart, so that its error has no noise
_MANY, _MOVED = 1e12, 1e-6  # rows, at which n − 1 for n moves a value by less than the second


class Passed(NamedTuple):
    """What a pass found."""

    head: Head
    summing: Summing
    tallies: list[Tally]  # of each sample


@dataclass(frozen=True)
class Partitioned:
    """The data of a call whose rows are not all at hand."""

    sources: Sequence[Source]  # of each sample
    labellings: Sequence[Labelling]
    policy: str
    is_at_hand: bool = False  # one process holds them after all, and so could take the rows too

    @staticmethod
    def of(
        items: Sequence[Foreign], paired: bool, policy: str, scheme: Schemes, by: object
    ) -> "Partitioned | None":
        """None for data in memory."""
        columns = columns_in(items)
        is_away = any(is_of_dask(x) or is_a_scan(x) or is_on_other_hosts(x) for x in columns)
        is_large = any(has_sharded_rows(x) and len(x) > LEAST_GAIN << LEAST_BITS for x in columns)
        if mode().traced or not (is_away or is_large):
            return None
        samples = [list(items)] if paired else [[item] for item in items]
        try:
            return replace(_of_samples(samples, policy, scheme, by), is_at_hand=not is_away)
        except NeedsRows:
            if is_away:
                raise
        return None

    @staticmethod
    def of_stream(chunks: object, policy: str, scheme: Schemes, by: object) -> "Partitioned":
        labelling, labels = Labelling.of(keys_of(by), one_for_each_sample(scheme, 1)[0])
        return Partitioned([Stream(chunks, labels)], [labelling], _checked(policy))

    @property
    def devices(self) -> Devices:
        """Those that hold sharded rows."""
        return tuple(d for each in self.sources if isinstance(each, OfShards) for d in each.devices)

    def unless_rows_serve(self) -> contextlib.AbstractContextManager[None]:
        """Ends a block quietly if the call needs rows, and this process holds them anyway."""
        return contextlib.suppress(*[NeedsRows] * self.is_at_hand)

    def passed(
        self,
        statistic: Statistic,
        work: Work,
        seed: SeedBits,
        resamples: int = 0,
        progress: bool | None = False,
    ) -> Passed:
        """A statistic that does not add is refused before any pass."""
        if work != "moments" and any(each.counts is not None for each in self.labellings):
            raise self.sources[0].refusal("Frequencies needs the rows, but in mean_interval.")
        on_a_card = any(map(is_accelerator, self.devices))
        reading = Reading(statistic, self.sources, self.labellings, self.policy, on_a_card)
        readers, head = reading.head()
        for _ in range(_MOST_PASSES):
            assert head.summing is not None
            each = (self._tallying(head, *own, work, seed, resamples) for own in enumerate(readers))
            tallies = [self._tally(own, progress) for own in each]
            error = next((own.error for own in tallies if own.error), None)
            wider = head.with_rows([own.witnesses for own in tallies])
            # A function may go by what all its rows have in common, as `add_constant` does.
            if error is None and (not statistic.names_columns or head.holds_on(wider)):
                return Passed(head, head.summing, tallies)
            if not self._repeats:
                raise ValueError(f"{_ANOTHER_FORMULA} {ONLY_ONCE}")
            if (fault := reading.fault(head := wider)) is not None:
                raise fault
        raise error or self.sources[0].refusal(_ANOTHER_FORMULA)

    @property
    def _repeats(self) -> bool:
        return all(source.repeats for source in self.sources)

    def _tallying(
        self, head: Head, sample: int, reader: ChunkReader, work: Work, seed: SeedBits, count: int
    ) -> Tallying:
        assert head.summing is not None
        labelling, bits = self.labellings[sample], bits_for(count)
        folding = Folding(LEAST_GAIN << bits, bits, are_rows=labelling.ids is None)
        if not folding.are_rows:
            # Buckets cannot count their clusters, whose number a resample must then keep.
            if labelling.strata is not None or _grows(head.summing):
                folding = folding._replace(most_units=math.inf)
            elif work == "slopes":
                folding = folding._replace(most_units=_MOST_FOR_SLOPES)
        kinds = _kinds_of_labels(self.sources[sample], reader, labelling)
        wants = None if work == "moments" else folding, work != "resamples" and folding.are_rows
        return Tallying(head, sample, reader, labelling, kinds, seed, *wants, self._repeats)

    def _tally(self, tallying: Tallying, progress: bool | None) -> Tally:
        source = self.sources[tallying.sample]
        with progress_bar(progress and source.is_here, None, "rows") as advance:
            tallying = replace(tallying, advance=advance if source.is_here else None)
            return source.reduced(tallying, Tally.merged, self._columns(tallying))

    def _columns(self, own: Tallying) -> Columns:
        """For each table, the columns that the statistic or the labels need."""
        labels = {*own.labelling.keys, *own.labelling.of_scheme}
        first = next(self.sources[own.sample].start(FIRST_ROWS))
        tables = enumerate(split_table(item, "The data") for item in first.items)
        gone = own.reader.ignored
        return [
            None if table is None else [k for k in table if (i, k) not in gone or k in labels]
            for i, table in tables
        ]


def _checked(policy: str) -> str:
    return str(options.choice("nan_policy", policy, options.NanPolicy))


def _of_samples(
    samples: list[list[Foreign]], policy: str, scheme: Schemes, by: Foreign
) -> Partitioned:
    is_each = len(samples) > 1 and isinstance(by, list | tuple) and not any(map(np.isscalar, by))
    keys = [keys_of(each) for each in (by if is_each else [by] * len(samples))]
    schemes = one_for_each_sample(for_each_sample(scheme, len(samples)), len(samples))
    labellings, labels = zip(*map(Labelling.of, keys, schemes), strict=True)
    return Partitioned(list(map(_source_of, samples, labels)), labellings, _checked(policy))


def _source_of(items: list[Foreign], labels: list[Foreign]) -> Source:
    columns = columns_in(items)
    if any(map(is_of_dask, columns)):
        return OfDask(items, labels)
    if any(map(has_sharded_rows, columns)):
        return OfShards(items, labels)
    if not any(map(is_a_scan, columns)):
        return Stream([tuple(items)], labels)
    if len(columns) > 1:
        raise TypeError("A dataset or a lazy frame must be a sample's only item: join them first.")
    return Stream(items[0], labels)


def _kinds_of_labels(source: Source, reader: ChunkReader, labelling: Labelling) -> list[str]:
    for chunk in source.start(FIRST_ROWS) if labelling.keys or labelling.ids is not None else ():
        if (piece := reader.read(chunk)) is not None and piece.sizes[0]:
            with within(chunk):
                kinds = list(map(kind_of, labelling.segments(chunk, piece)[0][0]))
                if labelling.ids is not None:
                    kinds.append(labelling.clusters(chunk, piece)[0])
            return kinds
    return []


def _grows(summing: Summing) -> bool:
    """Whether the value may move with n, as a total does. Made-up means show what zeros hide."""
    generator, moves = np.random.default_rng(0), []
    firsts = [np.hstack([np.mean(block, axis=0) for block in own]) for own in summing.sums.blocks]
    for noise in (0, _MOVED, 1):
        means = [own + noise * generator.random(len(own)) for own in firsts]
        sizes = ([np.asarray(n)] * len(means) for n in (_MANY, 2 * _MANY))
        one, two = (apply_g(summing.sums.combine, means, each) for each in sizes)
        moves.append(np.where(one == two, 0, np.abs(two / one - 1)))
    return not (np.fmax.reduce(moves) < _MOVED).all()
