"""The normal distribution, without the fifth of a second that importing SciPy takes."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import cast

import jax
import numpy as np

from jaxci._arrays import namespace
from jaxci._types import Elementwise, Operand

_inverse = NormalDist().inv_cdf
_MOST_IN_PYTHON = 256  # values, which take 0.1 ms; for more, SciPy is worth its import


def _elementwise(function: Callable[[float], float], x: Operand) -> Elementwise:
    return np.reshape([function(value) for value in np.ravel(x).tolist()], np.shape(x))


def cdf(x: Operand) -> Elementwise:
    if namespace(x) is np and np.size(x) > _MOST_IN_PYTHON:
        import scipy.special

        return scipy.special.ndtr(np.asarray(x))
    if namespace(x) is np:
        return _elementwise(math.erfc, -x / math.sqrt(2)) / 2
    from jax.scipy.special import ndtr

    return cast(Elementwise, jax.jit(ndtr)(x))  # which is then traced once for each shape


def quantile(p: Operand) -> Elementwise:
    if namespace(p) is np and np.size(p) > _MOST_IN_PYTHON:
        import scipy.special

        return scipy.special.ndtri(np.asarray(p))
    if namespace(p) is np:
        return _elementwise(lambda v: _inverse(v) if 0 < v < 1 else (v - 0.5) * math.inf, p)
    from jax.scipy.special import ndtri

    return cast(Elementwise, jax.jit(ndtri)(p))
