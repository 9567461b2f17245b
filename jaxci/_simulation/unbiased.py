"""Estimates with no bias, by randomised multilevel Monte Carlo (Blanchet and Glynn 2015)."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np

from jaxci import _options as options
from jaxci._arrays import as_matrix, join
from jaxci._data.checked import Data
from jaxci._data.tables import as_arrays
from jaxci._diagnostics.scaling import refuse_scaling
from jaxci._evaluation.by_counts import ByCounts
from jaxci._evaluation.by_sums import BySums
from jaxci._execution import Runner, entry_point, progress_bar, require_untraced
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.candidates import require_same_formula
from jaxci._inference.draft import Draft
from jaxci._kernels.ranked import Quantiles, Ranked
from jaxci._reductions.plan import G
from jaxci._reductions.sorted_columns import flat, of_each_row
from jaxci._results.flags import flag
from jaxci._results.kinds import UnbiasedResult
from jaxci._results.level import Level
from jaxci._results.replicates import covariance_of, mean_and_error
from jaxci._results.status import Status
from jaxci._simulation.simulators import Simulation, Simulator
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Array, Function

_PILOT_DRAWS = 64  # enough to find the statistic's evaluation, and a centre for its sums
# A bracket reaches this many standard errors, and this many draws for the sake of a thin tail.
_BRACKET_ERRORS, _BRACKET_DRAWS = 9, 40
# Each level is 2^-this as likely as the last. For a smooth statistic it must lie between 1, for a
# finite cost, and 2, for a finite variance; for a quantile, between 1 and 1.5.
_SMOOTH_DECAY, _QUANTILE_DECAY = 1.5, 1.25

# Each function below maps a batch of replications, of `size` draws each, to the statistic on
# their first `head` draws, their odd ones, their even ones and all: (4, replications, outputs).


def _of_means(evaluation: BySums, blocks: Iterable[Data], size: int, head: int) -> Array:
    sums, seen = 0, 0
    for block in blocks:
        table = evaluation.table_of(block)
        rows = min(size, len(table))
        # Rows go last, where NumPy sums fastest.
        table = np.ascontiguousarray(table.T).reshape(table.shape[1], -1, rows)
        parts = table[..., : max(head - seen, 0)], table[..., 0::2], table[..., 1::2], table
        with_sizes = (np.vstack([p.sum(axis=2), np.full(*p.shape[1:])]).T for p in parts)
        sums += np.stack(list(with_sizes))
        seen += rows
    assert isinstance(sums, np.ndarray)
    return evaluation.from_sums(sums.reshape(-1, sums.shape[2])).reshape(4, sums.shape[1], -1)


def _of_quantiles(rule: Quantiles, g: G, blocks: Iterator[Data], size: int, head: int) -> Array:
    tables = (as_matrix(as_arrays(block.items())[0]).T for block in blocks)
    first = next(tables)
    if first.shape[1] >= size:
        draws = first.reshape(-1, size)
        parts = draws[:, :head], draws[:, 0::2], draws[:, 1::2], draws
        values = np.stack([of_each_row(rule, part) for part in parts], axis=1)
        return g([flat(values.reshape(len(first), -1, *values.shape[1:]).swapaxes(1, 2))])
    summaries = [_NearQuantiles(rule, column, head) for column in first]
    for table in itertools.chain([first], tables):
        for summary, column in zip(summaries, table, strict=True):
            summary.add(column)
    return g([flat(np.stack([summary.values() for summary in summaries]))])[:, None]


class _NearQuantiles:
    """Streams one deep replication, keeping only the draws that could be one of its quantiles.

    The first block brackets each quantile generously. Other draws are moved to the
    edge of a bracket, which keeps their order and so leaves every quantile as it is.
    """

    def __init__(self, rule: Quantiles, first: Array, head: int) -> None:
        self.rule, self.head, self.seen = rule, head, 0
        n, p = len(first), np.array(rule.p)
        reach = _BRACKET_ERRORS * np.sqrt(2 * n * p * (1 - p)) + _BRACKET_DRAWS
        padded = np.concatenate([[-np.inf], np.sort(first), [np.inf]])
        places = (np.clip(n * p + side * reach, 0, n + 1).astype(int) for side in (-1, 1))
        self.low, self.high = (np.sort(padded[each]) for each in places)
        self.parts: list[list[tuple[Array, Array]]] = [[], [], []]

    def add(self, draws: Array) -> None:
        bracket = np.maximum(np.searchsorted(self.low, draws, side="right") - 1, 0)
        moved = np.clip(draws, self.low[bracket], self.high[bracket])
        subsets = moved[: max(self.head - self.seen, 0)], moved[0::2], moved[1::2]
        for part, subset in zip(self.parts, subsets, strict=True):
            part.append(np.unique(subset, return_counts=True))
        if self.seen == 0:
            self.start = draws[: self.head]
        self.seen += len(draws)

    def values(self) -> Array:
        def of(pieces: list[tuple[Array, Array]]) -> Array:
            values, counts = (np.concatenate(each) for each in zip(*pieces, strict=True))
            order = np.argsort(values)
            return self.rule.value(Ranked(values[order], counts[order]))

        head, odd, even = self.parts
        # The brackets are too narrow for the quantile of a head shorter than a block.
        whole_head = len(self.start) == self.head
        first = of_each_row(self.rule, self.start[None])[0] if whole_head else of(head)
        return np.stack([first, of(odd), of(even), of(odd + even)])


@with_shared_options_and_flags
@entry_point
def unbiased(
    statistic: Function,
    simulator: Simulator,
    *,
    n_replications: int = 1000,
    burn_in: int = 10,
    max_level: int = 32,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    rng: options.Rng = None,
    batch: int | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
) -> UnbiasedResult:
    """An estimate with no bias at all, of a function of means or a quantile.

    A replication is the statistic on 2^burn_in draws, plus a correction from 2^(N + 1) draws, where
    N − burn_in is geometric.

    Parameters
    ----------
    n_replications : int
        The number of unbiased estimates that are averaged.
    burn_in : int
        The least N. A larger one costs more draws, and gives steadier replications.
    max_level : int
        The greatest N. Reaching it leaves a bias, and is flagged.

    Returns
    -------
    UnbiasedResult
        A normal interval around the mean of the replications.

    Raises
    ------
    TypeError
        If the statistic is neither a function of means nor a quantile.

    References
    ----------
    Blanchet and Glynn (2015). Unbiased Monte Carlo for optimization and functions of expectations
    via multi-level randomization. *Winter Simulation Conference*.

    Examples
    --------
    >>> square = jaxci.of_means(lambda mean: mean**2)
    >>> result = jaxci.unbiased(square, jax.random.normal, burn_in=2, rng=0)
    >>> bool(result.low < 0 < result.high < 1 / 4)  # the plug-in bias on four draws is 1/4
    True
    """
    require_untraced("unbiased")
    recognised = as_statistic(statistic, [], "unbiased")
    level = Level.of(confidence_level, alternative, simultaneous)
    count = options.count("n_replications", n_replications, least=2)
    burn_in = options.count("burn_in", burn_in, least=0)
    if burn_in > (max_level := options.count("max_level", max_level, least=0)):
        raise ValueError(
            f"burn_in={burn_in} exceeds max_level={max_level}. It is an exponent: each "
            "replication takes at least 2**(burn_in + 1) draws."
        )
    simulation = Simulation.of(simulator, rng, Runner.of(batch, devices))
    pilot = simulation.data(simulation.leaves(0, 0, _PILOT_DRAWS))
    evaluation = recognised.best_evaluation(pilot)
    on_parts: Callable[..., Array]
    # A quantile inside a function is of what its steps make of the draws, which are not kept.
    is_function = recognised.names_columns
    if isinstance(evaluation, BySums):
        on_parts, p = partial(_of_means, evaluation), 1 - 2**-_SMOOTH_DECAY
    elif not is_function and isinstance(evaluation, ByCounts) and (found := evaluation.quantiles()):
        on_parts = partial(_of_quantiles, found[0][1], evaluation.plan.g)
        p = 1 - 2**-_QUANTILE_DECAY
    else:
        raise TypeError(
            "unbiased needs a quantile from jaxci.stats, or a function of means: write the "
            "statistic with jaxci.of_means(g, features)."
        )

    refuse_scaling(evaluation, "unbiased")

    cap = max_level - burn_in
    drawn = simulation.seed.generator(0).geometric(p, count) - 1
    depths, replicates = np.minimum(drawn, cap), np.empty((count, evaluation.output.size))
    sizes = {2**burn_in, *(2 ** (burn_in + 1 + depths)).tolist()}
    require_same_formula(evaluation, [(size,) for size in sorted(sizes)], "unbiased")
    total = int((2 ** (burn_in + 1 + depths)).sum())
    with progress_bar(progress, total, "draws") as advance:
        for depth in np.unique(depths).tolist():
            size, chosen = 2 ** (burn_in + depth + 1), np.flatnonzero(depths == depth)
            blocks = simulation.blocks(1 + depth, 0, size * len(chosen))
            batches = []
            for _ in range(math.ceil(len(chosen) / max(simulation.block // size, 1))):
                batch_blocks = itertools.islice(blocks, max(size // simulation.block, 1))
                batches.append(on_parts(batch_blocks, size, 2**burn_in))
                advance(size * batches[-1].shape[1])
            head, odd, even, whole = join(batches, axis=1)
            chance = (1 - p) ** depth * (p if depth < cap else 1)
            replicates[chosen] = head + (whole - (odd + even) / 2) / chance

    estimate, error = mean_and_error(replicates)
    flags = flag((drawn >= cap).any(), Status.LEVEL_CAP)
    details = {Status.NONFINITE: "a larger burn_in may avoid it"}
    level = level.joined(len(estimate), lambda: covariance_of([replicates - estimate]))
    draft = Draft(evaluation.output, level, estimate, error, flags, details=details)
    fields = draft.shaped(replicates=replicates)
    return draft.result(UnbiasedResult, "unbiased", total, seed=simulation.seed.number, **fields)
