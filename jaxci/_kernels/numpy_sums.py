"""The sums of one tile's drawn rows in NumPy. They are added in the order of the compiled loops."""

from functools import reduce

import numpy as np

from jaxci._kernels.draws import Sums
from jaxci._kernels.words import Streams, both_indices, word
from jaxci._types import OnHost

RUN = 4  # rows that are added before they join the rest, so that few additions wait for another
_WIDTHS = 4, 2, 1  # of the rows that `take` has a quick loop for
_WORDS_AT_ONCE = 2**16  # with fewer, threads wait for the interpreter; more miss the cache


def lanes_for(words: int, columns: int) -> int:
    """The chunk size, if a step has so many words."""
    return _WORDS_AT_ONCE // words // (1 + (columns > 2))


def _blocks(rows: OnHost) -> list[OnHost]:
    """The columns, a few at a time, each with a last row of zeros."""
    blocks, rest = [], np.concatenate([rows, np.zeros_like(rows[:1])])
    while rest.shape[1]:
        width = next(width for width in _WIDTHS if width <= rest.shape[1])
        blocks.append(rest[:, :width].copy())
        rest = rest[:, width:]
    return blocks


def _runs(rows: OnHost) -> OnHost:
    """The sums of each run, in place."""
    runs = rows[::RUN]
    for later in (rows[place::RUN] for place in range(1, RUN)):
        runs[: len(later)] += later
    return runs


def tile_sums(
    rows: OnHost, states: Streams, skip: int, draws: int, words: int, in_pairs: bool
) -> Sums:
    """Each step takes so many words. `in_pairs`, the two rows of a word are added first."""
    blocks, needed = _blocks(rows), -(-draws // 2)
    sums = [np.zeros((len(states), block.shape[1]), rows.dtype) for block in blocks]
    for start in range(0, needed, words):
        position = np.arange(start, min(start + words, needed))[:, None]
        low, high = both_indices(word(states, skip + position), len(rows))
        if 2 * position[-1] + 1 == draws:
            high[-1] = len(rows)
        for block, total in zip(blocks, sums, strict=True):
            one, other = (block.take(half, axis=0, mode="wrap") for half in (low, high))
            runs = _runs(np.add(one, other, out=one)) if in_pairs else [*_runs(one), *_runs(other)]
            total += reduce(lambda so_far, run: np.add(so_far, run, out=so_far), runs)
    return np.concatenate(sums, axis=1, dtype=float)
