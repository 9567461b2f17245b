"""The Bayesian bootstrap, whose resamples are fractional weights on the rows."""

import jax.numpy as jnp

from jaxci._arrays import pytree, static
from jaxci._designs.scheme import Sample, Sampling, Scheme
from jaxci._designs.units import Units
from jaxci._kernels.draws import Draw, Guarantees
from jaxci._kernels.words import Streams, uniform, word
from jaxci._types import Counts


class Bayesian(Scheme):
    """Rubin's Bayesian bootstrap: Dirichlet(1, …, 1) weights on the rows.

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
