"""Puts units into random buckets, and totals their rows there."""

from collections.abc import Callable, Iterable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxci._arrays import namespace, segment_sum
from jaxci._kernels.words import SeedBits, Word, streams, word
from jaxci._types import Arrays, Matrix, OnHost, Operand, Scalar, Vector

_ROWS_ON_A_CARD = 2**22  # that are sorted at once, which bounds the memory that it takes


def salt_of(seed: SeedBits, sample: int) -> Word:
    """The stream from which a sample's units get their buckets. No resample has its number."""
    return streams(seed, sample, np.array([-1]))[0]


def bucket_of(salt: Word, units: Vector, bits: Operand) -> Vector:
    """Among 2 ** `bits` buckets. Two that differ only in their last bit make one of fewer bits."""
    shift = namespace(bits).asarray(64 - bits).astype(np.uint64)
    first_bits: Vector = word(salt, units) >> shift
    return first_bits.astype(np.int64)


def totals_of(runs: Iterable[tuple[Vector, Arrays]], centre: Vector, count: int) -> OnHost:
    """For each bucket, the sums of the features less their centre, and then the number of rows.

    A run is the bucket of each of its rows, and blocks of their features.
    """
    totals = np.zeros((len(centre) + 1, count))
    for buckets, blocks in runs:
        columns = (column for block in blocks for column in block.T)
        for total, column, shift in zip(totals, columns, centre, strict=False):
            np.add.at(total, buckets, column - shift if shift else column.astype(float, copy=False))
        np.add.at(totals[-1], buckets, 1.0)
    return totals.T


def totals_on_a_card(table: Matrix, rows: Scalar, salt: Word, bits: int) -> Matrix:
    """The same for rows that are each a unit. The table is padded to a power of two."""
    step = min(len(table), _ROWS_ON_A_CARD)
    cut: Callable[[Scalar], Matrix] = partial(lax.dynamic_slice_in_dim, table, slice_size=step)

    def add(run: Scalar, totals: Matrix) -> Matrix:
        place = run * step + jnp.arange(step)
        own = jnp.concatenate([cut(run * step), (place < rows)[:, None]], axis=1)
        return totals + segment_sum(own, bucket_of(salt, place, bits).astype(np.int32), 2**bits)

    none = jnp.zeros((2**bits, table.shape[1] + 1))
    totals: Matrix = lax.fori_loop(0, -(-rows // step), add, none)
    return totals
