"""Statistics defined by an equation: `root` and `argmin`."""

import numbers
from collections.abc import Collection, Iterator
from functools import partial

import jax
import numpy as np

from jaxci import _options as options
from jaxci._analysis.verification import require_own_values
from jaxci._calling.adapters import on_real_values
from jaxci._calling.for_jax import with_either_dtype
from jaxci._calling.traces import trace_faithfully, trace_value
from jaxci._calling.unread import unread_columns
from jaxci._data.checked import Data, Place
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._evaluation.evaluation import Evaluation, Subject
from jaxci._evaluation.fallback import plain_evaluations
from jaxci._evaluation.planned import evaluation_of
from jaxci._execution import compiled
from jaxci._glossary import with_shared_options
from jaxci._mode import in_mode, mode
from jaxci._reductions.plan import Plan
from jaxci._reductions.roots import Root
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._statistics.declared import AsReduction, OneReduction, require_one_sample
from jaxci._statistics.statistic import Statistic
from jaxci._tracing.program import Program
from jaxci._tracing.reasons import Cause, Unfaithful
from jaxci._tracing.slopes import with_true_slopes
from jaxci._types import Function, Outputs, Tree

_AS_PURE_JAX = "Write it with jax.numpy, with no write in place, handler or test of a type"
_SHIFT = 0.01  # of θ, to the second point at which a function is verified


class Solved(OneReduction):
    def __init__(self, function: Function, init: Tree, minimise: bool) -> None:
        self._name = "argmin" if minimise else "root"
        options.function("loss" if minimise else "psi", function, "of theta and one row")
        if isinstance(init, list) and all(isinstance(x, numbers.Real) for x in init):
            init = np.array(init, float)
        leaves = jax.tree.leaves(init) or [""]
        if not all(np.issubdtype(np.result_type(x), np.number) for x in leaves):
            raise TypeError(f"init must be a number, an array or a pytree of them, not {init!r}.")
        self._function, self._init, self._minimise = function, init, minimise

    def __repr__(self) -> str:
        return f"{self._name}({getattr(self._function, '__name__', 'function')})"

    @in_mode()
    def plain(self, *items: object) -> Tree:
        if mode().traced:
            value, output = self.in_a_trace(None, *items)
            return output.unflatten(value)
        evaluation = self.best_evaluation(prepare(items, nan_policy="propagate", least=1))
        return evaluation.output.unflatten(evaluation.estimate)

    def unread(self, data: Data, places: list[Place]) -> Collection[Place]:
        def on_rows(*items: Tree) -> object:
            start, output = flatten_value(self._init)
            first = jax.tree.map(lambda column: column[0], items)
            return self._function(output.unflatten(start), *first)

        return unread_columns(on_rows, data, places)

    def _trace_row(self, data: Data, start: Outputs, output: Output) -> tuple[Data, Program]:
        flat = lambda theta, *row: self._function(output.unflatten(theta), *data.items(row))
        row = [jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for column in data.columns]
        once = partial(trace_value, flat, [start, *row], data)
        try:
            program, value = trace_faithfully(self._function, once)
            if not mode().traced:
                self._verify(program, data, start, output)
        except Unfaithful as reason:
            remedy = "Pass what varies from row to row as data"
            if reason.fallback.cause in (Cause.DIFFERS, Cause.CAUGHT):
                remedy = _AS_PURE_JAX
            raise Unfaithful(f"The function given to {self._name} {reason}. {remedy}.") from None
        if value.size != (1 if self._minimise else output.size):
            wanted = "one loss" if self._minimise else f"{output.size}, as many as theta has"
            raise BadOutput(
                f"The function given to {self._name} gets one row and returned {value.size} "
                f"values; it must return {wanted}."
            )
        return data, with_true_slopes(program)

    def _verify(self, program: Program, data: Data, start: Outputs, output: Output) -> None:
        """On the first row and the last; the second time away from the start, which may be zero."""
        pairs = []
        for number, theta in ((0, start), (data.sizes[0] - 1, start + _SHIFT)):
            row = data.take([np.array([number])])
            given = data.items([column[0] for column in row.as_given().columns])
            own = on_real_values(self._function, [output.unflatten(theta), *given])
            pairs.append((compiled(program, theta, *(column[0] for column in row.columns))[0], own))
        require_own_values(pairs)

    def traced(self, data: Data) -> AsReduction:
        start, output = flatten_value(self._init)
        attempt = partial(self._trace_row, start=start, output=output)
        data, program = with_either_dtype(attempt, data.numeric_part().widened())
        code, constants = program.opened()
        reduction = Root(code, len(data.columns), self._minimise)
        return AsReduction(reduction, data, [start, *constants], output)

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        require_one_sample(data, self._name)
        root, data, constants, output = self.traced(data)
        plan = Plan(lambda columns: [[*columns, *constants]], (root,), (0,))
        yield evaluation_of(plan, Subject(data, design, output))
        yield from plain_evaluations(self.plain, data, design)


@with_shared_options
def root(psi: Function, init: Tree) -> Statistic:
    """The statistic θ at which the mean of `psi(theta, *row)` is 0.

    If there is no root, or its derivative is singular, the value is NaN and flagged. For a function
    of θ, such as an odds ratio, call it inside a function of your own.

    Parameters
    ----------
    psi : callable
        Gets θ and one row of each item, and returns as many values as θ has. It must be smooth in
        θ, and written with `jax.numpy`.
    init : float, array_like or pytree
        Where Newton's method starts. It gives θ its structure, and picks among several roots.

    Returns
    -------
    callable
        A statistic for any method, which can also be called on data. `delta` gives its sandwich
        error.

    References
    ----------
    Stefanski and Boos (2002). The calculus of M-estimation. *The American Statistician*.

    Examples
    --------
    >>> rate = jaxci.root(lambda rate, x: 1 / rate - x, init=1.0)
    >>> print(f"{rate([1, 2, 3, 10]):.3f}")
    0.250
    """
    return Solved(psi, init, minimise=False)


@with_shared_options
def argmin(loss: Function, init: Tree) -> Statistic:
    """The statistic θ that minimises the mean of `loss(theta, *row)`.

    If there is no minimum, or it is flat, the value is NaN and flagged.

    Parameters
    ----------
    loss : callable
        Gets θ and one row of each item, and returns one number. It must be twice differentiable in
        θ, and written with `jax.numpy`.
    init : float, array_like or pytree
        Where the search starts. It gives θ its structure, and picks among local minima.

    Returns
    -------
    callable
        A statistic for any method, which can also be called on data. `delta` gives its sandwich
        error.

    References
    ----------
    Stefanski and Boos (2002). The calculus of M-estimation. *The American Statistician*.

    Examples
    --------
    >>> slope = jaxci.argmin(lambda b, x, y: (y - b * x) ** 2, init=0.0)
    >>> print(f"{slope([1, 2, 3], [2, 4, 7]):.3f}")
    2.214
    """
    return Solved(loss, init, minimise=True)
