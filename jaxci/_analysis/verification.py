"""Compares whatever stands for a function with the function itself."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxci._arrays import ceil_power_of_two, is_float
from jaxci._calling.caller import Caller
from jaxci._calling.meaning import Meaning, with_labels_as_data
from jaxci._data.checked import Data
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation, Reference, RowsOf
from jaxci._evaluation.host import ByCalling
from jaxci._evaluation.plain import OfFunction
from jaxci._reading.recording import Recording
from jaxci._tracing.reasons import DIFFERS, Unfaithful
from jaxci._types import Array, Arrays, Operand, Outputs, Values, Vector

# Values agree to this share of their size, and this of their spread: far above rounding, and far
# below what another formula changes. The second pair is for float32, or an ill-posed fit.
_SLACK, _ROUGH_SLACK = (1e-9, 1e-7), (1e-5, 1e-3)
_OF_NOTHING = 1e-14  # of the largest value: what rounding leaves of the spread of equal numbers
# A function that cancels its digits is tried on data that are scaled by these. So many times what
# that moves it is its own rounding, up to this share of its spread.
_NUDGES, _TIMES_ROUNDING, _MOST_ROUNDING = 1 + 2.0**-40 * np.array([1, 3, 7]), 8, 0.01
# A trial resample has so few rows that n − 1 for n shows, but enough for a regression's rank.
_ROWS_PER_COLUMN, _LEAST_TRIAL, _MOST_TRIAL = 4, 64, 1024
_MOST_UNFLIPPED = 1e-4  # of a value: float32 rounds less, and a flipped comparison moves more
_ODD = 3  # less than a power of two, which is a length that no other axis is likely to have
_FEW_ROWS = 2**14  # a call on so many takes about as long as on a small resample
_INEXACT_TRIALS = 4  # resamples, of which one is all but sure to move each output
_MOST_FAILED = 4  # values that are not finite, on which the function is tried
# A decimal often ties with a mean of decimals, and then the order of the sum decides a comparison.
# The values at these ranks show that, unless it is too rare to move an interval.
_RANKS_FOR_TIES = tuple(np.linspace(0, 1, 41))


def verify(ours: Values, own: Values, spread: Operand, is_rough: bool, more: Operand = 0) -> bool:
    """Whether values are the function's `own` but for rounding, and for `more`.

    `spread` is how far the function moves from one resample to another.
    """
    size, share = _ROUGH_SLACK if is_rough else _SLACK
    slack = share * np.nan_to_num(spread, posinf=0) + more
    # Python raises, which counts as NaN, where JAX gives an infinity.
    both_fail = np.isnan(own) & ~np.isfinite(ours)
    noise = _OF_NOTHING * np.nan_to_num(np.abs(own), posinf=0).max(initial=0) * (own == 0)
    return bool((np.isclose(ours, own, size, slack + noise) | both_fail).all())


def require_own_values(pairs: Sequence[tuple[Outputs, Outputs]]) -> None:
    """For a program of something other than rows. Each pair is its value, and the function's."""
    ours, own = ([np.asarray(x) for x in each] for each in zip(*pairs, strict=True))
    spread = np.abs(own[-1] - own[0])
    if ours[0].shape != own[0].shape or not verify(np.array(ours), np.array(own), spread, True):
        raise Unfaithful(*DIFFERS)


def trial_size(data: Data) -> int:
    widest = max(int(np.prod(column.shape[1:])) for column in data.columns)
    return ceil_power_of_two(min(max(_ROWS_PER_COLUMN * widest, _LEAST_TRIAL), _MOST_TRIAL)) - _ODD


class OwnValues(Reference):
    """The function's own values, on the caller's own objects."""

    def __init__(self, meaning: Meaning, data: Data, design: Design) -> None:
        """`data` are the meaning's, in the precision in which the method wants them."""
        self.caller, self.data, self.design = meaning.caller, data, design
        self._given, self.fallback = meaning.data, DIFFERS
        self.use(None)

    def use(
        self, recording: Recording | None, failures: Callable[[], Evaluation] | None = None
    ) -> None:
        """Start on the evaluations of another reading."""
        self.recording, self._failures = recording, failures
        self._jumps = self._may_tie = False
        self.overrules = bool(recording and recording.failures)
        self._slack = recording.slack if recording else 0
        self._reach: Operand = 0  # the farthest that the function has been seen to move
        self.has_guards = self.caller.has_handler or bool(recording and recording.has_guards)
        is_narrow = any(place.narrow for place in self.data.places)
        self._is_rough = self.caller.uses_jax or is_narrow or bool(recording and recording.is_rough)

    @property
    def compiles_for_each_size(self) -> bool:
        return self.caller.uses_jax

    @property
    def may_merge_copies(self) -> bool:
        groups = self.recording.groups if self.recording else 0
        return 2 * groups > min(units.count for units in self.design.units)

    @cached_property
    def host(self) -> ByCalling:
        data = with_labels_as_data(self.caller, self.data.on_host())
        serves = data is self._given and self.caller.rows is None
        caller = self.caller if serves else None
        return ByCalling(self.caller.function, data, self.design, self.fallback, caller)

    def inputs_for(self, data: Data) -> Data:
        if self.recording is None:
            return data
        pairs = zip(data.places, self.data.places, strict=True)
        floats = [place for place, own in pairs if own.kind == "f"]
        other = replace(data.with_exact_integers(), own=self.data.own).with_floats(floats)
        return self.recording.inputs_for(other.as_given())

    def _on(self, rows: Arrays | None) -> Outputs:
        """NaN if the function raises."""
        if rows is self.caller.rows:
            return self.caller.estimate
        if self.data.is_resident and rows is not None:  # only these rows leave it
            return self.caller.holding(self._given.take(rows).objects()).quietly_on(None)
        return self.caller.quietly_on(rows)

    def _on_each(self, resamples: Iterable[Arrays | None]) -> Values:
        return np.array(list(map(self._on, resamples)))

    def agrees(
        self, values: Values, resamples: Sequence[Arrays | None], own: Values | None = None
    ) -> bool:
        own = self._on_each(resamples) if own is None else own
        moves = np.nan_to_num(np.abs(own - self.caller.estimate), posinf=0)
        spread = np.median(moves, axis=0)
        self._reach = np.maximum(self._reach, moves.max(axis=0))
        if verify(values, own, spread, self._is_rough, self._slack * self._reach):
            return True
        return verify(values, own, spread, self._is_rough, self._rounding(resamples, own, spread))

    def _rounding(self, resamples: Sequence[Arrays | None], own: Values, spread: Array) -> Values:
        """How far off the function itself may be, as it sums in float32 or cancels its digits."""
        data = self._given.on_host().widened()

        def moved_on(other: Data) -> Values:
            caller: Caller = self.caller.holding(other.objects())
            values = np.array(list(map(caller.quietly_on, resamples)))
            moved: Values = np.nan_to_num(np.abs(values - own), posinf=0)
            return moved

        if not self.caller.repeats():
            return np.zeros_like(own)
        if any(place.narrow for place in data.places):
            # Where the value jumps, a rounding may flip a comparison, which is no mere rounding.
            return np.minimum(
                2 * moved_on(data), _MOST_UNFLIPPED * np.abs(own) if self._jumps else np.inf
            )
        pairs = zip(data.places, data.columns, strict=True)
        floats = {p: c for p, c in pairs if p.kind == "f" and is_float(c)}
        moves = [moved_on(data.altering({p: c * k for p, c in floats.items()})) for k in _NUDGES]
        return np.asarray(np.minimum(_TIMES_ROUNDING * np.max(moves, 0), _MOST_ROUNDING * spread))

    def confirms(self, evaluation: Evaluation, on_a_resample: bool) -> bool:
        """Whether it gives the function's value on the data and, if asked, on a resample."""
        rows, estimate = self.caller.rows, self.caller.estimate
        self._jumps = (fallback := evaluation.findings.fallback) is not None and fallback.jumps
        self._may_tie |= fallback is not None and fallback.is_a_step
        if rows is not None and not np.isfinite(evaluation.estimate).any() and self.has_guards:
            return False  # it has left the branch that was read, on each row once
        value = evaluation.estimate if rows is None else evaluation.on_rows(rows)
        found = [(value, rows, estimate), *(self._on_trials(evaluation) if on_a_resample else ())]
        if self._all_agree(found):
            return True
        # An evaluation may claim nothing for so few rows, if frequencies make them many.
        sizes = [None if rows is None else tuple(map(len, rows)) for _, rows, _ in found]
        claimed = [evaluation.findings.holds_at(n) if n else True for n in sizes]
        rest = [each for each, counts in zip(found, claimed, strict=True) if counts]
        return rows is not None and len(rest) < len(found) and (not rest or self._all_agree(rest))

    def _all_agree(self, found: Sequence[tuple[Outputs, Arrays | None, Outputs]]) -> bool:
        values, resamples, own = zip(*found, strict=True)
        return self.agrees(np.array(values), resamples, np.array(own))

    def _on_trials(self, evaluation: Evaluation) -> Iterator[tuple[Outputs, Arrays, Outputs]]:
        """Both values on a small resample and, if that says too little, on one of full size."""
        generator, wanted = np.random.default_rng(0), np.isfinite(self.caller.estimate)
        full, every = self.data.sizes, self.caller.rows
        full = full if every is None else tuple(map(len, every))
        # JAX would compile the function again, for a size that no resample has.
        is_dear = self.compiles_for_each_size and self.design.has_rows and max(full) <= _FEW_ROWS
        is_needless = isinstance(evaluation, OfFunction) or (is_dear and not self.data.is_resident)
        small = [] if is_needless else [(trial_size(self.data),) * len(full)]
        # A library's fit may fail on few rows, and an inexact one needs its moves measured.
        of_a_fit = [full] * (_INEXACT_TRIALS if self._slack else 1)
        for sizes in of_a_fit if self.overrules else [*small, full]:
            pools = zip(every or full, sizes, strict=True)
            rows = [generator.choice(pool, size) for pool, size in pools]
            ours, own = np.asarray(evaluation.on_rows(rows)), self._on(rows)
            self._note_gaps(ours, own)
            # The function may need more rows than a small resample has.
            known = np.isfinite(ours) & (np.isfinite(own) | (sizes is full))
            yield np.where(known, ours, np.nan), rows, np.where(known, own, np.nan)
            if known[wanted].all() and not self._slack:
                return

    def checked(
        self, values: Values, rows_of: RowsOf | None, ranks: Sequence[float]
    ) -> Values | None:
        wanted = np.isfinite(self.caller.estimate)
        failed: Vector = np.flatnonzero(~np.isfinite(values[:, wanted | ~wanted.any()]).all(axis=1))
        if rows_of is None:
            return None if self.has_guards and len(failed) else values
        if self.overrules:
            failed = self._without_failed_fits(failed, rows_of)
        ranks = _RANKS_FOR_TIES if ranks and self._may_tie else ranks
        some_failed = failed[:0] if self.has_guards else failed[:: len(failed) // _MOST_FAILED + 1]
        if len(ids := np.union1d(_at_ranks(values, ranks), some_failed).astype(int)):
            resamples = list(rows_of(ids))
            ours, own = values[ids], self._on_each(resamples)
            self._note_gaps(ours, own)
            # A function raises where an evaluation lacks only some outputs, as those of one class.
            is_whole = np.isfinite(ours[:, wanted]).all(axis=1, keepdims=True)
            # It is never called on no rows, where a total is 0.
            is_whole &= np.array([[all(map(len, rows))] for rows in resamples])
            known = np.isfinite(ours) & (np.isfinite(own) | is_whole)
            ours, own = np.where(known, ours, np.nan), np.where(known, own, np.nan)
            if not self.agrees(ours, resamples, own):
                return None
        if self.has_guards and len(failed):
            values = np.array(values)
            values[failed] = self._on_each(rows_of(failed))
        return values

    def _note_gaps(self, ours: Values, own: Values) -> None:
        """If the function has a number where the evaluation has none, it gets such resamples."""
        if not self.overrules and (np.isfinite(own) & ~np.isfinite(ours)).any():
            self.has_guards = True

    def _without_failed_fits(self, failed: Vector, rows_of: RowsOf) -> Vector:
        """The library would go on with another reference level, or with a coefficient run wild."""
        if not self.has_guards or not len(failed) or self._failures is None:
            return failed[:0]
        values = map(self._failures().on_rows, rows_of(failed))
        return failed[[np.isfinite(each).all() for each in values]]


def _at_ranks(values: Values, ranks: Sequence[float]) -> Array:
    """The rows at these shares of the order of the first output, and of the last."""
    ids: list[int] = []
    for column in values.T[:: max(values.shape[1] - 1, 1)] if ranks else ():
        if len(known := np.flatnonzero(np.isfinite(column))):
            places = [round(rank * (len(known) - 1)) for rank in ranks]
            ids += list(known[np.argpartition(column[known], places)[places]])
    return np.unique(np.array(ids, int))


def as_written(evaluation: OfFunction) -> OfFunction:
    """The evaluation of the user's own function, if this is that of a reading of it."""
    reference = evaluation.findings.reference
    return reference.host if isinstance(reference, OwnValues) else evaluation
