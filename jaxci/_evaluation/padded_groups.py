"""Evaluates any plan on many groups at once, in stacks of a few lengths."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import floor_power_of_two, pad_rows
from jaxci._designs import GroupedUnits, Layout, Segments, Units
from jaxci._evaluation import stacking, tasks
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.in_batches import Batch, in_blocks
from jaxci._evaluation.on_counts import OnCounts
from jaxci._evaluation.prepared_plan import PreparedPlan
from jaxci._evaluation.tasks import Context
from jaxci._execution import Runner, bound, compiled, fetched, progress_bar
from jaxci._kernels.in_groups import of_group
from jaxci._kernels.words import SeedBits
from jaxci._reductions.reduction import Prepared, Reduction
from jaxci._results.flags import NO_FLAGS, Flags
from jaxci._types import Array, Arrays, Function, Ids, Scalar, Values, Vector

_VALUES_IN_A_BLOCK, _MOST_IN_A_BLOCK = 2**15, 128  # it stays in the cache, and wastes few resamples
_LEAST_IN_A_BLOCK, _MOST_VALUES = 32, 2**22  # lanes that fill a vector loop, if memory allows


def _prepare(
    with_rows: Arrays, constants: Arrays, units: Units, reduction: Reduction
) -> tuple[Prepared, dict[str, Any]]:
    """The reduction in each group of a stack, and its answers to all questions."""

    def one(with_rows: Arrays, units: Units) -> tuple[Prepared, dict[str, Any]]:
        counts = units.row_counts()
        prepared = reduction.prepare(counts, *with_rows, *constants)
        value = prepared.value(counts)
        answers: dict[str, Any] = {"value": value, "size": prepared.size(counts)}
        answers |= {"failures": prepared.failures(), "is_tied": prepared.is_tied(counts)}
        answers["rests_on_few"] = prepared.rests_on_few(counts, units.of_row)
        return prepared, jax.tree.map(lambda x: jnp.broadcast_to(x, value.shape), answers)

    return jax.vmap(one)(with_rows, units)


def _in_group(task: Function, stack: Context, group: Scalar, *ids: Ids) -> Any:
    return task(of_group(stack, group, stack.plan.g), *ids)


def _in_each_group(task: Function, stack: Context) -> Any:
    return jax.vmap(partial(_in_group, task, stack))(jnp.arange(len(stack.counts[0])))


@dataclass(frozen=True)
class _Stack:
    groups: Vector
    filled: Vector  # with copies of the first, up to its room
    length: int
    context: Context
    answers: list[dict[str, Any]]  # of each reduction


class PaddedGroups(Batch, OnCounts):
    pooled: ByCounts

    def __init__(self, pooled: ByCounts, layouts: Sequence[GroupedUnits]) -> None:
        super().__init__(pooled, layouts)
        self.plan, self.bindings = pooled.plan, pooled.bindings

    @property
    def cost(self) -> int:
        return self.pooled.cost

    @cached_property
    def _stacks(self) -> list[_Stack]:
        constants = [b.operands[len(b.reduction.with_rows(b.operands)) :] for b in self.bindings]
        rows = np.max([layout.groups.sizes for layout in self.layouts], axis=0)
        cuts = stacking.cut_into_stacks(rows, sum(map(np.size, jax.tree.leaves(constants))))
        later = self.plan.later
        g_for = cache(lambda n: later.resized((n,) * len(self.layouts)) if later else self.plan.g)
        return [self._stack(*cut, constants, g_for(cut[2])) for cut in cuts]

    def _stack(
        self, groups: Vector, room: int, length: int, constants: Sequence[Arrays], g: Function
    ) -> _Stack:
        filled, rows = pad_rows(groups, room), []
        for layout in self.layouts:
            places = stacking.places_in(layout.groups, filled, length)[0]
            rows.append(places if isinstance(layout.order, slice) else layout.order[places])
        stacked = (stacking.stacked_units(layout, filled, length) for layout in self.layouts)
        units, draws = zip(*stacked, strict=True)
        prepared, answers = [], []
        each = zip(self.bindings, self.plan.samples, constants, strict=True)
        for binding, sample, shared in each:
            with_rows = binding.reduction.with_rows(binding.operands)
            own = [np.asarray(operand)[rows[sample]] for operand in with_rows]
            for reduction in dict.fromkeys([binding.reduction, binding.reduction.more_thorough()]):
                found = compiled(bound(_prepare, reduction=reduction), own, shared, units[sample])
                if not np.isnan(found[1]["value"]).any():
                    break
            prepared.append(found[0])
            answers.append(jax.device_get(found[1]))
        columns = None
        if self.plan.later is not None:
            pairs = zip(self.data.widened().columns, self.data.samples, strict=True)
            columns = [np.asarray(column)[rows[sample]] for column, sample in pairs]
        plan = PreparedPlan(g, tuple(prepared), self.pooled.traits, columns)
        reals = [1.0 * (np.arange(length) < each.rows[filled]) for each in self.layouts]
        counts = [r if u.clustered else u.frequencies for r, u in zip(reals, units, strict=True)]
        return _Stack(groups, filled, length, Context(plan, units, counts, draws=draws), answers)

    def _by_group(self, of_stack: Callable[[_Stack], Any], progress: bool | None = False) -> Any:
        """Arrays with a row for each group, from those with a row for each of a stack."""
        parts = []
        with progress_bar(progress, self.groups, "groups") as advance:
            for stack in self._stacks:
                own = operator.itemgetter(slice(len(stack.groups)))
                parts.append(jax.tree.map(own, jax.device_get(of_stack(stack))))
                advance(len(stack.groups))

        def joined(*arrays: Array) -> Array:
            out = np.empty((self.groups, *arrays[0].shape[1:]), arrays[0].dtype)
            for stack, array in zip(self._stacks, arrays, strict=True):
                out[stack.groups] = array
            return out

        return jax.tree.map(joined, *parts)

    def _unpadded(self, segments: Segments, of_stack: Callable[[_Stack], Array]) -> Values:
        """A row for each row or unit of these segments, from the padded ones of each stack."""
        out = np.zeros((self.output.size, segments.sizes.sum()))
        for stack in self._stacks:
            values = np.asarray(of_stack(stack))[: len(stack.groups)]
            places, real = stacking.places_in(segments, stack.groups, values.shape[1])
            out[:, places[real]] = values[real].T
        return out.T

    @cached_property
    def _answers(self) -> Any:
        return self._by_group(lambda stack: stack.answers) if self.bindings else []

    @property
    def values(self) -> Arrays:
        return self.ask("value")

    def ask(self, question: str) -> Sequence[Any]:
        return [answers[question] for answers in self._answers]

    def _failures(self) -> Sequence[Flags]:
        return [answers["failures"] for answers in self._answers]

    @property
    def flags(self) -> Flags:
        failures = (each.changed(lambda _, mask: mask[:, :1]) for each in self._failures())
        return reduce(operator.or_, failures, NO_FLAGS).only(np.isnan(self.estimate))

    def _context(self, stack: _Stack, given: Arrays, by_unit: Sequence[Arrays]) -> Context:
        own = [each[stack.filled] if np.ndim(each) else each for each in given]
        padded_units = []
        for layout, arrays in zip(self.layouts, by_unit, strict=False):
            places = stacking.places_in(layout.units, stack.filled, stack.length)[0]
            padded_units.append([each[places] for each in arrays])
        return replace(stack.context, draws=(), given=own, by_unit=padded_units)

    def once(self, task: Function, given: Arrays = (), by_unit: Sequence[Arrays] = ()) -> Any:
        run = partial(compiled, bound(_in_each_group), task)
        return self._by_group(lambda stack: run(self._context(stack, given, by_unit)))

    def _blocks(
        self, task: Function, stack: _Stack, context: Context, count: int, cost: int, runner: Runner
    ) -> Array:
        """A task's items in each group of a stack, if it costs so much on all the rows."""
        cost = stack.length * -(-cost // sum(self.data.sizes)) * len(self.layouts)
        least = min(_LEAST_IN_A_BLOCK, _MOST_VALUES / cost)
        width = floor_power_of_two(min(max(_VALUES_IN_A_BLOCK / cost, least), _MOST_IN_A_BLOCK))
        how = (len(stack.groups), count), width, cost, replace(runner, progress=False)
        return in_blocks(bound(_in_group, task, context), *how)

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
        def of_stack(stack: _Stack) -> Array:
            context = self._context(stack, given, by_unit)
            if seed is not None:
                context = replace(context, seed=seed[stack.filled], draws=stack.context.draws)
            return self._blocks(task, stack, context, count, cost, runner)

        return self._by_group(of_stack, runner.progress)  # type: ignore[no-any-return]

    def each_unit(
        self, task: Function, sample: int, layout: Layout, cost: int, runner: Runner
    ) -> Values:
        def of_stack(stack: _Stack) -> Array:
            most = max(layout.units.sizes[stack.groups].max(), min(stack.length, _MOST_IN_A_BLOCK))
            return self._blocks(task, stack, self._context(stack, (), ()), int(most), cost, runner)

        return self._unpadded(layout.units, of_stack)

    def influence(self, for_error: bool = False) -> Sequence[Sequence[Values]]:
        task = bound(tasks.influence, for_error=for_error)
        run = partial(fetched, bound(_in_each_group), task)
        found = {id(stack): run(self._context(stack, (), ())) for stack in self._stacks}
        of_sample: Function = lambda sample: lambda stack: found[id(stack)][sample]
        return [[self._unpadded(a.groups, of_sample(s))] for s, a in enumerate(self.layouts)]
