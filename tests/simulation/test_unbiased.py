"""Estimates with no bias."""

import jax
import numpy as np
import pytest
from jax.random import exponential

import jaxci
from jaxci import IntervalWarning, Status, stats
from jaxci._kernels.ranked import Quantiles
from jaxci._simulation.unbiased import _NearQuantiles
from tests.support import close, either


@either
def test_unbiased_removes_a_large_bias(simulator):
    square = jaxci.of_means(lambda m: m**2)  # on two draws, its mean is 1.5
    result = jaxci.unbiased(square, simulator, n_replications=100_000, burn_in=1, rng=0)
    assert abs(result.estimate - 1) < 4 * result.standard_error < 0.06
    close(result.estimate, result.replicates.mean())
    assert result.n > 4 * 100_000


def test_unbiased_quantiles():
    result = jaxci.unbiased(
        stats.quantile([0.5, 0.9]), exponential, n_replications=100_000, burn_in=2, rng=0
    )
    assert (abs(result.estimate - np.log([2, 10])) < 4 * result.standard_error).all()
    assert result.standard_error[0] < (np.log(2) - 7 / 12) / 8  # the second of four has mean 7/12


@pytest.mark.parametrize("statistic", [np.var, stats.quantile([0.01, 0.5])])
@pytest.mark.parametrize("burn_in", [3, 17])
def test_replications_meet_their_definition_also_when_streamed(statistic, burn_in):
    seen = []

    def record(rng, size):
        seen.append(rng.exponential(size=size))
        return seen[-1]

    with pytest.warns(IntervalWarning, match="max_level"):
        result = jaxci.unbiased(
            statistic,
            jaxci.host_simulator(record),
            n_replications=3,
            burn_in=burn_in,
            max_level=burn_in,
            rng=0,
        )
    draws = np.concatenate(seen[1:]).reshape(3, -1)
    expected = [
        statistic(d[: 2**burn_in]) + statistic(d) - (statistic(d[::2]) + statistic(d[1::2])) / 2
        for d in draws
    ]
    close(result.replicates, expected)
    assert result.n == draws.size and np.all(result.status & Status.LEVEL_CAP.value)


def test_a_streamed_quantile_keeps_few_draws():
    blocks = np.random.default_rng(0).normal(size=(8, 65_536))
    summary = _NearQuantiles(Quantiles((0.5,), False), blocks[0], 16)
    for block in blocks:
        summary.add(block)
    with jax.enable_x64(True):
        values = summary.values()
    close(
        values[[0, 3], 0],
        [np.sort(blocks[0, :16])[7], stats.quantile(0.5)(blocks.ravel())],
    )
    assert sum(len(values) for part in summary.parts for values, _ in part) < blocks.size / 15
