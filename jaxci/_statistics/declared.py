"""Statistics whose form the user declares: `of_means` and `weighted`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import (
    Array,
    Tree,
    as_matrix,
    join,
    namespace,
    pytree,
    static,
    widen,
    widest_float,
)
from jaxci._designs.design import Design
from jaxci._results.output import BadOutput, Output, flatten_value
from jaxci._runtime import context, options
from jaxci._runtime.data import Data
from jaxci._statistics.base import Statistic
from jaxci._statistics.cluster_ids import minding_ids
from jaxci._statistics.form import Form
from jaxci._statistics.function import host_only, plain_forms, with_either_dtype
from jaxci._statistics.means import MeansForm
from jaxci._statistics.plain import faithfully, trace_of_columns
from jaxci._statistics.weighted import Arrays, OfWeights, WeightedForm
from jaxci._tracing.build import trace
from jaxci._tracing.program import Program
from jaxci._tracing.slopes import with_true_slopes
from jaxci._tracing.steps import find_obstacle


def trace_of_vector(
    function: Callable[..., Any], arguments: Sequence[Output]
) -> tuple[Program, Output]:
    """The program from all the arguments, flattened into one vector, to the flat value."""
    outputs = []
    edges = np.cumsum([0, *(argument.size for argument in arguments)])

    def flat(vector: Array) -> list[Array]:
        parts = zip(arguments, edges, edges[1:], strict=False)
        value, output = flatten_value(function(*(a.unflatten(vector[i:j]) for a, i, j in parts)))
        outputs.append(output)
        return [value]

    vector = jax.ShapeDtypeStruct((int(edges[-1]),), widest_float())
    return with_true_slopes(faithfully(function, lambda: trace(flat, vector))), outputs[0]


@pytree
class OfMeansProgram:
    program: Program
    order: tuple[int, ...] | None = static(default=None)  # from by-sample to by-argument

    def __call__(self, means: Arrays, sizes: Arrays) -> Array:
        vector = jnp.concatenate(list(means))
        return self.program(vector if self.order is None else vector[np.array(self.order)])[0]


class _Declared(Statistic):
    def _declared_form(self, data: Data, design: Design) -> Form:
        raise NotImplementedError

    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        failure = None
        try:
            form = with_either_dtype(lambda d: self._declared_form(d, design), data.numeric_part())
        except BadOutput:
            raise
        except Exception as error:
            failure = error
        if failure is not None:
            yield host_only(self._plain, data, design, failure)
            return
        yield form
        yield from plain_forms(self._plain, form.data, design)


class OfMeans(_Declared):
    def __init__(self, g: Callable[..., Any], features: Callable[..., Any] | None) -> None:
        self.g, self.features = g, features
        self.__name__, self.__doc__ = getattr(g, "__name__", "g"), getattr(g, "__doc__", None)

    def __repr__(self) -> str:
        return f"of_means({self.__name__})"

    def _columns(self, *items: Any) -> tuple[Tree, ...]:
        if self.features is None:
            return items
        columns = self.features(*items)
        return tuple(columns) if isinstance(columns, tuple | list) else (columns,)

    def _plain(self, *items: Any) -> Tree:
        return self.g(*jax.tree.map(lambda c: widen(c).mean(axis=0), self._columns(*items)))

    def _leaves(self, data: Data) -> list[Array]:
        leaves = jax.tree.leaves(self._columns(*self._read_only_items(data)))
        return [
            widen(context.settle(x) if namespace(x) is not np else np.asarray(x)) for x in leaves
        ]

    def _read_only_items(self, data: Data) -> list[Any]:
        if self.features is None or context.is_traced():
            return data.items()
        return data.items([column.copy() for column in data.columns])

    def _declared_form(self, data: Data, design: Design) -> Form:
        wide = data.widened()
        probe_rows = [np.arange(3 + sample) % n for sample, n in enumerate(data.sizes)]
        probe = self._columns(*wide.take(probe_rows).items())
        lengths = [np.shape(leaf)[0] if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(probe)]
        owners = [length - 3 for length in lengths]
        if set(owners) != set(range(len(data.sizes))):
            raise BadOutput(
                "features must return columns with one row for each observation, and at least "
                "one column for each independent sample."
            )
        arguments = [Output.of(jax.tree.map(lambda column: column[0], each)) for each in probe]
        program, output = trace_of_vector(self.g, arguments)

        def features(columns: Arrays) -> list[list[Array]]:
            pairs = list(zip(owners, self._leaves(wide.with_columns(columns)), strict=True))
            return [[as_matrix(c) for o, c in pairs if o == s] for s in range(len(data.sizes))]

        widths = [int(np.prod(np.shape(leaf)[1:])) for leaf in jax.tree.leaves(probe)]
        order = np.argsort(np.argsort(np.repeat(owners, widths), kind="stable"))
        shuffled = owners != sorted(owners)
        combine = OfMeansProgram(program, tuple(order.tolist()) if shuffled else None)
        form = MeansForm(data, design, output, features, combine, None if shuffled else arguments)
        form.compiles_features = self.features is not None
        if self.features is not None and not context.is_traced():
            _require_row_wise(form.blocks, features(wide.take(probe_rows).columns), probe_rows)
        form.note(find_obstacle(program.code, [0]))
        form.omits_effects = program.code.has_effects
        return form


def _require_row_wise(whole: list[list[Array]], part: list[list[Array]], rows: Arrays) -> None:
    for blocks, few, chosen in zip(whole, part, rows, strict=True):
        expected, actual = join([block[chosen] for block in blocks], axis=1), join(few, axis=1)
        noise = 1e-12 * np.nan_to_num(np.abs(expected), posinf=0).max()
        if not np.allclose(actual, expected, rtol=1e-5, atol=noise, equal_nan=True):
            raise BadOutput(
                "features must work row by row, but a row's features change with the other rows "
                "(as x - x.mean() does). Write the statistic as a plain function of the data."
            )


def of_means(
    g: Callable[..., Any] | None = None, features: Callable[..., Any] | None = None
) -> Any:
    """The statistic `g(mean of each item)`. Also a decorator, with or without arguments.

    `features(*data)` gives a tuple of row-wise columns to average in place of the data.

    >>> geometric_mean = jaxci.of_means(jnp.exp, features=lambda x: (jnp.log(x),))
    >>> print(f"{geometric_mean([1, 10, 100]):.1f}")
    10.0
    """
    if features is not None:
        options.function("features", features, "features(*data)")
    if g is None:
        return lambda g: of_means(g, features)
    options.function("g", g, "of the means")
    return OfMeans(g, features)


@pytree
class _WeightedProgram:
    program: Program

    def __call__(self, weights: Arrays, sizes: Arrays, columns: Arrays) -> Array:
        return self.program(weights[0], *columns)[0]


def require_one_sample(data: Data, name: str) -> None:
    if len(data.sizes) > 1:
        raise ValueError(
            f"{name} works on the rows of one sample, so it cannot take paired=False or items of "
            "different lengths. Stack the samples with a group column, and use schemes.Strata."
        )


class Weighted(_Declared):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __repr__(self) -> str:
        return f"weighted({getattr(self._function, '__name__', 'fn')})"

    def _plain(self, *items: Any) -> Tree:
        first = jax.tree.leaves(items)[0]
        return self._function(namespace(first).full(len(first), 1 / len(first)), *items)

    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        require_one_sample(data, "weighted")
        return minding_ids(self._plain, super()._forms(data, design))

    def _declared_form(self, data: Data, design: Design) -> Form:
        wide, outputs, n = data.widened(), [], data.sizes[0]

        def flat(weights: Array, *columns: Array) -> list[Array]:
            value, output = flatten_value(self._function(weights, *wide.items(columns)))
            outputs.append(output)
            return [value]

        inputs = [jax.ShapeDtypeStruct((n,), widest_float()), *wide.columns]
        program = faithfully(self._function, lambda: trace_of_columns(flat, wide, inputs))
        program = with_true_slopes(program)
        code = program.code
        if code.outputs[0] not in code.downstream([0]):
            raise BadOutput(
                "The function given to weighted must use its first argument, the weights."
            )
        obstacle = find_obstacle(code, [0], lambda slot: n in code.kinds[slot].shape, weights=0)
        evaluator = OfWeights(_WeightedProgram(program), wide.columns)
        form = WeightedForm.of(evaluator, data, design, outputs[0], code.cost, obstacle)
        form.omits_effects = code.has_effects
        return form


def weighted(fn: Callable[..., Any]) -> Statistic:
    """The statistic `fn(w, *data)`, where the row weights `w` sum to 1. Also a decorator.

    >>> spread = jaxci.weighted(lambda w, x: w @ (x - w @ x) ** 2)
    >>> print(f"{spread([1, 2, 3, 6]):.2f}")
    3.50
    """
    options.function("fn", fn, "fn(weights, *data)")
    return Weighted(fn)
