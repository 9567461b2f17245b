"""One quantile of Student's t, without the fifth of a second that importing SciPy takes."""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

# Within these, the sum below keeps twelve digits and takes under a millisecond.
_MOST_DEGREES, LEAST_TAIL = 1000, 1e-4
# For more degrees, the terms in each power of 1/degrees (Abramowitz and Stegun, 26.7.5).
_SERIES = [
    ([1, 1], 4),
    ([5, 16, 3], 96),
    ([3, 19, 17, -15], 384),
    ([79, 776, 1482, -1920, -945], 92160),
]
_MOST_STEPS, _SETTLED = 100, 1e-9  # of Newton's method, whose next step would square that error


def _within(angle: float, degrees: int) -> tuple[float, float]:
    """P(|T| < √degrees · tan angle), and its slope (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
    cosine, is_odd = math.cos(angle), degrees % 2
    term, terms = cosine**is_odd, []
    for power in range(is_odd, degrees, 2):
        terms.append(term)
        term *= cosine**2 * (power + 1) / (power + 2)
    chance, slope = math.sin(angle) * math.fsum(terms), degrees * term / cosine
    return ((angle + chance) * 2 / math.pi, slope * 2 / math.pi) if is_odd else (chance, slope)


@lru_cache
def score_beyond(tail: float, degrees: int) -> float:
    """The score that T exceeds with this chance, which is at most a half."""
    z = -NormalDist().inv_cdf(tail)
    if degrees > _MOST_DEGREES:
        terms = (
            np.polyval(each, z * z) / (divisor * degrees**power)
            for power, (each, divisor) in enumerate(_SERIES, 1)
        )
        return z * (1 + math.fsum(terms))
    # The chance is concave in the angle, and the normal score is too low, so no step overshoots.
    angle = math.atan(z / math.sqrt(degrees))
    for _ in range(_MOST_STEPS):
        chance, slope = _within(angle, degrees)
        angle += (step := (1 - 2 * tail - chance) / slope)
        if abs(step) <= _SETTLED * angle:
            break
    return math.sqrt(degrees) * math.tan(angle)
