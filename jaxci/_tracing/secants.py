"""Gives a program's kinks and squares the slope of a secant, so that its errors show their folds.

The slope of a convex function along a long secant is at least its error at any point near the
estimate. So with it, a derivative gives the error at the worst such point, as in the numerical
delta method of Hong and Li (2018).
"""

from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Literal, TypeAlias, TypeVar, cast

import jax
import numpy as np

from jaxci._arrays import in_numpy
from jaxci._interpreter.duals import Dual, value_of
from jaxci._tracing import primitives
from jaxci._tracing.program import Code, Op, Program
from jaxci._tracing.slopes import Plain, with_rule
from jaxci._types import Array, Arrays, Function

T = TypeVar("T")
Slope: TypeAlias = Literal["secant", "tangent", "none"]
# The secants' lengths, in sampling errors. Along the first, the best of a hundred equals has nearly
# all of its bias. The second is as short as suits the root of a sum of squares.
_OF_A_KINK, _OF_A_SQUARE = 16.0, 2.0
_SHORT = 2.0**-10  # stands for a tangent in NumPy, which has no rule for the slope of a sort
_MOST_REMEMBERED = 256  # more functions than a program cycles through


def _length(op: Op, code: Code) -> float | None:
    if op.name in primitives.KINKS or (op.name == "sort" and len(op.inputs) == 1):
        return _OF_A_KINK
    is_product = op.name in ("mul", "dot_general") and op.inputs[0] == op.inputs[1]
    power = code.literals.get(op.inputs[-1]) if op.name == "pow" else op.params.get("y")
    return _OF_A_SQUARE if is_product or op.name == "square" or power == 2 else None


@lru_cache(_MOST_REMEMBERED)
def _folds(code: Code) -> dict[int, float]:
    """By their results: those that move with the inputs, and are more than a part of a test."""
    moving, wanted, found = code.downstream(range(code.n_inputs)), set(code.outputs), {}
    for op in reversed(code.ops):
        if wanted.intersection(op.outputs):
            wanted.update(filter(code.is_float, op.inputs))
            if op.outputs[0] in moving and (length := _length(op, code)):
                found[op.outputs[0]] = length
    return found


def _is_program(node: object) -> bool:
    return isinstance(node, Program)


def may_fold(g: object) -> bool:
    """Whether a program in this pytree has a kink or a square."""
    return any(_folds(each.code) for each in jax.tree.leaves(g, _is_program) if _is_program(each))


def with_slope(g: T, slope: Slope) -> T:
    """The same values, with this kind of slope at each kink and square."""

    def changed(program: Program) -> Program:
        return Program(_with_slope(program.code, slope), program.constants)

    return cast(
        T, jax.tree.map(lambda x: changed(x) if _is_program(x) else x, g, is_leaf=_is_program)
    )


@lru_cache(_MOST_REMEMBERED)
def _with_slope(code: Code, slope: Slope) -> Code:
    def change(op: Op) -> Op:
        if (length := _folds(code).get(op.outputs[0])) is None:
            return op
        return replace(op, through=_rule({"secant": length, "tangent": _SHORT, "none": 0}[slope]))

    return replace(code, ops=tuple(map(change, code.ops)))


@cache
def _rule(length: float) -> Function:
    """One object for each length, as compiled code is found by it."""
    return partial(_along_secant, length)


def _along_secant(length: float, plain: Plain, values: list[Array]) -> list[Array]:
    def push(function: Plain, at: Arrays, along: Arrays) -> list[Array]:
        after = function([x + length * t for x, t in zip(at, along, strict=True)])
        return [(y - x) / (length or 1) for x, y in zip(function(at), after, strict=True)]

    if any(isinstance(each, Dual) for each in values):
        at = list(map(value_of, values))
        along: Arrays = [x.slope if isinstance(x, Dual) else np.zeros(()) for x in values]
        return list(map(Dual, plain(*at), push(lambda x: plain(*x), at, along)))  # type: ignore[arg-type]
    return (
        plain(*values) if in_numpy(*values) or length == _SHORT else with_rule(push, plain, values)
    )
