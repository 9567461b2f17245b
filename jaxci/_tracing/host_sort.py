"""Runs a program on a batch with its sorts done by NumPy, which on a CPU is far faster than XLA."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxci._arrays import Array
from jaxci._tracing.program import Op, Program


@jax.jit
def _batched(program: Program, inputs: list[Array]) -> list[Array]:
    return jax.vmap(program)(*inputs)


def has_long_sort(program: Program) -> bool:
    return bool(_long_sorts(program))


def _long_sorts(program: Program) -> list[Op]:
    code = program.code
    from_data = code.downstream(range(code.n_inputs))
    return [
        op
        for op in code.ops
        if op.name == "sort"
        and from_data.intersection(op.inputs)
        and code.kinds[op.inputs[0]].shape[op.params["dimension"]] > 8
    ]


class SortingOnHost:
    """Compiled stages with a NumPy sort after each but the last."""

    def __init__(self, program: Program) -> None:
        self.sorts = _long_sorts(program)
        self.stages = []
        known = list(range(program.code.n_inputs))
        for op in self.sorts:
            self.stages.append(program.between(known, op.inputs))
            known += op.outputs
        self.stages.append(program.between(known, program.code.outputs))

    def __call__(self, batch: Sequence[Array]) -> Array:
        known = list(batch)
        for stage, op in zip(self.stages, self.sorts, strict=False):
            operands = [np.asarray(operand) for operand in _batched(stage, known)]
            known += _sort(operands, op.params["dimension"] + 1, op.params["num_keys"])
        return _batched(self.stages[-1], known)[0]


def _sort(operands: list[Array], axis: int, keys: int) -> list[Array]:
    if len(operands) == 1:
        return [np.sort(operands[0], axis=axis)]
    order = np.lexsort(operands[:keys][::-1], axis=axis)
    return [np.take_along_axis(operand, order, axis) for operand in operands]
