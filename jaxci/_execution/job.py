"""A job: a task over numbered items, and how one chunk of them is evaluated.

A task is a pytree whose call maps a vector of item numbers to arrays with one row for each. An
item's value depends on its number alone, so chunks, threads and devices never change a result.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._execution.compiling import safe_jit
from jaxci._mode import Mode, widest_int
from jaxci._types import Array, Ids, Operand, Scalar

R = TypeVar("R")
Task: TypeAlias = Callable[[Ids], object]
Chunks: TypeAlias = Generator[tuple[int, Any], None, None]  # the first item's number, and the rows

FEW_OUTPUTS = 16  # of an item: so few that a call may keep those of many chunks
_MOST_ROWS_AT_ONCE = 2**15  # that it keeps: 4 MB of those at most
_LEAST_LANES = 32  # enough to hide the cost of a chunk


class InNumpy(NamedTuple):
    """What is known of a task that takes NumPy's arrays too. It may still raise NeedsJax."""

    nanoseconds: float  # that an item takes on one core, roughly
    lanes: int  # the chunk size that suits NumPy
    is_exact: bool = False  # it gives the very bits that compiled code does
    adapted: Callable[[Any, int], Task] = lambda task, count: task  # to so many items in NumPy


@dataclass(frozen=True)
class Job:
    task: Task
    cost: int  # array elements that one item holds at once, roughly
    lanes: int | None = None  # a tuned chunk size, for a task that stores nothing of size `cost`
    finish: Callable[[Any], object] | None = None  # maps a chunk's rows on, outside the task's jit
    finish_on_host: bool = False  # `finish` is the user's Python, which stays on the calling thread
    small_output: bool = False  # and an item is quick, so one call may do many chunks
    most_rows: int = _MOST_ROWS_AT_ONCE  # of output from such a call
    least_lanes: int = _LEAST_LANES  # on a CPU, if memory allows
    built_for: Mode | None = None  # if its kernel has a form for each kind of device
    in_numpy: InNumpy | None = None

    def finished(self, rows: object) -> object:
        return rows if self.finish is None else self.finish(rows)

    def delivered(self, rows: object, wanted: int, finished: bool = False) -> object:
        """The first `wanted` rows of a chunk, finished, as NumPy arrays."""

        def trimmed(rows: object) -> object:
            return jax.tree.map(lambda part: np.asarray(part)[:wanted], rows)

        if self.finish_on_host:
            return self.finished(trimmed(rows))
        return trimmed(rows if finished else self.finished(rows))


def evaluate(task: Task, start: Operand, lanes: int) -> object:
    return task(start + jnp.arange(lanes, dtype=widest_int()))


def _evaluate_chunks(task: Task, start: Scalar, steps: Scalar, lanes: int, capacity: int) -> object:
    """`steps` chunks into room for `capacity`. The count is a value, so any B compiles once."""
    if capacity == 1:
        return evaluate(task, start, lanes)
    # Traced once, though it is asked for its shapes first.
    chunk = jax.jit(lambda step: evaluate(task, start + step * lanes, lanes))

    def fill(step: Array, out: object) -> object:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=step * lanes, axis=0)
        return jax.tree.map(put, out, chunk(step))

    room = lambda rows: jnp.zeros((capacity * lanes, *rows.shape[1:]), rows.dtype)
    empty = jax.tree.map(room, chunk.eval_shape(steps))
    return lax.fori_loop(jnp.zeros_like(steps), steps, fill, empty)


evaluate_chunks = safe_jit(_evaluate_chunks, static_argnums=(3, 4))
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}  # XLA would leave half of AVX-512 unused
# Before 0.12, XLA would share each short step among cores that have chunks of their own, which
# doubles the time of a mean in groups. On jax 0.12.1 this option costs a tiled ratio a third more.
# It would also drop the barriers between the stages of a step, and so make each word twice.
_BEFORE_0_12 = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander"}


def tuned_jit(function: Callable[..., R], static_argnums: tuple[int, ...]) -> safe_jit[R]:
    """For a loop of short steps on a CPU."""
    more = _BEFORE_0_12 if jax.__version_info__ < (0, 12) else {}
    return safe_jit(function, static_argnums, compiler_options=_WIDE_VECTORS | more)


evaluate_on_cpu = safe_jit(_evaluate_chunks, (3, 4), compiler_options=_WIDE_VECTORS)
evaluate_tuned_loop = tuned_jit(_evaluate_chunks, (3, 4))
