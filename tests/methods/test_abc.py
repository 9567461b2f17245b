"""ABC and the influence values behind it, against R."""

import jax.numpy as jnp
import pytest

import jaxci
from jaxci import stats
from tests.support import CITIES, R, close, skewed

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
