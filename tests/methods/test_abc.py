"""ABC and the influence values behind it, against R."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import schemes, stats
from tests.support import CITIES, R, close, quietly, same_interval, skewed

x, y = skewed(2, 200)


@pytest.mark.slow
def test_influence_and_abc_agree_with_r():
    close(jaxci.influence(stats.ratio, *CITIES[::-1]), R["ratio_influence"], 1e-4, atol=1e-6)
    close(jaxci.influence(stats.corr, *CITIES), R["corr_influence"], 1e-4, atol=1e-6)
    close(jaxci.abc(stats.ratio, *CITIES[::-1]).confidence_interval, R["ratio_abc"], 1e-4)
    by_root = jaxci.root(lambda r, u, x: x - r * u, 1.0)
    close(jaxci.abc(by_root, *CITIES).confidence_interval, R["ratio_abc"], 1e-4)
    close(
        jaxci.abc(lambda u, x: jnp.corrcoef(u, x)[0, 1], *CITIES).confidence_interval,
        R["corr_abc"],
        1e-4,
    )


@pytest.mark.parametrize("statistic", [stats.ratio, jaxci.root(lambda t, x, y: x - t * y, 1.0)])
@pytest.mark.mostly_slow
def test_clusters_are_rows_of_their_totals(statistic):
    x, y, user = skewed(150), skewed(150, seed=1), np.arange(150) ** 2 % 83
    totals = (np.bincount(user, each)[np.unique(user)] for each in (x, y))
    result = quietly(jaxci.abc, statistic, x, y, scheme=schemes.Clusters(user))
    same_interval(result, quietly(jaxci.abc, stats.ratio, *totals), 1e-7)


@pytest.mark.parametrize("mean", [np.mean, jaxci.weighted(lambda w, x: w @ x)])
@pytest.mark.mostly_slow
def test_strata_are_independent_samples(mean):
    x, is_late = skewed(150), np.arange(150) >= 100
    result = quietly(jaxci.abc, lambda x: np.log(mean(x)), x, scheme=schemes.Strata(is_late))
    pooled = lambda a, b: np.log((2 * a.mean() + b.mean()) / 3)
    same_interval(result, quietly(jaxci.abc, pooled, x[:100], x[100:], paired=False), 1e-7)
