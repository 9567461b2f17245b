"""Evaluates any plan on many groups in NumPy, one after another, and so compiles nothing.

What NumPy cannot do without a trace for each size of group goes to the padded stacks.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import numpy as np

from jaxci._arrays import NeedsJax
from jaxci._designs import GroupedUnits, Units
from jaxci._designs.layout import Layout
from jaxci._evaluation import numpy_jobs, tasks
from jaxci._evaluation.padded_groups import PaddedGroups
from jaxci._evaluation.prepared_plan import PreparedPlan
from jaxci._evaluation.tasks import Context
from jaxci._execution import Runner, memory, mode_for, progress_bar, tiers
from jaxci._execution.pool import MOST_NUMPY_THREADS, on_each_core
from jaxci._kernels.rows import Rows
from jaxci._kernels.tiles import SAME_ROWS_UP_TO
from jaxci._kernels.words import SeedBits
from jaxci._results.flags import NO_FLAGS, Flags
from jaxci._types import Array, Arrays, Function, Values

R = TypeVar("R")
# Python takes a few tenths of a millisecond for each group. For so many groups that is less than
# compiling the stacks, and it does not count beside so many nanoseconds of work on each.
_MOST_GROUPS, _LEAST_NANOSECONDS = 2048, 10**6
_COMPILING_NANOSECONDS = 5e9  # for the stacks, which unlike NumPy can then use many cores
_GROUPS_AT_ONCE = 64  # between steps of the progress bar


def _units_of(layout: GroupedUnits, group: int) -> Units:
    rows, units = layout.groups.members(np.array([group])), layout.units.members(np.array([group]))
    of_row = layout.clusters.owner[rows] - units[0] if layout.clusters else None
    stratum = layout.strata.owner[units] - layout.strata.owner[units[0]]
    strata = int(stratum[-1]) + 1
    own = stratum if layout.is_stratified else None
    return Units(len(rows), len(units), of_row, own, strata, clustered=layout.clustered)


class EachGroup(PaddedGroups):
    @cached_property
    def _suits_numpy(self) -> bool:
        later = self.plan.later
        is_plain = all(each.frequencies is None for each in self.layouts)
        is_plain &= max(each.groups.sizes.max() for each in self.layouts) <= SAME_ROWS_UP_TO
        is_plain &= later is None or later.resizes_quickly
        in_numpy = all(each.reduction.runs_in_numpy for each in self.bindings)
        return is_plain and in_numpy and tiers.may_use_numpy(*jax.tree.leaves(self.plan.g))

    @cached_property
    def _contexts(self) -> list[Context]:
        operands = [list(map(np.asarray, each.operands)) for each in self.bindings]
        columns = self.plan.later and list(map(np.asarray, self.data.widened().columns))
        orders = [
            np.arange(n)[own.order] for n, own in zip(self.data.sizes, self.layouts, strict=True)
        ]

        def of_group(group: int) -> Context:
            pairs = zip(orders, self.layouts, strict=True)
            rows = [order[own.groups.members(np.array([group]))] for order, own in pairs]
            counts, prepared = [np.ones(len(own)) for own in rows], []
            for binding, own, sample in zip(
                self.bindings, operands, self.plan.samples, strict=True
            ):
                with_rows = [each[rows[sample]] for each in binding.reduction.with_rows(own)]
                prepared.append(
                    binding.reduction.prepare(counts[sample], *with_rows, *own[len(with_rows) :])
                )
            plan = PreparedPlan(self.plan.g, tuple(prepared), self.pooled.traits)
            if self.plan.later is not None and columns:
                own = [c[rows[s]] for c, s in zip(columns, self.data.samples, strict=True)]
                plan = replace(plan, g=self.plan.later.resized(tuple(map(len, rows))), columns=own)
            units = tuple(_units_of(layout, group) for layout in self.layouts)
            return Context(tiers.on_host(plan), units, counts)

        return list(map(of_group, range(self.groups)))

    def _context_of(self, group: int, given: Arrays, by_unit: Sequence[Arrays]) -> Context:
        units = (each.units.members(np.array([group])) for each in self.layouts)
        own = [[x[places] for x in arrays] for arrays, places in zip(by_unit, units, strict=False)]
        given = [each[group] if np.ndim(each) else each for each in given]
        return replace(self._contexts[group], given=given, by_unit=own)

    def _in_turn(self, of_group: Callable[[int], R]) -> list[R]:
        if not self._suits_numpy or self.groups > _MOST_GROUPS:
            raise NeedsJax("so many groups")
        with tiers.without_traces():
            return list(map(of_group, range(self.groups)))

    @cached_property
    def _asked(self) -> dict[str, Sequence[Array]]:
        return {}

    def ask(self, question: str) -> Sequence[Any]:
        def answers(group: int) -> list[Array]:
            context, found = self._contexts[group], list[Array]()
            each = zip(
                context.plan.each(context.counts), self.bindings, self.plan.samples, strict=True
            )
            for (prepared, counts), binding, sample in each:
                clusters = [context.units[sample].of_row] * (question == "rests_on_few")
                answer = getattr(prepared, question)(counts, *clusters)
                found.append(np.broadcast_to(answer, binding.value.shape))
            return found

        with contextlib.suppress(NeedsJax):
            if question not in self._asked:
                self._asked[question] = list(
                    map(np.stack, zip(*self._in_turn(answers), strict=True))
                )
            return self._asked[question]
        return super().ask(question)

    def _failures(self) -> Sequence[Flags]:
        """One that has a value in each group has not failed."""
        has_values = self._suits_numpy and not any(np.isnan(each).any() for each in self.values)
        return [NO_FLAGS] if has_values else super()._failures()

    def once(self, task: Function, given: Arrays = (), by_unit: Sequence[Arrays] = ()) -> Any:
        with contextlib.suppress(NeedsJax):
            found = self._in_turn(lambda group: task(self._context_of(group, given, by_unit)))
            return jax.tree.map(lambda *parts: np.stack(parts), *found)
        return super().once(task, given, by_unit)

    def influence(self, for_error: bool = False) -> Sequence[Sequence[Values]]:
        with contextlib.suppress(NeedsJax):
            found = self._in_turn(lambda group: tasks.influence(self._contexts[group], for_error))
            return [[np.concatenate(parts)] for parts in zip(*found, strict=True)]
        return super().influence(for_error)

    def _jobs(
        self,
        task: Function,
        context_of: Callable[[int], Context],
        counts: Array,
        cost: int,
        runner: Runner,
    ) -> list[Array]:
        """So many items of a task in each group, if one costs so much on all the rows."""
        rows = np.sum([each.groups.sizes for each in self.layouts], axis=0)
        shares, work = rows / sum(self.data.sizes), self.pooled.work * cost / self.cost
        forms = [
            numpy_jobs.on_counts(n, work * own, cost * own)
            for n, own in zip(rows, shares, strict=True)
        ]
        total = np.dot(counts, [each.nanoseconds for each in forms])
        is_away = runner.devices or mode_for(np.dot(counts, shares) * cost).accelerator
        is_shared = memory.cpu_count() > MOST_NUMPY_THREADS and total > _COMPILING_NANOSECONDS
        are_many = self.groups > _MOST_GROUPS and total < _LEAST_NANOSECONDS * self.groups
        if not self._suits_numpy or is_away or is_shared or are_many:
            raise NeedsJax("so much work")

        def run(first: int, place: int) -> Array:
            group = first + place
            context, ids = context_of(group), np.arange(int(counts[group]))
            draws = (numpy_jobs.quickest(draw, int(counts.sum())) for draw in context.draws)
            context, step = (
                replace(context, draws=tuple(draws)),
                min(forms[group].lanes, runner.batch or len(ids)),
            )
            with tiers.without_traces():
                return np.concatenate([task(context, ids[i : i + step]) for i in ids[::step]])

        found = [run(0, 0)]  # which shows if NumPy can do it
        with progress_bar(runner.progress, self.groups, "groups") as advance:
            for first in range(1, self.groups, _GROUPS_AT_ONCE):
                many = min(_GROUPS_AT_ONCE, self.groups - first)
                found += on_each_core(partial(run, first), many)
                advance(many + (first == 1))
        return found

    def each(
        self,
        task: Function,
        count: int,
        cost: int,
        runner: Runner,
        seed: SeedBits | None = None,
        given: Arrays = (),
        by_unit: Sequence[Arrays] = (),
    ) -> Array:
        def context_of(group: int) -> Context:
            context = self._context_of(group, given, by_unit)
            draws = tuple(Rows.of(units.stratum_sizes()) for units in context.units)
            return context if seed is None else replace(context, seed=seed[group], draws=draws)

        with contextlib.suppress(NeedsJax):
            return np.stack(self._jobs(task, context_of, np.full(self.groups, count), cost, runner))
        return super().each(task, count, cost, runner, seed, given, by_unit)

    def each_unit(
        self, task: Function, sample: int, layout: Layout, cost: int, runner: Runner
    ) -> Values:
        with contextlib.suppress(NeedsJax):
            context_of: Function = lambda group: self._contexts[group]
            how = layout.units.sizes, cost, replace(runner, progress=False)
            return np.concatenate(self._jobs(task, context_of, *how))
        return super().each_unit(task, sample, layout, cost, runner)
