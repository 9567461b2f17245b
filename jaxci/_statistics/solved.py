"""Statistics defined by an equation: `root` and `argmin`."""

import numbers
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import Array, Tree, pytree
from jaxci._designs.design import Design
from jaxci._kernels import solve
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._results.status import Status, flag
from jaxci._runtime import context, options
from jaxci._runtime.data import Data, prepare
from jaxci._statistics.base import Statistic
from jaxci._statistics.declared import require_one_sample
from jaxci._statistics.form import Form
from jaxci._statistics.function import plain_forms, with_either_dtype
from jaxci._statistics.plain import faithfully, trace_of_columns
from jaxci._statistics.weighted import Arrays, Evaluator, WeightedForm
from jaxci._tracing.build import Unfaithful
from jaxci._tracing.primitives import KINKS
from jaxci._tracing.program import Program
from jaxci._tracing.slopes import with_true_slopes
from jaxci._tracing.steps import Obstacle, find_step

_solve_from_afar, _has_jump = context.jit(solve.solve_from_afar), context.jit(solve.has_jump)


@pytree
class _Solution(Evaluator):
    equations: solve.Equations
    frame: solve.Frame  # at the solution on all the data, where each resample starts
    jumps: Array

    def more_thorough(self) -> Evaluator | None:
        if self.equations.thorough:
            return None
        return replace(self, equations=replace(self.equations, thorough=True))

    def value(self, weights: Arrays, sizes: Arrays) -> Array:
        return solve.solve(self.equations, self.frame, weights[0])

    def growth(self, counts: Arrays) -> Arrays:
        return [jnp.zeros(())]

    def with_influence(self, counts: Arrays) -> tuple[Array, Arrays]:
        theta = self.at(counts)
        slope = self.equations.slope(theta, counts[0] / counts[0].sum())
        influence = -self.equations.psi(theta) @ jnp.linalg.inv(slope).T
        return theta, [jnp.where(self.jumps, jnp.nan, influence)]


class Solved(Statistic):
    def __init__(self, function: Callable[..., Any], init: Tree, minimise: bool) -> None:
        self._name = "argmin" if minimise else "root"
        options.function("loss" if minimise else "psi", function, "of theta and one row")
        if isinstance(init, list) and all(isinstance(x, numbers.Real) for x in init):
            init = np.array(init, float)
        if not all(
            np.issubdtype(np.result_type(x), np.number) for x in jax.tree.leaves(init) or [""]
        ):
            raise TypeError(f"init must be a number, an array or a pytree of them, not {init!r}.")
        self._function, self._init, self._minimise = function, init, minimise

    def __repr__(self) -> str:
        return f"{self._name}({getattr(self._function, '__name__', 'function')})"

    def _plain(self, *items: Any) -> Tree:
        data = prepare(items, nan_policy="propagate", least=1)
        form = next(self._forms(data, Design.of(data)))
        return form.output.unflatten(form.estimate)

    def _trace_row(self, data: Data, start: Array, output: Output) -> Program:
        def flat(theta: Array, *row: Array) -> list[Array]:
            value, _ = flatten_value(self._function(output.unflatten(theta), *data.items(row)))
            if len(value) != (1 if self._minimise else output.size):
                wanted = "one loss" if self._minimise else f"{output.size}, as many as theta has"
                raise BadOutput(
                    f"The function given to {self._name} gets one row and returned {len(value)} "
                    f"values; it must return {wanted}."
                )
            return [value]

        row = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in data.columns]
        try:
            program = faithfully(
                self._function, lambda: trace_of_columns(flat, data, [start, *row])
            )
        except Unfaithful as reason:
            raise Unfaithful(
                f"The function given to {self._name} {reason}. Pass what varies from row to row "
                "as data."
            ) from None
        return with_true_slopes(program)

    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        require_one_sample(data, self._name)
        start, output = flatten_value(self._init)
        data, program = with_either_dtype(
            lambda d: (d, self._trace_row(d, start, output)), data.numeric_part().widened()
        )
        equations = solve.Equations(program, data.columns, self._minimise, context.is_traced())
        counts = design.units[0].row_counts().astype(start.dtype)
        weights = counts / counts.sum()
        fixed = jax.tree.map(lax.stop_gradient, equations) if context.is_traced() else equations
        frame, status = _solve_in_full(fixed, start, weights)

        step = find_step(program.code, [0], lambda slot: True)
        suspect = Obstacle.at_step(step) if step else None
        if self._minimise and not step and program.code.names & KINKS:
            suspect = Obstacle("has a loss with a kink, in which autodiff sees no curvature", True)
        jumps = _has_jump(fixed, frame, weights) if suspect else np.False_
        cost = data.sizes[0] * (program.code.cost + output.size**2)
        jump = suspect if not context.is_traced() and jumps else None
        form = WeightedForm.of(_Solution(equations, frame, jumps), data, design, output, cost, jump)
        form.ddof, form.status, form.may_curve = 0, status, False
        if not context.is_traced():
            form.estimate = np.asarray(frame.start)
        yield form
        yield from plain_forms(self._plain, data, design)


def _solve_in_full(
    equations: solve.Equations, start: Array, weights: Array
) -> tuple[solve.Frame, Array]:
    frame, failed, singular = _solve_from_afar(equations, start, weights)
    if not equations.thorough and failed:
        return _solve_in_full(replace(equations, thorough=True), start, weights)
    failed, singular = context.fetch(failed), context.fetch(singular)
    return frame, flag(failed, Status.NO_CONVERGENCE) | flag(singular, Status.SINGULAR)


def root(psi: Callable[..., Any], init: Tree) -> Statistic:
    """The θ at which the mean of `psi(theta, *row)` is 0. θ is a scalar, a vector or a pytree.

    >>> rate = jaxci.root(lambda rate, x: 1 / rate - x, init=1.0)
    >>> print(f"{rate([1, 2, 3, 10]):.3f}")
    0.250
    """
    return Solved(psi, init, minimise=False)


def argmin(loss: Callable[..., Any], init: Tree) -> Statistic:
    """The θ that minimises the mean of `loss(theta, *row)`, which must be twice differentiable.

    >>> slope = jaxci.argmin(lambda b, x, y: (y - b * x) ** 2, init=0.0)
    >>> print(f"{slope([1, 2, 3], [2, 4, 7]):.3f}")
    2.214
    """
    return Solved(loss, init, minimise=True)
