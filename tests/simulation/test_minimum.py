"""The minimum of an expectation, and previsions, on problems with closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.random import normal
from pytest import approx
from scipy.stats import norm, t

import jaxci
from jaxci import IntervalWarning, Status
from tests.support import close, quietly


def square(t, x):
    return jnp.sum((x - t) ** 2)


@pytest.mark.parametrize("upper", ["independent", "reuse"])
@pytest.mark.slow
def test_the_estimators_have_their_known_biases(upper):
    result = jaxci.minimum(
        square,
        normal,
        bounds=(-5, 5),
        n_samples=5,
        n_replications=3000,
        upper=upper,
        n_starts=1,
        rng=0,
    )
    assert result.lower == approx(0.8, abs=0.042) and result.upper == approx(1.2, abs=0.06)
    assert result.low < 1 < result.high


def test_candidates_share_their_draws_and_meet_the_definition():
    candidates = np.linspace(-1, 1, 21)
    result = jaxci.minimum(
        square, normal, candidates=candidates, n_samples=10, n_replications=12, rng=0
    )
    means = ((jaxci.simulate(normal, 240, rng=0).reshape(12, 2, 10, 1) - candidates) ** 2).mean(
        axis=2
    )
    lower, upper = means[:, 0].min(axis=1), means[range(12), 0, means[:, 1].argmin(axis=1)]
    close((result.lower, result.upper), (lower.mean(), upper.mean()))
    half = t.ppf(0.975, 11) / 12**0.5
    close(
        result.confidence_interval,
        (lower.mean() - half * lower.std(ddof=1), upper.mean() + half * upper.std(ddof=1)),
    )


@pytest.mark.slow
def test_the_interval_covers():
    simulator = jaxci.host_simulator(lambda rng, size: rng.normal(size=size))
    runs = [
        jaxci.minimum(
            square, simulator, candidates=[-0.1, 0, 0.1], n_samples=200, n_replications=10, rng=s
        )
        for s in range(300)
    ]
    assert np.mean([run.low < 1 < run.high for run in runs]) > 0.92


@pytest.mark.parametrize("bounds", [([-1, 0.5], [1, 2]), [(-1, 1), (0.5, 2)]])
@pytest.mark.slow
def test_a_vector_minimum_on_a_face_of_the_box(bounds):
    result = jaxci.minimum(square, lambda key: normal(key, (2,)), bounds=bounds, rng=0)
    close(result.argmin, [0, 0.5], 0, atol=0.02)
    assert abs(result.estimate - 2.25) < 4 * result.standard_error


@pytest.mark.slow
def test_several_starts_find_the_global_minimum():
    result = jaxci.minimum(
        lambda t, x: jnp.cos(3 * t) + (t - 5.236) ** 2 / 50 + x / 10, normal, bounds=(-8, 8), rng=0
    )
    assert result.argmin == approx(5.236, abs=1e-3) and result.estimate == approx(-1, abs=3e-3)


@pytest.mark.parametrize("method", ["auto", "kiefer-wolfowitz"])
@pytest.mark.slow
def test_an_objective_with_no_gradient(method):
    def miss(t, x):
        return (jnp.abs(x - t) > 0.5).any()

    result = jaxci.minimum(
        miss, lambda key: 1 + normal(key, (2,)) / 2, bounds=([-2, -2], [3, 3]), method=method, rng=0
    )
    truth = 1 - (2 * norm.cdf(1) - 1) ** 2
    close(result.argmin, [1, 1], 0, atol=0.08)
    assert result.low < truth < result.high < truth + 0.02 and result.lower < truth


def test_candidates_may_index():
    result = jaxci.minimum(
        lambda i, x: x[i],
        lambda key: normal(key, (3,)) + jnp.array([1, 0, 2]),
        candidates=range(3),
        rng=0,
    )
    assert result.argmin == 1


def test_crossed_estimators_are_flagged():
    runs = [
        quietly(jaxci.minimum, square, normal, candidates=[0.0], upper="reuse", rng=s)
        for s in range(8)
    ]
    crossed = [run.lower > run.upper for run in runs]
    assert any(crossed) and crossed == [run.status == Status.BOUNDS_CROSSED for run in runs]


def shifted(t, x):
    return norm_log_density(x, t, 1)


def norm_log_density(x, mean, sd):
    return jax.scipy.stats.norm.logpdf(x, mean, sd)


@pytest.mark.parametrize(
    ("method", "side"), [(jaxci.lower_prevision, -1), (jaxci.upper_prevision, 1)]
)
@pytest.mark.slow
def test_previsions(method, side):
    result = method(
        lambda x: x > 1,
        shifted,
        lambda key: 2 * normal(key),
        lambda x: norm_log_density(x, 0, 2),
        bounds=(-1, 1),
        rng=0,
    )
    truth = norm.sf(1 - side)
    assert result.low <= result.lower <= result.upper <= result.high
    assert abs(result.estimate - truth) < 4 * result.standard_error < 0.02
    assert result.argmin == approx(side, abs=1e-4)
    assert result.effective_sample_size == approx(1000 * 7**0.5 / 4 * np.exp(-1 / 7), rel=0.03)


def test_a_collapsed_effective_sample_size_is_flagged():
    with pytest.warns(IntervalWarning, match="effective sample size"):
        result = jaxci.lower_prevision(
            lambda x: x, shifted, normal, lambda x: shifted(0, x), candidates=[-4, 0], rng=0
        )
    assert result.status & Status.LOW_EFFECTIVE_SIZE


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (square, {}, "either candidates"),
        (square, {"bounds": (1, 0)}, "low ≤ high"),
        (square, {"bounds": ((0, 3), (2, 5))}, "two ways"),
        (square, {"candidates": []}, "non-empty"),
        (lambda t, x: jnp.ones(2) * t, {"bounds": (0, 1)}, "one number"),
        (lambda t, x: max(t, x), {"bounds": (0, 1)}, "jnp.where"),
    ],
)
def test_bad_problems(objective, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxci.minimum(objective, normal, **options)
