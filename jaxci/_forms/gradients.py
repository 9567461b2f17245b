"""The derivatives of g by the means, and their layout for the user who named those means."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from jaxci._arrays import namespace
from jaxci._execution.compiling import safe_jit
from jaxci._kernels.sums import Combine
from jaxci._results.output import Output
from jaxci._types import Array, Arrays

FEW_MEANS = 64  # forward mode takes a pass for each mean, and compiles faster than reverse mode


@safe_jit
def jacobians(combine: Combine, means: Arrays, sizes: Arrays) -> Arrays:
    """For each sample, the matrix of derivatives of each output by each mean."""
    few_means = sum(map(len, means)) <= FEW_MEANS
    return (jax.jacfwd if few_means else jax.jacrev)(combine)(list(means), sizes)  # type: ignore[no-any-return]


def by_argument(jacobian: Array, arguments: Sequence[Output], output: Output) -> Any:
    """One entry for each argument of g: its structure, with the outputs as leading axes."""
    one_array = len(output.shapes) == 1
    jacobian = jacobian.reshape(*output.shapes[0], -1) if one_array else jacobian
    edges = np.cumsum([0, *(argument.size for argument in arguments)])
    parts = (jacobian[..., first:last] for first, last in pairwise(edges))
    entries = tuple(map(Output.unflatten, arguments, parts))
    alike = len(set(arguments)) == 1 and arguments[0].is_array
    return namespace(jacobian).stack(entries) if alike else entries
