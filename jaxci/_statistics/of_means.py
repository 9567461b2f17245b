"""The statistic that a user declares to be a function of means."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np

from jaxci import _options as options
from jaxci._analysis.analysis import analyse
from jaxci._analysis.of_estimates import OfMeansProgram, any_point, read_g, trace_g, unflattened
from jaxci._analysis.readers import Reading
from jaxci._arrays import as_matrix, is_resident, join, namespace
from jaxci._calling.traces import Traced
from jaxci._data.checked import Data
from jaxci._data.columns import split_table
from jaxci._data.containers import as_argument, copy_of
from jaxci._data.nulls import library_of
from jaxci._designs import Design
from jaxci._evaluation.by_sums import BySums
from jaxci._evaluation.evaluation import Evaluation, Findings, Subject
from jaxci._evaluation.planned import evaluation_of
from jaxci._glossary import with_shared_options
from jaxci._mode import fetch, mode, widen
from jaxci._reading.graph import as_numbers
from jaxci._reading.proxies import Twin, by_columns, tape_of
from jaxci._reading.twins import twin_of
from jaxci._reductions.means import Means
from jaxci._reductions.plan import Plan
from jaxci._results.output import BadOutput, Output
from jaxci._statistics.declared import Declared, if_readable
from jaxci._tracing.steps import find_rough_step, is_linear
from jaxci._types import Array, Arrays, Foreign, Function

_PROBE_ROWS = 3  # of the first sample, and one more of each next, so a length tells the sample
_ROW_WISE, _NOISE = 1e-5, 1e-12  # a row's features may differ by float32's rounding, or be near 0


class OfMeans(Declared):
    def __init__(self, g: Function, features: Function | None) -> None:
        self.g, self.features = g, features
        self.__name__, self.__doc__ = getattr(g, "__name__", "g"), getattr(g, "__doc__", None)

    def __repr__(self) -> str:
        return f"of_means({self.__name__})"

    def plain(self, *items: object) -> object:
        return self.g(*self._means(*items))

    def _means(self, *items: object) -> Any:
        columns = _feature_columns(self.features, *items)
        return jax.tree.map(lambda column: widen(column).mean(axis=0), columns)

    def on_proxies(self, *items: object) -> object:
        tape = tape_of(items)
        columns = items if self.features is None else twin_of(self.features, tape)(*items)
        columns = list(map(by_columns, columns if isinstance(columns, tuple | list) else [columns]))
        means = jax.tree.map(lambda column: np.mean(Twin(np.asarray)(column), axis=0), columns)  # type: ignore[call-overload]
        return twin_of(self.g, tape)(*means)

    def _read(self, how: Function, _: Function, data: Data, design: Design) -> Iterator[Reading]:
        attempt = partial(_evaluation, partial(how, self.g), self.features, design=design)
        evaluation = if_readable(attempt, data)
        yield Reading(chain([evaluation], self.gathered(evaluation.data, design)))

    def evaluations(self, data: Data, design: Design) -> Iterator[Evaluation]:
        """`features` get the caller's own objects, if they can work on those."""
        readers = [partial(self._read, how) for how in (read_g, trace_g) if self.may_be_read]
        gets_own = self.features is not None and not (mode().traced or design.sampler)
        return analyse(self.plain, data, design, readers, gets_own)


@with_shared_options
def of_means(g: Function | None = None, features: Function | None = None) -> Any:
    """The statistic `g(mean of each item)`. Also a decorator, with or without arguments.

    A plain function needs no such declaration. This one also takes `Moments`, and gives `delta` a
    `gradient`.

    Parameters
    ----------
    g : callable
        Takes the means, one argument for each.
    features : callable
        `features(*data)` gives a tuple of row-wise columns, to average in place of the data.

    Returns
    -------
    callable
        A statistic for any method, which can also be called on data.

    References
    ----------
    Hall (1992). *The Bootstrap and Edgeworth Expansion*, section 2.4.

    Examples
    --------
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


def _feature_columns(features: Function | None, *items: object) -> tuple[Any, ...]:
    columns = items if features is None else features(*items)
    return tuple(map(_as_arrays, columns if isinstance(columns, tuple | list) else [columns]))


def _as_arrays(column: Foreign) -> Foreign:
    if isinstance(column, dict):
        return type(column)((key, _as_arrays(member)) for key, member in column.items())
    if not library_of(column):
        return column
    table = split_table(column, "A feature")
    return as_numbers(column) if table is None else _as_arrays(table)


def _features_on(features: Function | None, data: Data) -> tuple[Any, ...]:
    items = data.objects() if features is not None or data.own else data.items()
    if features is not None and not mode().traced:  # which might write to the caller's data
        items = [as_argument(copy_of(item)) for item in items]
    return _feature_columns(features, *items)


def _leaves(features: Function | None, data: Data) -> list[Array]:
    leaves = jax.tree.leaves(_features_on(features, data))
    held: Function = lambda x: fetch(x) if namespace(x) is not np else np.asarray(x)
    return [widen(x if is_resident(x) else held(x)) for x in leaves]


def _evaluation(
    program_of: Callable[[list[Foreign]], Traced],
    features: Function | None,
    data: Data,
    design: Design,
) -> Evaluation:
    """`program_of` gives that of g, from examples of its arguments."""
    widened = data.widened()
    probe_rows = [np.arange(_PROBE_ROWS + sample) % n for sample, n in enumerate(data.sizes)]
    probe = _features_on(features, widened.take(probe_rows))
    lengths = [np.shape(leaf)[0] if np.ndim(leaf) else 0 for leaf in jax.tree.leaves(probe)]
    owners = [length - _PROBE_ROWS for length in lengths]
    if set(owners) != set(range(len(data.sizes))):
        raise BadOutput(
            "features must return columns with one row for each observation, and at least "
            "one column for each independent sample."
        )
    arguments = [Output.of(jax.tree.map(lambda column: column[0], each)) for each in probe]
    point = any_point(sum(argument.size for argument in arguments))
    program, output = program_of(unflattened(arguments, point))

    def blocks(columns: Arrays) -> list[list[Array]]:
        rebuild = widened.holding if data.is_part and data.own else widened.with_columns
        return blocks_on(rebuild(columns))

    def blocks_on(rows: Data) -> list[list[Array]]:
        pairs = list(zip(owners, _leaves(features, rows), strict=True))
        return [[as_matrix(c) for o, c in pairs if o == s] for s in range(len(data.sizes))]

    widths = [int(np.prod(np.shape(leaf)[1:])) for leaf in jax.tree.leaves(probe)]
    order = np.argsort(np.argsort(np.repeat(owners, widths), kind="stable"))
    shuffled = owners != sorted(owners)
    combine = OfMeansProgram(program, tuple(order.tolist()) if shuffled else None)
    findings = Findings(
        find_rough_step(program.code, [0]),
        omits_effects=program.code.has_effects,
        may_loop=program.code.may_loop or features is not None,
    )
    samples = tuple(range(len(data.sizes)))
    plan = Plan(
        blocks,
        (Means(),) * len(samples),
        samples,
        combine,
        is_linear=is_linear(program.code, [0]),
        compiles_steps=features is not None,
        arguments=None if shuffled else arguments,
    )
    evaluation = evaluation_of(plan, Subject(data, design, output, findings))
    assert isinstance(evaluation, BySums)
    if features is not None and not mode().traced:
        _require_row_wise(evaluation.blocks, blocks_on(widened.take(probe_rows)), probe_rows)
    return evaluation


def _require_row_wise(whole: list[list[Array]], part: list[list[Array]], rows: Arrays) -> None:
    for blocks, few, chosen in zip(whole, part, rows, strict=True):
        expected, actual = join([block[chosen] for block in blocks], axis=1), join(few, axis=1)
        noise = _NOISE * np.nan_to_num(np.abs(expected), posinf=0).max()
        if not np.allclose(actual, expected, rtol=_ROW_WISE, atol=noise, equal_nan=True):
            raise BadOutput(
                "features must work row by row, but a row's features change with the other rows "
                "(as x - x.mean() does). Write the statistic as a plain function of the data."
            )
