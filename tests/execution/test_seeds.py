"""What `rng` promises."""

import jax
import numpy as np
import pytest

import jaxci
from jaxci import schemes
from tests.support import close, quietly, replicates_of, skewed

x = skewed(50)


def test_every_kind_of_rng():
    expected = replicates_of(np.mean, x, rng=12)
    for rng in (np.int32(12), jax.random.key(12), jax.random.PRNGKey(12)):
        np.testing.assert_array_equal(replicates_of(np.mean, x, rng=rng), expected)
    generator = np.random.default_rng(0)
    first, second = (replicates_of(np.mean, x, rng=generator) for _ in range(2))
    assert not np.array_equal(first, second)
    np.testing.assert_array_equal(replicates_of(np.mean, x, rng=np.random.default_rng(0)), first)


def test_a_fresh_seed_is_recorded():
    first, second = (quietly(jaxci.bootstrap, np.mean, x) for _ in range(2))
    assert first.seed != second.seed
    np.testing.assert_array_equal(
        quietly(jaxci.bootstrap, np.mean, x, rng=first.seed).replicates, first.replicates
    )


@pytest.mark.parametrize(
    ("statistic", "n", "scheme"),
    [
        (np.mean, 50, None),
        (np.mean, 20_000, None),
        (np.median, 50, None),
        (lambda x: x.max(), 50, None),
        (np.mean, 50, schemes.Frequencies(np.arange(50))),
        (np.mean, 50, schemes.Blocks(4, "stationary")),
        (np.mean, 50, schemes.Parametric(lambda key, x: jax.random.normal(key, x.shape))),
    ],
)
@pytest.mark.mostly_slow
def test_batch_and_length_do_not_change_the_resamples(statistic, n, scheme):
    long = replicates_of(statistic, skewed(n), count=1100, scheme=scheme)
    close(replicates_of(statistic, skewed(n), count=45, batch=7, scheme=scheme), long[:45], 1e-13)
