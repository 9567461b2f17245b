"""The bootstrap."""

from jax.tree_util import Partial

from jaxci import _options as options
from jaxci._data.checked import MOST_ROWS
from jaxci._designs import Design, Groups, Resamples, Schemes, Units
from jaxci._execution import Job, Runner, interval_method, make_seed, require_room
from jaxci._groups.bootstrapped import resample_by
from jaxci._inference.choice import Forms
from jaxci._inference.resampling import design_for, require_room_for_replicates, resample
from jaxci._results.level import Level
from jaxci._results.resampled import BootstrapResult, interval_from
from jaxci._results.terms import resolve_method
from jaxci._statistics.recognise import as_statistic
from jaxci._types import Array, Function, Item, Kernel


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
    paired: bool = True,
    nan_policy: options.NanPolicy = "raise",
    scheme: Schemes = None,
    by: options.By = None,
    rng: options.Rng = None,
    batch: int | None = None,
    kernel: Kernel | None = None,
    devices: options.DeviceChoice = None,
    progress: bool = False,
    vectorized: bool | None = None,
    workers: int = 1,
) -> BootstrapResult:
    """A confidence interval for `statistic(*data)`, from resamples of the rows.

    `method` is "bca", "bc", "percentile", "basic" (or "pivot"), "normal" or "studentized". "auto"
    is BCa, or what suits a `scheme` that has no acceleration; those come from
    `jaxci.schemes`. `kernel` forces "means", "order", "weights", "gather" or "host". A function
    that stays on the host gets batches if it is `vectorized`, and runs in `workers` processes.
    `by` gives an interval for each group, and `expand` widens the level for a small sample.

    >>> before, after = [138, 93, 61, 179, 48, 37, 29, 23], [143, 104, 69, 260, 75, 63, 50, 48]
    >>> result = jaxci.bootstrap(lambda u, x: x.mean() / u.mean(), before, after, rng=0)
    >>> print(f"{result.estimate:.2f} ± {result.standard_error:.1f}", result.method)
    1.34 ± 0.1 bca
    """
    recognised = as_statistic(statistic, data, "bootstrap", vectorized)
    level = Level.of(confidence_level, alternative, simultaneous, transform, expand)
    count = options.count("n_resamples", n_resamples, least=2)
    runner = Runner.of(batch, devices, progress, workers)
    require_room_for_replicates(count, 1)
    checked = recognised.prepare(data, paired, nan_policy)
    if by is not None:
        groups, seed = Groups.of(by, data, checked), make_seed(rng, runner.devices)
        run, name = resample_by(
            recognised, checked, groups, scheme, method, count, seed, kernel, runner
        )
        return interval_from(run, name, level)
    design = design_for(recognised, checked, scheme)
    name = resolve_method(method, design.refusal, design.terms.methods)
    seed = make_seed(rng, runner.devices)

    run = resample(Forms(recognised, checked, design), name, count, seed, kernel, runner)
    return interval_from(run, name, level)


@interval_method
def bootstrap_indices(n: int, n_resamples: int = 9999, *, rng: options.Rng = None) -> Array:
    """The `n_resamples` × `n` matrix of the rows in each resample.

    For `n` up to 16,384, these are the very rows that every kernel but "order" uses.

    >>> x = np.array([3.0, 1, 4, 1, 5, 9, 2, 6])
    >>> rows = jaxci.bootstrap_indices(len(x), 9999, rng=0)
    >>> np.allclose(x[rows].mean(axis=1), jaxci.bootstrap(np.mean, x, rng=0).replicates)
    True
    """
    n, count = options.count("n", n), options.count("n_resamples", n_resamples)
    if n > MOST_ROWS:
        raise ValueError(f"n must be below 2**31, not {n}: for more rows, use bootstrap_stream.")
    require_room("The indices", count, n, "jaxci.bootstrap never stores them.", itemsize=4)
    resamples = Design.of_units([Units.each_row(n)]).resamples(make_seed(rng).bits)
    return Runner().run(Job(Partial(_first_sample, resamples), n), count)


def _first_sample(resamples: Resamples, ids: Array) -> Array:
    return resamples.rows(ids)[0]
