"""The sums of one tile's drawn rows in NumPy. They are added in the order of the compiled loops."""

import numpy as np

from jaxci._kernels.draws import Sums
from jaxci._kernels.words import Streams, both_indices, word
from jaxci._types import OnHost

RUN = 4  # rows that are added before they join the rest, so that few additions wait for another
_MOST_LANES = 5000  # so that two threads share the usual number of resamples
_DRAW_NANOSECONDS, _COLUMN_NANOSECONDS = 1.5, 0.6  # on one core, and for each column of the draw
_WIDTHS = 4, 2, 1  # of the rows that `take` has a quick loop for
_WORDS_AT_ONCE = 2**17  # with fewer, threads wait for the interpreter; more miss the cache


def nanoseconds_for(draws: float, columns: int) -> float:
    return draws * (_DRAW_NANOSECONDS + _COLUMN_NANOSECONDS * columns)


def lanes_for(words: int) -> int:
    """The chunk size, if a step has so many words."""
    return min(_WORDS_AT_ONCE // words, _MOST_LANES)


def _blocks(rows: OnHost) -> list[OnHost]:
    """The columns, a few at a time, each with a last row of zeros."""
    blocks, rest = [], np.concatenate([rows, np.zeros_like(rows[:1])])
    while rest.shape[1]:
        width = next(width for width in _WIDTHS if width <= rest.shape[1])
        blocks.append(rest[:, :width].copy())
        rest = rest[:, width:]
    return blocks


def _sum_of_runs(rows: OnHost) -> OnHost:
    """Along any axis but the last, NumPy adds in order."""
    whole = len(rows) - len(rows) % RUN
    total: OnHost = rows[:whole].reshape(-1, RUN, *rows.shape[1:]).sum(axis=1).sum(axis=0)
    return total if whole == len(rows) else total + rows[whole:].sum(axis=0)


def tile_sums(
    rows: OnHost, states: Streams, skip: int, draws: int, words: int, in_pairs: bool
) -> Sums:
    """Each step takes so many words. `in_pairs`, the two rows of a word are added first."""
    blocks, needed, lanes = _blocks(rows), -(-draws // 2), len(states)
    states = np.resize(states, max(lanes, 2))  # or the words would lie along the last axis
    sums = [np.zeros((len(states), block.shape[1]), rows.dtype) for block in blocks]
    for start in range(0, needed, words):
        position = np.arange(start, min(start + words, needed + -(needed - start) % RUN))
        drawn = both_indices(word(states, skip + position[:, None]), len(rows))
        drawn[0, needed - start :] = drawn[1, draws // 2 - start :] = len(rows)
        for block, total in zip(blocks, sums, strict=True):
            taken = block.take(drawn, axis=0, mode="clip")
            total += _sum_of_runs(
                taken[0] + taken[1] if in_pairs else taken.reshape(-1, *total.shape)
            )
    return np.concatenate(sums, axis=1, dtype=float)[:lanes]
