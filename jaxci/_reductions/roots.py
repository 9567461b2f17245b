"""The root of estimating equations, or the minimum of a loss."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import in_numpy
from jaxci._designs import Units
from jaxci._execution import bound, fetched
from jaxci._kernels import solve
from jaxci._kernels.solve import Equations, Frame
from jaxci._mode import mode, widen
from jaxci._reductions.binding import Binding, WithShortcuts
from jaxci._reductions.reduction import Prepared
from jaxci._results.flags import Flags, flag
from jaxci._results.status import Status
from jaxci._tracing.primitives import KINKS
from jaxci._tracing.program import Code, Program
from jaxci._tracing.reasons import FallbackReason
from jaxci._tracing.steps import find_step
from jaxci._types import (
    Array,
    Arrays,
    ByLane,
    Mask,
    Outputs,
    Scalar,
    Sizes,
    Values,
    Vector,
    pytree,
    static,
)

T = TypeVar("T")


@pytree
class _Solution(Prepared):
    equations: Equations
    frame: Frame  # at the solution on all the data, where each resample starts
    failed: Mask
    singular: Mask
    jumps: Mask = False  # ψ does near the root, so that its slope would mislead
    is_on_the_data: bool = static(default=False)  # so that there is nothing to solve

    @property
    def cost(self) -> int:
        of_row = self.equations.row_function.code.cost + len(self.frame.start) ** 2  # type: ignore[attr-defined]
        return int(len(self.equations.columns[0]) * of_row)

    def value(self, counts: Vector) -> Outputs:
        if self.is_on_the_data:
            return self.frame.start
        return solve.solve(self.equations, self.frame, counts / counts.sum())

    def on_lanes(self, counts: ByLane) -> Values:
        if mode().traced or in_numpy(counts):  # the caller may want a derivative
            return super().on_lanes(counts)
        return solve.on_lanes(self.equations, self.frame, (counts / counts.sum(axis=0)).T)

    def influence(self, counts: Vector) -> Values:
        return self.with_influence(counts)[1]

    def with_influence(self, counts: Vector) -> tuple[Outputs, Values]:
        theta = self.value(counts)
        slope = self.equations.slope(theta, counts / counts.sum())
        influence = -self.equations.psi(theta) @ jnp.linalg.inv(slope).T
        return theta, jnp.where(self.jumps, jnp.nan, influence)

    def failures(self) -> Flags:
        return flag(self.failed, Status.NO_CONVERGENCE) | flag(self.singular, Status.SINGULAR)


@dataclass(frozen=True)
class Root(WithShortcuts):
    """Its operands are the columns, where the search starts, and the constants of its code."""

    code: Code  # from θ, one row of each column and the constants to ψ, or to the loss
    columns: int
    minimise: bool
    thorough: bool = False
    divides_by_n = takes_estimates = searches = True

    def shape(self, *rows: Sizes) -> Sizes:
        return self.code.kinds[0].shape

    def with_rows(self, operands: Sequence[T]) -> Sequence[T]:
        return operands[: self.columns]

    def equations(self, operands: Arrays) -> Equations:
        program = Program(self.code, ()).closed(operands[self.columns + 1 :])
        return Equations(program, tuple(self.with_rows(operands)), self.minimise, self.thorough)

    def prepare(self, counts: Vector, *operands: Array) -> _Solution:
        return _Solution(self.equations(operands), *_search(counts, operands, self))

    def rough_step(self, estimated: Sequence[int]) -> FallbackReason | None:
        inputs = [i + (i < self.columns) for i in estimated if i != self.columns]
        if step := find_step(self.code, [0, *inputs], lambda slot: True):
            return FallbackReason.at_step(step)
        if self.minimise and self.code.names & KINKS:
            return FallbackReason("has a loss with a kink, in which autodiff sees no curvature")
        return None

    def more_thorough(self) -> Self:
        return replace(self, thorough=True)

    def bind(self, units: Units, operands: Arrays) -> Binding:
        return _Solved(self, units, operands)


def _search(counts: Vector, operands: Arrays, root: Root) -> tuple[Frame, Scalar, Scalar]:
    """The frame at the solution, whether none was found, and whether its slope is singular."""
    counts, operands = lax.stop_gradient((counts, operands))
    start, weights = operands[root.columns], counts / counts.sum()
    frame, (failed, singular) = solve.solve_from_afar(root.equations(operands), start, weights)
    return frame, failed, singular


def _has_jump(counts: Vector, equations: Equations, frame: Frame) -> Scalar:
    return solve.has_jump(*lax.stop_gradient((equations, frame, counts / counts.sum())))


class _Solved(Binding):
    """On the data it searches harder only if it must, and tests whether a suspect ψ jumps."""

    reduction: Root

    @cached_property
    def prepared(self) -> _Solution:
        root, counts = self.reduction, widen(self.units.row_counts())
        found = fetched(bound(_search, root=root), counts, self.operands)
        if not root.thorough and found[1]:
            found = fetched(bound(_search, root=root.more_thorough()), counts, self.operands)
        solution = _Solution(root.equations(self.operands), *found, np.False_)  # type: ignore[call-arg]
        if root.rough_step(()) is None:
            return solution
        jumps = fetched(bound(_has_jump), counts, solution.equations, solution.frame)
        return replace(solution, jumps=jumps)

    @cached_property
    def value(self) -> Outputs:
        # Under a transformation it is solved again, which gives it its derivative.
        return self.ask("value") if mode().traced else self.prepared.frame.start

    @property
    def fallback(self) -> FallbackReason | None:
        return super().fallback if not mode().traced and self.prepared.jumps else None

    def ask(self, method: str, *args: object, counts: Vector | None = None) -> Any:
        if method != "influence" or mode().traced:
            return super().ask(method, *args, counts=counts)
        solved = replace(self.prepared, is_on_the_data=True)
        return self.run(bound(_Solution.influence), solved, widen(self.units.row_counts()))
