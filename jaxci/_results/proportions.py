"""Intervals for the share of successes in n trials, and the tests that they invert."""

from jaxci._arrays import SIGNS, namespace
from jaxci._results.laws import beta_cdf, beta_quantile, score_of, tail_beyond
from jaxci._types import Ends, Operand, Outputs


def wilson_ends(share: Outputs, n: Operand, tail: Operand) -> Ends:
    z = score_of(tail, None)
    xp = namespace(share, z)
    reach = z * xp.sqrt(share * (1 - share) / n + (z / (2 * n)) ** 2)
    ends = (share + z**2 / (2 * n) + SIGNS * reach) / (1 + z**2 / n)
    at_edge = (share == (1 + SIGNS) / 2) & (z > 0)  # where rounding would leave a gap
    return xp.where(at_edge, share, xp.clip(ends, 0, 1))


def wilson_tails(share: Outputs, n: Operand, null: Outputs) -> Ends:
    xp = namespace(share, null)
    score = (share - null) / xp.sqrt(xp.maximum(null * (1 - null), 0) / n)
    tails = tail_beyond(-SIGNS * xp.where(share == null, 0, score), None)
    return xp.where((share == null) & (share == (1 + SIGNS) / 2), 1, tails)


def _counts(share: Outputs, n: Operand) -> Ends:
    """The successes, and the failures."""
    xp = namespace(share)
    return xp.stack([xp.round(share * n), n - xp.round(share * n)])


def exact_ends(share: Outputs, n: Operand, tail: Operand) -> Ends:
    """Of Clopper and Pearson (1934)."""
    xp, counts = namespace(share, tail), _counts(share, n)
    found = beta_quantile(xp.maximum(counts, 1), n - counts + 1, tail)
    least = xp.where(counts == 0, 0, found) + 0 * share
    return xp.stack([least[0], 1 - least[1]])


def exact_tails(share: Outputs, n: Operand, null: Outputs) -> Ends:
    xp, counts = namespace(share, null), _counts(share, n)
    chances = xp.stack([null, 1 - null])
    tails = beta_cdf(xp.maximum(counts, 1), n - counts + 1, xp.clip(chances, 0, 1))
    return xp.where(chances < 0, 0, xp.where(counts == 0, 1, tails)) + 0 * share
