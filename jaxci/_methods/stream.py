"""The Poisson bootstrap of a function of means, in one pass over chunks of rows."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import Array, ceil_power_of_two, segment_sum
from jaxci._designs.design import Design
from jaxci._kernels.means import AroundMeans, ResampledSums
from jaxci._kernels.weights import PoissonCounts
from jaxci._methods.bootstrap import FEWER_REPLICATES
from jaxci._methods.chunks import checked_chunks
from jaxci._results.bootstrap import BootstrapResult, Run, resolve_method
from jaxci._results.level import Level
from jaxci._results.replicates import Replicates, acceleration_of
from jaxci._runtime import context, options
from jaxci._runtime.data import in_blocks
from jaxci._runtime.memory import require_room
from jaxci._runtime.progress import progress_bar
from jaxci._runtime.rowwise import map_rows
from jaxci._runtime.runner import Job, Runner
from jaxci._runtime.seeds import make_seed
from jaxci._statistics.base import Bound, require_same_formula
from jaxci._statistics.means import MeansForm
from jaxci._statistics.recognise import as_statistic

_BLOCK = 16_384  # rows are regrouped into these, so that even rounding ignores the chunking
_GROUPS = 2048  # random groups of rows, whose jackknife gives the acceleration


@context.entry_point
def bootstrap_stream(
    statistic: Callable[..., Any],
    chunks: Iterable[Any],
    *,
    n_resamples: int = 9999,
    method: str = "auto",
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    nan_policy: str = "raise",
    rng: Any = None,
    batch: int | None = None,
    devices: Any = None,
    progress: bool = False,
) -> BootstrapResult:
    """Bootstrap a function of means over data larger than memory, with Poisson(1) row counts.

    Each chunk is a data item (an array, a table, a Parquet batch) or a tuple of items. `chunks` may
    also be one array, such as a memory map. The result does not depend on how rows are chunked.

    >>> chunks = (np.arange(start, start + 100) for start in range(0, 1000, 100))
    >>> result = jaxci.bootstrap_stream(np.mean, chunks, rng=0)
    >>> print(result.n, result.estimate, f"{result.standard_error:.0f}")
    1000 499.5 9
    """
    context.require_untraced("bootstrap_stream")
    recognised = as_statistic(statistic, [chunks], "bootstrap_stream")
    level = Level.of(confidence_level, alternative, simultaneous)
    count = options.count("n_resamples", n_resamples, least=2)
    if (method := resolve_method(method, None)) == "studentized":
        raise ValueError('The studentized interval needs the rows in memory: use method="bca".')
    runner = Runner.of(batch, devices)
    seed = make_seed(rng, runner.devices)

    blocks = in_blocks(checked_chunks(chunks, recognised, nan_policy), _BLOCK)
    first = next(blocks, None)
    if first is None or first.sizes[0] < 2:
        raise ValueError("The chunks hold fewer than two rows. Was the iterator already used up?")
    form = Bound(recognised, first, Design.of(first)).best
    if not isinstance(form, MeansForm):
        raise TypeError(
            "bootstrap_stream keeps sums, not rows, so it needs a function of finite means: one "
            "of jaxci.stats that is no quantile, jaxci.of_means(g, features), or a plain function "
            "that takes each mean straight from the rows."
        )
    width = len(form.centres[0]) + 1
    require_room("The sums", count, max(width, form.output.size), FEWER_REPLICATES)

    sums, groups, n = np.zeros((count, width)), np.zeros((_GROUPS, width)), 0
    shuffle = np.random.default_rng(0).permutation
    with progress_bar(progress, None, "rows") as advance:
        for block in itertools.chain([first], blocks):
            rows = block.sizes[0]
            # Rows of zeros add nothing, and keep every block the shape of the first.
            table = np.zeros((ceil_power_of_two(first.sizes[0]), width))
            table[:rows, :-1], table[:rows, -1] = form.table_of(block), 1
            summer = PoissonCounts(len(table), np.int64(n)).summer(
                table, context.on_accelerator(), False
            )
            sums += runner.run(
                Job(ResampledSums(seed.bits, (summer,)), summer.cost, finish=_only), count
            )
            groups += segment_sum(table[:rows], shuffle(rows) % _GROUPS, _GROUPS)
            n += rows
            advance(rows)

    reach = int(8 * n**0.5)  # of the size of a resample
    require_same_formula(form, [(n,), (n - reach,), (n + reach,)], "bootstrap_stream")
    total = groups.sum(axis=0, keepdims=True)
    eps = float(np.finfo(np.float64).eps)
    replicates = Replicates(form.from_sums(sums), form.from_sums(total)[0], eps)
    run = Run(replicates, 0, _acceleration(form, groups[groups[:, -1] > 0]))
    fields = {"n": n, "seed": seed.number, "kernel": "means", "_refusal": None}
    return BootstrapResult._from_run(run, form.output, method, level, **fields)


def _only(sums: list[Array]) -> Array:
    return sums[0]


def _acceleration(form: MeansForm, groups: Array) -> Array:
    sizes, n = groups[:, -1], groups[:, -1].sum()
    if form.obstacle:
        values = form.from_sums(groups.sum(axis=0) - groups)
        return acceleration_of([(values.mean(axis=0) - values, None)])
    offset = groups[:, :-1].sum(axis=0) / n
    around = AroundMeans(form.combine, (form.centres[0] + offset,), (np.asarray(n),), 0)
    deviations = groups[:, :-1] - sizes[:, None] * offset
    changes = map_rows(Partial(AroundMeans.changes, around), deviations, sizes)
    return acceleration_of([(changes.mean(axis=0) - changes, None)])
