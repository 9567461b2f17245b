"""Reads the null value of a test, which may be one number or have the estimate's structure."""

from typing import Any

import jax
import numpy as np

from jaxci._arrays import join, namespace
from jaxci._mode import fetch, widest_float
from jaxci._results.labelled import as_tree, matched
from jaxci._results.output import Output
from jaxci._types import Array, Outputs


def flat_null(null: Any, estimate: Any, groups: Array | None) -> Outputs:
    output, given = Output.of(estimate), as_tree(null)
    if isinstance(given, str):
        raise TypeError(f"null comes first, and must be a number: write alternative={given!r}.")
    try:
        if isinstance(given, dict) and output.is_array and groups is not None:
            given = np.array([given[label] for label in groups.tolist()])
            given = given.reshape(-1, *[1] * (len(output.shapes[0]) - 1))
        if isinstance(given, dict) or (isinstance(given, list | tuple) and not output.is_array):
            like = type(estimate)(given) if type(estimate) in (list, tuple) else given
            leaves = output.tree.flatten_up_to(matched(like, estimate))
        else:
            leaves = [matched(given, estimate) if output.is_array else given] * len(output.shapes)
        xp = namespace(*jax.tree.leaves(leaves))
        arrays = (xp.asarray(leaf, widest_float()) for leaf in leaves)
        pairs = zip(arrays, output.shapes, strict=True)
        flat = join([xp.broadcast_to(*pair).ravel() for pair in pairs])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"null must be one number, or have the structure of the estimate, whose shapes are "
            f"{output.shapes}."
        ) from error
    known = fetch(output.flatten(estimate))
    if namespace(flat, known) is np and (np.isnan(flat) & ~np.isnan(known)).any():
        raise ValueError("null is NaN, or lacks one of the estimate's labels.")
    return fetch(flat)
