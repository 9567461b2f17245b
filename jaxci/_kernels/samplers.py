"""Exact samplers on the package's own streams, one value for each stream.

They compile in a fraction of the time of their `jax.random` counterparts, and a lane's value does
not depend on which other lanes share its chunk.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Annotated, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxci._arrays import add_up, namespace, scan, while_loop
from jaxci._kernels.words import Streams, Word, halves, lane_count, namespace_of, uniform, word
from jaxci._mode import mode, widen
from jaxci._types import Array, Arrays, Elementwise, Matrix, Scalar, Vector

_LEAST_MEAN_TO_REJECT = 10  # BTRS holds from this mean on (Hörmann 1993)
# An accelerator makes all tries at once, as a loop would wait for the host at each. BTRS accepts
# seven in ten at least, so under one draw in 10¹⁶ needs more than the first; and under one in 10²⁴
# of those with a smaller mean exceeds the second.
_TRIES_AT_ONCE, _MOST_BY_INVERSION = 32, 60
_EXACT_FACTORIALS = 16  # from here on, three terms of Stirling's series are right to 10⁻¹¹

# P(X ≤ k) · 2³² for X ~ Poisson(1). Beyond 12 the probability is below 2⁻³².
_POISSON_SHARES = accumulate(math.exp(-1) / math.factorial(k) for k in range(12))
_POISSON_STEPS = [np.uint32(min(round(total * 2**32), 2**32 - 1)) for total in _POISSON_SHARES]


def _first_accepted(propose: Callable[[Scalar], Arrays], done: Elementwise) -> Elementwise:
    xp = namespace(done)

    def attempt(state: Arrays) -> Arrays:
        tries, values, done = state
        candidates, accepted = propose(tries)
        return tries + 1, xp.where(done, values, candidates), done | accepted

    start: Arrays = xp.zeros((), np.int32), xp.zeros(done.shape), done
    return while_loop(lambda state: ~state[2].all(), attempt, start, xp)[1]


def _propose_gamma(states: Word, shape: Elementwise, tries: Scalar | int) -> Arrays:
    xp = namespace_of(states)
    d = xp.maximum(shape, 1) - 1 / 3
    u, v, w = (uniform(word(states, 3 * tries + i)) for i in range(3))
    normal = xp.sqrt(-2 * xp.log(u)) * xp.cos(2 * np.pi * v)
    step = normal / xp.sqrt(9 * d)
    excess = step * (3 + step * (3 + step))
    bound = normal**2 / 2 + d * (3 * xp.log1p(step) - excess)
    # Shape 1 is exponential. Its rejections, one in twenty, would hold up all the lanes.
    plain, log_w = shape == 1, xp.log(w)
    return xp.where(plain, -log_w, d * (1 + excess)), plain | ((step > -1) & (log_w < bound))


def gamma(states: Word, shape: Elementwise) -> Elementwise:
    """Gamma(shape) for shape ≥ 1, and 0 for shape 0 (Marsaglia and Tsang 2000)."""
    if not isinstance(states, np.ndarray):
        is_zero = jnp.broadcast_to(shape == 0, halves(states)[0].shape)
        return _first_accepted(partial(_propose_gamma, states, shape), is_zero)
    shapes, values, tries = np.broadcast_to(shape, states.shape).ravel(), np.zeros(states.size), 0
    left = np.flatnonzero(shapes)
    while len(left):  # NumPy tries again only where it must
        values[left], accepted = _propose_gamma(states.take(left), shapes.take(left), tries)
        left, tries = left[~accepted], tries + 1
    return values.reshape(states.shape)


def binomial(states: Word, trials: Elementwise, p: Elementwise) -> Elementwise:
    """Binomial(trials, p) as a float: inversion for a small mean, else BTRS (Hörmann 1993)."""
    xp = namespace_of(states)
    q = xp.minimum(p, 1 - p)
    small = trials * q < _LEAST_MEAN_TO_REJECT
    by_inversion = _binomial_by_inversion(states, xp.where(small, trials, 0), q)
    draws = xp.where(small, by_inversion, _binomial_by_rejection(states, trials, q, small))
    return xp.where(p > 0.5, trials - draws, draws)


def multinomial(states: Streams, shares: Vector, draws: Vector) -> Annotated[Array, "lanes cells"]:
    """As one conditional binomial for each cell.

    `shares` are among a cell and the later ones of its run, and `draws` are at each run's first.
    """

    def draw(left: Vector, cell: Arrays) -> tuple[Vector, Vector]:
        number, share, more = cell
        count = binomial(word(states, number), left + more, share)
        return left + more - count, count

    xp = namespace_of(states)
    cells = xp.arange(len(shares)), widen(shares), widen(draws)
    return cast(Matrix, scan(draw, xp.zeros(lane_count(states)), cells, xp)[1]).T


def _binomial_by_inversion(states: Word, trials: Elementwise, p: Elementwise) -> Elementwise:
    xp = namespace_of(states)
    none, left = xp.exp(trials * xp.log1p(-p)), uniform(word(states, 0))
    if mode().accelerator:
        k = xp.arange(_MOST_BY_INVERSION, dtype=none.dtype).reshape(-1, *[1] * left.ndim)
        ratios = xp.where(k == 0, none, xp.maximum(trials - k + 1, 0) / k * p / (1 - p))
        return ((left > xp.cumprod(ratios, 0).cumsum(0)) & (k < trials)).sum(0, none.dtype)

    def unfinished(state: Arrays) -> Elementwise:
        k, mass, left = state
        return (left > mass) & (k < trials) & (mass > 0)

    def step(state: Arrays) -> Arrays:
        k, mass, left = state
        following = (k + 1, mass * (trials - k) / (k + 1) * p / (1 - p), left - mass)
        going = unfinished(state)
        return tuple(xp.where(going, new, old) for new, old in zip(following, state, strict=True))

    start: Arrays = xp.zeros_like(trials), none, left
    return while_loop(lambda state: unfinished(state).any(), step, start, xp)[0]


def _stirling_remainder(k: Elementwise) -> Elementwise:
    """log k! less its Stirling approximation."""
    xp = namespace(k)
    half_log_tau, small = math.log(2 * math.pi) / 2, range(_EXACT_FACTORIALS)
    exact = [math.lgamma(j + 1) - (j + 0.5) * math.log(j + 1) + j + 1 - half_log_tau for j in small]
    square = (k + 1) ** 2
    series = (1 / 12 - (1 / 360 - 1 / 1260 / square) / square) / (k + 1)
    looked_up = xp.asarray(exact)[
        xp.clip(xp.nan_to_num(k) if xp is np else k, 0, small[-1]).astype(np.int32)
    ]
    return xp.where(k < _EXACT_FACTORIALS, looked_up, series)


def _binomial_by_rejection(
    states: Word, n: Elementwise, p: Elementwise, skip: Elementwise
) -> Elementwise:
    xp = namespace_of(states)
    spread = xp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    peak = xp.floor((n + 1) * p)

    def propose(tries: Scalar) -> Arrays:
        u = uniform(word(states, 2 * tries + 1)) - 0.5
        v = uniform(word(states, 2 * tries + 2))
        edge = 0.5 - xp.abs(u)
        k = xp.floor((2 * a / edge + b) * u + n * p + 0.5)
        # log P(k)/P(peak), arranged so that no large terms cancel.
        log_ratio = (peak + 0.5) * xp.log1p((peak - k) / (k + 1))
        log_ratio += (n - peak + 0.5) * xp.log1p((k - peak) / (n - k + 1))
        log_ratio += (k - peak) * xp.log(p * (n - k + 1) / ((1 - p) * (k + 1)))
        log_ratio = log_ratio + _stirling_remainder(peak) + _stirling_remainder(n - peak)
        log_ratio = log_ratio - _stirling_remainder(k) - _stirling_remainder(n - k)
        height = xp.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b))
        return k, (k >= 0) & (k <= n) & (height <= log_ratio)

    if not mode().accelerator:
        return _first_accepted(propose, skip)
    candidates, accepted = jax.vmap(propose)(xp.arange(_TRIES_AT_ONCE, dtype=np.int32))
    first = xp.take_along_axis(candidates, accepted.argmax(axis=0)[None], axis=0)[0]
    return xp.where(accepted.any(axis=0), first, peak)


def poisson_one(words: Word) -> Elementwise:
    """Poisson(1) by inversion, with probabilities exact to 2⁻³²."""
    bits = halves(words)[1].astype(np.uint32)
    return add_up((bits >= step).astype(np.int32) for step in _POISSON_STEPS)
