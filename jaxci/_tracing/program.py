"""A traced function as a flat list of operations, usable as an argument of `jit`.

Two programs with the same operations are the same to `jit`, whatever functions they came from,
and their closed-over arrays are arguments. So a new lambda does not recompile, and a changed
global is not missed.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxci._arrays import Array, is_float, is_tracer, pytree, static
from jaxci._tracing import fingerprint, primitives


class Kind(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


@dataclass(frozen=True, eq=False)
class Op:
    primitive: Any
    params: Mapping[str, Any]
    signature: Hashable
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return str(self.primitive.name)


@dataclass(frozen=True, eq=False)
class Code:
    """Values are numbered slots, and the inputs come first."""

    ops: tuple[Op, ...]
    kinds: tuple[Kind, ...]
    n_inputs: int
    literals: Mapping[int, Any]
    constants: tuple[int, ...]
    outputs: tuple[int, ...]

    @cached_property
    def _key(self) -> Hashable:
        ops = tuple((op.name, op.signature, op.inputs, op.outputs) for op in self.ops)
        literals = tuple((slot, value.tobytes()) for slot, value in self.literals.items())
        return ops, self.kinds, self.n_inputs, literals, self.constants, self.outputs

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)

    def downstream(self, slots: Iterable[int]) -> set[int]:
        """The slots, and all that are computed from them."""
        reached = set(slots)
        for op in self.ops:
            if reached.intersection(op.inputs):
                reached.update(op.outputs)
        return reached

    @cached_property
    def cost(self) -> int:
        """The most array elements alive at once, were nothing fused."""
        last_use = {slot: i for i, op in enumerate(self.ops) for slot in op.inputs}
        alive: dict[int, int] = {}
        peak = sum(math.prod(kind.shape) for kind in self.kinds[: self.n_inputs])
        for i, op in enumerate(self.ops):
            alive.update({slot: math.prod(self.kinds[slot].shape) for slot in op.outputs})
            peak = max(peak, sum(alive.values()) // 2, _largest_inside(op.params))
            for slot in op.inputs:
                if last_use[slot] == i:
                    alive.pop(slot, None)
        return max(peak, 1)

    def apply(self, op: Op, values: Sequence[Array]) -> list[Array]:
        """Run one operation. Values may be wider than traced, or counts that became fractions."""
        declared = [self.kinds[slot].dtype for slot in op.inputs]
        wider = {d: v.dtype for v, d in zip(values, declared, strict=True) if v.dtype != d}
        params = op.params
        if wider:
            counts = any(jnp.issubdtype(dtype, jnp.integer) for dtype in wider)
            if op.name not in (primitives.ANY_COUNT if counts else primitives.ANY_FLOAT):
                wider = {}
            values = [v.astype(wider.get(d, d)) for v, d in zip(values, declared, strict=True)]
            if op.name == "convert_element_type" and counts:
                if jnp.issubdtype(params["new_dtype"], jnp.integer):
                    return list(values)
            elif op.name != "convert_element_type":
                params = {
                    name: wider.get(value, value) if isinstance(value, np.dtype) else value
                    for name, value in params.items()
                }
        if op.name == "dot_general" and _is_thin(values, params):
            return [_thin_product(values, params["dimension_numbers"][0])]
        result = op.primitive.bind(*values, **op.primitive.get_bind_params(params))
        return list(result) if op.primitive.multiple_results else [result]


def _is_thin(operands: Sequence[Array], params: Mapping[str, Any]) -> bool:
    """Whether a matrix product is a few long sums, which XLA's CPU matmul is slow at."""
    a, b = operands
    (left, _), (batched, _) = params["dimension_numbers"]
    alike = a.dtype == b.dtype == params["preferred_element_type"] and is_float(a)
    if batched or len(left) != 1 or not alike or jax.default_backend() != "cpu":
        return False
    length = a.shape[left[0]]
    return bool(length >= 256 and a.size * b.size <= 4 * length**2)


def _thin_product(operands: Sequence[Array], axes: Any) -> Array:
    a, b = (jnp.moveaxis(x, axis, -1) for x, (axis,) in zip(operands, axes, strict=True))
    rows, columns = a.reshape(-1, a.shape[-1]), b.reshape(-1, b.shape[-1])
    sums = jnp.stack([(row * column).sum() for row in rows for column in columns])
    return sums.reshape(a.shape[:-1] + b.shape[:-1])


def _largest_inside(params: Mapping[str, Any]) -> int:
    largest = 0
    for jaxpr in core.jaxprs_in_params(params):
        for eqn in jaxpr.eqns:
            sizes = (math.prod(getattr(var.aval, "shape", ())) for var in eqn.outvars)
            largest = max(largest, _largest_inside(eqn.params), *sizes)
    return largest


@pytree
class Program:
    code: Code = static()
    constants: tuple[Array, ...]

    def __call__(self, *inputs: Array) -> list[Array]:
        return self.run(inputs, self.code.apply)

    def run(
        self, inputs: Sequence[Array], apply: Callable[[Op, list[Array]], list[Array]]
    ) -> list[Array]:
        code = self.code
        values = {**dict(enumerate(inputs)), **code.literals}
        values.update(zip(code.constants, self.constants, strict=True))
        for op in code.ops:
            results = apply(op, [values[slot] for slot in op.inputs])
            values.update(zip(op.outputs, results, strict=True))
        return [values[slot] for slot in code.outputs]

    def between(self, inputs: Sequence[int], outputs: Sequence[int]) -> "Program":
        """The part that computes some slots from others, renumbered in order of use."""
        code, given = self.code, set(inputs)
        wanted, needed = set(outputs) - given, []
        for op in reversed(code.ops):
            if wanted.intersection(op.outputs):
                needed.append(op)
                wanted.update(set(op.inputs) - given)
        numbers = {slot: i for i, slot in enumerate(inputs)}

        def renumber(slots: Iterable[int]) -> tuple[int, ...]:
            return tuple(numbers.setdefault(slot, len(numbers)) for slot in slots)

        ops = tuple(
            replace(op, inputs=renumber(op.inputs), outputs=renumber(op.outputs))
            for op in reversed(needed)
        )
        results = renumber(outputs)
        arrays = dict(zip(code.constants, self.constants, strict=True))
        free = [slot for slot in numbers if slot not in given]
        part = Code(
            ops=ops,
            kinds=tuple(code.kinds[slot] for slot in numbers),
            n_inputs=len(inputs),
            literals={numbers[s]: code.literals[s] for s in free if s in code.literals},
            constants=tuple(numbers[s] for s in free if s in arrays),
            outputs=results,
        )
        return Program(part, tuple(arrays[s] for s in free if s in arrays))


def has_same_numbers(a: Program, b: Program) -> bool:
    """Whether two traces of a function hold the same constants, and give the same shapes."""

    def numbers(program: Program) -> Hashable:
        arrays = [*program.code.literals.values(), *program.constants]
        return program.code.kinds, tuple(
            fingerprint.of_array(x) for x in arrays if not is_tracer(x)
        )

    return numbers(a) == numbers(b)


class UnusedSort(Exception):
    """The function may rely on `x.sort()`, which sorts a NumPy array but not a JAX one."""


def trace(
    function: Callable[..., Sequence[Array]], *inputs: Any, keep_sorts: bool = False
) -> Program:
    """Trace a function of flat arrays, or of anything with their shapes and dtypes."""
    specs = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs]
    # A new wrapper defeats JAX's cache of traces, which would miss a changed global.
    closed = jax.make_jaxpr(lambda *arrays: list(function(*arrays)))(*specs)
    in_float64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64 and all(
        spec.dtype != np.float32 for spec in specs
    )
    builder = _Builder(widen_counts=in_float64 and bool(specs))
    slots = [builder.new_slot(spec) for spec in specs]
    outputs = builder.inline(closed, slots)
    code = Code(
        ops=tuple(builder.ops),
        kinds=tuple(builder.kinds),
        n_inputs=len(slots),
        literals=builder.literals,
        constants=tuple(builder.constants),
        outputs=tuple(outputs),
    )
    program = Program(code, tuple(builder.constants.values())).between(slots, outputs)
    sorts = [sum(op.name == "sort" for op in each.ops) for each in (code, program.code)]
    if keep_sorts and sorts[0] > sorts[1]:
        raise UnusedSort
    return program


class _Builder:
    def __init__(self, widen_counts: bool) -> None:
        self.widen_counts = widen_counts
        self.ops: list[Op] = []
        self.kinds: list[Kind] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Array] = {}

    def new_slot(self, aval: Any) -> int:
        self.kinds.append(Kind(tuple(getattr(aval, "shape", ())), getattr(aval, "dtype", None)))
        return len(self.kinds) - 1

    def constant(self, value: Any, aval: Any) -> int:
        slot = self.new_slot(aval)
        if isinstance(value, jax.Array):
            self.constants[slot] = value
        else:
            # A copy: JAX ties its own view of a NumPy array to the precision that saw it first.
            (self.constants if aval.shape else self.literals)[slot] = np.array(value, aval.dtype)
        return slot

    def inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            slots[var] = self.constant(value, var.aval)

        def read(var: Any) -> int:
            return self.constant(var.val, var.aval) if isinstance(var, core.Literal) else slots[var]

        for eqn in jaxpr.eqns:
            inputs = tuple(map(read, eqn.invars))
            if eqn.primitive.name == "jit":
                outputs = self.inline(eqn.params["jaxpr"], inputs)
            else:
                outputs = [self.new_slot(var.aval) for var in eqn.outvars]
                params = self._params(eqn)
                signature = fingerprint.of_params(params)
                self.ops.append(Op(eqn.primitive, params, signature, inputs, tuple(outputs)))
            slots.update(zip(eqn.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    def _params(self, eqn: Any) -> Mapping[str, Any]:
        # jax.numpy averages booleans in float32, even beside float64 data.
        narrows_a_count = (
            eqn.primitive.name == "convert_element_type"
            and eqn.params["new_dtype"] == np.float32
            and not jnp.issubdtype(eqn.invars[0].aval.dtype, jnp.inexact)
        )
        if narrows_a_count and self.widen_counts:
            return {**eqn.params, "new_dtype": np.dtype(np.float64)}
        return dict(eqn.params)
