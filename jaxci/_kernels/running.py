"""Running sums along the rows, for many lanes at once."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import namespace
from jaxci._mode import mode
from jaxci._types import ByLane, OnHost

_BLOCK = 16  # rows, which NumPy adds up in all blocks at once


def _by_blocks(amounts: OnHost) -> OnHost:
    """NumPy's `cumsum` takes four times as long, as each addition waits for the one before."""
    rows, lanes = amounts.shape
    running = np.empty((1 + rows + -rows % _BLOCK, lanes), amounts.dtype)
    running[0], running[rows + 1 :], running[1::_BLOCK] = 0, 0, amounts[::_BLOCK]
    blocks = running[1:].reshape(-1, _BLOCK, lanes)
    for place in range(1, _BLOCK):
        added = amounts[place::_BLOCK]
        np.add(blocks[: len(added), place - 1], added, out=blocks[: len(added), place])
    blocks[1:] += np.cumsum(blocks[:-1, -1:], axis=0)
    return running[: rows + 1]


def running_sum(amounts: ByLane) -> ByLane:
    """Of the rows before each, and then of all."""
    xp = namespace(amounts)
    if isinstance(amounts, np.ndarray) and amounts.shape[1] > 1:
        return _by_blocks(amounts)
    if xp is np or mode().accelerator or amounts.shape[1] == 1:
        return xp.concatenate([xp.zeros_like(amounts[:1]), xp.cumsum(amounts, axis=0)])
    # On a CPU, a loop over the rows takes 2 ns for each count, and XLA's `cumsum` takes 7.
    step = lambda total, row: (total + row, total)
    padded = jnp.pad(amounts, ((0, 1), (0, 0)))
    running: ByLane = lax.scan(step, jnp.zeros_like(amounts[0]), padded)[1]
    return running
