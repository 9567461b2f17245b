"""Finds the constants that stand for the sample size: n itself, n − ddof, 1/n, √n and the like."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxci._arrays import Namespace
from jaxci._tracing.program import same_array
from jaxci._tracing.reasons import NoRewrite
from jaxci._tracing.row_axis import Trace
from jaxci._types import Array, Scalar, Size, Vector

_FIT_32, _FIT_64 = 3e-7, 1e-12  # a law must give each constant to a few of its own roundings
# A coefficient this near a whole number, or relatively this near one of nine digits, is that one.
_NEARLY_WHOLE, _NEARLY_SHORT = 1e-9, 1e-13

# Pairs of a map that may make a constant linear in the sizes, and its inverse.
_SCALES: list[tuple[Callable[[Any], Vector], Callable[[Any, Namespace], Scalar]]] = [
    (lambda c: c, lambda v, xp: v),
    (lambda c: 1 / c, lambda v, xp: 1 / v),
    (lambda c: c**2, lambda v, xp: xp.sqrt(v)),
    (lambda c: c**-2, lambda v, xp: 1 / xp.sqrt(v)),
    (lambda c: 1 / (c - 1), lambda v, xp: 1 + 1 / v),
    (lambda c: np.sqrt(4 * c + 1), lambda v, xp: (v**2 - 1) / 4),  # n(n − 1)
    (lambda c: np.sqrt(8 * c + 1), lambda v, xp: (v**2 - 1) / 8),  # pairs of rows
    (np.sqrt, lambda v, xp: v**2),
    (np.exp, lambda v, xp: xp.log(v)),
]


class SizeLaw(NamedTuple):
    """A constant as a function of the sample sizes."""

    scale: int
    intercept: float
    slopes: tuple[float, ...]

    def __call__(self, sizes: Sequence[Size], xp: Namespace = jnp) -> Scalar:
        linear = self.intercept + sum(s * n for s, n in zip(self.slopes, sizes, strict=True))
        return _SCALES[self.scale][1](linear, xp)


def find_size_laws(traces: Sequence[Trace]) -> dict[int, SizeLaw]:
    """`traces` holds the base, then one with each sample resized, then others as a check."""
    _require_same_arrays(traces)
    base = traces[0].program
    laws = {}
    for slot in base.code.literals:
        values = [trace.program.code.literals[slot] for trace in traces]
        if len({value.tobytes() for value in values}) > 1:
            laws[slot] = _fit(values, [trace.sizes for trace in traces])
    return laws


def follow_sizes_plainly(traces: Sequence[Trace]) -> bool:
    """Whether each constant is fixed, or n + c, or k·n. Then two sizes are enough to know it."""
    try:
        laws = find_size_laws(traces).values()
    except NoRewrite:
        return False
    return all(map(_is_plain, laws))


def _is_plain(law: SizeLaw) -> bool:
    is_multiple = law.intercept == 0 and all(slope.is_integer() for slope in law.slopes)
    return law.scale == 0 and (is_multiple or {*law.slopes} <= {0, 1})


def has_same_literals(traces: Sequence[Trace]) -> bool:
    """Whether no constant follows the number of rows. Raises NoRewrite if an array does."""
    _require_same_arrays(traces)
    literals = [trace.program.code.literals for trace in traces]
    return all(same_array(each[slot], literals[0][slot]) for each in literals for slot in each)


def laws_far_from(base: Trace, traces: Sequence[Trace]) -> dict[int, SizeLaw]:
    """The laws of `traces`, for use in a program that was traced at a size where they fail."""
    laws = find_size_laws(traces)
    _require_same_arrays([base, traces[0]])
    for slot, value in traces[0].program.code.literals.items():
        if slot not in laws and not same_array(value, base.program.code.literals[slot]):
            if value.dtype.kind not in "if":
                raise NoRewrite("takes different steps for a different number of rows")
            laws[slot] = SizeLaw(0, float(value), (0.0,) * len(base.sizes))
    return laws


def _require_same_arrays(traces: Sequence[Trace]) -> None:
    base = traces[0].program
    for other in traces[1:]:
        code = other.program.code
        same = code.constants == base.code.constants
        same = same and code.literals.keys() == base.code.literals.keys()
        if not same or not all(map(same_array, base.constants, other.program.constants)):
            raise NoRewrite("uses a constant array that changes with the number of rows")


def _fit(values: list[Array], sizes: list[tuple[int, ...]]) -> SizeLaw:
    tolerance = _FIT_32 if values[0].dtype == np.float32 else _FIT_64
    seen = np.array(values, np.float64)
    for scale, (straighten, _) in enumerate(_SCALES if values[0].dtype.kind in "if" else []):
        line = straighten(seen)
        steps = [sizes[1 + s][s] - n for s, n in enumerate(sizes[0])]
        slopes = [_tidy(float(line[1 + s] - line[0]) / step) for s, step in enumerate(steps)]
        law = SizeLaw(scale, _tidy(float(line[-1] - np.dot(slopes, sizes[-1]))), tuple(slopes))
        if np.allclose([law(list(np.array(n)), np) for n in sizes], seen, rtol=tolerance, atol=0):
            return law
    raise NoRewrite(
        f"uses a constant, {values[0]}, that follows the number of rows in no known way"
    )


def _tidy(value: float) -> float:
    """Drop rounding noise, so that the law is the same at every n."""
    if abs(value - np.round(value)) < _NEARLY_WHOLE:
        return float(np.round(value))
    short = float(f"{value:.9g}")
    return short if abs(value - short) < _NEARLY_SHORT * abs(value) else float(value)
