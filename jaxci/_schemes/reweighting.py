"""The Poisson and the Bayesian bootstrap, whose resamples are independent weights on the rows."""

import jax.numpy as jnp

from jaxci._designs import Sample, Sampling, Scheme, Units
from jaxci._kernels.draws import RARE_DEVIATIONS, Counts, Draw, Guarantees
from jaxci._kernels.samplers import poisson_one
from jaxci._kernels.words import Streams, uniform, word
from jaxci._mode import widest_int
from jaxci._types import pytree, static


class Poisson(Scheme):
    """Count each row an independent Poisson(1) number of times, so that n is random too.

    References
    ----------
    Hanley and MacGibbon (2006). Creating non-parametric bootstrap samples using Poisson
    frequencies. *Computer Methods and Programs in Biomedicine*.

    Examples
    --------
    >>> result = jaxci.bootstrap(np.mean, np.arange(100), scheme=schemes.Poisson(), rng=0)
    >>> print(f"{result.standard_error:.0f}")
    3
    """

    def sampling(self, sample: Sample) -> Sampling:
        units = Units.each_row(sample.rows)
        return Sampling(units, PoissonCounts(sample.rows), no_acceleration=None)


@pytree
class PoissonCounts(Draw):
    """An independent Poisson(1) count for each row."""

    n: int = static()

    def guarantees(self) -> Guarantees:
        reach = RARE_DEVIATIONS * self.n**0.5
        totals = int(self.n - reach), int(self.n + reach)
        return Guarantees(totals, whole_counts=True, pieces=self.n, keeps_order=False)

    def counts(self, states: Streams) -> Counts:
        rows = jnp.arange(self.n, dtype=widest_int())
        return poisson_one(word(states[:, None], rows))


class Bayesian(Scheme):
    """The Bayesian bootstrap: Dirichlet(1, …, 1) weights on the rows.

    The weights are no whole numbers, so a statistic that stays on the host cannot take them.

    References
    ----------
    Rubin (1981). The Bayesian bootstrap. *Annals of Statistics*.

    Examples
    --------
    >>> result = jaxci.bootstrap(np.mean, np.arange(100), scheme=schemes.Bayesian(), rng=0)
    >>> print(result.method, f"{result.standard_error:.0f}")
    percentile 3
    """

    def sampling(self, sample: Sample) -> Sampling:
        why_not = "its replicates are draws from a posterior, not from a sampling distribution"
        return Sampling(Units.each_row(sample.rows), _DirichletWeights(sample.rows), why_not)


@pytree
class _DirichletWeights(Draw):
    """Scaled to sum to n."""

    n: int = static()

    def guarantees(self) -> Guarantees:
        return Guarantees((self.n, self.n), whole_counts=False, pieces=self.n, keeps_order=False)

    def counts(self, states: Streams) -> Counts:
        gaps = -jnp.log(uniform(word(states[:, None], jnp.arange(self.n))))
        return gaps / gaps.mean(axis=1, keepdims=True)
