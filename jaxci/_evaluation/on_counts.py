"""Evaluates any plan on counts of the rows. Its subclasses run tasks on one group or on many."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, cached_property
from typing import Any

import numpy as np

from jaxci._arrays import join, namespace
from jaxci._designs import Layout
from jaxci._designs.half_samples import MOVES, bucket_signs, place_signs
from jaxci._evaluation import tasks
from jaxci._evaluation.evaluation import Request
from jaxci._evaluation.of_plan import Moves, OfPlan, apply_g
from jaxci._execution import Runner, bound
from jaxci._kernels.ranked import Quantiles
from jaxci._kernels.words import SeedBits
from jaxci._mode import fetch, mode
from jaxci._reductions.binding import Binding
from jaxci._reductions.plan import G, Picked, Plan
from jaxci._reductions.sorted_columns import WholeColumns
from jaxci._types import Array, Arrays, Function, Kernel, Mask, Outputs, Values, Vector

CURVATURE_COST = 4  # values held for each one of the function's: it, two slopes and a curvature
OUTER_TAIL = 0.25  # a quantile nearer the middle is never short of rows, though n may be small
_NUDGE = 2.0**-10  # of a value's size: float32 notices it, and it leaves no domain


class OnCounts(OfPlan):
    name = "weights"
    plan: Plan
    bindings: Sequence[Binding]  # of its reductions to all the rows

    @property
    @abstractmethod
    def cost(self) -> int:
        """The array elements that one resample of all the rows holds at once."""

    @property
    def g(self) -> G | None:
        return self.plan.g if self.plan.later is None else None

    @abstractmethod
    def ask(self, question: str) -> Sequence[Any]:
        """What each prepared reduction answers: `size`, `is_tied` or `rests_on_few`."""

    @abstractmethod
    def once(self, task: Function, given: Arrays = (), by_unit: Sequence[Arrays] = ()) -> Any:
        """Run a task, which is a pytree function of a context, whose arrays may be NumPy's."""

    @abstractmethod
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
        """Run a task of a context and some item numbers, for so many items.

        The numbers may be NumPy's. A task that is written for JAX alone then calls `interpreted`.
        """

    @abstractmethod
    def each_unit(
        self, task: Function, sample: int, layout: Layout, cost: int, runner: Runner
    ) -> Values:
        """The same for the numbers of one sample's units."""

    def kernels(self) -> tuple[Kernel, ...]:
        return () if self.design.sampler else ("weights",)

    def g_at(self, values: Arrays) -> Values:
        """g on the data, at several values of the reductions, along the last axis but one."""
        if self.plan.later is not None:
            return fetch(self.once(bound(tasks.with_values), values))
        return apply_g(self.plan.g, values, [n[..., None] if n.ndim else n for n in self.sizes])

    @cached_property
    def estimate(self) -> Outputs:
        if self.plan.later is None:
            return apply_g(self.plan.g, self.values, self.sizes)
        return fetch(self.once(bound(tasks.estimate)))

    def replicates(self, request: Request) -> Values:
        task = bound(tasks.on_resamples)
        return self.each(task, request.count, self.cost, request.runner, request.seed)

    def studentized(self, request: Request) -> Array:
        by_row = sum(self.data.sizes) * sum(each.shape[-1] for each in self.values)
        cost = self.cost * (1 + self.output.size) + by_row
        task = bound(tasks.studentized)
        return self.each(task, request.count, cost, request.runner, request.seed)

    def leaves_out_at_once(self, sample: int, layout: Layout) -> bool:
        pairs = zip(self.bindings, self.plan.samples, strict=True)
        own = (binding for binding, taken_of in pairs if taken_of == sample)
        return self.plan.later is None and all(each.leaves_out_at_once(layout) for each in own)

    def reweights_strata(self, sample: int, layout: Layout) -> bool:
        return layout.clustered or not self.leaves_out_at_once(sample, layout)

    def without_each(self, sample: int, layout: Layout, runner: Runner) -> Values:
        reweights = self.reweights_strata(sample, layout)
        task = bound(tasks.without_unit, sample=sample, reweights=reweights)
        return self.each_unit(task, sample, layout, self.cost, runner)

    def on_sections(self, count: int, runner: Runner) -> Values:
        sections = [layout.sections(count) for layout in self.layouts]
        return self.each(bound(tasks.on_sections), count, self.cost, runner, by_unit=sections)

    def curvatures(self, sample: int, runner: Runner) -> Values:
        task, cost = bound(tasks.curvatures, sample=sample), CURVATURE_COST * self.cost
        return self.each_unit(task, sample, self.layouts[sample], cost, runner)

    def size_effect(self, sample: int) -> Outputs:
        return fetch(self.once(bound(tasks.size_effects))[sample])

    def moves(self, error: Outputs) -> Moves:
        of_buckets, of_places = [], []
        for sample, layout in enumerate(self.coarsest):
            signs = np.stack([bucket_signs(units, sample) for units in layout.units.sizes.tolist()])
            of_buckets.append(signs.reshape(*self.estimate.shape[:-1], *signs.shape[1:]))
            of_places.append([place_signs(layout.units.within())])
        # The moves of one factor among several fall short of the error.
        is_crossed = any(sampling.factors for sampling in self.design.samplings)

        @cache
        def of_all_groups(moves: int) -> Array:
            wanted: Any = None if mode().traced else np.asarray(moves)
            sides = fetch(self.once(bound(tasks.on_both_sides), [*of_buckets, wanted], of_places))
            return sides.reshape(-1, *sides.shape[-3:])[:, :moves]

        def moved(groups: Vector, moves: int) -> tuple[Array, Array | float]:
            sides = of_all_groups(moves)[groups].transpose(1, 2, 0, 3)
            # The size of a few moves is too noisy to compare with the error.
            is_known = moves == MOVES and not is_crossed
            return sides, error.reshape(-1, self.output.size)[groups] if is_known else np.nan

        return moved

    def is_flat(self) -> Mask:
        return self.tails is None

    def is_tied(self) -> Mask:
        return self._rests_on(self.ask("is_tied"))

    def rests_on_few(self) -> Mask:
        return not mode().traced and self._rests_on(self.ask("rests_on_few"))

    @cached_property
    def moves_in_steps(self) -> Mask:
        return self._rests_on([each.reduction.moves_in_steps for each in self.bindings])

    @cached_property
    def tails(self) -> Outputs | None:
        own = [b.reduction.tails(*(each.shape[1:] for each in b.operands)) for b in self.bindings]
        if all(each is None for each in own):
            return None
        shares = []
        for tails, size in zip(own, self.ask("size"), strict=True):
            tails = np.full(1, 0.5) if tails is None else tails
            of_all_rows = tails * (size / sum(self.sizes))
            shares.append(namespace(size).where(tails < OUTER_TAIL, of_all_rows, tails))
        return self._least_behind(shares, 0.5)

    def quantiles(self) -> list[tuple[WholeColumns, Quantiles]]:
        """If all its reductions are quantiles of whole columns: each one's binding and rule."""
        whole = [(b, b.reduction.rule) for b in self.bindings if isinstance(b, WholeColumns)]
        found = [(binding, rule) for binding, rule in whole if isinstance(rule, Quantiles)]
        return found if len(found) == len(self.bindings) and self.plan.later is None else []

    def _rests_on(self, masks: Sequence[Mask]) -> Mask:
        """Which outputs depend on a value that is true in the mask of its reduction."""
        if namespace(*masks) is np and not any(map(np.any, masks)):
            return np.False_
        return self._least_behind([1.0 - mask for mask in masks], 1) < 1

    def _least_behind(self, marks: Sequence[Any], none: float) -> Outputs:
        """For each output, the least mark of the values that it depends on, and `none` at most."""
        xp, pairs = namespace(*marks), zip(marks, self.values, strict=True)
        marked = join([xp.broadcast_to(mark, value.shape) for mark, value in pairs], axis=-1)
        if isinstance(self.plan.g, Picked):
            return self.plan.g([marked])
        if self.output.size == 1:
            return marked.min(axis=-1, keepdims=True)
        # Values that have the same mark in every group are tried together.
        first = kind = np.arange(marked.shape[-1])
        if xp is np:
            _, first, kind = np.unique(marked.reshape(-1, len(kind)), True, True, axis=1)
        values = join(self.values, axis=-1)[..., None, :]
        xp = namespace(marked, values)
        # Unlike steps, which nothing cancels.
        steps = _NUDGE * np.sqrt(np.arange(len(kind)) + 2) * xp.where(values, abs(values), 1)
        nudged = values + steps * (np.arange(-1, len(first))[:, None] == kind)
        edges = np.cumsum([each.shape[-1] for each in self.values])[:-1]
        outputs = self.g_at(list(xp.split(nudged, edges, axis=-1)))
        before, after = outputs[..., :1, :], outputs[..., 1:, :]
        depends = (after != before) & ~xp.isnan(before)
        return xp.where(depends, marked[..., first, None], none).min(axis=-2)
