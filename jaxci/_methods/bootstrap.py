"""The bootstrap."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from jax.tree_util import Partial

from jaxci._arrays import Array, namespace
from jaxci._checks.probes import resampling_flags
from jaxci._designs.design import Design, Resamples
from jaxci._designs.units import Units
from jaxci._methods.delta import linear_spread
from jaxci._results.bootstrap import BootstrapResult, Run, resolve_method
from jaxci._results.level import Level
from jaxci._results.replicates import Replicates, acceleration_of
from jaxci._runtime import context, options
from jaxci._runtime.data import MOST_ROWS, Data, prepare
from jaxci._runtime.memory import require_room
from jaxci._runtime.runner import Job, Runner
from jaxci._runtime.seeds import make_seed
from jaxci._statistics.base import Bound, Statistic, require_same_formula
from jaxci._statistics.form import Form
from jaxci._statistics.plain import NeedsEveryRow
from jaxci._statistics.recognise import as_statistic

FEWER_REPLICATES = "Lower n_resamples, or return fewer outputs."


@context.method
def bootstrap(
    statistic: Callable[..., Any],
    *data: Any,
    n_resamples: int = 9999,
    method: str = "auto",
    confidence_level: float = 0.95,
    alternative: str = "two-sided",
    simultaneous: str | None = None,
    paired: bool = True,
    nan_policy: str = "raise",
    scheme: Any = None,
    rng: Any = None,
    batch: int | None = None,
    kernel: str | None = None,
    devices: Any = None,
    progress: bool = False,
) -> BootstrapResult:
    """A confidence interval for `statistic(*data)`, from resamples of the rows.

    `method` is "bca", "bc", "percentile", "basic" (or "pivot"), "normal" or "studentized". "auto"
    is BCa, or percentile under a scheme that has no acceleration. `scheme` comes from
    `jaxci.schemes`. `kernel` forces "means", "order", "weights", "gather" or "host".

    >>> before, after = [138, 93, 61, 179, 48, 37, 29, 23], [143, 104, 69, 260, 75, 63, 50, 48]
    >>> result = jaxci.bootstrap(lambda u, x: x.mean() / u.mean(), before, after, rng=0)
    >>> print(f"{result.estimate:.2f} ± {result.standard_error:.1f}", result.method)
    1.34 ± 0.1 bca
    """
    recognised = as_statistic(statistic, data, "bootstrap")
    level = Level.of(confidence_level, alternative, simultaneous)
    count = options.count("n_resamples", n_resamples, least=2)
    runner = Runner.of(batch, devices, progress)
    require_room("The replicates", count, 1, FEWER_REPLICATES)
    checked = prepare(data, paired, nan_policy)
    design = Design.of(checked, scheme, influence=cache(partial(_influence, recognised, checked)))
    why = design.scheme._no_acceleration
    refusal = why and f"{type(design.scheme).__name__}: {why}"
    method = resolve_method(method, refusal)
    seed = make_seed(rng, runner.devices)

    bound = Bound(recognised, checked, design)
    copies = 3 if method == "studentized" else 1
    require_room("The replicates", count, copies * bound.best.output.size, FEWER_REPLICATES)
    form, kernel_used = bound.resampler(kernel, design.sizes_drawn())
    source = bound.best if kernel is None else form
    accelerate = cache(partial(_acceleration, source, count, replace(runner, progress=False)))
    cheap = source.linear_time_acceleration and not refusal
    if cheap and sum(checked.sizes) <= 2**20:  # at large n, doing both at once would cost memory
        runner = replace(runner, meanwhile=accelerate)
    pivots: Sequence[Array] = ()
    if method == "studentized":
        smooth = bound.smooth("The studentized bootstrap")
        require_same_formula(smooth, design.sizes_drawn(), "the studentized bootstrap")
        own_kernel = kernel_used if form is smooth else smooth.kernels[0]
        replicates, *pivots = _studentize(smooth, own_kernel, seed.bits, count, runner)
        if kernel is None:
            form, kernel_used = smooth, own_kernel
    if method != "studentized" or form is not bound.best:
        replicates = form.replicates(kernel_used, seed.bits, count, runner)

    eps = float(np.finfo(checked.dtype).eps)
    drawn = Replicates(context.fetch(replicates), context.fetch(form.estimate), eps)
    status = bound.best.flags | design.status().value | resampling_flags(bound.best, drawn)
    if pivots:
        status = status | bound.best.tie_flags()
    run = Run(drawn, status, accelerate() if cheap or method == "bca" else None, *pivots)
    fields = {"n": design.n, "seed": seed.number, "kernel": kernel_used, "_refusal": refusal}
    return BootstrapResult._from_run(run, form.output, method, level, **fields)


def _influence(statistic: Statistic, data: Data) -> Sequence[Array] | None:
    form = Bound(statistic, data, Design.of(data)).best
    return None if form.obstacle else form.influence()


def _acceleration(form: Form, budget: int, runner: Runner) -> Array:
    try:
        return context.fetch(acceleration_of(form.jackknife_scores(budget, runner)))
    except NeedsEveryRow:
        return np.full(form.output.size, np.nan)


def _studentize(
    form: Form, kernel: str, seed: Array, count: int, runner: Runner
) -> tuple[Array, Array, Array]:
    """The replicates, their pivots, and the standard error on the data."""
    replicates, errors = form.studentized(kernel, seed, count, runner)
    xp, scale = namespace(replicates), linear_spread(form)[0]
    moved = replicates - form.estimate
    # A resample that neither moves nor varies says nothing against the estimate.
    still = (errors == 0) & (xp.abs(moved) <= 1e-9 * scale)
    return replicates.copy(), xp.where(still, 0, moved / errors), scale


@context.method
def bootstrap_indices(n: int, n_resamples: int = 9999, *, rng: Any = None) -> Array:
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
