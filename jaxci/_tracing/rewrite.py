"""Rewrites a program that sums over rows into its weighted form, and into a function of means."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import Array, as_matrix, pad_rows, pytree, static, widen
from jaxci._tracing.program import Op, Program
from jaxci._tracing.rows import NoRewrite, RowAxis, Trace, follow_rows
from jaxci._tracing.sizes import SizeLaw, find_size_laws
from jaxci._tracing.steps import find_step

_MOST_PRODUCT_VALUES = 2**23  # for a table of products that is larger than its factors


class OneValuePerRow(Exception):
    """The program never reduces its rows."""


@dataclass(frozen=True)
class RowSum:
    """A `reduce_sum` or `dot_general` over the rows of one sample."""

    sample: int
    axes: tuple[int, ...]  # the observation axis of each operand
    over: Any  # reduce_sum's axes, or dot_general's dimension numbers
    shape: tuple[int, ...]

    def terms(self, operands: Sequence[Array]) -> Array:
        """What each row adds to the sum."""
        if len(operands) == 1:
            (axis,) = self.axes
            others = tuple(a for a in self.over if a != axis)
            summed = jnp.sum(widen(operands[0]), axis=others, keepdims=True)
            return as_matrix(jnp.moveaxis(summed, axis, 0))
        contracted, batched = (list(zip(*dims, strict=True)) for dims in self.over)
        contracted.remove(self.axes)
        numbers = (_unzip(contracted), _unzip([self.axes, *batched]))
        return as_matrix(lax.dot_general(widen(operands[0]), widen(operands[1]), numbers))

    def weighted(self, operands: Sequence[Array], weights: Array) -> Array:
        def along(axis: int, operand: Array) -> Array:
            return weights.reshape([-1 if a == axis else 1 for a in range(operand.ndim)])

        # A row that is left out may hold a value that is not finite.
        first, *rest = (
            jnp.where(along(axis, operand) != 0, widen(operand), 0)
            for axis, operand in zip(self.axes, operands, strict=True)
        )
        first = first * along(self.axes[0], first)
        if rest:
            return lax.dot_general(first, rest[0], self.over)
        return first.sum(self.over)


def _unzip(pairs: list[tuple[int, ...]]) -> tuple[list[int], list[int]]:
    return [pair[0] for pair in pairs], [pair[1] for pair in pairs]


@pytree
class Reweighted:
    """The program with each sum over rows weighted. Its last inputs are the size constants."""

    program: Program
    laws: tuple[SizeLaw, ...] = static()
    sums: tuple[tuple[int, RowSum], ...] = static()  # by the slot that each fills

    def __call__(
        self, weights: Sequence[Array], sizes: Sequence[Array], columns: Sequence[Array]
    ) -> Array:
        sums = dict(self.sums)

        def apply(op: Op, values: list[Array]) -> list[Array]:
            if (total := sums.get(op.outputs[0])) is None:
                return self.program.code.apply(op, values)
            return [total.weighted(values, weights[total.sample] * sizes[total.sample])]

        return self.program.run([*columns, *(law(sizes) for law in self.laws)], apply)[0]


@pytree
class RowTerms:
    """The features: for each sample, the blocks of columns whose means are needed."""

    program: Program
    sums: tuple[RowSum, ...] = static()
    samples: int = static()

    @property
    def is_selection(self) -> bool:
        """Whether the features are the columns themselves, so that nothing need be compiled."""
        return not self.program.code.ops and all(total.over == (0,) for total in self.sums)

    def __call__(self, columns: Sequence[Array]) -> list[list[Array]]:
        rows, traced = len(columns[0]), self.program.code.kinds[0].shape[0]
        if rows == traced or self.is_selection:
            return self._at_traced_size(columns)
        # The program's shapes are fixed, but it works row by row, so it can take them in runs.
        stacks = [
            pad_rows(c, rows + -rows % traced).reshape(-1, traced, *c.shape[1:]) for c in columns
        ]
        stacked = jax.vmap(self._at_traced_size)(stacks)
        return [[block.reshape(-1, block.shape[2])[:rows] for block in each] for each in stacked]

    def _at_traced_size(self, columns: Sequence[Array]) -> list[list[Array]]:
        operands = iter(self.program(*columns))
        blocks: list[list[Array]] = [[] for _ in range(self.samples)]
        for total in self.sums:
            values = [next(operands) for _ in total.axes]
            terms = as_matrix(values[0]) if self.is_selection else total.terms(values)
            blocks[total.sample].append(terms)
        return blocks


@pytree
class FromMeans:
    program: Program
    laws: tuple[SizeLaw, ...] = static()
    sums: tuple[RowSum, ...] = static()

    def __call__(self, means: Sequence[Array], sizes: Sequence[Array]) -> Array:
        used, totals = [0] * len(means), []
        for total in self.sums:
            start, sample = used[total.sample], total.sample
            used[sample] += math.prod(total.shape)
            totals.append(means[sample][start : used[sample]].reshape(total.shape) * sizes[sample])
        return self.program(*totals, *(law(sizes) for law in self.laws))[0]


@dataclass(frozen=True)
class Rewrite:
    weighted: Reweighted
    means: tuple[RowTerms, FromMeans] | None
    step: str | None  # an operation that makes the gradient wrong
    probe: Trace  # the function itself at a small size, to check the rewrite against


def rewrite(
    trace_at: Callable[[tuple[int, ...]], Program], base: Trace, probe_size: int
) -> Rewrite:
    """The forms of a program with one output; raises NoRewrite with the reason if it has none."""
    traces = [base, *_traces_at_other_sizes(trace_at, base.sizes, probe_size)]
    program, code = base.program, base.program.code
    rows, sum_ops = follow_rows(traces)
    if code.outputs[0] in rows:
        raise OneValuePerRow
    laws = find_size_laws(traces)
    if not sum_ops:
        raise NoRewrite("does not depend on its data")
    inputs = list(range(code.n_inputs))
    sums = tuple(_describe(op, rows, program) for op in sum_ops)
    filled = [op.outputs[0] for op in sum_ops]

    whole = program.between([*inputs, *laws], code.outputs)
    renumbered = {
        old.outputs[0]: new.outputs[0] for old, new in zip(code.ops, whole.code.ops, strict=True)
    }
    by_slot = tuple((renumbered[slot], total) for slot, total in zip(filled, sums, strict=True))
    weighted = Reweighted(whole, tuple(laws.values()), by_slot)

    operands = [slot for op in sum_ops for slot in op.inputs]
    means = None
    if code.downstream([*filled, *laws]).isdisjoint(operands) and _table_fits(sums, base):
        means = (
            RowTerms(program.between(inputs, operands), sums, len(base.sizes)),
            FromMeans(program.between([*filled, *laws], code.outputs), tuple(laws.values()), sums),
        )
    return Rewrite(weighted, means, find_step(code, filled, rows.__contains__), traces[-1])


def _traces_at_other_sizes(
    trace_at: Callable[[tuple[int, ...]], Program], sizes: tuple[int, ...], probe_size: int
) -> list[Trace]:
    others = [(*sizes[:s], 2 * n + 1, *sizes[s + 1 :]) for s, n in enumerate(sizes)]
    others.append(tuple(n - 1 if n > 3 else n + 1 for n in sizes))
    others.append(tuple(probe_size + 6 * s for s in range(len(sizes))))
    try:
        return [Trace(trace_at(other), other) for other in others]
    except Exception as error:
        raise NoRewrite(
            "works for this number of rows alone (does it close over an array of that length? "
            "Pass such an array as data)"
        ) from error


def _describe(op: Op, rows: dict[int, RowAxis], program: Program) -> RowSum:
    over = op.params["axes" if op.name == "reduce_sum" else "dimension_numbers"]
    axes = tuple(rows[slot].axis for slot in op.inputs)
    shape = program.code.kinds[op.outputs[0]].shape
    return RowSum(rows[op.inputs[0]].sample, axes, tuple(over), shape)


def _table_fits(sums: Sequence[RowSum], base: Trace) -> bool:
    values = sum(base.sizes[total.sample] * math.prod(total.shape) for total in sums)
    code = base.program.code
    data = sum(int(np.prod(kind.shape)) for kind in code.kinds[: code.n_inputs])
    return values <= max(_MOST_PRODUCT_VALUES, 4 * data)
