"""Reads the statistic on the first rows of data that are not in memory, and totals all the rows."""

import contextlib
import difflib
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from jaxci import _options as options
from jaxci._analysis.verification import OwnValues
from jaxci._data.checked import Data
from jaxci._data.chunks import ChunkReader, first_rows, side_by_side, together, within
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
from jaxci._partitions.labelling import Labelling, NeedsRows, keys_of, kind_of
from jaxci._partitions.of_dask import OfDask
from jaxci._partitions.of_shards import OfShards
from jaxci._partitions.sources import Columns, Source, Stream
from jaxci._partitions.tallying import FIRST_ROWS, Head, Tally, Tallying
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.reasons import Cause
from jaxci._types import Devices, Foreign

Work: TypeAlias = Literal["resamples", "slopes", "moments"]
_MOST_PASSES = 3  # the first may only show labels that the first rows lack, and so may the second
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
        columns = [x for each in items for x in (each.values() if type(each) is dict else [each])]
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

    def refusal(self, reason: str) -> NeedsRows:
        return NeedsRows(f"{reason} {self.sources[0].to_memory}.")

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
            raise self.refusal("Frequencies needs the rows in memory, but in mean_interval.")
        readers, head, error = self._first(statistic)
        for left in reversed(range(_MOST_PASSES)):
            if error is not None and not (left and self._repeats and _may_mend(error, head.data)):
                raise error
            tallies = []
            for sample, source in enumerate(self.sources):
                own = self._tallying(head, sample, readers[sample], error, work, seed, resamples)
                own = replace(own, may_repeat=bool(left) and self._repeats)
                with progress_bar(progress and source.is_here, None, "rows") as advance:
                    own = replace(own, advance=advance if source.is_here else None)
                    tallies.append(source.reduced(own, Tally.merged, self._columns(own)))
            if (error := next((each.error for each in tallies if each.error), None)) is None:
                break
            if not any(each.witnesses for each in tallies):
                raise error
            pairs = zip(head.samples, tallies, strict=True)
            more = [together([own, *filter(None, [each.witnesses])]) for own, each in pairs]
            head = replace(head, samples=more)
            error = self._fault(head)
        assert head.summing is not None
        return Passed(head, head.summing, tallies)

    @property
    def _repeats(self) -> bool:
        return all(source.repeats for source in self.sources)

    def _first(self, statistic: Statistic) -> tuple[list[ChunkReader], Head, Exception | None]:
        """As in memory, a function gets the columns that `by` names only if it fails without."""
        firsts = [first_rows(source.start(FIRST_ROWS), FIRST_ROWS) for source in self.sources]
        if not all(firsts):
            raise _too_few_rows()
        labels = {name for each in self.labellings for name in each.by.values()}
        if not statistic.names_columns:
            labels |= {name for each in self.labellings for name in each.of_scheme}
        for dropped in [labels, set()][: 1 + bool(labels and statistic.names_columns)]:
            readers = self._readers(statistic, list(filter(None, firsts)), dropped)
            samples = list(map(_head_of, self.sources, readers))
            head = Head(statistic, samples, any(map(is_accelerator, self.devices)))
            if (error := self._fault(head)) is None:
                break
        return readers, head, error

    def _readers(
        self, statistic: Statistic, firsts: list[Foreign], dropped: set[Hashable]
    ) -> list[ChunkReader]:
        trial = side_by_side([data for data, _ in firsts], max(x.sizes[0] for x, _ in firsts))
        gone = [place for place in trial.places if place.in_table and place.key in dropped]
        if (rest := trial.without(gone)).item_samples != trial.item_samples:
            rest, gone = trial, []
        gone += statistic.unread(rest, [place for place in rest.places if place.in_table])
        readers = []
        for sample, (first, axes) in enumerate(firsts):
            ignored = {(p.item - sample, p.key) for p in gone if p.sample == sample}
            readers.append(ChunkReader.of(first, axes, ignored, self.policy))
        return readers

    def _fault(self, head: Head) -> Exception | None:
        """Why the statistic cannot be totalled, as far as these rows show."""
        try:
            findings = head.best.findings
        except Exception as error:
            return error
        recording = (
            findings.reference.recording if isinstance(findings.reference, OwnValues) else None
        )
        ids = {each.ids for each in self.labellings}
        if recording is not None and recording.groups and ids & recording.names:
            return self.refusal("The statistic groups by the ids of its clusters, and needs rows.")
        if head.summing is not None:
            return None
        fault = self.refusal(
            "These data are kept as sums, not rows, so the statistic must be a function of finite "
            "means or of least-squares coefficients: one of jaxci.stats that is no quantile, rank "
            "or GLM, jaxci.of_means(g, features), or a plain function of means and moments."
            + (f" This one {findings.fallback.reason}." if findings.fallback else "")
        )
        is_collinear = findings.fallback and findings.fallback.cause is Cause.COLLINEAR
        return np.linalg.LinAlgError(str(fault)) if is_collinear else fault

    def _tallying(
        self,
        head: Head,
        sample: int,
        reader: ChunkReader,
        error: Exception | None,
        work: Work,
        seed: SeedBits,
        resamples: int,
    ) -> Tallying:
        labelling, bits = self.labellings[sample], bits_for(resamples)
        folding = Folding(LEAST_GAIN << bits, bits, are_rows=labelling.ids is None)
        if not folding.are_rows and error is None:
            assert head.summing is not None
            # Buckets cannot count their clusters, whose number a resample must then keep.
            if labelling.strata is not None or _grows(head.summing):
                folding = folding._replace(most_units=math.inf)
            elif work == "slopes":
                folding = folding._replace(most_units=_MOST_FOR_SLOPES)
        kinds = _kinds_of_labels(self.sources[sample], reader, labelling)
        wants = None if work == "moments" else folding, work != "resamples" and folding.are_rows
        return Tallying(head, sample, reader, labelling, kinds, seed, *wants, False, error)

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
    columns = [
        x for each in items for x in (each.values() if isinstance(each, Mapping) else [each])
    ]
    if any(map(is_of_dask, columns)):
        return OfDask(items, labels)
    if any(map(has_sharded_rows, columns)):
        return OfShards(items, labels)
    if not any(map(is_a_scan, columns)):
        return Stream([tuple(items)], labels)
    if len(columns) > 1:
        raise TypeError("A dataset or a lazy frame must be a sample's only item: join them first.")
    return Stream(items[0], labels)


def _too_few_rows() -> ValueError:
    return ValueError("The data hold fewer than two rows. Was an iterator already used up?")


def _head_of(source: Source, reader: ChunkReader) -> Data:
    pieces: list[Data] = []
    for chunk in source.start(FIRST_ROWS):
        if (piece := reader.read(chunk)) is not None and piece.sizes[0]:
            pieces.append(reader.like_the_first(piece.take([slice(FIRST_ROWS)])).on_host())
        if sum(each.sizes[0] for each in pieces) >= FIRST_ROWS:
            break
    if sum(each.sizes[0] for each in pieces) < 2:
        raise _too_few_rows()
    return together([together(pieces).take([slice(FIRST_ROWS)])])


def _kinds_of_labels(source: Source, reader: ChunkReader, labelling: Labelling) -> list[str]:
    for chunk in source.start(FIRST_ROWS) if labelling.keys or labelling.ids is not None else ():
        if (piece := reader.read(chunk)) is not None and piece.sizes[0]:
            with within(chunk):
                kinds = list(map(kind_of, labelling.segments(chunk, piece)[0][0]))
                return kinds + (
                    [] if labelling.ids is None else [labelling.clusters(chunk, piece)[0]]
                )
    return []


def _may_mend(error: Exception, data: Data) -> bool:
    """Whether rows with other labels might. A name that is nearly a column's is only mistyped."""
    names = [str(place.key) for place in data.places if place.in_table]
    if isinstance(error, KeyError):
        return not difflib.get_close_matches(str(error).strip("'\""), names, cutoff=0.7)
    return isinstance(error, IndexError | np.linalg.LinAlgError)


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
