"""The bootstrap and the delta method, in one pass over chunks of rows."""

from collections.abc import Iterable
from functools import partial

from jaxci import _options as options
from jaxci._designs import Schemes
from jaxci._execution import Runner, entry_point, make_seed, require_untraced
from jaxci._glossary import with_shared_options_and_flags
from jaxci._inference.bootstrap_result import BootstrapResult, interval_from
from jaxci._inference.choice import Need
from jaxci._inference.resampling import require_room_for_replicates, resample, run_of
from jaxci._methods.delta import delta_on_totals
from jaxci._partitions.finding import run_on_totals
from jaxci._partitions.passes import Partitioned
from jaxci._results.kinds import DeltaResult
from jaxci._results.level import Level
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Function, Item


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
    scheme: Schemes = None,
    by: options.By = None,
    rng: options.Rng = None,
    batch: int | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
) -> BootstrapResult:
    """Bootstrap a function of means or a least-squares fit, over data larger than memory.

    It makes one pass, keeps totals in random buckets of the units, and resamples those.

    Parameters
    ----------
    chunks : iterable, array, Parquet dataset or lazy Polars frame
        Each chunk is a data item (an array, a table, a Parquet batch) or a tuple of items. One
        array, such as a memory map, will also do. The result does not depend on where chunks end.
    n_resamples : int
        More make the ends steadier from seed to seed.
    method : str
        As for `bootstrap`.
    scheme : Strata, Clusters or Poisson
        With the name of a column for its labels, as in `Clusters("user")`. A cluster's rows may
        lie anywhere in the stream.

    Returns
    -------
    BootstrapResult
        The interval, with the replicates behind it.

    Raises
    ------
    TypeError
        If the statistic does not add over the rows, as a quantile does not.
    ValueError
        If the chunks differ in their columns, or hold under two rows, as a used-up iterator does.

    References
    ----------
    Chamandy, Muralidharan, Najmi and Naidu (2012). *Estimating Uncertainty for Massive Data
    Streams*. Google.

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
    require_room_for_replicates(count, 1)
    interval = options.choice("method", method, options.Resampled)
    runner = Runner.of(batch, devices, progress)
    need = Need("bootstrap", "resamples", None, count, interval)
    data, seed = (
        Partitioned.of_stream(chunks, nan_policy, scheme, by),
        make_seed(rng, runner.devices),
    )
    found = run_on_totals(partial(resample, need, seed), need, recognised, data, seed.bits, runner)
    return interval_from(run_of(found, seed), interval, level)


@with_shared_options_and_flags
@entry_point
def delta_stream(
    statistic: Function,
    chunks: Iterable[Item],
    *,
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    nan_policy: options.NanPolicy = "raise",
    scheme: Schemes = None,
    by: options.By = None,
) -> DeltaResult:
    """The delta method for a function of means or a least-squares fit, in one pass over chunks.

    Parameters
    ----------
    chunks : iterable, array, Parquet dataset or lazy Polars frame
        As for `bootstrap_stream`.
    scheme : Strata or Clusters
        With the name of a column for its labels, as in `Clusters("user")`.

    Returns
    -------
    DeltaResult
        That of `delta` on all the rows.

    Raises
    ------
    TypeError
        If the statistic does not add over the rows, as a quantile does not.

    References
    ----------
    Deng, Knoblich and Lu (2018). Applying the delta method in metric analytics. *KDD*.

    Examples
    --------
    >>> chunks = (([1, 2, 6, 3], [1, 2, 3, 2]) for _ in range(5))
    >>> result = jaxci.delta_stream(stats.ratio, chunks)
    >>> print(f"{result.estimate:.2f} ± {result.standard_error:.2f}")
    1.50 ± 0.11
    """
    require_untraced("delta_stream")
    recognised = as_statistic(statistic, [chunks], "delta_stream")
    level = Level.of(confidence_level, alternative, simultaneous, transform)
    return delta_on_totals(recognised, Partitioned.of_stream(chunks, nan_policy, scheme, by), level)
