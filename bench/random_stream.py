"""python -m bench.random_stream | dieharder -g 200 -a

Writes the 32-bit values behind the indices, without end, in the order of `bootstrap_indices` at
n = 10,000 and rng = 0: row by row, and in each row the low halves of its words, then the high.
"""

import contextlib
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxci
from jaxci._kernels import words

N, ROWS = 10_000, 16


@jax.jit
def rows_from(first):
    states = words.streams(jnp.zeros(2, np.uint32), 0, first + jnp.arange(ROWS))
    return jnp.hstack(words.halves(words.word(states[:, None], jnp.arange(N // 2)))).astype(
        np.uint32
    )


if __name__ == "__main__":
    with jax.enable_x64(True), contextlib.suppress(BrokenPipeError):
        indices = np.asarray(rows_from(0)).astype(np.uint64) * N >> 32
        assert np.array_equal(indices, jaxci.bootstrap_indices(N, ROWS, rng=0))
        for first in itertools.count(0, ROWS):
            sys.stdout.buffer.write(np.asarray(rows_from(first)).data)
