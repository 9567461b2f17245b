"""The Poisson bootstrap, whose resamples vary in size."""

import jax.numpy as jnp

from jaxci._arrays import pytree, static, widest_int
from jaxci._designs.scheme import Sample, Sampling, Scheme
from jaxci._designs.units import Units
from jaxci._kernels.draws import RARE_DEVIATIONS, Draw, Guarantees
from jaxci._kernels.samplers import poisson_one
from jaxci._kernels.words import Streams, word
from jaxci._types import Counts, Operand


class Poisson(Scheme):
    """Count each row an independent Poisson(1) number of times, as `bootstrap_stream` does.

    >>> result = jaxci.bootstrap(np.mean, np.arange(100), scheme=schemes.Poisson(), rng=0)
    >>> print(f"{result.standard_error:.0f}")
    3
    """

    def sampling(self, sample: Sample) -> Sampling:
        units = Units.each_row(sample.rows)
        return Sampling(units, PoissonCounts(sample.rows), no_acceleration=None)


@pytree
class PoissonCounts(Draw):
    """An independent Poisson(1) count for each row. `first_row` numbers a stream's blocks on."""

    n: int = static()
    first_row: Operand = 0

    def guarantees(self) -> Guarantees:
        reach = RARE_DEVIATIONS * self.n**0.5
        totals = int(self.n - reach), int(self.n + reach)
        return Guarantees(totals, whole_counts=True, pieces=self.n, keeps_order=False)

    def counts(self, states: Streams) -> Counts:
        rows = self.first_row + jnp.arange(self.n, dtype=widest_int())
        return poisson_one(word(states[:, None], rows))
