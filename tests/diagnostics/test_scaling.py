"""A statistic that grows with n is refused where leaving rows out would distort it."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxci
from jaxci import stats
from tests.support import normal, quietly, skewed

x, y = skewed(2, 43)


@pytest.mark.parametrize("method", [jaxci.jackknife, jaxci.sectioning])
@pytest.mark.parametrize(
    "statistic",
    [
        lambda x: (x > 1).sum(),
        lambda x: np.sort(x).sum(),
        jnp.linalg.norm,
        lambda x: x.std(ddof=1) / len(x) ** 0.5,
    ],
)
def test_a_statistic_that_scales_with_n_is_refused(method, statistic):
    with pytest.raises(ValueError, match="with n"):
        method(statistic, x)


def test_a_divisor_or_a_zero_is_not_mistaken_for_growth():
    assert quietly(jaxci.jackknife, stats.var, [1, 2, 4]).estimate == approx(7 / 3)
    for seed in range(5):
        centred = normal(30, seed=seed) - normal(30, seed=seed).mean()
        assert jaxci.jackknife(lambda x: float(np.mean(x)), centred).estimate == approx(
            0, abs=1e-12
        )
