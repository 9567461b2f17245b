"""The form of a statistic that solves an equation."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._evaluation.evaluators import Evaluator
from jaxci._evaluation.form import Findings, Subject
from jaxci._evaluation.portable import Maker, Portable
from jaxci._evaluation.weighted import EvaluatorForm
from jaxci._execution import safe_jit
from jaxci._kernels import solve
from jaxci._kernels.solve import Equations, Frame
from jaxci._mode import fetch, mode
from jaxci._results.status import Status, flag
from jaxci._tracing.primitives import KINKS
from jaxci._tracing.program import Program
from jaxci._tracing.reasons import FallbackReason
from jaxci._tracing.steps import find_step
from jaxci._types import Array, Arrays, Flags, Mask, Outputs, Values, pytree, static

_solve_from_afar, _has_jump = safe_jit(solve.solve_from_afar), safe_jit(solve.has_jump)


@pytree
class _Solution(Evaluator):
    equations: Equations
    frame: Frame  # at the solution on all the data, where each resample starts
    jumps: Mask
    is_on_the_data: bool = static(default=False)  # so that there is nothing to solve

    def more_thorough(self) -> Evaluator | None:
        if self.equations.thorough:
            return None
        return replace(self, equations=replace(self.equations, thorough=True))

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return solve.solve(self.equations, self.frame, weights[0])

    def size_effect(self, counts: Arrays) -> Arrays:
        return [jnp.zeros(())]

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        theta = self.frame.start if self.is_on_the_data else self.at(counts)
        slope = self.equations.slope(theta, counts[0] / counts[0].sum())
        influence = -self.equations.psi(theta) @ jnp.linalg.inv(slope).T
        return theta, [jnp.where(self.jumps, jnp.nan, influence)]


@pytree
class _Solving(Maker):
    equations: Equations  # with no columns
    start: Outputs

    def prepare(self, columns: Arrays, counts: Arrays) -> tuple[Frame, Flags]:
        equations, weights = replace(self.equations, columns=columns), counts[0] / counts[0].sum()
        frame, troubles = solve.solve_from_afar(equations, self.start, weights)
        return frame, _flags(*troubles)

    def evaluator(self, columns: Arrays, prepared: Frame) -> Evaluator:
        return _Solution(replace(self.equations, columns=columns), prepared, False)

    def more_thorough(self) -> Maker | None:
        thorough = replace(self.equations, thorough=True)
        return None if self.equations.thorough else replace(self, equations=thorough)


class SolvedForm(EvaluatorForm):
    """`program` maps θ and one row to ψ, or to the loss. The search begins at `start`."""

    ddof = 0

    def __init__(self, subject: Subject, program: Program, start: Outputs, minimise: bool) -> None:
        data, design, output, _ = subject
        equations = Equations(program, data.columns, minimise, mode().traced)
        counts = design.units[0].row_counts().astype(start.dtype)
        weights = counts / counts.sum()
        fixed = jax.tree.map(lax.stop_gradient, equations) if mode().traced else equations
        frame, status = _solve_in_full(fixed, start, weights)

        step = find_step(program.code, [0], lambda slot: True)
        suspect = FallbackReason.at_step(step) if step else None
        if minimise and not step and program.code.names & KINKS:
            suspect = FallbackReason("has a loss with a kink, in which autodiff sees no curvature")
        jumps = _has_jump(fixed, frame, weights) if suspect else np.False_
        cost = data.sizes[0] * (program.code.cost + output.size**2)
        jump = suspect if not mode().traced and jumps else None
        subject = subject._replace(findings=Findings(jump, may_curve=False, status=status))
        super().__init__(_Solution(equations, frame, jumps), subject, cost)
        maker = _Solving(replace(equations, columns=()), start)
        self.portable = Portable(data.columns, data.samples, lambda sizes: maker)
        if not mode().traced:
            self.estimate = np.asarray(frame.start)

    def influence_by(self, evaluator: Evaluator) -> Sequence[Sequence[Values]]:
        if isinstance(evaluator, _Solution) and not mode().traced:  # where θ needs no derivative
            evaluator = replace(evaluator, is_on_the_data=True)
        return super().influence_by(evaluator)


def _solve_in_full(equations: Equations, start: Array, weights: Array) -> tuple[Frame, Flags]:
    frame, (failed, singular) = _solve_from_afar(equations, start, weights)
    if not equations.thorough and failed:
        return _solve_in_full(replace(equations, thorough=True), start, weights)
    return frame, _flags(fetch(failed), fetch(singular))


def _flags(failed: Mask, singular: Mask) -> Flags:
    return flag(failed, Status.NO_CONVERGENCE) | flag(singular, Status.SINGULAR)
