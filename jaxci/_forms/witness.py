"""Holds a form that was found in a function against the function itself."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from jax.tree_util import Partial

from jaxci._data.checked import Data
from jaxci._designs import Design, Resamples, Units
from jaxci._execution import compiled
from jaxci._execution.quiet import unasked
from jaxci._forms.calling import Caller
from jaxci._forms.form import Form, Request, Witness
from jaxci._forms.host import HostForm, listed
from jaxci._forms.plain import PlainForm
from jaxci._kernels.rows import SAME_ROWS_UP_TO
from jaxci._reading.recording import Recording
from jaxci._tracing.steps import Obstacle
from jaxci._types import Array, Arrays, Outputs, Values

DIFFERS = "gives other values than the formula that jaxci found in it"
_TRIAL_ROWS = 61  # so few that n − 1 for n shows, at any size of the data
# Values agree to this share of their size, and this of their spread: far above rounding, and far
# below what another formula changes. The second pair is for float32, or an ill-posed fit.
_SLACK, _NARROW_SLACK = (1e-9, 1e-7), (1e-5, 1e-3)
_ENDS = 0, 0.025, 0.975, 1  # the ranks of the replicates that are checked
_IDS_AT_ONCE = 16  # resamples whose rows are drawn again; one size, so it compiles once
_MOST_CHECKED_ROWS = 2**18  # beyond, the few calls would cost as much as a tenth of a clustered run


def distinct_rows(design: Design) -> list[Array] | None:
    """Of each sample, unless they are all. Frequencies may stand for more rows than would fit."""
    if all(units.frequencies is None for units in design.units):
        return None
    return [np.flatnonzero(units.row_counts()) for units in design.units]


def each_row_once(design: Design) -> Design:
    if distinct_rows(design) is None:
        return design
    once = (np.minimum(units.row_counts(), 1) for units in design.units)
    return Design.of_units(Units(len(each), len(each), frequencies=each) for each in once)


class OwnValues(Witness):
    """The function's own values on the data and on a small resample, and on any other at need."""

    def __init__(self, caller: Caller, data: Data, design: Design) -> None:
        self.caller, self.data, self.design = caller, data, design
        self.obstacle = Obstacle(DIFFERS)
        self.recording: Recording | None = None
        self.rows = distinct_rows(design)
        self.is_rough = caller.uses_jax or any(place.narrow for place in data.places)

    @cached_property
    def host(self) -> HostForm:
        caller = self.caller if self.rows is None else None
        return HostForm(self.caller.function, self.data, self.design, self.obstacle, caller)

    @property
    def has_guards(self) -> bool:
        return self.recording is not None and self.recording.has_guards

    def inputs_for(self, data: Data) -> Data:
        if self.recording is None:
            return data
        floats = [
            place
            for place, own in zip(data.places, self.data.places, strict=True)
            if own.kind == "f"
        ]
        other = replace(data.with_exact_integers(), own=self.data.own).with_floats(floats)
        return self.recording.inputs_for(other.as_given())

    def _agree(self, ours: Array, theirs: Array, spread: Array | float) -> bool:
        size, share = _NARROW_SLACK if self.is_rough else _SLACK
        slack = share * np.nan_to_num(spread, posinf=0)
        return bool(np.isclose(ours, theirs, size, slack, equal_nan=True).all())

    def _own(self, rows: Arrays) -> Outputs:
        with unasked(), contextlib.suppress(Exception):
            return self.caller.on(rows)
        return np.full(self.caller.output.size, np.nan)

    def agrees_on(self, rows: Arrays, value: Outputs) -> bool:
        own = self._own(rows)
        known = np.isfinite(own) | np.isfinite(value)
        return self._agree(value[known], own[known], np.abs(own - self.caller.estimate)[known])

    def repeats(self) -> bool:
        """Whether a second call gives the same."""
        return self._agree(self.caller.on(self.rows), self.caller.estimate, 0)

    def confirms(self, value_on: Callable[[Arrays | None], Outputs], again: bool = False) -> bool:
        """Whether another way to compute the function, on given rows or on all, gives the same.

        One that is confirmed `again`, on other data, is not tried on a few rows too.
        """
        generator, estimate = np.random.default_rng(0), self.caller.estimate
        if again and self._agree(value_on(self.rows), estimate, 0):
            return True
        every = self.rows or list(map(np.arange, self.data.sizes))
        trial = [generator.choice(rows, _TRIAL_ROWS) for rows in every]
        ours = value_on(trial)
        # Where a group is missing from so few rows, the function would only warn.
        theirs = self._own(trial) if np.isfinite(ours).all() else ours
        spread = np.abs(theirs - estimate)
        return self._agree(ours, theirs, spread) and self._agree(
            value_on(self.rows), estimate, spread
        )

    def checked(self, values: Values, form: Form, request: Request) -> Values | None:
        design, failed = self.design, np.flatnonzero(~np.isfinite(values).all(axis=1))
        tiled = request.kernel == "means" and max(u.count for u in design.units) > SAME_ROWS_UP_TO
        same_rows = request.kernel != "order" and not tiled
        if self.recording is None or not design.whole_counts:
            return values
        if not same_rows or sum(design.observations) > _MOST_CHECKED_ROWS:
            return None if self.has_guards and len(failed) else values
        if self.has_guards and len(failed):
            values = np.array(values)
            values[failed] = self._on_resamples(failed, request)
        ids = list(failed[:1])
        for column in values.T[:: max(values.shape[1] - 1, 1)]:
            known = np.flatnonzero(~np.isnan(column))
            ranks = [round(rank * (len(known) - 1)) for rank in _ENDS]
            ids += list(known[np.argpartition(column[known], ranks)[ranks]]) if len(known) else []
        ours, theirs = values[ids], self._on_resamples(np.array(ids), request)
        # The function raises where JAX divides by zero, or where one class's entry is missing.
        raises = np.isnan(theirs).all(axis=1) & ~np.isfinite(ours).all(axis=1)
        theirs = np.where(raises[:, None] | (np.isnan(theirs) & np.isinf(ours)), ours, theirs)
        moves = np.nan_to_num(np.abs(theirs - form.estimate), posinf=0)
        return values if self._agree(ours, theirs, np.median(moves, axis=0)) else None

    def _on_resamples(self, ids: Array, request: Request) -> Values:
        design, values = self.design, []
        draw = Resamples.rows if design.has_rows else Resamples.unit_counts
        for start in range(0, len(ids), _IDS_AT_ONCE):
            some = ids[start : start + _IDS_AT_ONCE]
            padded = np.resize(some, _IDS_AT_ONCE)
            drawn = compiled(Partial(draw, design.resamples(request.seed)), padded)
            for each in zip(*(np.asarray(part)[: len(some)] for part in drawn), strict=True):
                rows = each if design.has_rows else self.host.rows_of(list(map(listed, each)))
                values.append(self._own(rows))
        return np.array(values)


def as_written(form: PlainForm) -> PlainForm:
    """The form of the user's own function, if this is that of a reading of it."""
    witness = form.findings.witness
    return witness.host if isinstance(witness, OwnValues) else form
