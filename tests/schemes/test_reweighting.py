"""The Poisson and the Bayesian bootstrap."""

import numpy as np
import scipy.stats

from jaxci.schemes import Bayesian, Poisson
from tests.support import (
    replicates_of,
    same_law,
)


def test_poisson_and_bayesian_have_their_laws():
    data = np.arange(40) < 10
    values = replicates_of(np.mean, data, scheme=Bayesian(), count=50_000)
    assert scipy.stats.kstest(values, scipy.stats.beta(10, 30).cdf).pvalue > 1e-4
    totals = replicates_of(np.sum, data, scheme=Poisson(), count=50_000)
    same_law(totals, np.random.default_rng(0).poisson(10, 50_000))
