"""A list of JAX's operations, made ready to run in NumPy."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxci._arrays import NeedsJax
from jaxci._interpreter import along_axes, elementwise, indexing
from jaxci._interpreter.duals import Dual
from jaxci._interpreter.operation import Operation
from jaxci._types import Array, Foreign, Function

RULES = elementwise.RULES | along_axes.RULES | indexing.RULES
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # and the parameter that is called


class Step(NamedTuple):
    function: Function
    inputs: Sequence[Hashable]
    outputs: Sequence[Hashable]
    work: int  # the array elements that it goes through


def step_of(op: Operation, inputs: Sequence[Hashable], outputs: Sequence[Hashable]) -> Step:
    """Raises NeedsJax if there is no rule."""
    kinds = [*op.operands, *op.results]
    if not all(isinstance(x.dtype, np.dtype) and x.dtype.kind in "biuf" for x in kinds):
        raise NeedsJax(f"`{op.name}` on what is not a real number")
    if op.name in RULES:
        work = max((math.prod(each.shape) for each in kinds), default=0)
        return Step(RULES[op.name](op), inputs, outputs, work)
    if op.name not in _CALLS:
        raise NeedsJax(f"`{op.name}`")
    inner = Steps.of_jaxpr(op.params[_CALLS[op.name]])

    def call(*operands: Array) -> list[Array]:
        if op.name != "jit" and any(isinstance(each, Dual) for each in operands):
            raise NeedsJax("a derivative that has a rule of its own")
        return inner(dict(enumerate(operands)))

    return Step(call, inputs, outputs, inner.work)


class Steps:
    """Values are in slots. Each is dropped after its last use, so that its memory is used again."""

    def __init__(
        self, steps: Sequence[Step], known: Mapping[Any, Array], outputs: Sequence[Hashable]
    ) -> None:
        self._known, self._outputs, self._steps = known, outputs, []
        wanted = set(outputs)
        for step in reversed(steps):
            if not wanted.isdisjoint(step.outputs):
                self._steps.append((step, set(step.inputs) - wanted))
                wanted.update(step.inputs)
        self._steps.reverse()
        self.work = sum(step.work for step, _ in self._steps)

    @staticmethod
    def of_jaxpr(closed: Foreign) -> "Steps":
        """Its inputs are in the slots 0, 1, …"""
        jaxpr, known = closed.jaxpr, dict[Hashable, Array]()
        numbers = {var: number for number, var in enumerate(jaxpr.invars)}
        if jaxpr.effects:
            raise NeedsJax("a side effect")

        def slots(variables: Iterable[Foreign]) -> list[Hashable]:
            found: list[Hashable] = []
            for var in variables:
                found.append(object() if hasattr(var, "val") else numbers.get(var, var))
                if hasattr(var, "val"):
                    known[found[-1]] = np.asarray(var.val, var.aval.dtype)
            return found

        steps = []
        for eqn in jaxpr.eqns:
            kinds = ([var.aval for var in side] for side in (eqn.invars, eqn.outvars))
            op = Operation(eqn.primitive.name, eqn.params, *kinds)
            steps.append(step_of(op, slots(eqn.invars), eqn.outvars))
        for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
            known[var] = np.asarray(value, var.aval.dtype)
        return Steps(steps, known, slots(jaxpr.outvars))

    def __call__(self, given: Mapping[Any, Array]) -> list[Array]:
        values = {**self._known, **given}
        for (function, inputs, outputs, _), spent in self._steps:
            results = function(*[values[slot] for slot in inputs])
            if type(results) is list:
                values.update(zip(outputs, results, strict=True))
            else:
                values[outputs[0]] = results
            for slot in spent:
                del values[slot]
        return [values[slot] for slot in self._outputs]
