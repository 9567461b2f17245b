"""Small helpers for code that runs on NumPy and JAX arrays alike.

Work that costs O(n) or O(B) is written against `xp`. Data on the host then use NumPy, which
compiles nothing for a new n, while tracers use `jax.numpy`. Data that stay on an accelerator pass
for NumPy's.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate, pairwise
from typing import Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._jax_internals import is_tracing
from jaxci._mode import mode
from jaxci._types import Array, Arrays, Dtype, Function, Matrix, Operand, Scalar, Vector

T = TypeVar("T")
# Of the low and the high end. Of an array of floats, JAX would remember the precision of one trace.
SIGNS = np.array([[-1], [1]], np.int8)
_LEAST_SQUARES = 1e-280  # a sum of squares below this may have lost terms to underflow
# How far, relatively, a product such as B × (1 − level) may lie above a whole number and still be
# one. 1 − level loses digits, so this is many roundings; yet never a hundredth of a rank.
_SLACK_64, _SLACK_32, _MOST_SLACK = 2e-13, 2.5e-7, 1e-2
_SAME = 1e-9  # of the value: far above what another order of summation changes
IN_CACHE = 2**15  # values that fit any L2 cache; work on the host goes in such pieces
PRODUCTS_IN_A_PASS = 12  # that BLAS makes and adds in the time of one of NumPy's own operations
_ALIGNMENT = 64  # bytes; JAX uses memory that is so aligned as it is, and copies any other
_STRIDE = 2654435761  # Knuth's prime: rows taken by it are in no step with a period of the data
_RADIX = 4  # of a scan on an accelerator: half the passes of 2, each still bound by memory


class NeedsJax(Exception):
    """Code that was given NumPy's arrays has met a step that only JAX can take."""


class Namespace(Protocol):
    """`numpy` or `jax.numpy`, to a type checker."""

    linalg: "Namespace"

    def __getattr__(self, name: str) -> Callable[..., Array]: ...


class InRuns(Sequence[Array]):
    """A function of each run of rows, which is computed when it is asked for and never kept."""

    def __init__(self, function: Callable[[slice], Array], starts: range) -> None:
        self._function, self._starts = function, starts

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, run: int) -> Array:  # type: ignore[override]
        start = self._starts[run]
        return self._function(slice(start, start + self._starts.step))


class Compilable(ABC):
    """What a compiled function takes in place of an array."""

    @abstractmethod
    def argument(self) -> object:
        """A pytree whose `value()` is the array."""


class OnCard(Compilable):
    """An array that stays on an accelerator. This is what it offers beyond NumPy's methods."""

    @abstractmethod
    def padded(self) -> Array:
        """For a compiled function, with rows of zeros up to a length that many n share."""

    @abstractmethod
    def mapped(self, function: Function, on_host: Function, *arrays: Array) -> Array:
        """A pytree function of each row of the arrays, and the same for NumPy's rows."""

    @abstractmethod
    def sorted(self) -> Matrix:
        """Within each column."""

    # Each of these gives what the function of that name below does.

    @abstractmethod
    def scaled_power_sums(self) -> Arrays: ...

    @abstractmethod
    def cross_products(self) -> Matrix: ...

    @abstractmethod
    def run_sums(self, edges: Vector) -> Matrix: ...

    @abstractmethod
    def segment_sum(self, segments: Vector, count: int) -> Matrix: ...


def is_resident(array: object) -> bool:
    return type(array) is not np.ndarray and isinstance(array, OnCard)


def namespace(*arrays: object) -> Namespace:
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # the quick test first
            return jnp
    return np


def in_numpy(*arrays: object) -> bool:
    """Whether work on these is NumPy's. In a trace it is not, as it may close over tracers."""
    return namespace(*arrays) is np and not is_tracing()


def is_tracer(value: object) -> bool:
    return isinstance(value, jax.core.Tracer)


def on_every_device(value: Array) -> Array:
    """Whole on each device of an explicit mesh, as a resample may want any row."""
    return jax.sharding.reshard(value, jax.P()) if any(jax.typeof(value).sharding.spec) else value


def without_slope(tree: T) -> T:
    """The same arrays, which a derivative takes to be fixed."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_tracer(x) else x, tree)  # type: ignore[no-any-return]


def eps_of(array: Array) -> float:
    """The relative size of one rounding."""
    return float(np.finfo(array.dtype).eps)


def same_but_for_rounding(one: Array, other: Array) -> Array:
    return np.isclose(one, other, rtol=_SAME, atol=0)


def is_float(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.floating))


def as_matrix(array: Array) -> Matrix:
    return array.reshape(array.shape[0], math.prod(array.shape[1:]))


def join(blocks: Arrays, axis: int = 0) -> Array:
    return blocks[0] if len(blocks) == 1 else namespace(*blocks).concatenate(blocks, axis=axis)


def last_axis_as(array: Array, shape: tuple[int, ...]) -> Array:
    return array.reshape(array.shape[:-1] + shape)


def split_last_axis(array: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Into consecutive parts of these shapes."""
    edges = pairwise(accumulate(map(math.prod, shapes), initial=0))
    return [last_axis_as(array[..., a:b], s) for (a, b), s in zip(edges, shapes, strict=True)]


def flat_after(array: Array, rank: int) -> Array:
    """With its last so many axes as one."""
    first = array.ndim - rank
    return array.reshape(*array.shape[:first], math.prod(array.shape[first:]))


def side_by_side(arrays: Arrays) -> Array:
    """Joined along the last axis. The others broadcast."""
    if len(shapes := {each.shape[:-1] for each in arrays}) > 1:
        shared = np.broadcast_shapes(*shapes)
        arrays = [namespace(x).broadcast_to(x, shared + x.shape[-1:]) for x in arrays]
    return join(arrays, axis=-1)


def add_up(arrays: Iterable[Array]) -> Array:
    return cast(Array, sum(arrays))


def some_rows(array: Array, count: int) -> Array:
    """At least `count` of them, evenly spaced, or all."""
    return array[:: max(len(array) // count, 1)]


def scattered_rows(places: Vector, rows: Operand) -> Vector:
    """For each place from 0 on, a different one of so many rows, the same in every call."""
    return np.remainder(places * _STRIDE, rows)


def pad_rows(array: Array, rows: int) -> Array:
    """Lengthen axis 0 with copies of the first row, which is valid input wherever the rest is."""
    missing = rows - len(array)
    if not missing:
        return array
    xp = namespace(array)
    return xp.concatenate([array, xp.broadcast_to(array[:1], (missing, *array.shape[1:]))])


def aligned_zeros(shape: tuple[int, ...], dtype: Dtype) -> Array:
    """On the host, where JAX can use them without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def take_rows(array: Array, rows: Array | tuple[Array | int, ...]) -> Array:
    """Gather rows known to be in range, without the checks that would stop XLA from fusing."""
    if isinstance(array, np.ndarray) and isinstance(rows, np.ndarray):
        return array.take(rows, axis=0, mode="wrap")
    return jnp.asarray(array).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def while_loop(goes_on: Function, step: Callable[[T], T], state: T, xp: Namespace) -> T:
    """As JAX's."""
    if xp is not np:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def scan(step: Function, state: T, rows: Arrays, xp: Namespace) -> tuple[T, Array | None]:
    """As JAX's, along some arrays, for a step that gives one array or None beside the state."""
    if xp is not np:
        return cast(tuple[T, Array | None], jax.lax.scan(step, state, rows))
    outputs = []
    for row in zip(*rows, strict=True):
        state, output = step(state, row)
        outputs.append(output)
    return state, None if outputs[0] is None else np.stack(outputs)


def segment_sum(values: Matrix, segments: Vector, count: int) -> Matrix:
    """Sum the rows of a matrix by label, in a fixed order on every device."""
    if isinstance(values, OnCard):
        return values.segment_sum(segments, count)
    if namespace(values, segments) is np:
        return join([np.bincount(segments, column, count)[:, None] for column in values.T], axis=1)
    if not mode().accelerator:
        return jax.ops.segment_sum(values, segments, count)
    return _scanned_segment_sum(values, segments, count)


def sum_along_runs(values: Matrix, labels: Vector) -> jax.Array:
    """The running sum of the rows, which starts afresh wherever the sorted labels change.

    Each pass widens a row's window by the radix. It is a loop, as `associative_scan` takes a GPU's
    compiler many seconds.
    """
    place, labels = jnp.arange(len(labels), dtype=np.int32), jnp.asarray(labels)

    def widened(sums: jax.Array, window: Scalar) -> tuple[jax.Array, None]:
        total = sums
        for shift in (many * window for many in range(1, _RADIX)):
            in_run = (place >= shift) & (jnp.roll(labels, shift) == labels)
            total = total + jnp.where(in_run[:, None], jnp.roll(sums, shift, axis=0), 0)
        return total, None

    windows = _RADIX ** np.arange(len(labels).bit_length())
    return jax.lax.scan(widened, jnp.asarray(values), windows[windows < len(labels)])[0]


def _scanned_segment_sum(values: Matrix, segments: Vector, count: int) -> Matrix:
    # A float scatter-add is not deterministic on a GPU; a segmented scan is.
    xp = namespace(segments)  # XLA would take long to sort a constant
    order = xp.argsort(segments, stable=True)
    labels = segments[order]
    running = sum_along_runs(jnp.asarray(values).at[order].get(unique_indices=True), labels)
    last = xp.searchsorted(labels, xp.arange(count), side="right") - 1
    last = xp.where(labels[last] == xp.arange(count), last, len(labels) + xp.arange(count))
    return running.at[last].get(mode="fill", fill_value=0, unique_indices=True)


def run_sums(values: Matrix, edges: Vector) -> Matrix:
    """Sum the rows of a matrix from each edge to the next."""
    if isinstance(values, OnCard):
        return values.run_sums(edges)
    if namespace(edges) is np:
        run = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        return segment_sum(values, run, len(edges) - 1)
    labels = jnp.zeros(len(values), np.int32).at[edges].set(1).cumsum()
    return sum_along_runs(values, labels)[edges[1:] - 1]


def cross_products(matrix: Matrix) -> Matrix:
    """The sums of products of each pair of columns."""
    return matrix.cross_products() if isinstance(matrix, OnCard) else matmul(matrix.T, matrix)


def scaled_power_sums(values: Matrix, many: Vector | None = None) -> Arrays:
    """The largest magnitude, and in its units the sums of the second, third and fourth powers.

    Each row counts `many` times.
    """
    if isinstance(values, OnCard) and many is None:
        return values.scaled_power_sums()
    xp = namespace(values)
    values = values if many is None else xp.where(many[:, None] > 0, values, 0)
    scale = largest_magnitude(values)
    scaled = values / xp.where(scale == 0, 1, scale)
    squares = scaled * scaled
    weighted = squares if many is None else squares * many[:, None]
    higher = (xp.einsum("ik,ik->k", weighted, each) for each in (scaled, squares))
    return scale, weighted.sum(axis=0), *higher


def matmul(a: Array, b: Array) -> Array:
    """A matrix product that is never TF32."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def typical_magnitude(some: Matrix) -> Vector:
    """The median magnitude in each column among those that are not 0, or 0 if all are."""
    xp = namespace(some)
    sizes = xp.sort(xp.where(xp.isfinite(some), xp.abs(some), 0), axis=0)
    middle = xp.minimum((len(some) + (sizes == 0).sum(axis=0)) // 2, len(some) - 1)
    return xp.take_along_axis(sizes, middle[None], axis=0)[0]


def true_divide(a: Array, b: Array) -> Array:
    """a / b, correctly rounded. XLA would multiply by 1 / b, and make 49 / 49 less than 1."""
    return a / b if namespace(a, b) is np else a / jnp.where(a == a, b, a)


def largest_magnitude(matrix: Matrix) -> Vector:
    """The largest magnitude in each column, as a constant to rescale by."""
    if isinstance(matrix, np.ndarray) and not matrix.flags.f_contiguous:
        # NumPy copies a few row-major columns many times faster than it reduces them.
        return cast(Vector, np.abs(matrix, order="F").max(axis=0))
    if namespace(matrix) is np:
        return np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    return jax.lax.stop_gradient(jnp.abs(matrix).max(axis=0))


def norm(matrices: Sequence[Matrix]) -> Vector:
    """The root of each column's sum of squares over all the matrices, at any scale."""
    if any(map(is_resident, matrices)):
        each = map(scaled_power_sums, matrices)
        matrices = [np.where(np.isinf(s), s, s * squares**0.5)[None] for s, squares, *_ in each]
    xp = namespace(*matrices)
    if xp is np:
        squares = sum(np.einsum("ik,ik->k", matrix, matrix) for matrix in matrices)
        if np.all((squares > _LEAST_SQUARES) & (squares < np.inf)):
            return cast(Vector, np.sqrt(squares))
    scale = xp.stack([largest_magnitude(matrix) for matrix in matrices]).max(axis=0)
    scale = xp.where(xp.isfinite(scale) & (scale > 0), scale, 1)
    squares = sum(((matrix / scale) ** 2).sum(axis=0) for matrix in matrices)
    # The inner `where` keeps the gradient of the other columns finite.
    return xp.where(squares == 0, 0, scale * xp.sqrt(xp.where(squares == 0, 1, squares)))


def safe_ceil(x: Operand) -> Array:
    """The ceiling, treating a product such as 100 × 0.07 as the whole number that it stands for."""
    xp = namespace(x)
    x = xp.asarray(x)
    slack = _SLACK_64 if x.dtype == np.float64 else _SLACK_32
    return xp.ceil(x - xp.minimum(slack * xp.abs(x), _MOST_SLACK))


def floor_power_of_two(value: float) -> int:
    return 1 << max(int(value).bit_length() - 1, 0)


def ceil_power_of_two(value: float) -> int:
    return 1 << max(math.ceil(value) - 1, 0).bit_length()
