"""Numbered draws from a simulator, whether it is written in JAX or runs on the host."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxci import _options as options
from jaxci._arrays import as_matrix, floor_power_of_two, is_float
from jaxci._data.checked import Data
from jaxci._data.chunks import Block, in_blocks
from jaxci._data.columns import split_table, to_array, why_not_numbers
from jaxci._data.nulls import library_of
from jaxci._data.preparation import prepare
from jaxci._execution import (
    Job,
    Runner,
    Seed,
    interval_method,
    make_seed,
    progress_bar,
    require_room,
    require_untraced,
)
from jaxci._glossary import with_shared_options
from jaxci._kernels.words import SeedBits, replicate_keys
from jaxci._mode import mode
from jaxci._tracing.build import trace
from jaxci._tracing.faithful import require_full_precision
from jaxci._tracing.isolation import TRACER_ERRORS, isolation
from jaxci._tracing.program import Program, has_same_numbers
from jaxci._types import Array, Arrays, Foreign, Function, Ids, Numbers, Operand, Tree

_HOST_CALL = 2**16  # the most observations asked of a host simulator at once; part of its stream
_BLOCK_VALUES, _LEAST_BLOCK, _MOST_BLOCK = 2**19, 2**10, 2**16  # 4 MB, within these numbers of rows
_VALUES_AT_ONCE = 2**18  # from one call of compiled code: 2 MB
_SHAPE_TRIALS = 32  # draws, which show a varying shape unless it is rare
_TRIED_SIZES = 16, 17  # two, as the outcome of one run may have one of these lengths


@dataclass(frozen=True)
class HostSimulator:
    function: Callable[..., Any]


Simulator: TypeAlias = Callable[[jax.Array], object] | HostSimulator


@with_shared_options
def host_simulator(fn: Callable[..., Any]) -> HostSimulator:
    """Make a simulator of a NumPy or SimPy model. Also a decorator.

    Parameters
    ----------
    fn : callable
        `fn(generator)` makes one run, and returns its outcome: a number, an array, a dict or a
        tuple. `fn(generator, size)` returns so many independent outcomes: along axis 0 of an array,
        a table or each entry of a tuple, or as a list of dicts. A second argument with a default
        is the size only if it sets the value's length. Either takes all its randomness from the
        NumPy `generator`. A pandas or Polars frame reaches a statistic as such.

    Returns
    -------
    simulator
        For any call that takes one, outside `jit`.

    Examples
    --------
    >>> waits = jaxci.host_simulator(lambda generator, size: generator.exponential(size=size))
    >>> jaxci.simulate(waits, 5, rng=0).shape
    (5,)
    >>> day = jaxci.host_simulator(lambda generator: {"served": generator.poisson(30)})
    >>> jaxci.simulate(day, 5, rng=0)["served"].shape
    (5,)
    """
    options.function("fn", fn, "fn(generator), or fn(generator, size)")
    return HostSimulator(fn)


def _takes_a_size(fn: Function) -> bool:
    """A second argument with a default may be a setting of the model, so it is tried."""
    try:
        signature = inspect.signature(fn)
        *_, name = signature.bind("generator", "size").arguments
    except TypeError:
        return False
    except ValueError:  # compiled code may have no signature
        return True
    if name == "size" or signature.parameters[name].default is signature.empty:
        return True
    try:
        return all(_length(fn(np.random.default_rng(0), size)) == size for size in _TRIED_SIZES)
    except Exception:  # of a number's length, or of a setting that the model refuses
        return False


def _length(value: Foreign) -> int:
    if isinstance(value, tuple | Mapping):
        return _length(value[0] if isinstance(value, tuple) else next(iter(value.values())))
    return len(value)


def _run_by_run(fn: Function, generator: np.random.Generator, size: int) -> object:
    runs = [fn(generator) for _ in range(size)]
    return tuple(map(list, zip(*runs, strict=True))) if isinstance(runs[0], tuple) else runs


def _as_columns(records: Sequence[Foreign], first: int) -> dict[Any, list[Any]]:
    """From a dict or a series for each draw."""
    keys = list(records[0].keys())
    for draw, record in enumerate(records, first):
        if set(own := list(getattr(record, "keys", tuple)())) != set(keys):
            raise _shape_error(draw, own, keys)
    return {key: [record[key] for record in records] for key in keys}


def _observations(program: Program, seed: SeedBits, stream: Operand, ids: Ids) -> Arrays:
    """The leaves of the observations with these numbers."""
    return jax.vmap(program)(replicate_keys(seed, ids, stream))


def nan_error(draw: int) -> ValueError:
    return ValueError(
        f"The simulator returned NaN at draw {draw} (counting from 0). Look for 0/0, or a log or "
        "root of a negative number, in it."
    )


def _shape_error(draw: int, found: object, expected: object) -> ValueError:
    return ValueError(
        f"The simulator's output changed shape at draw {draw}: {found} after {expected}. Every "
        "observation must have one shape; reduce a path of varying length to a few numbers."
    )


def _as_data(items: Sequence[object]) -> Data:
    return replace(prepare(items, nan_policy="propagate", least=1), is_part=True)


def _frame_like(item: Foreign) -> Function | None:
    """What makes such a frame of a dict of columns, whose keys JAX has sorted."""
    if library_of(item) not in ("pandas", "polars") or not hasattr(item, "columns"):
        return None
    kind, keys = type(item), list(item.columns)
    return lambda columns: kind({key: columns[key] for key in keys})


class Simulation(ABC):
    """Independent streams of observations. `tree` is an observation's structure."""

    tree: Any
    shapes: list[tuple[int, ...]]

    def __init__(self, seed: Seed, runner: Runner) -> None:
        self.seed, self.runner = seed, runner

    @staticmethod
    def of(simulator: Simulator, rng: options.Rng, runner: Runner) -> "Simulation":
        if isinstance(simulator, HostSimulator):
            require_untraced("A host simulator")
            return _HostSimulation(simulator, make_seed(rng, runner.devices), runner)
        options.function("simulator", simulator, "simulator(key), or come from host_simulator")
        return JaxSimulation(simulator, make_seed(rng, runner.devices), runner)

    @abstractmethod
    def _pieces(self, stream: int, start: int, count: int) -> Iterator[list[Array]]: ...

    def pieces(self, stream: int, start: int, count: int) -> Iterator[list[Array]]:
        """The leaves of draws start … start + count − 1, a piece at a time, free of NaN."""
        for leaves in self._pieces(stream, start, count):
            for leaf in leaves:
                if is_float(leaf) and leaf.size and np.isnan(leaf.min()):
                    rows = [np.isnan(as_matrix(x)).any(axis=1) for x in leaves if is_float(x)]
                    raise nan_error(start + int(np.any(rows, axis=0).argmax()))
            yield leaves
            start += len(leaves[0])

    def leaves(self, stream: int, start: int, count: int, progress: bool = False) -> list[Array]:
        whole: list[Array] = []
        done = 0
        with progress_bar(progress, count, "draws") as advance:
            for piece in self.pieces(stream, start, count):
                if not whole:
                    require_room("The draws", count, self.width, "Use run_until or Moments.")
                    whole = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in piece]
                for i, leaf in enumerate(piece):
                    whole[i] = whole[i].astype(np.result_type(whole[i], leaf), copy=False)
                    whole[i][done : done + len(leaf)] = leaf
                done += len(piece[0])
                advance(len(piece[0]))
        return whole

    @property
    def width(self) -> int:
        return max(sum(int(np.prod(shape)) for shape in self.shapes), 1)

    def items(self, leaves: Arrays) -> tuple[Tree, ...]:
        """The arguments of a function of the observations."""
        value = jax.tree.unflatten(self.tree, leaves)
        return tuple(value) if isinstance(value, tuple) else (value,)

    def data(self, leaves: list[Array]) -> Data:
        return _as_data(self.items(leaves))

    @property
    def block(self) -> int:
        """The rows of a block: a power of two."""
        return min(max(floor_power_of_two(_BLOCK_VALUES / self.width), _LEAST_BLOCK), _MOST_BLOCK)

    def blocks(self, stream: int, start: int, count: int) -> Iterator[Data]:
        pieces = (Block(self.data(each)) for each in self.pieces(stream, start, count))
        return (each.data for each in in_blocks(pieces, self.block))


class JaxSimulation(Simulation):
    def __init__(self, simulator: Function, seed: Seed, runner: Runner) -> None:
        super().__init__(seed, runner)

        def flat(key: Array) -> list[Array]:
            with isolation(simulator):
                value = simulator(key)
            leaves, self.tree = jax.tree.flatten(value, is_leaf=lambda x: isinstance(x, list))
            if not leaves:
                raise TypeError(f"The simulator returned no value ({value!r}).")
            return [jnp.asarray(leaf) for leaf in leaves]

        try:
            self.program = trace(flat, jax.eval_shape(seed.key))
        except TRACER_ERRORS as error:
            _look_for_changing_shape(simulator, seed)
            raise TypeError(
                "JAX cannot trace the simulator. Write it with jax.numpy and jax.lax, or wrap a "
                "NumPy or SimPy model: jaxci.host_simulator(lambda generator: ...)."
            ) from error
        except TypeError as error:
            error.add_note("A simulator takes one JAX key; wrap fn(generator) in host_simulator.")
            raise
        require_full_precision(simulator, self.program)
        code = self.program.code
        if code.downstream([0]).isdisjoint(code.outputs):
            raise ValueError(
                "The simulator does not use its key, so all its draws would be equal. Draw from "
                "the key with jax.random, or wrap a NumPy model in jaxci.host_simulator."
            )
        if not has_same_numbers(self.program, trace(flat, jax.eval_shape(seed.key))):
            _look_for_changing_shape(simulator, seed)
            raise ValueError(
                "The simulator gives different draws for one key, and compiling it would freeze "
                "its other source of randomness. Use jax.random alone, or jaxci.host_simulator."
            )
        self.shapes = [code.kinds[slot].shape for slot in code.outputs]

    def task(self, stream: int) -> Callable[[Ids], Arrays]:
        return Partial(_observations, self.program, self.seed.bits, np.int32(stream))

    def _pieces(self, stream: int, start: int, count: int) -> Iterator[list[Array]]:
        cost = self.program.code.cost + self.width
        most = _VALUES_AT_ONCE // self.width
        job = Job(self.task(stream), cost, small_output=True, most_rows=most)
        with closing(self.runner.chunks(job, count, start)) as chunks:
            yield from (leaves for _, leaves in chunks)


def _look_for_changing_shape(simulator: Function, seed: Seed) -> None:
    expected = None
    trials = np.arange(_SHAPE_TRIALS)
    for draw, key in enumerate([] if mode().traced else replicate_keys(seed.bits, trials)):
        try:
            found = jax.tree.map(np.shape, simulator(key))
        except Exception:
            return
        if found != (expected := found if draw == 0 else expected):
            raise _shape_error(draw, found, expected)


class _HostSimulation(Simulation):
    def __init__(self, simulator: HostSimulator, seed: Seed, runner: Runner) -> None:
        super().__init__(seed, runner)
        fn, self.tree = simulator.function, None
        self.function = fn if _takes_a_size(fn) else partial(_run_by_run, fn)
        self._frames: list[Function | None] = []  # for each item that was a frame, what makes one

    def data(self, leaves: list[Array]) -> Data:
        pairs = zip(self._frames, self.items(leaves), strict=True)
        return _as_data([frame(item) if frame else item for frame, item in pairs])

    def _pieces(self, stream: int, start: int, count: int) -> Iterator[list[Array]]:
        for first in range(start, start + count, _HOST_CALL):
            size = min(_HOST_CALL, start + count - first)
            value = self.function(self.seed.generator(stream, first), size)
            items = value if isinstance(value, tuple) else (value,)
            arrays = tuple(self._item(item, first, size) for item in items)
            leaves, tree = jax.tree.flatten(arrays if isinstance(value, tuple) else arrays[0])
            shapes = [leaf.shape[1:] for leaf in leaves]
            if self.tree is None:
                self.tree, self.shapes, self._frames = tree, shapes, list(map(_frame_like, items))
            if (tree, shapes) != (self.tree, self.shapes):
                raise _shape_error(first, shapes, self.shapes)
            yield leaves

    def _item(self, item: Any, first: int, size: int) -> Tree:
        name = "The simulator's output"
        if isinstance(item, list) and item and hasattr(item[0], "keys"):
            item = _as_columns(item, first)
        if (table := split_table(item, name)) is not None:
            return {key: self._item(column, first, size) for key, column in table.items()}
        try:
            array = np.asarray(to_array(item, name))
        except ValueError:
            shapes = [np.shape(row) for row in item]
            odd = next(i for i, shape in enumerate(shapes) if shape != shapes[0])
            raise _shape_error(first + odd, shapes[odd], shapes[0]) from None
        if why := why_not_numbers(array):
            raise TypeError(f"{name} at draw {first} {why}.")
        if array.shape[:1] != (size,):
            raise ValueError(
                f"Asked for {size} observations at draw {first}, the simulator returned shape "
                f"{array.shape}. fn(generator, size) must return `size` of them along axis 0. "
                "For a function of one run, pass lambda generator: fn(generator)."
            )
        return array


@with_shared_options
@interval_method
def simulate(
    simulator: Simulator,
    n: int,
    *,
    rng: options.Rng = None,
    batch: int | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
) -> Numbers:
    """Draw independent observations from a simulator.

    Parameters
    ----------
    n : int
        How many.

    Returns
    -------
    ndarray
        The observations along axis 0; a tuple or dict of arrays if an observation is one.

    Raises
    ------
    ValueError
        If a draw is NaN or changes shape, or the simulator does not use its key.
    TypeError
        If JAX cannot trace the simulator.

    Examples
    --------
    >>> def pair(key):
    ...     x = jax.random.normal(key)
    ...     return x, x**2
    >>> x, y = jaxci.simulate(pair, 1000, rng=0)
    >>> x.shape, np.allclose(x**2, y)
    ((1000,), True)
    """
    count = options.count("n", n)
    simulation = Simulation.of(simulator, rng, Runner.of(batch, devices))
    if isinstance(simulation, JaxSimulation) and mode().traced:
        leaves = simulation.task(0)(jnp.arange(count))
    else:
        leaves = simulation.leaves(0, 0, count, progress)
    return cast(Numbers, jax.tree.unflatten(simulation.tree, leaves))
