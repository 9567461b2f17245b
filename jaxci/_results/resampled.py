"""The result of a bootstrap, which can make any kind of interval from its replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from jaxci import _options as options
from jaxci._arrays import namespace
from jaxci._execution import interval_method
from jaxci._mode import fetch
from jaxci._results.interval import ConfidenceInterval, Draft, Interval, frozen, level_of, table_of
from jaxci._results.level import Level
from jaxci._results.output import Output
from jaxci._results.replicates import Distribution, Replicates
from jaxci._results.status import Status, flag, gradient_flags
from jaxci._results.storage import column, note, result_type
from jaxci._types import Array, Ends, Flags, Kernel, Mask, Numbers, Outputs, Sizes, Values, static


def resolve_method(method: str, refusal: str | None) -> str:
    """`refusal` names the scheme, and says why it allows neither BCa nor studentized."""
    name = options.choice("method", method, options.Resampled)
    if name in ("bca", "studentized") and refusal:
        raise ValueError(f'method={name!r} cannot be used with {refusal}. Use "percentile".')
    return {"auto": "percentile" if refusal else "bca", "pivot": "basic"}.get(name, name)


@dataclass(frozen=True)
class Run:
    """What resampling found, as flat arrays. Any of the bootstrap's intervals follows from it."""

    output: Output
    replicates: Replicates
    n: int | Sizes | None
    seed: int | None
    kernel: Kernel
    refusal: str | None  # as in `resolve_method`
    status: Flags  # those that hold whatever the method
    acceleration: Outputs | None  # NaN where it is undefined
    pivots: Values | None = None
    pivot_scale: Outputs | None = None  # the delta method's standard error on the data


class _Ends(NamedTuple):
    values: Ends
    status: Flags
    error: Callable[[], Ends]  # Monte Carlo


def _ends(run: Run, method: str, level: Level) -> _Ends:
    replicates, estimate = run.replicates, run.replicates.estimate
    xp, z, tail = replicates.xp, level.critical(len(estimate)), level.tail(len(estimate))
    p = np.array([[tail], [1 - tail]]) * np.ones(len(estimate))

    def at_either_end(condition: Array, status: Status) -> Array:
        return flag((condition & level.closed).any(axis=0), status)

    def scarce(values: Distribution, p: Array) -> Array:
        too_few = values.is_too_few(p) & ~replicates.is_constant
        return at_either_end(too_few, Status.TOO_FEW_RESAMPLES)

    match method:
        case "normal":
            centre = estimate - xp.where(replicates.has_infinity, 0, replicates.bias)
            ends = level.around(centre, replicates.standard_error)
            return _Ends(ends, 0, lambda: replicates.normal_error(z))
        case "basic":
            ends = 2 * estimate - replicates.quantiles(p[::-1])
            return _Ends(ends, scarce(replicates, p), lambda: replicates.quantile_error(p[::-1]))
        case "studentized":
            assert run.pivots is not None and run.pivot_scale is not None
            pivots, scale = Distribution(run.pivots), run.pivot_scale
            ends = estimate - xp.where(scale == 0, 0, scale * pivots.quantiles(p[::-1]))
            status = pivots.status | scarce(pivots, p)
            status |= gradient_flags(estimate, scale, ~replicates.is_constant)
            return _Ends(ends, status, lambda: scale * pivots.quantile_error(p[::-1]))
        case "percentile":
            ends = replicates.quantiles(p)
            return _Ends(ends, scarce(replicates, p), lambda: replicates.quantile_error(p))
    a = run.acceleration if method == "bca" else xp.zeros_like(estimate)
    p, broken, variance = replicates.corrected_levels(z, xp.nan_to_num(a))
    status = scarce(replicates, p) | flag(xp.isnan(a), Status.ACCELERATION_UNDEFINED)
    status |= flag(xp.isinf(replicates.bias_correction), Status.INFINITE_BIAS_CORRECTION)
    status |= at_either_end(broken, Status.BCA_BREAKDOWN)
    return _Ends(replicates.quantiles(p), status, lambda: replicates.quantile_error(p, variance))


def _status(run: Run, method: str, of_ends: Flags, void: Mask) -> Flags:
    replicates, xp = run.replicates, run.replicates.xp
    status = run.status if method == "studentized" else run.status & ~Status.TIES.value
    # Under a model the bias is real, and these two intervals subtract it.
    corrected = method in ("basic", "normal") and (run.refusal or "").startswith("Parametric")
    unexplained = status & (Status.FIXED_ARRAY | Status.ROW_ORDER).value == 0
    biased = flag(replicates.are_biased & unexplained & (not corrected), Status.BIASED)
    status = status | xp.where(void, 0, replicates.status | of_ends | biased)
    hopeless = status & (Status.EXTREME | Status.BIASED).value != 0
    return status & ~flag(hopeless, Status.TOO_FEW_RESAMPLES)  # more would not help


@result_type
class BootstrapResult(Interval):
    """A bootstrap interval, with its `replicates` along axis 0. `rng=seed` repeats the run.

    `acceleration` is None if it was not needed and would have cost more than O(n).

    >>> result = jaxci.bootstrap(np.mean, np.arange(50), rng=0)
    >>> result.replicates.shape, result.kernel
    ((9999,), 'means')
    """

    replicates: Numbers
    bias: Numbers = column()
    mse: Numbers
    acceleration: Numbers
    bias_correction: Numbers
    n_failed: Numbers
    n_resamples: int = note("{} resamples")
    seed: int | None = static()
    kernel: Kernel = static()
    _run: tuple[Any, ...]  # the status, acceleration, pivots and pivot scale of the Run
    _eps: float = static()
    _refusal: str | None = static()
    _rank: int = static()  # of the first output, by which a result stacked by vmap is known

    def _as_run(self) -> Run:
        output = Output.of(self.estimate)
        values, estimate = (fetch(output.flatten(x)) for x in (self.replicates, self.estimate))
        kept: list[Any] = [None if part is None else fetch(part) for part in self._run]
        replicates = Replicates(values, estimate, self._eps)
        return Run(output, replicates, self.n, self.seed, self.kernel, self._refusal, *kept)

    @property
    def _is_stacked(self) -> bool:
        return bool(np.ndim(jax.tree.leaves(self.estimate)[0]) > self._rank)

    def interval(
        self,
        method: options.Method | None = None,
        *,
        confidence_level: float | None = None,
        alternative: options.Alternative | None = None,
        simultaneous: options.Simultaneous | Literal["unchanged"] | None = "unchanged",
    ) -> "BootstrapResult":
        """Another interval from the same replicates. What is not given stays as it is.

        >>> result = jaxci.bootstrap(np.mean, np.arange(50), rng=0)
        >>> print(f"{result.interval('percentile', confidence_level=0.5).low:.0f}")
        23
        """
        name = resolve_method(self.method if method is None else method, self._refusal)
        level = Level.of(
            self.confidence_level if confidence_level is None else confidence_level,
            self.alternative if alternative is None else alternative,
            self.simultaneous if simultaneous == "unchanged" else simultaneous,
        )
        return self._reused(name, level)

    @interval_method
    def _reused(self, method: str, level: Level) -> "BootstrapResult":
        if self._is_stacked:
            return jax.vmap(lambda one: one._reused(method, level))(self)  # type: ignore[no-any-return]
        run = self._as_run()
        needs = {"bca": run.acceleration, "studentized": run.pivots}
        if method in needs and needs[method] is None:
            what = "acceleration" if method == "bca" else "studentized pivots"
            raise ValueError(
                f"This run did not compute the {what}. Call "
                f'jaxci.bootstrap(statistic, *data, method="{method}", rng={self.seed}).'
            )
        return interval_from(run, method, level)

    @interval_method
    def monte_carlo_error(self) -> ConfidenceInterval:
        """How far `low` and `high` would move with another seed, as standard deviations.

        >>> result = jaxci.bootstrap(np.mean, np.arange(50), rng=0)
        >>> bool(max(result.monte_carlo_error()) < result.standard_error / 20)
        True
        """
        if self._is_stacked:
            return jax.vmap(BootstrapResult.monte_carlo_error)(self)
        run = self._as_run()
        errors = _ends(run, self.method, level_of(self)).error()
        errors = namespace(errors).where(level_of(self).closed, errors, 0)
        return ConfidenceInterval(*(run.output.unflatten(frozen(each)) for each in errors))

    def plot(self, ax: Any = None) -> Any:
        from jaxci._results import plots

        table = table_of(self)
        if len(table.labels) > 1:
            return plots.forest(table, ax)
        return plots.distribution(table, np.ravel(jax.tree.leaves(self.replicates)[0]), ax)


def interval_from(run: Run, method: str, level: Level) -> BootstrapResult:
    """The interval of this method and level."""
    found, ends, a = run.replicates, _ends(run, method, level), run.acceleration
    xp, count, details = found.xp, len(found.values), {}
    void = xp.isnan(found.estimate)  # the replicates that missed a NaN would mislead
    status, shown = _status(run, method, ends.status, void), xp.where(void, np.nan, ends.values)
    if xp is np and found.failed.any():
        details[Status.FAILED_REPLICATES] = f"{found.failed.max():,} of {count:,}"
    draft = Draft(run.output, level, found.estimate, found.standard_error, status, shown, details)

    z0, known = xp.where(void, np.nan, found.bias_correction), a if a is None else xp.nan_to_num(a)
    fields = draft.shaped(replicates=found.values, bias=found.bias, mse=found.mse)
    fields |= draft.shaped(acceleration=known, bias_correction=z0, n_failed=found.failed)
    fields |= {"n_resamples": count, "seed": run.seed, "kernel": run.kernel}
    kept = jax.tree.map(frozen, (run.status, a, run.pivots, run.pivot_scale))
    fields |= {"_eps": found.eps, "_refusal": run.refusal, "_rank": len(run.output.shapes[0])}
    return draft.result(BootstrapResult, method, run.n, _run=kept, **fields)
