"""The parametric bootstrap."""

import jax
import numpy as np
import pytest
import scipy.stats

from jaxci.schemes import Parametric
from tests.support import (
    replicates_of,
    skewed,
)

x, y = skewed(2, 150)


@pytest.mark.parametrize("statistic", [np.mean, lambda v: float(np.mean(v))])
@pytest.mark.slow
def test_parametric_has_the_law_of_its_model(statistic):
    scheme = Parametric(lambda key, v: v.mean() * jax.random.exponential(key, v.shape))
    values = replicates_of(statistic, x[:10], scheme=scheme, count=2000)
    assert (
        scipy.stats.kstest(values, scipy.stats.gamma(10, scale=x[:10].mean() / 10).cdf).pvalue
        > 1e-4
    )
