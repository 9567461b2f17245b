"""The results that add fields to an Interval."""

from jaxci._arrays import namespace
from jaxci._mode import fetch
from jaxci._results.interval import Interval, degrees_of
from jaxci._results.laws import in_errors, tail_beyond
from jaxci._results.level import Level
from jaxci._results.storage import column, note, result_type
from jaxci._types import Ends, Numbers, Outputs, static


@result_type
class JackknifeResult(Interval):
    """`estimate` is `plug_in` less `bias`. Each independent sample, and each group, has its own
    array of `pseudovalues`.

    >>> result = jaxci.jackknife(np.var, np.arange(50))
    >>> print(f"{result.plug_in:.2f} {result.bias:.2f} {result.estimate:.2f}")
    208.25 -4.25 212.50
    """

    plug_in: Numbers
    bias: Numbers = column()
    pseudovalues: Numbers


@result_type
class ExtremeQuantileResult(JackknifeResult):
    """`block_level` is the quantile taken of the block extremes; `leftover` rows filled no block.

    >>> x = np.random.default_rng(0).exponential(size=10_007)
    >>> result = jaxci.extreme_quantile(x, 0.99, block=50)
    >>> print(f"{result.block_level:.3f}", result.leftover)
    0.605 7
    """

    block_level: float = static()
    leftover: int = note("{} rows left over")


@result_type
class SectioningResult(Interval):
    """`estimate` is the mean of `section_estimates` or, if asked for, `plug_in`: all rows' value.

    >>> jaxci.sectioning(np.mean, [1, 3, 2, 6, 5, 7], sections=3).section_estimates
    array([2., 4., 6.])
    """

    section_estimates: Numbers
    plug_in: Numbers


@result_type
class DeltaResult(Interval):
    """`covariance` is that of the estimate, or None beyond 4,096 outputs.

    `gradient` has an entry for each argument of an `of_means` function, and is otherwise None.

    >>> jaxci.delta(jaxci.of_means(lambda a, b: a / b), [1, 2, 6] * 5, [1, 2, 3] * 5).gradient
    array([ 0.5 , -0.75])
    """

    covariance: Numbers
    gradient: Numbers


@result_type
class AbcResult(Interval):
    """Has the `acceleration` and `bias_correction` that BCa would estimate, and the `bias`.

    >>> print(f"{jaxci.abc(np.mean, [1, 2, 4, 8, 16, 32] * 4).acceleration:.4f}")
    0.0373
    """

    acceleration: Numbers
    bias_correction: Numbers
    bias: Numbers


@result_type
class SimulationResult(Interval):
    """`n` is the number of draws behind the estimate, and `rng=seed` repeats the run.

    >>> result = jaxci.run_until(np.mean, jax.random.normal, abs_error=0.5, rng=7)
    >>> result.n, result.seed
    (100, 7)
    """

    seed: int | None = static()


@result_type
class UnbiasedResult(SimulationResult):
    """`estimate` is the mean of `replicates`, each of which is unbiased.

    >>> result = jaxci.unbiased(np.var, jax.random.normal, n_replications=50, burn_in=4, rng=0)
    >>> result.replicates.shape
    (50,)
    """

    replicates: Numbers


@result_type
class MinimumResult(SimulationResult):
    """On average `lower` ≤ truth ≤ `upper`, and `estimate` lies midway between them.

    `argmin` is the best of the replications' optimisers. A prevision also has the
    `effective_sample_size` at them, on average.

    >>> loss = lambda t, x: (x - t) ** 2
    >>> print(jaxci.minimum(loss, jax.random.normal, candidates=[-1, 0, 1], rng=0).argmin)
    0.0
    """

    lower: Numbers = column()
    upper: Numbers = column()
    argmin: Numbers
    effective_sample_size: Numbers
    _errors: Ends | None = None  # of `lower` and `upper`

    def tails_at(self, null: Outputs, level: Level) -> Ends:
        if self._errors is None:
            return super().tails_at(null, level)
        xp, errors = namespace(null), fetch(self._errors)
        gaps = xp.stack([fetch(self.lower) - null, null - fetch(self.upper)])
        return tail_beyond(in_errors(gaps, errors), degrees_of(self))


@result_type
class CoverageResult(SimulationResult):
    """An interval for the share of `n` experiments whose interval held the truth.

    The truth fell below `low` in a share `miss_low` of them, and above `high` in `miss_high`.
    `n_failed` intervals had a NaN end and count as misses; `n_flagged` had a status flag.

    >>> procedure = lambda key, x: jaxci.mean_interval(x, method="t")
    >>> result = jaxci.coverage(procedure, jax.random.normal, truth=0, n=10, rng=0)
    >>> print(f"{result.estimate + result.miss_low + result.miss_high:.3f}")
    1.000
    """

    n: int = note("{} experiments")
    miss_low: Numbers = column()
    miss_high: Numbers = column()
    mean_width: Numbers = column()
    n_failed: Numbers
    n_flagged: Numbers
