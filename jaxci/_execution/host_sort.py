"""Runs a program on a batch with its sorts done by NumPy, which on a CPU is far faster than XLA."""

import jax
import numpy as np

from jaxci._execution.compiling import safe_jit
from jaxci._tracing.program import Op, Program
from jaxci._types import Array, Arrays

# A sort so short is not worth a trip to the host: sorting rows of 4, 8 and 32 values, a call takes
# 1.0, 1.1 and 4.7 times as long with XLA's sort.
_LONGEST_IN_XLA = 8
# That are read, for NumPy to partition in place of sorting. One place takes 0.3 of the time of a
# sort. Two to six take 2 to 4 times as long where the sort is vectorised, as with AVX2.
_MOST_PLACES = 6


@safe_jit
def _batched(program: Program, inputs: list[Array]) -> list[Array]:
    return jax.vmap(program)(*inputs)


def has_long_sort(program: Program) -> bool:
    # Stages cannot share a mutable array.
    return bool(_long_sorts(program)) and not any(op.refs for op in program.code.ops)


def _long_sorts(program: Program) -> list[Op]:
    code = program.code
    from_data = code.downstream(range(code.n_inputs))
    sorts = (op for op in code.ops if op.name == "sort" and from_data.intersection(op.inputs))
    lengths = {op: code.kinds[op.inputs[0]].shape[op.params["dimension"]] for op in sorts}
    return [op for op, length in lengths.items() if length > _LONGEST_IN_XLA]


def _places_read(program: Program, sort: Op) -> Array | None:
    """The few fixed places of a sorted array that are all the program reads, as a median does."""
    code, slot = program.code, sort.outputs[0]
    from_data = code.downstream(range(code.n_inputs))
    readers = [op for op in code.ops if slot in op.inputs]
    picks = {op.name for op in readers} <= {"gather", "slice", "dynamic_slice"}
    picks = picks and all(from_data.isdisjoint(op.inputs[1:]) for op in readers)
    shape, dtype = code.kinds[slot]
    axis = sort.params["dimension"]
    countable = dtype in (np.float32, np.float64) and shape[axis] * np.finfo(dtype).eps <= 2
    if len(sort.outputs) > 1 or slot in code.outputs or not picks or not countable:
        return None
    numbered = np.broadcast_to(np.indices(shape, dtype, sparse=True)[axis], shape)
    reading = program.between([slot], [op.outputs[0] for op in readers])
    places = np.unique(np.concatenate([np.ravel(x) for x in _batched(reading, [numbered[None]])]))
    few = 0 < len(places) <= _MOST_PLACES
    return places.astype(int) if few and np.isfinite(places).all() else None


class SortingOnHost:
    """Compiled stages with a NumPy sort after each but the last."""

    def __init__(self, program: Program) -> None:
        self.sorts = _long_sorts(program)
        self.places = [_places_read(program, op) for op in self.sorts]
        self.stages = []
        known = list(range(program.code.n_inputs))
        for op in self.sorts:
            self.stages.append(program.between(known, op.inputs))
            known += op.outputs
        self.stages.append(program.between(known, program.code.outputs))

    def __call__(self, batch: Arrays) -> Array:
        known = list(batch)
        for stage, op, places in zip(self.stages, self.sorts, self.places, strict=False):
            operands = [np.asarray(operand) for operand in _batched(stage, known)]
            known += _sort(operands, op.params["dimension"] + 1, op.params["num_keys"], places)
        return _batched(self.stages[-1], known)[0]


def _sort(operands: Arrays, axis: int, keys: int, places: Array | None) -> list[Array]:
    if places is not None:
        return [np.partition(operands[0], places, axis=axis)]
    if len(operands) == 1:
        return [np.sort(operands[0], axis=axis)]
    order = np.lexsort(operands[:keys][::-1], axis=axis)
    return [np.take_along_axis(operand, order, axis) for operand in operands]
