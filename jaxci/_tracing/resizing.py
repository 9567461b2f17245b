"""Gives a program other numbers of rows, in a twentieth of the time that tracing it again takes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxci._tracing import primitives
from jaxci._tracing.program import Kind, Op, Program
from jaxci._tracing.row_axis import Trace
from jaxci._tracing.sizes import SizeLaw, find_size_laws, follow_sizes_plainly
from jaxci._types import Sizes

# Primes, which no other axis is likely to be as long as. There is one for each sample.
_MODEL_SIZES = 1009, 1013, 1019, 1021, 1031, 1033
LEAST_ROWS = 9  # with fewer, JAX or a formula may take other steps
_RESIZED = primitives.SHAPED - {"custom_jvp_call"}  # whose inner program would keep its shapes


class Blank(NamedTuple):
    """Stands for one of some numbers among the constants of a program, which then cannot run."""

    place: int


def filled(program: Program, numbers: Sequence[Any]) -> Program:
    given = (numbers[x.place] if isinstance(x, Blank) else x for x in program.constants)
    return Program(program.code, tuple(given))


def model_sizes(sizes: Sizes) -> Sizes | None:
    """Those at which a trace may stand for one at these."""
    is_usual = len(sizes) <= len(_MODEL_SIZES) and min(sizes) >= LEAST_ROWS
    return _MODEL_SIZES[: len(sizes)] if is_usual else None


def resized(program: Program, old: Sizes, new: Sizes) -> Program:
    """Every length that is one of the old sizes becomes the new one. Its literals stay."""
    lengths, code = dict(zip(old, new, strict=True)), program.code

    def changed(part: Any) -> Any:
        if type(part) is tuple:
            return tuple(map(changed, part))
        return lengths.get(part, part) if type(part) is int else part

    def with_lengths(op: Op) -> Op:
        if op.name not in _RESIZED or (signature := changed(op.signature)) == op.signature:
            return op
        params = {name: changed(value) for name, value in op.params.items()}
        return replace(op, params=params, signature=signature)

    kinds = tuple(Kind(changed(k.shape), k.dtype) if k.shape else k for k in code.kinds)
    ops = tuple(map(with_lengths, code.ops))
    return Program(replace(code, ops=ops, kinds=kinds), program.constants)


@dataclass(frozen=True)
class Model:
    """A trace that stands for those at all sizes."""

    base: Trace
    laws: Mapping[int, SizeLaw]

    @staticmethod
    def of(traces: list[Trace]) -> "Model | None":
        """From one trace, and another with each sample resized, if it foretells those."""
        if not follow_sizes_plainly(traces):
            return None
        model = Model(traces[0], find_size_laws(traces))
        return model if all(model.at(t.sizes).code == t.program.code for t in traces[1:]) else None

    def at(self, sizes: Sizes) -> Program:
        program = resized(self.base.program, self.base.sizes, sizes)
        literals = dict(program.code.literals)
        literals |= {s: np.array(law(sizes, np), literals[s].dtype) for s, law in self.laws.items()}
        return Program(replace(program.code, literals=literals), program.constants)
