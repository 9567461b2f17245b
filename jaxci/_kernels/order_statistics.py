"""Order statistics: of a resample that is never drawn, and of the replicates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import namespace, pytree, widen
from jaxci._kernels.samplers import gamma
from jaxci._kernels.words import streams, word
from jaxci._mode import mode
from jaxci._types import Array


@pytree
class ResampledRanks:
    """Where, in the sorted data, chosen order statistics of each resample lie.

    The k-th smallest of n uniforms is a ratio of gamma sums, and the resample's k-th smallest is
    the sorted data at ⌈nU⌉. The gaps between the ranks give their joint law.
    """

    seed: Array
    gaps: Array  # between 0, the ranks in ascending order, and n + 1

    def __call__(self, ids: Array) -> Array:
        gaps = widen(self.gaps)
        states = word(streams(self.seed, 0, ids)[:, None], jnp.arange(len(gaps)))
        sums = jnp.cumsum(gamma(states, gaps), axis=1)
        n = jnp.sum(self.gaps) - 1
        return jnp.minimum((n * (sums[:, :-1] / sums[:, -1:])).astype(n.dtype), n - 1)


def select(values: Array, ranks: Array) -> Array:
    """For each column of `values`, its order statistics at that column of `ranks` (from 1).

    NaN ranks last.
    """
    if namespace(values, ranks) is np:
        return _select_on_host(values, ranks - 1)
    if mode().accelerator:
        return jnp.take_along_axis(jnp.sort(values, axis=0), ranks - 1, axis=0)
    by_rank = jax.vmap(_select_by_bisection, in_axes=(None, 0))
    return jax.vmap(by_rank, in_axes=1, out_axes=1)(values, ranks)


def _select_on_host(values: Array, index: Array) -> Array:
    if len(values) < 2**11:
        return np.take_along_axis(np.sort(values.T, axis=1), index.T, axis=1).T
    chosen = np.empty(index.shape, values.dtype)
    for column in range(values.shape[1]):
        for row, place in enumerate(index[:, column]):
            chosen[row, column] = _kth(values[:, column], place)
    return chosen


def _kth(values: Array, place: int) -> Array:
    """Replicates come in random order, so the first few bracket the rank among all the rest."""
    head = np.sort(values[: int(8 * len(values) ** 0.5)])
    middle = place / len(values) * len(head)
    reach = 4 * (middle * (1 - place / len(values))) ** 0.5 + 4
    low = head[int(middle - reach)] if middle > reach else -np.inf
    high = head[int(middle + reach)] if middle + reach < len(head) else np.inf
    below, near = np.count_nonzero(values < low), values[(values >= low) & (values <= high)]
    if below <= place < below + len(near):
        values, place = near, place - int(below)
    return np.partition(values, place)[place]


def _select_by_bisection(values: Array, rank: Array) -> Array:
    """Counting below a moving threshold is several times faster than XLA's CPU sort."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    largest = np.iinfo(integer).max
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    keys = jnp.where(jnp.isnan(values), largest, jnp.where(bits < 0, bits ^ largest, bits))

    def halve(bounds: Any) -> Any:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = (keys <= middle).sum(dtype=np.int32)
        return jnp.where(below > rank, low, middle + (below < rank)), jnp.where(
            below < rank, high, middle
        )

    _, threshold = lax.while_loop(lambda b: b[0] < b[1], halve, (keys.min(), keys.max()))
    return values[jnp.argmax(jnp.where(keys <= threshold, keys, -largest - 1))]
