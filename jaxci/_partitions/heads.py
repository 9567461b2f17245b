"""Reads the statistic on the first rows of data that are not in memory."""

import difflib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxci._analysis.verification import OwnValues, verify
from jaxci._arrays import as_matrix, is_float
from jaxci._calling.unread import without_nan
from jaxci._data.checked import Data
from jaxci._data.chunks import ChunkReader, first_rows, side_by_side, together
from jaxci._data.preparation import with_nan_policy
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.of_plan import apply_g
from jaxci._evaluation.planned import by_sums
from jaxci._evaluation.summing import Summing
from jaxci._execution.resident import residents
from jaxci._partitions.labelling import Labelling, NeedsRows
from jaxci._partitions.sources import Source
from jaxci._partitions.witnesses import Survey, surveys_merged
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.reasons import DIFFERS, Cause
from jaxci._types import Axes, Matrix
from jaxci._unasked import unasked

FIRST_ROWS = 2**14  # on which the statistic is read
_NOISE = 1e-10  # of the features' means, which is all that is left of a value that cancels to 0
_MISTYPED = 0.7  # the likeness from which a key that is missing is taken for a column's name
ONLY_ONCE = (
    f"The statistic is read on the first {FIRST_ROWS:,} rows, which are unlike later ones, and an "
    "iterator cannot be read again. Pass a list of chunks, a dataset or a Dask frame; or put a "
    "random sample of the rows first."
)


@dataclass
class Head:
    """The statistic on the first rows. A worker gets these, and reads it again by itself."""

    statistic: Statistic
    samples: Sequence[Data]
    on_a_card: bool = False

    def __reduce__(self) -> tuple[object, ...]:
        return Head, (self.statistic, self.samples)

    @cached_property
    def data(self) -> Data:
        data = side_by_side(self.samples, max(each.sizes[0] for each in self.samples))
        stays = self.on_a_card and data.are_floats and not data.non_numeric()
        return replace(data, columns=tuple(residents(data.columns))) if stays else data

    @cached_property
    def best(self) -> Evaluation:
        with unasked():  # what it warns of may hold for these rows alone
            return self.statistic.best_evaluation(self.data)

    @cached_property
    def summing(self) -> Summing | None:
        return Summing.of(by_sums(self.best, may_lack_value=True) or self.best)

    def features(self, block: Data, sample: int) -> list[Matrix]:
        assert self.summing is not None
        samples = [*self.samples[:sample], block, *self.samples[sample + 1 :]]
        data = side_by_side(samples, block.sizes[0])
        return self.summing.sums.of_other_rows(self.summing.of_rows, data, sample)

    def with_rows(self, more: Sequence[Sequence[Data]]) -> "Head":
        pairs = zip(self.samples, more, strict=True)
        return replace(self, samples=[together([own, *rows]) for own, rows in pairs])

    def holds_on(self, other: "Head") -> bool:
        """Whether its plan gives the function's own value on the other's rows too."""
        assert self.summing is not None
        try:
            own = other.best.estimate
        except Exception:  # which then says nothing of the plan
            return True
        sums, source, means = self.summing.sums, self.summing.of_rows, []
        for sample in range(len(self.samples)):
            blocks = sums.of_other_rows(source, other.data, sample)
            means.append(
                np.hstack([np.asarray(block).mean(axis=0, dtype=float) for block in blocks])
            )
        ours = apply_g(self.summing.combine, means, [np.asarray(n * 1.0) for n in other.data.sizes])
        if other.best.output != source.output:
            return False
        is_known, noise = np.isfinite(ours + own), _NOISE * np.nanmax(abs(np.hstack([0, *means])))
        return verify(ours[is_known], own[is_known], 0, is_rough=True, more=noise)


@dataclass
class Reading:
    """Finds the columns that the statistic reads, and its plan."""

    statistic: Statistic
    sources: Sequence[Source]
    labellings: Sequence[Labelling]
    policy: str
    on_a_card: bool

    @cached_property
    def _firsts(self) -> list[tuple[Data, list[Axes]]]:
        found = [first_rows(source.start(FIRST_ROWS), FIRST_ROWS) for source in self.sources]
        if not all(found):
            raise _too_few_rows(self.sources[0])
        return list(filter(None, found))

    def head(self) -> tuple[list[ChunkReader], Head]:
        """If the first rows may be why that fails, a pass finds others, and it tries again."""
        readers, head = self._tried([[]] * len(self.sources))
        if (fault := self.fault(head)) is not None and _may_be_of_the_rows(fault, head):
            if not all(source.repeats for source in self.sources):
                fault.add_note(ONLY_ONCE)
                raise fault
            readers, head = self._tried(list(map(_surveyed, self.sources, self._firsts)))
        if (fault := self.fault(head)) is not None:
            raise fault
        return readers, head

    def _tried(self, more: Sequence[Sequence[Data]]) -> tuple[list[ChunkReader], Head]:
        """As in memory, a function gets the columns that `by` names only if it fails without."""
        statistic = self.statistic
        whole = Head(statistic, [first for first, _ in self._firsts]).with_rows(more)
        labels = {name for each in self.labellings for name in each.by.values()}
        if not statistic.names_columns:
            labels |= {name for each in self.labellings for name in each.of_scheme}
        for dropped in [labels, set()][: 1 + bool(labels and statistic.names_columns)]:
            readers = self._readers(whole.data, dropped)
            try:
                samples = list(map(_rows_of, self.sources, readers, more))
            except ValueError:  # a NaN may be in a column that only a working function can spare
                filled = Head(statistic, list(map(without_nan, whole.samples)))
                if (fault := self.fault(filled)) is None or not _may_be_of_the_rows(fault, filled):
                    raise
                return readers, filled
            if self.fault(head := Head(statistic, samples, self.on_a_card)) is None:
                break
        return readers, head

    def _readers(self, trial: Data, dropped: set[Hashable]) -> list[ChunkReader]:
        gone = [place for place in trial.places if place.in_table and place.key in dropped]
        if (rest := trial.without(gone)).item_samples != trial.item_samples:
            rest, gone = trial, []
        with unasked():
            gone += self.statistic.unread(rest, [each for each in rest.places if each.in_table])
        readers = []
        for sample, (first, axes) in enumerate(self._firsts):
            ignored = {(place.item - sample, place.key) for place in gone if place.sample == sample}
            readers.append(ChunkReader.of(first, axes, ignored, self.policy))
        return readers

    def fault(self, head: Head) -> Exception | None:
        """Why the statistic cannot be totalled, as far as these rows show."""
        try:
            findings = head.best.findings
        except Exception as error:
            return error
        reference, refusal = findings.reference, self.sources[0].refusal
        recording = reference.recording if isinstance(reference, OwnValues) else None
        if recording and recording.groups and recording.names & {x.ids for x in self.labellings}:
            return refusal("The statistic groups by the ids of its clusters, and so needs rows.")
        if head.summing is not None:
            return None
        return refusal(
            "These data are kept as sums, not rows, so the statistic must be a function of finite "
            "means or of least-squares coefficients: one of jaxci.stats that is no quantile, rank "
            "or GLM, jaxci.of_means(g, features), or a plain function of means and moments."
            + (f" This one {findings.fallback.reason}." if findings.fallback else "")
        )


def _too_few_rows(source: Source) -> ValueError:
    hint = "" if source.repeats else " Was the iterator already used up?"
    return ValueError(f"The data hold fewer than two rows.{hint}")


def _rows_of(source: Source, reader: ChunkReader, more: Sequence[Data]) -> Data:
    """The first rows, and these others, with the columns that are read and no NaN."""
    pieces: list[Data] = []
    for chunk in source.start(FIRST_ROWS):
        if (piece := reader.read(chunk)) is not None and piece.sizes[0]:
            pieces.append(reader.like_the_first(piece.take([slice(FIRST_ROWS)])).on_host())
        if sum(each.sizes[0] for each in pieces) >= FIRST_ROWS:
            break
    if sum(each.sizes[0] for each in pieces) < 2:
        raise _too_few_rows(source)
    # The pass will raise for a NaN among the others, and name its place.
    policy = "propagate" if reader.policy == "propagate" else "omit"
    others = (replace(reader.like_the_first(each), containers=()) for each in more)
    complete = (with_nan_policy(each, policy, lambda data, places: ()) for each in others)
    return together([together(pieces).take([slice(FIRST_ROWS)]), *complete])


def _surveyed(source: Source, first: tuple[Data, list[Axes]]) -> list[Data]:
    survey = Survey(ChunkReader.of(*first, ignored=(), policy="propagate"))
    return source.reduced(survey, surveys_merged, [None] * len(first[1]))


def _may_be_of_the_rows(fault: Exception, head: Head) -> bool:
    """Whether it may come from sorted rows, and not from a slip or from what does not add."""
    data = head.data.on_host()
    if isinstance(fault, KeyError):
        names = [str(place.key) for place in data.places if place.in_table]
        return not difflib.get_close_matches(str(fault).strip("'\""), names, cutoff=_MISTYPED)
    if isinstance(fault, NeedsRows):
        reason = head.best.findings.fallback
        if reason is None or reason.cause is Cause.COLLINEAR:
            return reason is not None
        if reason.reason != DIFFERS.reason:
            return False
    known = (as_matrix(c[c == c] if c.ndim == 1 and is_float(c) else c) for c in data.columns)
    has_constant = any((each == each[:1]).all(axis=0).any() for each in known)
    return has_constant and not isinstance(fault, AttributeError | NameError)
