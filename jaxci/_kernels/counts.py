"""How often an ordinary resample of one tile holds each row. Lanes lie along the last axis."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._kernels.draws import counted_by_lane
from jaxci._kernels.words import Streams, both_indices, halves, index_from_half, lane_count, word
from jaxci._types import ByLane, OnHost, Scalar

_WORDS_IN_A_STEP = 2048  # of all lanes, whose cells then stay in the L1 cache


def counts_by_loop(states: Streams, n: Scalar, room: int) -> ByLane:
    """For a CPU, with `room` for more than n rows, so that n may be a value.

    A step first stores its cells, by vector code, and then adds to them. A count has 8 bits, which
    keeps more of them in the cache: one of n draws among n rows is never drawn 256 times.
    """
    lanes = lane_count(states)
    words, lane = min(max(_WORDS_IN_A_STEP // lanes, 1), room), jnp.arange(lanes, dtype=np.uint32)

    def step(index: Scalar, counts: ByLane) -> ByLane:
        position, cells = index * words + jnp.arange(words, dtype=np.int32)[:, None], []
        for which, half in enumerate(halves(word(states[None], position))):
            row = jnp.where(2 * position + which < n, index_from_half(half, n), n)
            cells.append(row.astype(np.uint32) * lanes + lane)
        stored = jnp.asarray(counts).at[lax.optimization_barrier(jnp.stack(cells)).ravel()]
        return stored.add(1, mode="promise_in_bounds", wrap_negative_indices=False)

    counts = lax.fori_loop(
        np.int32(0), -(-n // (2 * words)), step, jnp.zeros(room * lanes, np.uint8)
    )
    return cast(ByLane, counts.reshape(room, lanes))


def counts_in_numpy(states: Streams, n: int) -> OnHost:
    drawn = both_indices(word(states, np.arange((n + 1) // 2)[:, None]), n)
    return np.asarray(counted_by_lane(drawn.reshape(-1, len(states))[:n], n)).T
