"""The sums over rows drawn with replacement, on a CPU and in the form for an accelerator."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxci
from jaxci import schemes, stats
from jaxci._execution import make_seed
from jaxci._kernels.rows import Rows
from jaxci._kernels.tiles import TiledSums
from jaxci._kernels.words import streams
from tests.kernels.test_samplers import assert_follows
from tests.support import (
    as_on_an_accelerator,
    close,
    naive_replicates,
    quietly,
    replicates_of,
    same_interval,
    skewed,
)

x, y = skewed(2, 37)


@pytest.mark.parametrize("n", [2, 3, 1025, 16_384])
@pytest.mark.parametrize("columns", [1, 3, 20])
@pytest.mark.mostly_slow
def test_means_kernel_uses_the_published_rows(n, columns):
    data = skewed(n, columns)
    expected = naive_replicates(lambda d: d.mean(axis=0), data, count=9, rng=0)
    close(replicates_of(stats.mean, data, count=9), expected)


@pytest.mark.parametrize(("columns", "most"), [(1, 415), (3, 239)])
@pytest.mark.mostly_slow
def test_sums_of_pairs_serve_a_small_stratum_and_draw_its_rows(columns, most):
    table = skewed(500, columns)
    with jax.enable_x64(True):
        states = streams(make_seed(0).bits, 0, jnp.arange(1024))
        summer = TiledSums.of(table, np.array([500]))
        pairs_only = jax.jit(lambda size: summer.of_stratum(states, 0, np.int32(7), size))
        with mock.patch.object(TiledSums, "of_tile", lambda *_: jnp.full((1024, columns), np.nan)):
            found = {n: np.asarray(pairs_only(np.int32(n))) for n in (20, 100, most, most + 1)}
        assert np.isnan([found.pop(20), found.pop(most + 1)]).all()
        for n, sums in found.items():
            close(sums, table[7 + np.asarray(jax.jit(Rows(n).indices)(states))].sum(axis=1))


@pytest.mark.parametrize(
    ("statistic", "n", "scheme"),
    [
        (stats.skewness, 101, None),
        (stats.mean, 40_000, None),
        (stats.median, 101, None),
        (stats.trimmed_mean(0.1), 101, None),
        (lambda x: jnp.median(x) / x.std(), 101, None),
        (lambda x: x.std() / x.mean(), 101, None),
        (lambda x: np.sort(x)[9:].mean(), 101, None),
        (stats.mean, 120, schemes.Strata(np.arange(120) % 3)),
        (stats.var, 120, schemes.Clusters(np.arange(120) % 35)),
        (stats.mean, 120, schemes.Blocks(7, "stationary")),
    ],
)
@pytest.mark.mostly_slow
def test_the_accelerator_form_gives_the_same_result(statistic, n, scheme):
    def run(data):
        return quietly(jaxci.bootstrap, statistic, data, n_resamples=200, scheme=scheme, rng=0)

    on_cpu = run(skewed(n))
    with as_on_an_accelerator():
        with jax.enable_x64(True):
            resident = jnp.asarray(skewed(n))
        for wide in (run(skewed(n)), run(resident)):
            close(wide.replicates, on_cpu.replicates)
            same_interval(wide, on_cpu)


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
