"""Says what the jobs of the kernels take in NumPy, and gives them their quickest draws."""

import math
from typing import TypeVar, cast

import jax
import numpy as np

from jaxci._arrays import PRODUCTS_IN_A_PASS, NeedsJax, ceil_power_of_two, floor_power_of_two
from jaxci._designs import Design
from jaxci._execution import InNumpy, repays, tuned_jit
from jaxci._kernels.counts import counts_by_loop
from jaxci._kernels.draws import CountedSums, Counts, Draw, Guarantees, Summer
from jaxci._kernels.pivots import InPasses, SumsAndMoves
from jaxci._kernels.rows import Rows
from jaxci._kernels.sums import ResampledSums
from jaxci._kernels.tiles import numpy_form
from jaxci._kernels.words import Streams
from jaxci._reductions.order_law import GAMMA_COST
from jaxci._tracing.program import Program
from jaxci._types import Function, pytree, static

T = TypeVar("T")
# For each unit of a resample: its draw, its count, and a pass over a value of it.
DRAW_NANOSECONDS, COUNT_NANOSECONDS, PASS_NANOSECONDS = 1.5, 3, 0.6
_GAMMA_NANOSECONDS, _GAMMA_ARRAYS = 50, 8  # of one variate
_VALUES_AT_ONCE = 2**18  # with fewer, threads wait for the interpreter; more miss the cache
# Lanes that fill a vector, and rows that spare the short samples kernels of their own.
_LEAST_LANES, _LEAST_ROOM = 16, 256
_MOST_HELD = 8  # times as many values, in all the arrays of a chunk
_counts = tuned_jit(counts_by_loop, (2,))


def _room(n: int) -> int:
    return max(ceil_power_of_two(n), _LEAST_ROOM)


def lanes_for(values: float, least: int = _LEAST_LANES) -> int:
    """The size of a chunk, if each item holds so many values."""
    return max(floor_power_of_two(_VALUES_AT_ONCE / max(values, 1)), least)


def _lanes_of_counts(n: int) -> int:
    """Twice the usual, which halves the calls of the kernel."""
    return lanes_for(_room(n) / 2)


@pytree
class _CompiledCounts(Draw):
    """`Rows` of one tile. NumPy's streams go to a kernel that serves many n."""

    n: int = static()

    @property
    def _lanes(self) -> int:
        return _lanes_of_counts(self.n)

    def arguments(self, states: Streams) -> tuple[object, ...]:
        return np.resize(states, self._lanes), np.int32(self.n), _room(self.n) + 1

    def guarantees(self) -> Guarantees:
        return Rows(self.n).guarantees()

    def counts(self, states: Streams) -> Counts:
        runs = (states[start : start + self._lanes] for start in range(0, len(states), self._lanes))
        parts = [np.asarray(_counts(*self.arguments(run)))[: self.n, : len(run)] for run in runs]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)).T


def quickest(draw: Draw, count: int) -> Draw:
    """One with the same counts, for a job of so many resamples in NumPy."""
    if not isinstance(draw, Rows) or not draw.is_one_tile:
        return draw
    compiled, seconds = _CompiledCounts(draw.n), count * draw.n * COUNT_NANOSECONDS / 1e9
    return (
        compiled if repays(_counts, compiled.arguments(np.zeros(1, np.uint64)), seconds) else draw
    )


def on_counts(units: int, work: float, cost: int) -> InNumpy:
    """Of a task that goes through so many values after the counts, and holds `cost` at once."""
    lanes = min(_lanes_of_counts(units), lanes_for(cost / _MOST_HELD, 1))
    return InNumpy(
        COUNT_NANOSECONDS * units + PASS_NANOSECONDS * work, lanes, False, with_quickest_draws
    )


def on_rows(design: Design) -> InNumpy | None:
    """Of a task that only draws the rows."""
    units = sum(each.count for each in design.units)
    form = InNumpy(DRAW_NANOSECONDS * units, lanes_for(units, 1), is_exact=True)
    return form if design.runs_in_numpy else None


def of_ranks(cost: int) -> InNumpy:
    """Of the order kernel. Its places are whole numbers, which a rounding does not move."""
    variates = cost / GAMMA_COST
    return InNumpy(
        _GAMMA_NANOSECONDS * variates, lanes_for(_GAMMA_ARRAYS * variates), is_exact=True
    )


def of_program(program: Program) -> InNumpy | None:
    """Of a task that gathers rows, and runs a program on them."""
    code = program.code
    try:
        work = code.in_numpy.work
    except NeedsJax:
        return None
    values = sum(math.prod(kind.shape) for kind in code.kinds[: code.n_inputs])
    nanoseconds = DRAW_NANOSECONDS * code.kinds[0].shape[0] + PASS_NANOSECONDS * (work + values)
    return InNumpy(nanoseconds, lanes_for(code.cost, 1))


def _of_summer(summer: Summer) -> list[InNumpy | None]:
    if isinstance(summer, InPasses):
        return [form for each in summer.summers for form in _of_summer(each)]
    if isinstance(summer, SumsAndMoves):  # XLA rounds the moves in its own way
        return [form and form._replace(is_exact=False) for form in _of_summer(summer.summer)]
    if isinstance(summer, CountedSums) and isinstance(summer.draw, Rows):
        work = summer.table.size / PRODUCTS_IN_A_PASS
        return [on_counts(summer.draw.n, summer.draw.n + work, summer.cost)]
    return [InNumpy(*form, is_exact=True) if (form := numpy_form(summer)) else None]


def with_quickest_draws(task: T, count: int) -> T:
    is_draw: Function = lambda node: isinstance(node, Draw)
    return cast(T, jax.tree.map(lambda x: quickest(x, count), task, is_leaf=is_draw))


def of_sums(task: ResampledSums) -> InNumpy | None:
    forms = [form for summer in task.summers for form in _of_summer(summer)]
    if len(known := list(filter(None, forms))) < len(forms):
        return None
    times, lanes, are_exact, _ = zip(*known, strict=True)
    return InNumpy(sum(times), min(lanes), all(are_exact), with_quickest_draws)
