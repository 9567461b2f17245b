"""Finds the forms of a plain function."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxci._arrays import Array, Tree, as_matrix, ceil_power_of_two, is_float, join
from jaxci._designs.design import Design
from jaxci._results.output import BadOutput, Output
from jaxci._runtime import context
from jaxci._runtime.data import Data, Place
from jaxci._statistics.base import Statistic
from jaxci._statistics.cluster_ids import minding_ids
from jaxci._statistics.form import Form
from jaxci._statistics.gather import GatherForm
from jaxci._statistics.host import on_host
from jaxci._statistics.means import MeansForm
from jaxci._statistics.plain import RoundedClosure, faithfully, trace_on
from jaxci._statistics.weighted import OfCounts, WeightedForm
from jaxci._tracing.build import TRACER_ERRORS, Unfaithful
from jaxci._tracing.program import Program
from jaxci._tracing.rewrite import OneValuePerRow, Rewrite, RowTerms, rewrite
from jaxci._tracing.rows import NoRewrite, Trace

T = TypeVar("T")
UNTRACEABLE = "cannot be traced by JAX (write it with jax.numpy, without Python `if` on values)"


def with_either_dtype(attempt: Callable[[Data], T], data: Data) -> T:
    """Try with all numbers as floats, which cannot overflow; then with integers and booleans."""
    try:
        return attempt(data)
    except (BadOutput, RoundedClosure, Unfaithful):
        raise
    except Exception:
        if all(place.kind not in "biu" for place in data.places):
            raise
    return attempt(data.with_integers())


def host_only(function: Callable[..., Any], data: Data, design: Design, error: Exception) -> Form:
    """The host form of a function whose trace raised `error`. A bug shows itself here."""
    if isinstance(error, RoundedClosure):
        raise error
    obstacle = str(error) if isinstance(error, Unfaithful) else UNTRACEABLE
    if context.is_traced():
        if not isinstance(error, (*TRACER_ERRORS, Unfaithful)):
            raise error
        raise TypeError(
            f"The statistic {obstacle}, so it must run on the host, which is impossible under "
            "jit, vmap or grad. Rewrite it, or make this call outside the transformation."
        ) from error
    try:
        return with_either_dtype(lambda d: on_host(function, d, design, obstacle), data)
    except Exception as own:
        asked_for = error.args[:1] if isinstance(error, KeyError) else ()
        for place, message in data.non_numeric().items():
            if not place.in_table or (place.key,) == asked_for:
                raise TypeError(f"The statistic failed, and {message}") from own
            own.add_note(f"If the statistic uses it: {message}")
        if any(place.in_table for place in data.places):
            own.add_note('A table reaches the statistic as a dict of arrays: write d["name"].')
        if isinstance(own, TypeError) and "axis" in str(own) and "missing" in str(own):
            own.add_note("A statistic gets one argument for each item of data, and no axis.")
        raise


def plain_forms(function: Callable[..., Any], data: Data, design: Design) -> Iterator[Form]:
    """The gather and host forms of a formula that is known to trace."""
    obstacle = "is being treated as a plain function"
    if all(units.frequencies is None for units in design.units):
        yield GatherForm(function, data, design, trace_on(function, data), obstacle)
    if not context.is_traced():
        yield on_host(function, data, design, obstacle)


class Function(Statistic):
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _plain(self, *items: Any) -> Tree:
        return self._function(*items)

    def _trace(self, data: Data) -> tuple[Data, tuple[Program, Output]]:
        traces = []

        def once() -> Program:
            traces.append(trace_on(self._function, data))
            return traces[-1][0]

        faithfully(self._function, once)
        return data, traces[0]

    def _forms(self, data: Data, design: Design) -> Iterator[Form]:
        data = _with_wide_integers(self._function, data)
        return minding_ids(self._function, self._as_written(data, design))

    def _as_written(self, data: Data, design: Design) -> Iterator[Form]:
        function, failure = self._function, None
        try:
            numeric, traced = with_either_dtype(self._trace, data.numeric_part())
        except Exception as error:
            failure = error
        if failure is not None:  # outside the handler, so that a bug's traceback is its own
            yield host_only(function, data, design, failure)
            return
        obstacle = "is being treated as a plain function"
        try:
            yield self._rewritten(numeric, design, *traced)
        except NoRewrite as reason:
            obstacle = str(reason)
        if all(units.frequencies is None for units in design.units):
            yield GatherForm(function, numeric, design, traced, obstacle)
        if not context.is_traced():
            yield on_host(function, numeric, design, obstacle)

    def _rewritten(self, data: Data, design: Design, program: Program, output: Output) -> Form:
        wide = data.widened()

        def trace_at(sizes: tuple[int, ...]) -> Program:
            return trace_on(self._function, wide, sizes)[0]

        if any(a is not b for a, b in zip(wide.columns, data.columns, strict=True)):
            try:
                program = trace_at(data.sizes)
            except Exception as error:
                raise NoRewrite("works in float32 only") from error
        widest = max(int(np.prod(column.shape[1:])) for column in data.columns)
        probe_size = ceil_power_of_two(max(4 * min(widest, 256), 64)) - 3
        try:
            found = rewrite(trace_at, Trace(program, data.sizes), probe_size, design.observations)
        except OneValuePerRow:
            raise ValueError(
                "The statistic returns one value for each row, not an estimate. For a function of "
                "the means, write jaxci.of_means(g); for a mean of row values, add .mean()."
            ) from None

        evaluator = OfCounts(found.weighted, wide.columns)
        form = WeightedForm.of(evaluator, data, design, output, program.code.cost, found.obstacle)
        form.last_resort = design.has_rows
        if found.means is not None:
            terms, combine = found.means
            if all(any(total.sample == s for total in terms.sums) for s in range(terms.samples)):
                means = MeansForm(data, design, output, lambda c: _features(terms, c), combine)
                means.note(found.obstacle)
                means.compiles_features = not terms.is_selection
                if means.is_finite:
                    form = means
        if not context.is_traced():
            _check(form, found, wide)
        form.holds_at, form.omits_effects = found.holds_at, program.code.has_effects
        form.code = program.code
        return form


def _with_wide_integers(function: Callable[..., Any], data: Data) -> Data:
    """Integers that a float would round stay whole, unless the function overflows them."""

    def value(columns: dict[Place, Array]) -> Array | None:
        with contextlib.suppress(Exception):
            return on_host(function, data.replacing(columns), Design.of(data), "").estimate
        return None

    def overflows(columns: dict[Place, Array]) -> bool:
        coarse = {place: c >> 11 << 11 for place, c in columns.items()}  # a float holds these too
        whole, real = value(coarse), value({p: c.astype(np.float64) for p, c in coarse.items()})
        if whole is None or real is None:
            return real is not None
        return whole.shape != real.shape or not np.allclose(whole, real, 1e-3, 0, equal_nan=True)

    exact = data.wide_integers
    if exact and overflows(exact):
        exact = {place: c for place, c in exact.items() if not overflows({place: c})}
    return data.replacing(exact)


def _features(terms: RowTerms, columns: Sequence[Array]) -> list[list[Array]]:
    if terms.is_selection and all(map(is_float, columns)):
        return terms(columns)
    return jax.tree.map(context.settle, context.compiled(terms, columns))  # type: ignore[no-any-return]


def _check(form: Form, found: Rewrite, data: Data) -> None:
    """Compare a rewrite with the function itself on two small resamples."""
    generator, sizes = np.random.default_rng(0), found.probe.sizes
    for _ in range(2):
        rows = [generator.integers(n, size=m) for n, m in zip(data.sizes, sizes, strict=True)]
        # On a resample with no spread, both sides would be rounding noise.
        for i, (column, sample) in enumerate(zip(data.columns[:8], data.samples, strict=False)):
            values = as_matrix(column)[:, 0]
            if (chosen := values[rows[sample]]).min() == chosen.max():
                rows[sample][2 * i : 2 * i + 2] = values.argmin(), values.argmax()
        expected = np.asarray(context.compiled(found.probe.program, *data.take(rows).columns)[0])
        if isinstance(form, MeansForm):
            means = tuple(
                join([block[chosen].mean(axis=0) for block in blocks])
                for blocks, chosen in zip(form.blocks, rows, strict=True)
            )
            actual = context.compiled(
                form.combine, means, tuple(np.asarray(float(m)) for m in sizes)
            )
        else:
            assert isinstance(form, WeightedForm)
            pairs = zip(rows, data.sizes, strict=True)
            actual = form.at([np.bincount(chosen, minlength=n) * 1.0 for chosen, n in pairs])
        scale = np.nan_to_num(np.abs([expected, form.estimate]), posinf=0).max()
        if not np.allclose(actual, expected, rtol=1e-6, atol=1e-10 * scale, equal_nan=True):
            raise NoRewrite("gives different values when rewritten with weights")
