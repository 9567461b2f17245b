"""Order statistics: of a resample that is never drawn, and of the replicates."""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import namespace
from jaxci._kernels.samplers import gamma, multinomial
from jaxci._kernels.words import SeedBits, Word, namespace_of, streams, word
from jaxci._mode import mode, widen
from jaxci._types import (
    Array,
    Arrays,
    Elementwise,
    Ids,
    Operand,
    Scalar,
    Values,
    Vector,
    pytree,
)

# Replicates, from which selecting replaces sorting. It takes 1.6, 0.8 and 0.23 of the time for
# 2,048, 10⁴ and 10⁶; at the first, both take under 0.05 ms.
_LEAST_SELECTED = 2**11
# More columns than the first are sorted in one call, unless they are as long as the second.
_FEW_COLUMNS, _LEAST_FOR_MANY = 16, 2**15
# A rank is bracketed by sorting this many times √B values, to this many standard deviations.
# A miss costs only time.
_HEAD_PER_ROOT, _BRACKET_DEVIATIONS = 8, 4


@pytree
class ResampledRanks:
    """Where, in the sorted data, chosen order statistics of each resample lie.

    The k-th smallest of n uniforms is a ratio of gamma sums, and the resample's k-th smallest is
    the sorted data at ⌈nU⌉. The gaps between the ranks give their joint law.
    """

    seed: SeedBits
    gaps: Vector  # between 0, the ranks in ascending order, and n + 1
    sample: Operand = 0

    def __call__(self, ids: Ids) -> Annotated[Array, "lanes ranks"]:
        return _places(streams(self.seed, self.sample, ids), self.gaps, self.gaps.sum() - 1)


def _places(states: Word, gaps: Elementwise, rows: Elementwise) -> Elementwise:
    """Among so many sorted rows. The gaps lie along a last axis, which the states lack."""
    xp = namespace_of(states)
    sums = xp.cumsum(gamma(word(states[..., None], xp.arange(gaps.shape[-1])), widen(gaps)), -1)
    places = rows * (sums[..., :-1] / sums[..., -1:])
    return xp.minimum(places.astype(np.int32), rows.astype(np.int32) - 1)


@pytree
class RanksOfParts:
    """The same in disjoint parts of the rows. After each part's places comes its size."""

    seed: SeedBits
    sample: Operand
    sizes: Vector  # of the parts
    others: Scalar | None  # the rows in no part; None if each part keeps its size
    ranks: Callable[[Elementwise], Elementwise]  # that are wanted, from a column of sizes

    def __call__(self, ids: Ids) -> Annotated[Array, "lanes parts ranks+1"]:
        states, parts = streams(self.seed, self.sample, ids), len(self.sizes)
        xp = namespace(ids)
        sizes: Elementwise = widen(self.sizes)[None]
        if self.others is not None:
            rest = xp.cumsum(sizes[0, ::-1])[::-1] + self.others
            draws = rest[0] * (np.arange(parts) == 0)
            sizes = multinomial(word(states, 0), sizes[0] / rest, draws)
        at_least_one = xp.maximum(sizes, 1)[..., None]
        ranks = self.ranks(at_least_one)
        order = xp.argsort(ranks, axis=-1)
        ends = xp.concatenate([xp.take_along_axis(ranks, order, -1), at_least_one + 1], axis=-1)
        gaps = xp.broadcast_to(xp.diff(ends, prepend=0), (len(ids), *ends.shape[1:]))
        places = _places(word(states[:, None], 1 + xp.arange(parts)), gaps, self.sizes[:, None])
        places = xp.take_along_axis(places, xp.argsort(order, axis=-1), -1)
        sizes = xp.broadcast_to(sizes, places.shape[:2])[..., None]
        return xp.concatenate([places, sizes.astype(places.dtype)], axis=-1)


def select(values: Values, ranks: Values) -> Values:
    """For each column of `values`, its order statistics at that column of `ranks` (from 1).

    NaN ranks last.
    """
    if namespace(values, ranks) is np:
        return _select_on_host(values, ranks - 1)
    if mode().accelerator:
        return jnp.take_along_axis(jnp.sort(values, axis=0), ranks - 1, axis=0)
    by_rank = jax.vmap(_select_by_bisection, in_axes=(None, 0))
    chosen: Values = jax.vmap(by_rank, in_axes=1, out_axes=1)(values, ranks)
    return chosen


def _select_on_host(values: Values, index: Values) -> Values:
    if len(values) < (_LEAST_SELECTED if values.shape[1] <= _FEW_COLUMNS else _LEAST_FOR_MANY):
        ordered = values.T.copy()
        ordered.sort()
        return np.take_along_axis(ordered, np.asarray(index).T, axis=1).T
    chosen = np.empty(index.shape, values.dtype)
    for column in range(values.shape[1]):
        for row, place in enumerate(index[:, column].tolist()):
            chosen[row, column] = _kth(values[:, column], place)
    return chosen


def _kth(values: Vector, place: int) -> float:
    """Replicates come in random order, so the first few bracket the rank among all the rest."""
    head = np.sort(values[: int(_HEAD_PER_ROOT * len(values) ** 0.5)])
    middle = place / len(values) * len(head)
    reach = _BRACKET_DEVIATIONS * ((middle * (1 - place / len(values))) ** 0.5 + 1)
    low = head[int(middle - reach)] if middle > reach else -np.inf
    high = head[int(middle + reach)] if middle + reach < len(head) else np.inf
    below, near = np.count_nonzero(values < low), values[(values >= low) & (values <= high)]
    if below <= place < below + len(near):
        values, place = near, place - int(below)
    return float(np.partition(values, place)[place])


@jax.jit  # so that it is traced only once for each shape
def _select_by_bisection(values: Vector, rank: Scalar) -> Scalar:
    """Counting below a moving threshold is several times faster than XLA's CPU sort."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    largest = np.iinfo(integer).max
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), integer)
    keys = jnp.where(jnp.isnan(values), largest, jnp.where(bits < 0, bits ^ largest, bits))

    def halve(bounds: Arrays) -> Arrays:
        low, high = bounds
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = (keys <= middle).sum(dtype=np.int32)
        low = jnp.where(below > rank, low, middle + (below < rank))
        return low, jnp.where(below < rank, high, middle)

    whole: Arrays = keys.min(), keys.max()
    _, threshold = lax.while_loop(lambda bounds: bounds[0] < bounds[1], halve, whole)
    return values[jnp.argmax(jnp.where(keys <= threshold, keys, -largest - 1))]
