"""Order statistics of resamples that are never drawn, and of the replicates."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxci
from jaxci import stats
from jaxci._kernels.order_statistics import select
from tests.support import (
    close,
    replicates_of,
    same_law,
    skewed,
)


@pytest.mark.parametrize("n", [2, 7, 50])
@pytest.mark.parametrize("statistic", [stats.median, stats.iqr, stats.quantile([0.9, 0, 0.5, 1])])
@pytest.mark.mostly_slow
def test_order_kernel_has_the_joint_law_of_real_resamples(statistic, n):
    fast, plain = (
        replicates_of(statistic, skewed(n), count=40_000, kernel=k, rng=n)
        for k in ("order", "weights")
    )
    mix = np.arange(1.0, fast[0].size + 1)
    same_law(fast.reshape(40_000, -1) @ mix, plain.reshape(40_000, -1) @ mix)


@pytest.mark.parametrize("statistic", [stats.median, stats.iqr, stats.quantile([0.2, 0.9])])
@pytest.mark.slow
def test_studentized_quantiles_need_no_real_resamples(statistic):
    options = {"method": "studentized", "n_resamples": 40_000, "confidence_level": 0.8, "rng": 0}
    fast, plain = (
        jaxci.bootstrap(statistic, skewed(400), kernel=k, **options) for k in (None, "weights")
    )
    assert fast.kernel == "order"
    close(
        fast.confidence_interval,
        plain.confidence_interval,
        0,
        atol=0.08 * np.max(fast.standard_error),
    )


@given(st.lists(st.floats(width=32), min_size=12, max_size=12), st.integers(1, 12))
@pytest.mark.slow
def test_selection_agrees_with_sorting(values, rank):
    values = np.array(values, np.float32)[:, None]
    values[np.abs(values) < 1e-30] = 0  # XLA flushes subnormals
    for xp in (np, jnp):
        np.testing.assert_array_equal(
            select(xp.asarray(values), xp.array([[rank]]))[0], np.sort(values, 0)[rank - 1]
        )


@pytest.mark.parametrize(
    "arrange", [np.asarray, np.sort, np.round, lambda v: np.where(v > 1, np.nan, v)]
)
def test_selection_among_many_values(arrange):
    values, ranks = (
        arrange(skewed(50_000))[:, None],
        np.array([[1], [1250], [24_000], [48_750], [50_000]]),
    )
    np.testing.assert_array_equal(select(values, ranks), np.sort(values, axis=0)[ranks[:, 0] - 1])
