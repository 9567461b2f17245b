"""The bootstrap."""

from functools import partial

from jax.tree_util import Partial

from jaxci import _options as options
from jaxci._data.checked import MOST_ROWS
from jaxci._designs import Design, Groups, Resamples, Schemes, Units
from jaxci._designs.named import with_named_labels
from jaxci._evaluation import numpy_jobs
from jaxci._execution import Job, Runner, interval_method, make_seed, require_room
from jaxci._glossary import with_shared_options, with_shared_options_and_flags
from jaxci._inference.bootstrap_result import BootstrapResult, interval_from
from jaxci._inference.choice import Need
from jaxci._inference.resampling import require_room_for_replicates, resample, run_of
from jaxci._inference.splitting import run_method
from jaxci._partitions.finding import run_on_totals
from jaxci._partitions.passes import Partitioned
from jaxci._results.level import Level
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Array, Function, Item, Kernel


@with_shared_options_and_flags
@interval_method
def bootstrap(
    statistic: Function,
    *data: Item,
    n_resamples: int = 9999,
    method: options.Method = "auto",
    confidence_level: float = 0.95,
    alternative: options.Alternative = "two-sided",
    simultaneous: options.Simultaneous | None = None,
    transform: options.Transform = None,
    expand: bool = False,
    standard_error: Function | None = None,
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    scheme: Schemes = None,
    by: options.By = None,
    rng: options.Rng = None,
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool | None = None,
    vectorized: bool | None = None,
    workers: int = 1,
) -> BootstrapResult:
    """A confidence interval for `statistic(*data)`, from resamples of the rows.

    Parameters
    ----------
    n_resamples : int
        More make the ends steadier from seed to seed, but the interval no narrower.
    method : {"auto", "bca+t", "bca", "bc", "percentile", "basic", "pivot", "normal", "studentized"}
        "auto" takes what covers best under the scheme, and the result's `method` says which. That
        is mostly "bca+t": BCa, widened as far as few units, heavy tails or a kink call for. The
        others are the textbook's; "bca" is SciPy's, and "pivot" is "basic".
    expand : bool
        Whether to widen a textbook method's level as Student's t does, for few rows or clusters.
    standard_error : callable
        `standard_error(*data)` gives the statistic's error, in the same structure, as a model's
        own `bse` does. It studentizes a statistic that has no derivative, and makes "studentized"
        the default method.
    scheme : scheme or list
        How the rows arose, if they are not independent: one of `jaxci.schemes`. With
        `paired=False`, a list with a scheme or None for each sample.

    Returns
    -------
    BootstrapResult
        The interval, with the replicates behind it.

    Raises
    ------
    ValueError
        If the scheme does not allow the method, the statistic does not allow the `kernel`, or
        "studentized" is asked of a statistic that has no derivative and no `standard_error`.

    See Also
    --------
    explain : Which kernel a call gets, and what stops a faster one.
    delta : An interval without resampling, for a large sample.

    References
    ----------
    Efron (1987). Better bootstrap confidence intervals. *Journal of the American Statistical
    Association*.

    Hesterberg (2015). What teachers should know about the bootstrap. *The American Statistician*.

    Examples
    --------
    >>> before, after = [138, 93, 61, 179, 48, 37, 29, 23], [143, 104, 69, 260, 75, 63, 50, 48]
    >>> result = jaxci.bootstrap(lambda u, x: x.mean() / u.mean(), before, after, rng=0)
    >>> print(f"{result.estimate:.2f} ± {result.standard_error:.1f}", result.method)
    1.34 ± 0.1 bca+t
    """
    recognised = as_statistic(statistic, data, "bootstrap", vectorized, kernel)
    level = Level.of(confidence_level, alternative, simultaneous, transform, expand)
    count = options.count("n_resamples", n_resamples, least=2)
    runner = Runner.of(batch, devices, progress, workers)
    require_room_for_replicates(count, 1)
    interval = options.choice("method", method, options.Resampled)
    error = None
    if standard_error is not None:
        options.function("standard_error", standard_error, "of the data")
        error = as_statistic(standard_error, data, "bootstrap", vectorized, kernel)
        interval = "studentized" if interval == "auto" else interval
    need = Need("bootstrap", "resamples", kernel, count, interval, error=error)
    if partitioned := Partitioned.of(data, paired, nan_policy, scheme, by):
        seed = make_seed(rng, runner.devices or partitioned.devices)
        with partitioned.unless_rows_serve():
            resampling = partial(resample, need, seed)
            found = run_on_totals(resampling, need, recognised, partitioned, seed.bits, runner)
            return interval_from(run_of(found, seed), interval, level)
    checked = recognised.prepare(data, paired, nan_policy)
    scheme, checked = with_named_labels(scheme, data, checked, not recognised.names_columns)
    groups, seed = Groups.if_any(by, data, checked), make_seed(rng, runner.devices)
    checked = checked.for_work(count) if groups is None else checked
    resampling = partial(resample, need, seed)
    found = run_method(resampling, need, recognised, checked, scheme, groups, runner)
    return interval_from(run_of(found, seed, checked.eps), interval, level)


@with_shared_options
@interval_method
def bootstrap_indices(n: int, n_resamples: int = 9999, *, rng: options.Rng = None) -> Array:
    """The rows in each resample, for a loop of your own.

    For `n` up to 16,384, these are the very rows that every kernel but "order" uses.

    Parameters
    ----------
    n : int
        The number of rows.
    n_resamples : int
        The number of resamples.

    Returns
    -------
    ndarray of int
        Of shape `(n_resamples, n)`.

    Raises
    ------
    ValueError
        If the matrix would not fit in memory.

    References
    ----------
    Efron (1979). Bootstrap methods: another look at the jackknife. *Annals of Statistics*.

    Examples
    --------
    >>> x = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
    >>> rows = jaxci.bootstrap_indices(len(x), 9999, rng=0)
    >>> np.allclose(x[rows].mean(axis=1), jaxci.bootstrap(np.mean, x, rng=0).replicates)
    True
    """
    n, count = options.count("n", n), options.count("n_resamples", n_resamples)
    if n > MOST_ROWS:
        raise ValueError(f"n must be below 2**31, not {n}: for more rows, use bootstrap_stream.")
    require_room("The indices", count, n, "jaxci.bootstrap never stores them.", itemsize=4)
    design = Design.of_units([Units.each_row(n)])
    task = Partial(_first_sample, design.resamples(make_seed(rng).bits))
    return Runner().run(Job(task, n, in_numpy=numpy_jobs.on_rows(design)), count)


def _first_sample(resamples: Resamples, ids: Array) -> Array:
    return resamples.rows(ids)[0].astype("int32")
