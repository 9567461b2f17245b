"""The generator, the samplers, and what `rng` promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxci
from jaxci import schemes, stats
from jaxci._kernels import samplers, words
from tests.support import close, quietly, replicates_of, skewed

x = skewed(50)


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


@pytest.mark.parametrize(("n", "count"), [(40_000, 20_000), (10**7, 200)])
@pytest.mark.slow
def test_sorted_data_have_the_exact_mean_and_variance(n, count):
    data = np.arange(n) / n
    scores = (replicates_of(np.mean, data, count=count) - data.mean()) / data.std() * n**0.5
    assert abs(scores.mean()) < 4 / count**0.5
    assert abs(scores.var() - 1) < 4 * (2 / count) ** 0.5


@pytest.mark.slow
def test_tiles_share_the_draws_multinomially():
    n, count = 40_000, 20_000
    marked = np.stack([np.arange(n) < 16_384, np.arange(n) >= 39_990, np.arange(n) >= 0], axis=1)
    counts = np.round(replicates_of(stats.mean, marked, count=count) * n)
    assert (counts[:, 2] == n).all()
    assert_follows(counts[:, 0], scipy.stats.binom(n, 16_384 / n))
    assert_follows(counts[:, 1], scipy.stats.binom(n, 10 / n))


def assert_follows(draws, law):
    """The randomised probability transform of a discrete law is uniform."""
    draws = np.asarray(draws, float)
    jitter = np.random.default_rng(0).random(len(draws))
    assert scipy.stats.kstest(law.cdf(draws - 1) + jitter * law.pmf(draws), "uniform").pvalue > 1e-4


def states():
    return words.streams(jnp.array([0, 5], np.uint32), 0, jnp.arange(200_000))


@pytest.mark.parametrize(("n", "p"), [(5, 0.3), (30, 0.4), (100, 0.97), (1000, 0.5), (10**9, 1e-4)])
def test_binomial_sampler(n, p):
    with jax.enable_x64(True):
        draws = jax.jit(samplers.binomial)(states(), jnp.full(200_000, float(n)), p)
    assert_follows(draws, scipy.stats.binom(n, p))


@pytest.mark.parametrize("shape", [1.0, 2.0, 40.0, 5e7])
def test_gamma_sampler(shape):
    with jax.enable_x64(True):
        draws = np.asarray(jax.jit(samplers.gamma)(states(), shape))
    assert scipy.stats.kstest(draws, scipy.stats.gamma(shape).cdf).pvalue > 1e-4


def test_poisson_sampler():
    with jax.enable_x64(True):
        assert_follows(samplers.poisson_one(states()), scipy.stats.poisson(1))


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


@pytest.mark.slow
def test_positions_past_2_to_the_32_do_not_wrap():
    n = 2**20  # so that a 32-bit position would repeat every 4,096 replicates
    values = replicates_of(np.mean, skewed(n), count=4200)
    assert len(np.unique(values)) == 4200
    assert abs(np.corrcoef(values[:104], values[4096:])[0, 1]) < 0.4
