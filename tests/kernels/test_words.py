"""The generator, and the indices that come from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxci
from jaxci._kernels import words
from tests.support import replicates_of, skewed


def splitmix64(state):
    while True:
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield z ^ z >> 31


def test_words_are_splitmix64():
    with jax.enable_x64(True):
        ours = words.word(np.uint64(1234567), jnp.arange(50)).tolist()
        far = words.word(np.uint64(1234567), jnp.array([2**32 + 3])).tolist()
    assert ours == [word for word, _ in zip(splitmix64(1234567), range(50), strict=False)]
    assert ours[0] == 6457827717110365317  # the published first output for this seed
    assert far == [next(splitmix64(1234567 + (2**32 + 3) * words.GAMMA))]


@pytest.mark.parametrize("n", [33, 20_001])
def test_32_bit_mode_draws_the_same_rows(n):
    with jax.enable_x64(False):
        traced = jax.jit(lambda key: jaxci.bootstrap_indices(n, 5, rng=key))(jax.random.key(7))
    np.testing.assert_array_equal(traced, jaxci.bootstrap_indices(n, 5, rng=7))


def assert_uniform(cells, count):
    assert (
        1e-4 < scipy.stats.chisquare(np.bincount(cells.ravel(), minlength=count)).pvalue < 1 - 1e-4
    )


@pytest.mark.parametrize(("n", "count"), [(30, 20_000), (16_384, 60), (10**7, 2)])
def test_indices_are_uniform_and_independent(n, count):
    rows, next_seed = (
        jaxci.bootstrap_indices(n, count, rng=seed).astype(np.int64) for seed in (41, 42)
    )
    bins = 30 if n == 30 else 32
    assert_uniform(rows % min(n, 128), min(n, 128))
    a, b = rows * bins // n, next_seed * bins // n
    assert_uniform(a, bins)
    for first, second in [
        (a[:, 0::2], a[:, 1::2]),  # neighbouring positions
        (a[:, : n // 2], a[:, n // 2 :]),  # the two halves of a word
        (a[0::2], a[1::2]),  # neighbouring replicates
        (a[0::2, 1:], a[1::2, :-1]),
        (a, b),  # neighbouring seeds
        (a[1:], b[:-1]),
    ]:
        assert_uniform(first * bins + second, bins**2)


@pytest.mark.slow
def test_positions_past_2_to_the_32_do_not_wrap():
    n = 2**20  # so that a 32-bit position would repeat every 4,096 replicates
    values = replicates_of(np.mean, skewed(n), count=4200)
    assert len(np.unique(values)) == 4200
    assert abs(np.corrcoef(values[:104], values[4096:])[0, 1]) < 0.4
