"""Runs a method on a call: on its one group, or on many in batches and the rest each alone."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from jaxci._analysis.verification import OwnValues, verify
from jaxci._data.checked import Data
from jaxci._designs import Design, GroupedUnits, Grouping, Groups, Sample, Schemes
from jaxci._designs.design import one_for_each_sample
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.evaluation import Evaluation
from jaxci._evaluation.in_batches import Batch
from jaxci._evaluation.of_plan import OfPlan
from jaxci._execution import Runner, require_room
from jaxci._execution.pool import on_each_core
from jaxci._inference import batching
from jaxci._inference.candidates import Candidates
from jaxci._inference.choice import Choice, Need, choose, decide
from jaxci._inference.collecting import Collected, Found, OfGroups
from jaxci._inference.leaving_out import require_room_for_leave_outs
from jaxci._inference.resampling import require_room_for_replicates
from jaxci._mode import mode
from jaxci._results.level import MOST_COVARIED_OUTPUTS
from jaxci._results.output import flatten_value
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.reasons import NoRewrite
from jaxci._types import Arrays, Matrix, Values, Vector
from jaxci._unasked import unasked

# A method is written once, for whichever evaluation it is given: of one group or of many.
Method: TypeAlias = Callable[[Choice, Runner], Found]

_TRIAL_ROWS = 4096  # of a group, on which a function shows soon enough what it is
_FEW_ROWS = 4  # at so few, JAX may take other steps, so each such size is checked
_MOST_CHECKED_ROWS = 2**18  # on which the function itself is called
_MOST_COMPILED_SIZES = 4  # each takes a second, so for more the host is sooner done
_MUST_BE_FINITE = "estimate", "replicates", "error", "acceleration"
_VALUES_AT_ONCE = 2**19  # of the features of some groups: 4 MB, which stay in the cache


def run_method(
    method: Method,
    need: Need,
    statistic: Statistic,
    data: Data,
    scheme: Schemes,
    groups: Groups | None,
    runner: Runner,
) -> Collected:
    if groups is not None:
        return _Split(method, need, statistic, data, scheme, groups, runner).collect()
    choice = choose(statistic, data, scheme, need)
    return Collected(method(choice, runner), choice.candidates.best.design.n)


@dataclass
class _Split:
    """It finds the statistic's plan once, on all rows, and shares the groups out."""

    method: Method
    need: Need
    statistic: Statistic
    data: Data
    scheme: Schemes
    groups: Groups
    runner: Runner

    def __post_init__(self) -> None:
        need, data, scheme, groups = self.need, self.data, self.scheme, self.groups
        self.data = data if self.statistic.names_columns else groups.dropped_from(data)
        if need.work != "resamples":
            Design.require_groupings(scheme, len(data.sizes), need.method)
        each = one_for_each_sample(scheme, len(data.sizes))
        self._is_grouping = all(isinstance(one, Grouping | None) for one in each)
        for number, one in enumerate(each):
            if not self._is_grouping and one is not None and one.describes_rows:
                one.sampling(Sample(self.data, number, lambda: None))  # which checks its labels
        self.design = Design.of(self.data, scheme if self._is_grouping else None)
        present = np.flatnonzero(groups.sizes.min(axis=0) > 0)
        sections = 0 if need.work == "resamples" else need.count
        self._n, layouts = groups.sizes.copy(), []
        for sample, units in enumerate(self.design.units):
            rows = groups.rows(sample, present)
            if need.work == "leave-outs" and sections:
                layouts.append(GroupedUnits.of_sections(*rows, sections))
            else:
                layouts.append(GroupedUnits.of(*rows, units))
            self._n[sample, present] = layouts[-1].observations[:, 0]
        units_held = [each.smallest_stratum if sections else each.independent for each in layouts]
        enough = np.flatnonzero(np.min(units_held, axis=0) >= (sections or 2))
        if not len(enough):
            what = "units for an interval, which takes two"
            what = f"rows for {sections} sections" if sections else what
            raise ValueError(
                f"None of the {len(groups):,} groups has enough {what}. Is `by` an id of each row?"
            )
        # The layouts, and whatever else says nothing of `groups`, hold the usable groups alone.
        self.usable = present[enough]
        are_all = len(enough) == len(present)
        self.layouts = layouts if are_all else [each.take(enough) for each in layouts]

    def collect(self) -> Collected:
        """Each usable group goes the first way that suits it and is sure of it, or else alone."""
        collected = OfGroups(self.groups, self._n[0] if len(self._n) == 1 else tuple(self._n))
        left, choice = np.ones(len(self.usable), bool), self._choice
        if (known := choice.best if choice else self._trial) is not None:
            self._require_room(known.output.size)
        kinds = batching.kinds_of_group(self.layouts, self.need)
        sizes = batching.sizes_taken(self.layouts, self.need)
        holds = np.all([self._holds(choice.best, each) for each in sizes], 0) if choice else False
        for way in batching.ways(choice, self.layouts, self.need) if choice else ():
            suited = left & way.suits & holds
            for kind in np.unique(kinds[suited]).tolist():
                with contextlib.suppress(NoRewrite):  # the function may be another at a padded size
                    for chosen, found, sure in self._in_batches(way, suited & (kinds == kind)):
                        collected.add(self.usable[chosen], found, sure)
                        left[chosen[sure]] = False
            if not left.any():
                break
        rest = self.usable[left]
        collected.add_each_alone(rest, self._alone, self.statistic, self.data, self.runner)
        return collected

    def _require_room(self, outputs: int) -> None:
        need, groups = self.need, len(self.groups)
        if need.work == "resamples":
            width = groups * outputs * (3 if need.interval == "studentized" else 1)
            require_room_for_replicates(need.count, width)
        elif need.work == "leave-outs":
            require_room_for_leave_outs(self.layouts, outputs)
        elif outputs <= MOST_COVARIED_OUTPUTS:
            require_room("The covariances", groups, outputs**2, "Return fewer outputs.")

    def _in_batches(self, way: batching.Way, suited: Vector) -> list[tuple[Vector, Found, Vector]]:
        """Some groups, what was found for them, and which of them that is sure for."""
        parts = [np.flatnonzero(suited)]
        if isinstance(way.pooled, BySums) and self.need.work == "slopes":
            # This is all NumPy's work, and is quickest on groups of like size in the cache.
            rows = np.sum([layout.groups.sizes for layout in self.layouts], axis=0)
            chosen = parts[0][np.argsort(rows[parts[0]], kind="stable")]
            width = sum(map(len, way.pooled.means))
            edges = np.diff(np.cumsum(rows[chosen]) * width // _VALUES_AT_ONCE)
            parts = np.split(chosen, np.flatnonzero(edges) + 1)

        def run(number: int) -> tuple[Found, Vector, Values]:
            chosen, choice = parts[number], self._choice
            assert choice is not None
            is_all = len(parts) == 1 and np.array_equal(chosen, np.arange(len(self.usable)))
            batch = way.kind(way.pooled, [a if is_all else a.take(chosen) for a in self.layouts])
            pivots = choice.pivots and (batch, choice.kernel)
            resamples = self.need.work == "resamples"
            marks = self.groups.marks[self.usable[chosen]] if resamples else None
            own = choice._replace(evaluation=batch, best=batch, pivots=pivots, marks=marks)
            found = self.method(own, self.runner)
            return found, ~(batch.unsure | self._has_gaps(batch, found)), batch.estimate

        found, sure, estimates = zip(*on_each_core(run, len(parts)), strict=True)
        if not self._confirms(np.concatenate(parts), np.concatenate(estimates)):
            return []
        return list(zip(parts, found, sure, strict=True))

    def _own(self, group: int) -> tuple[Data, Schemes]:
        """One group's rows, as if the caller had passed no others."""
        rows = self.groups.rows_of(group)
        return self.data.only(rows), schemes_of_rows(self.scheme, self.data, rows)

    def _alone(self, group: int) -> Found:
        choice = choose(self.statistic, *self._own(group), self.need, self._has_many_sizes)
        marks = self.groups.marks[group] if self.need.work == "resamples" else None
        return self.method(choice._replace(marks=marks), replace(self.runner, progress=False))

    @cached_property
    def _has_many_sizes(self) -> bool:
        """A function with no known structure compiles anew for each size of group."""
        return len(np.unique(self.groups.sizes.T, axis=0)) > _MOST_COMPILED_SIZES

    @cached_property
    def _trial(self) -> Evaluation | None:
        """A user's function on one group, which says if all rows are worth a try."""
        if not self.statistic.names_columns:
            return None
        rows = self.groups.sizes[:, self.usable].sum(axis=0)
        group = int(self.usable[np.where(rows <= _TRIAL_ROWS, -rows, rows).argmin()])
        # As in pandas, it does not get the columns that `by` names, unless it fails without them.
        for tried in [self.groups.dropped_from(self.data), self.data][not self.groups.places :]:
            self.data = tried
            with unasked(), contextlib.suppress(Exception):
                data, scheme = self._own(group)
                design = Design.of(data, scheme if self._is_grouping else None)
                return next(self.statistic.evaluations(data, design))
        return None

    @cached_property
    def _choice(self) -> Choice | None:
        """The choice on all rows together, if its plan can serve their groups."""
        has_plan = isinstance(self._trial, OfPlan | None)
        if mode().traced or not self._is_grouping or not has_plan or self.need.error:
            return None
        with unasked(), contextlib.suppress(Exception):  # each group then shows its own error
            candidates = Candidates(self.statistic, self.data, self.design)
            if isinstance(best := candidates.best, OfPlan) and not best.findings.omits_effects:
                candidates.trust_only(best)
                return decide(candidates, self.need, for_groups=True)
        return None

    def _holds(self, pooled: Evaluation, sizes: Matrix) -> Vector:
        """In which groups the plan has the function's value, given sizes that each may take."""
        holds_at, totals = pooled.findings.holds_at, sizes.min(axis=0)
        found, many = np.ones(sizes.shape[1], bool), totals > _FEW_ROWS
        for few in np.unique(totals[~many]).tolist():
            own = totals == few
            found[own] = holds_at(tuple(sizes[:, own.argmax()].tolist()))
        if (rest := sizes[:, many]).size:
            tried = np.quantile(rest, [0, 0.5, 1], axis=1, method="lower").tolist()
            found &= all(map(holds_at, set(map(tuple, tried))))
        for own in rest if found[many].any() and self._was_traced_blindly else ():
            _, a_group, which = np.unique(own, return_index=True, return_inverse=True)
            found[many] &= np.array([holds_at(tuple(n)) for n in rest.T[a_group].tolist()])[which]
        return found

    @cached_property
    def _was_traced_blindly(self) -> bool:
        """A trace takes one side of a branch on the size, and leaves no sign of the other."""
        if self._trial is None or self._choice is None:
            return False
        reference = self._choice.best.findings.reference
        if isinstance(reference, OwnValues) and reference.recording is not None:
            return False
        with unasked():
            data = (self._trial.findings.reference or self._trial).data
            return self.statistic.may_branch_on_size(data)

    def _has_gaps(self, batch: Batch, found: Found) -> Vector | bool:
        """Where NaN may stand for another branch of the function, or for digits that were lost."""
        reference = self._choice and self._choice.best.findings.reference
        if not batch.may_fail and not (reference and (reference.has_guards or reference.overrules)):
            return False
        values = (found.arrays[name] for name in _MUST_BE_FINITE if name in found.arrays)
        return ~np.all([np.isfinite(x).reshape(len(x), -1).all(axis=1) for x in values], axis=0)

    def _confirms(self, chosen: Vector, estimates: Values) -> bool:
        """Whether the statistic itself gives the estimates of a few of these groups."""
        assert self._choice is not None
        pooled = self._choice.best
        reference = pooled.findings.reference
        if reference is None and self.statistic.ignores_order:
            return True
        groups = self.usable[chosen]
        for place in set(_telling(self._n[:, groups].sum(axis=0), estimates)):
            pairs = zip(self.groups.rows_of(groups[place]), self.design.units, strict=True)
            rows = [r.repeat(units.row_counts()[r].astype(int)) for r, units in pairs]
            if reference is not None:
                agrees = reference.agrees(estimates[place][None], [rows])
            else:
                own = self.statistic.plain(*pooled.data.widened().take(rows).items())
                agrees = verify(estimates[place], flatten_value(own)[0], 0, is_rough=True)
            if not agrees:
                return False
        return True


def _telling(rows: Vector, estimates: Values) -> Iterator[int]:
    """The smallest and the largest group, and those with the most extreme estimates."""
    known = np.flatnonzero(np.isfinite(estimates).all(axis=1) & (rows <= _MOST_CHECKED_ROWS))
    for values in (rows[known], estimates[known, 0]) if len(known) else ():
        yield from known[[values.argmin(), values.argmax()]].tolist()


def schemes_of_rows(scheme: Schemes, data: Data, rows: Arrays) -> Schemes:
    """The scheme of these rows of each sample alone."""
    schemes = []
    for sample, each in enumerate(one_for_each_sample(scheme, len(rows))):
        own = data.given_rows[sample][rows[sample]]
        schemes.append(each and each.on_rows(own, data.given_sizes[sample]))
    return schemes[0] if schemes[0] is not None and not schemes[0].mixes else schemes
