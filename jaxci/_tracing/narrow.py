"""Lets float32 data be summed in float64, and still be compared in float32.

The float32 nearest 0.1 is not above 0.1 in float32, but it is once it has been widened.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from jax import lax

from jaxci._arrays import in_numpy, is_float
from jaxci._tracing import primitives
from jaxci._tracing.program import Program
from jaxci._types import Array


def deciding_in_float32(program: Program, narrow_inputs: Iterable[int]) -> Program:
    """With float32 arithmetic wherever it leads from those inputs, row by row, to a decision."""
    code, narrow, chosen = program.code, set(narrow_inputs), set()
    scalars = set(code.literals)
    for op in code.ops:
        floats = {slot for slot in op.inputs if code.is_float(slot)}
        if scalars.issuperset(op.inputs):
            scalars.update(op.outputs)
        elif floats & narrow and all(slot in narrow or slot in scalars for slot in floats):
            if op.name in primitives.REARRANGING | {"reshape", "gather", "sort", "rev"}:
                narrow.update(op.outputs)
            elif op.name in primitives.ELEMENTWISE and op.outputs[0] in code.decisive:
                narrow.update(op.outputs)
                chosen.add(op)
    return program.with_ops(lambda op: replace(op, through=_rounded) if op in chosen else op)


def _rounded(plain: Callable[..., list[Array]], values: list[Array]) -> list[Array]:
    """For + − × ÷ and √, rounding the float64 result gives exactly the float32 one."""
    kind = np.finfo(np.float32)

    def rounded(x: Array) -> Array:
        if is_float(x) and in_numpy(*values):
            return x.astype(np.float32).astype(x.dtype)
        # XLA would drop a pair of casts.
        return lax.reduce_precision(x, kind.nexp, kind.nmant) if is_float(x) else x

    return [rounded(x) for x in plain(*map(rounded, values))]
