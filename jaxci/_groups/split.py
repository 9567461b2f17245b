"""Splits a call by its groups: finds the statistic's form once, and shares the groups out."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias, TypeVar

import numpy as np

from jaxci._analysis.verification import OwnValues, verify
from jaxci._data.checked import Data
from jaxci._designs import Design, GroupedUnits, Grouping, Groups, Sample, Schemes
from jaxci._designs.design import FEW_CLUSTERS, one_for_each_sample
from jaxci._evaluation.form import Form
from jaxci._evaluation.host import HostForm
from jaxci._evaluation.means import MeansForm
from jaxci._evaluation.staged import StagedForm
from jaxci._evaluation.weighted import WeightedForm
from jaxci._execution import Runner, progress_bar
from jaxci._groups.batch import Batch
from jaxci._groups.collecting import Collected, Found
from jaxci._inference.choice import Forms
from jaxci._mode import mode
from jaxci._results.draft import Observations
from jaxci._results.output import Output, flatten_value
from jaxci._results.status import Status, flag
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.closures import shapes_of_arrays
from jaxci._tracing.reasons import NoRewrite
from jaxci._types import Matrix, Vector
from jaxci._unasked import unasked

B = TypeVar("B", bound=Batch)
Alone: TypeAlias = Callable[[int], tuple[Output, Found]]  # of a group's number

_TRIAL_ROWS = 4096  # of a group, on which a function shows soon enough what it is
_FEW_ROWS = 4  # at so few, JAX may take other steps, so each such size is checked
_MOST_CHECKED_ROWS = 2**18  # on which the function itself is called
_MOST_FAILURES = 5  # if so many of the largest groups fail and none succeeds, the call is at fault
_MOST_COMPILED_SIZES = 4  # each takes a second, so for more the host is sooner done
_MUST_BE_FINITE = "estimate", "replicates", "error", "acceleration"
_MOST_MEANS = 256  # the covariance of more, in each group, costs more than influence values do


class Split:
    def __init__(
        self,
        statistic: Statistic,
        data: Data,
        groups: Groups,
        scheme: Schemes,
        runner: Runner,
        sections: int | None = None,
    ) -> None:
        self.statistic, self.groups, self.runner, self._scheme = statistic, groups, runner, scheme
        self.data = data if statistic.names_columns else groups.dropped_from(data)
        each = one_for_each_sample(scheme, len(data.sizes))
        self._is_grouping = all(isinstance(one, Grouping | None) for one in each)
        for number, one in enumerate(each):
            if not self._is_grouping and one is not None and one.describes_rows:
                one.sampling(Sample(self.data, number, lambda: None))  # which checks its labels
        self.design = Design.of(self.data, scheme if self._is_grouping else None)
        present = np.flatnonzero(groups.sizes.min(axis=0) > 0)
        self._n, nests = groups.sizes.copy(), []
        for sample, units in enumerate(self.design.units):
            rows = groups.rows(sample, present)
            nests.append(
                GroupedUnits.of(*rows, units)
                if sections is None
                else GroupedUnits.of_sections(*rows, sections)
            )
            self._n[sample, present] = nests[-1].observations
        enough = np.min([nest.independent for nest in nests], axis=0) >= (sections or 2)
        self.usable = present[enough]
        if not len(self.usable):
            what = (
                f"rows for {sections} sections"
                if sections
                else "units for an interval, which takes two"
            )
            raise ValueError(
                f"None of the {len(groups):,} groups has enough {what}. Is `by` an id of each row?"
            )
        # These, and whatever else says nothing of `groups`, hold the usable groups alone.
        self.nests = [nest.take(np.flatnonzero(enough)) for nest in nests]

    @property
    def n(self) -> Observations:
        return self._n[0] if len(self._n) == 1 else tuple(self._n)

    @cached_property
    def units(self) -> Vector:
        """The most that each group has in any sample."""
        return np.max([nest.units.sizes for nest in self.nests], axis=0)

    @property
    def pieces(self) -> Vector:
        """The fewest independent draws that make a resample of any of its samples."""
        return np.min([nest.pieces for nest in self.nests], axis=0)

    def design_flags(self, smallest_stratum: int) -> Vector:
        status = np.zeros(len(self.usable), np.int32)
        for nest in self.nests:
            status |= flag(nest.smallest_stratum < smallest_stratum, Status.SMALL_STRATA)
            status |= flag(
                bool(nest.clusters) & (nest.units.sizes < FEW_CLUSTERS), Status.FEW_CLUSTERS
            )
        return status

    def own(self, group: int) -> tuple[Data, Schemes]:
        """One group's rows, as if the caller had passed no others."""
        rows = self.groups.rows_of(group)
        given = one_for_each_sample(self._scheme, len(rows))
        each = zip(given, rows, self._kept, self.data.given_sizes, strict=True)
        schemes = [
            scheme and scheme.on_rows(own if kept is None else kept[own], among)
            for scheme, own, kept, among in each
        ]
        is_one = schemes[0] is not None and not schemes[0].mixes
        return self.data.only(rows), schemes[0] if is_one else schemes

    @cached_property
    def _kept(self) -> list[Vector | None]:
        masks = self.data.kept or [None] * len(self.nests)
        return [None if mask is None else np.flatnonzero(mask) for mask in masks]

    def on_host_if_sooner(self, forms: Forms) -> Forms:
        """A function with no known structure compiles anew for each size of group."""
        if forms.best.name == "gather" and self._has_many_sizes and not mode().traced:
            with contextlib.suppress(ValueError):
                host = forms.for_resampling("host", [])[0]
                if isinstance(host, HostForm) and not host.caller.uses_jax:
                    forms.trust_only(host)
        return forms

    @cached_property
    def _has_many_sizes(self) -> bool:
        return len(np.unique(self.groups.sizes.T, axis=0)) > _MOST_COMPILED_SIZES

    @cached_property
    def trial(self) -> Form | None:
        """A user's function's form on one group, which says if all rows are worth a try."""
        if not self.statistic.names_columns:
            return None
        rows = self.groups.sizes[:, self.usable].sum(axis=0)
        group = int(self.usable[np.where(rows <= _TRIAL_ROWS, -rows, rows).argmin()])
        # As in pandas, it does not get the columns that `by` names, unless it fails without them.
        for tried in [self.groups.dropped_from(self.data), self.data][not self.groups.places :]:
            self.data = tried
            with unasked(), contextlib.suppress(Exception):
                data, scheme = self.own(group)
                return next(
                    self.statistic.forms(
                        data, Design.of(data, scheme if self._is_grouping else None)
                    )
                )
        return None

    @cached_property
    def form(self) -> WeightedForm | None:
        """On all rows together, if it serves any of their groups."""
        trial = self.trial
        if mode().traced or not self._is_grouping or not isinstance(trial, WeightedForm | None):
            return None
        with unasked(), contextlib.suppress(Exception):  # each group then shows its own error
            form = next(self.statistic.forms(self.data, self.design))
            if isinstance(form, WeightedForm) and form.portable and not form.findings.omits_effects:
                return form
        return None

    @cached_property
    def means(self) -> MeansForm | None:
        """The form as a function of few enough means, if it is one."""
        form = self.form
        if isinstance(form, StagedForm) and form.gains_from_sums and form.as_sums is not None:
            form.as_sums.findings = form.findings
            form = form.as_sums
        return (
            form
            if isinstance(form, MeansForm) and sum(map(len, form.means)) <= _MOST_MEANS
            else None
        )

    def holds(self, sizes: Matrix) -> Vector:
        """In which groups the form has the function's value, given sizes that each may take."""
        assert self.form is not None
        found, totals = np.ones(sizes.shape[1], bool), sizes.min(axis=0)
        for few in np.unique(totals[totals <= _FEW_ROWS]).tolist():
            own = totals == few
            found[own] = self.form.findings.holds_at(tuple(sizes[:, own.argmax()].tolist()))
        holds_at, rest = self.form.findings.holds_at, sizes[:, (many := totals > _FEW_ROWS)]
        if rest.size:
            tried = np.quantile(rest, [0, 0.5, 1], axis=1, method="lower").tolist()
            found &= all(map(holds_at, set(map(tuple, tried))))
        for own in rest if found[many].any() and self._was_traced_blindly else ():
            _, a_group, which = np.unique(own, return_index=True, return_inverse=True)
            found[many] &= np.array([holds_at(tuple(n)) for n in rest.T[a_group].tolist()])[which]
        return found

    @cached_property
    def _was_traced_blindly(self) -> bool:
        """A trace takes one side of a branch on the size, and leaves no sign of the other."""
        if self.trial is None or self.form is None:
            return False
        reference = self.form.findings.reference
        if isinstance(reference, OwnValues) and reference.recording is not None:
            return False
        tried = self.trial.findings.reference or self.trial
        with unasked():
            return self.statistic.may_branch_on_size(tried.data)

    def collect(
        self,
        ways: Sequence[tuple[type[B], WeightedForm, Vector]],
        together: Callable[[B, Vector], Found],
        alone: Alone,
    ) -> Collected:
        """Each usable group goes the first of the ways that suits it and is sure of it, or alone.

        `together` is given a batch, and which of the usable groups it holds.
        """
        collected, left = Collected(self.groups), np.ones(len(self.usable), bool)
        for kind, form, suits in ways:
            if not len(chosen := np.flatnonzero(left & suits)):
                continue
            batch = kind(form, [nest.take(chosen) for nest in self.nests], self.runner)
            with contextlib.suppress(NoRewrite):  # the function may be another at the padded size
                if not self._confirms(batch, chosen):
                    break
                found = together(batch, chosen)
                sure = ~(batch.unsure | self._has_gaps(form, found))
                collected.add(self.usable[chosen], form.output, found, sure)
                left[chosen[sure]] = False
        self._each_alone(self.usable[left], alone, collected)
        return collected

    def _has_gaps(self, form: Form, found: Found) -> Vector | bool:
        """Where NaN may stand for another branch of the function, or for digits that were lost."""
        reference = form.findings.reference
        if form is self.form and (reference is None or not reference.has_guards):
            return False
        values = (found[name] for name in _MUST_BE_FINITE if name in found)
        return ~np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in values], axis=0)

    def _confirms(self, batch: Batch, chosen: Vector) -> bool:
        """Whether the statistic itself gives the estimates of a few groups."""
        reference = batch.form.findings.reference
        if reference is None and self.statistic.ignores_order:
            return True
        for place in set(self._telling(batch)):
            rows, value = self.groups.rows_of(self.usable[chosen[place]]), batch.estimate[place]
            pairs = zip(rows, self.design.units, strict=True)
            rows = [
                r if u.frequencies is None else r.repeat(u.frequencies[r].astype(int))
                for r, u in pairs
            ]
            if reference is not None and not reference.agrees(value[None], [rows]):
                return False
            if reference is None:
                own = flatten_value(
                    self.statistic.plain(*batch.form.data.widened().take(rows).items())
                )[0]
                if not verify(value, own, 0, is_rough=True):
                    return False
        return True

    @staticmethod
    def _telling(batch: Batch) -> Iterator[int]:
        """The smallest and the largest group, and those with the most extreme estimates."""
        rows, first = sum(nest.observations for nest in batch.nests), batch.estimate[:, 0]
        known = np.flatnonzero(
            np.isfinite(batch.estimate).all(axis=1) & (rows <= _MOST_CHECKED_ROWS)
        )
        for values in (np.asarray(rows)[known], first[known]) if len(known) else ():
            yield from known[[values.argmin(), values.argmax()]].tolist()

    def _each_alone(self, groups: Vector, alone: Alone, collected: Collected) -> None:
        """The largest first. One that the statistic fails on is flagged, as the rest are of use."""
        order = groups[np.argsort(-self.groups.sizes[:, groups].sum(axis=0), kind="stable")]
        with progress_bar(self.runner.progress and len(order) > 0, len(order), "groups") as advance:
            for tried, group in enumerate(order.tolist(), 1):
                try:
                    collected.add_one(group, *alone(group))
                except Exception as error:
                    collected.fail(group, error)
                    hopeless = tried == min(len(order), _MOST_FAILURES) and collected.is_empty
                    if hopeless or mode().traced or isinstance(error, Warning | MemoryError):
                        raise self._noted(collected.errors[0] if hopeless else error) from None
                advance(1)
        if collected.are_unlike:
            with unasked():
                collected.like = self.statistic.best_form(self.data).output

    def _noted(self, error: Exception) -> Exception:
        if any((n,) == s[:1] for s in shapes_of_arrays(self.statistic) for n in self.data.sizes):
            error.add_note("`by` does not split an array in the statistic: pass it as data.")
        return error

    @property
    def quiet(self) -> Runner:
        return replace(self.runner, progress=False)
