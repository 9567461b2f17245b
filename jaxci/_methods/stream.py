"""The Poisson bootstrap of a function of means, in one pass over chunks of rows."""

import itertools
from collections.abc import Iterable

import numpy as np

from jaxci import _options as options
from jaxci._arrays import ceil_power_of_two, eps_of, segment_sum
from jaxci._data.chunks import checked_chunks, in_blocks
from jaxci._diagnostics.outlines import Outline
from jaxci._evaluation.planned import by_sums
from jaxci._execution import Job, Runner, entry_point, make_seed, progress_bar, require_untraced
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.acceleration import shape_from_sums
from jaxci._inference.bootstrap_result import BootstrapResult, interval_from
from jaxci._inference.candidates import require_same_formula
from jaxci._inference.freedom import widening_of_groups
from jaxci._inference.limits import limits_of
from jaxci._inference.resampling import require_room_for_replicates
from jaxci._kernels.draws import RARE_DEVIATIONS
from jaxci._kernels.sums import ResampledSums
from jaxci._mode import mode
from jaxci._results.bootstrap_ends import Freedom, Run
from jaxci._results.flags import flag
from jaxci._results.level import Level
from jaxci._results.replicates import Replicates
from jaxci._results.status import Status
from jaxci._results.terms import resolve_method
from jaxci._schemes.reweighting import PoissonCounts
from jaxci._statistics.recognise import as_statistic
from jaxci._tracing.secants import may_fold
from jaxci._types import Function, Item

_BLOCK = 16_384  # rows are regrouped into these, so that even rounding ignores the chunking
_GROUPS = 2048  # random groups of rows, whose jackknife gives the acceleration to 0.0002


@with_shared_options_and_flags
@entry_point
def bootstrap_stream(
    statistic: Function,
    chunks: Iterable[Item],
    *,
    n_resamples: int = 9999,
    method: options.Method = "auto",
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    nan_policy: options.NanPolicy = "raise",
    rng: options.Rng = None,
    batch: int | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
) -> BootstrapResult:
    """Bootstrap a function of means over data larger than memory, with Poisson(1) row counts.

    For groups, use pandas' `groupby` in the statistic. It takes up to 64, which must all be in the
    first 16,384 rows, unless they are categories and `observed=False`.

    Parameters
    ----------
    chunks : iterable or array
        Each chunk is a data item (an array, a table, a Parquet batch) or a tuple of items. One
        array, such as a memory map, will also do. The result does not depend on where chunks end.
    n_resamples : int
        More make the ends steadier from seed to seed.
    method : {"auto", "bca+t", "bca", "bc", "percentile", "basic", "pivot", "normal"}
        As for `bootstrap`; "auto" is "bca+t".

    Returns
    -------
    BootstrapResult
        The interval, with the replicates behind it.

    Raises
    ------
    TypeError
        If the statistic is no function of means, as a quantile is not.
    ValueError
        If the chunks differ in their columns, or hold under two rows, as a used-up iterator does.

    References
    ----------
    Hanley and MacGibbon (2006). Creating non-parametric bootstrap samples using Poisson
    frequencies. *Computer Methods and Programs in Biomedicine*.

    Examples
    --------
    >>> chunks = (np.arange(start, start + 100) for start in range(0, 1000, 100))
    >>> result = jaxci.bootstrap_stream(np.mean, chunks, rng=0)
    >>> print(result.n, result.estimate, f"{result.standard_error:.0f}")
    1000 499.5 9
    """
    require_untraced("bootstrap_stream")
    recognised = as_statistic(statistic, [chunks], "bootstrap_stream")
    level = Level.of(confidence_level, alternative, simultaneous, transform)
    count = options.count("n_resamples", n_resamples, least=2)
    if (name := resolve_method(method)) == "studentized":
        raise ValueError("The studentized interval needs the rows in memory: leave method out.")
    runner = Runner.of(batch, devices)
    seed = make_seed(rng, runner.devices)

    blocks = in_blocks(checked_chunks(chunks, recognised.unread, nan_policy, _BLOCK), _BLOCK)
    first = next(blocks, None)
    if first is None or first.sizes[0] < 2:
        raise ValueError("The chunks hold fewer than two rows. Was the iterator already used up?")
    best = recognised.best_evaluation(first)
    fallback = best.findings.fallback
    if (evaluation := by_sums(best, may_lack_value=True)) is None:
        raise TypeError(
            "bootstrap_stream keeps sums, not rows, so it needs a function of finite means: one "
            "of jaxci.stats that is no quantile, jaxci.of_means(g, features), or a plain function "
            "of means and moments." + (f" This one {fallback.reason}." if fallback else "")
        )
    width = len(evaluation.centres[0]) + 1
    require_room_for_replicates(count, max(width, evaluation.output.size), "The sums")

    sums, groups, n = np.zeros((count, width)), np.zeros((_GROUPS, width)), 0
    shuffle = np.random.default_rng(0).permutation
    with progress_bar(progress, None, "rows") as advance:
        for block in itertools.chain([first], blocks):
            rows = block.sizes[0]
            # Rows of zeros add nothing, and keep every block the shape of the first.
            table = np.zeros((ceil_power_of_two(first.sizes[0]), width))
            table[:rows, :-1], table[:rows, -1] = evaluation.table_of(block), 1
            summer = PoissonCounts(len(table), np.int64(n)).summer(table, mode())
            job = Job(ResampledSums(seed.bits, (summer,)), summer.cost)
            sums += runner.run(job, count)
            groups += segment_sum(table[:rows], shuffle(rows) % _GROUPS, _GROUPS)
            n += rows
            advance(rows)

    reach = int(RARE_DEVIATIONS * n**0.5)  # of the size of a resample
    require_same_formula(evaluation, [(n,), (n - reach,), (n + reach,)], "bootstrap_stream")
    total = groups.sum(axis=0, keepdims=True)
    estimate = evaluation.from_sums(total)[0]
    replicates = Replicates(evaluation.from_sums(sums), estimate, eps_of(sums))
    reference = evaluation.findings.reference
    if reference is not None and reference.has_guards and np.isnan(replicates.estimate).all():
        raise ValueError(
            "The statistic takes another branch on the whole stream than on its first rows, or is "
            "NaN. Write np.where(test, a, b) in place of `if`."
        )
    shape = shape_from_sums(evaluation, groups[groups[:, -1] > 0])
    flags = flag(shape.is_doubtful(min(n, _GROUPS)), Status.SKEWED)
    flags |= flag(shape.is_heaviest(min(n, _GROUPS)), Status.LOW_EFFECTIVE_SIZE)
    if not evaluation.findings.is_linear:
        outline = Outline(replicates.values, estimate)
        flags |= flag(outline.has_wild_tails(), Status.ZERO_DENOMINATOR)
        flags |= flag(may_fold(evaluation.g) and outline.has_hard_edge(), Status.KINK)
    widening = widening_of_groups(shape, n, min(n, _GROUPS))
    widening = widening._replace(limits=limits_of(evaluation, replicates.values, widening))
    run = Run(
        evaluation.output,
        replicates,
        n,
        seed.number,
        "means",
        None,
        flags,
        shape.acceleration,
        widening=widening.stacked(),
        freedom=Freedom(n, 1, has_lone_unit=False),
    )
    return interval_from(run, name, level)
