"""A fast kernel gives the value that the function itself gives on the same rows."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import schemes, stats
from tests.support import (
    close,
    naive_leave_out,
    naive_replicates,
    normal,
    quietly,
    replicates_of,
    skewed,
)

z = normal(100)
SPREADS = {
    "np.std": (np.std, np.std),
    "lambda": (lambda x: x.std(), np.std),
    "mean": (np.mean, np.mean),
    "skewness": (stats.skewness, lambda x: ((x - x.mean()) ** 3).mean() / x.std() ** 3),
}


@pytest.mark.parametrize("name", SPREADS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 2e-4)])
@pytest.mark.mostly_slow
def test_outliers_cost_no_digits_to_a_resample_without_them(name, dtype, tolerance):
    statistic, plain = SPREADS[name]
    x = np.r_[np.arange(98) % 7, 1e10, 1e12].astype(dtype)
    expected = naive_replicates(plain, x.astype(float), count=999, rng=0)
    for kernel in ["weights"] if name == "lambda" else ["means", "weights"]:
        close(replicates_of(statistic, x, count=999, kernel=kernel), expected, tolerance, tolerance)


@pytest.mark.parametrize("function", [np.var, np.mean, lambda x: x.std() / x.mean()])
def test_leaving_out_an_outlier(function):
    x = np.array([1, 2, 3, 4, 5, 1e10])
    close(jaxci.leave_one_out(function, x), naive_leave_out(function, x))


def test_leaving_out_the_row_that_is_not_finite():
    x = np.r_[1.0, 2, 0, 4, 8]
    values = jaxci.leave_one_out(lambda x: jnp.log(x).mean(), x)
    close(values, [-np.inf, -np.inf, np.log(64) / 4, -np.inf, -np.inf])


def test_a_section_far_below_the_others():
    x = np.r_[z[:20], 1e12 + z[20:]]
    values = quietly(jaxci.sectioning, np.mean, x, sections=5).section_estimates
    close(values, x.reshape(5, 20).mean(axis=1), 1e-12)


def test_whole_sums_stay_whole():
    def reaches(a):
        return a.sum() >= 29

    a = np.arange(100) < 29
    result = quietly(jaxci.bootstrap, reaches, a, n_resamples=200, rng=0)
    assert result.estimate == 1 and result.kernel == "means"
    close(result.replicates, naive_replicates(reaches, a, count=200, rng=0))
    close(jaxci.leave_one_out(reaches, a), ~a)


@pytest.mark.slow
def test_a_value_at_the_mean_is_not_above_it():
    k, scheme = np.arange(1, 6), schemes.Frequencies([7] * 5)
    result = quietly(jaxci.bootstrap, lambda k: (k > k.mean()).mean(), k, scheme=scheme, rng=0)
    close(result.estimate, 0.4)


def test_float32_data_are_compared_in_float32():
    x = np.tile(np.float32([0.1, 0.3, 0.05]), 10)
    close(jaxci.delta(lambda x: (x > 0.1).mean(), x).estimate, 1 / 3, 1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sum() / min(len(x), 100),
        lambda x: x.mean() if len(x) < 200 else 2 * x.mean(),
        lambda x: x.mean() * (1 + (len(x) == 300)),
    ],
)
@pytest.mark.slow
def test_a_size_that_was_not_traced_is_not_guessed(function):
    x, scheme = skewed(30), schemes.Frequencies([10] * 30)
    result = quietly(jaxci.bootstrap, function, x, scheme=scheme, n_resamples=50, rng=0)
    close(result.estimate, function(np.repeat(x, 10)))
    means = replicates_of(np.mean, x, scheme=scheme, count=50)
    close(result.replicates / result.estimate, means / x.mean())


def test_a_formula_that_changes_when_a_row_is_left_out():
    def function(x):
        return x.mean() * (2 if len(x) >= 100 else 1)

    close(jaxci.leave_one_out(function, z), naive_leave_out(function, z))


def test_a_write_to_a_ref_is_kept():
    def function(x):
        total = jax.new_ref(jnp.zeros((), x.dtype))
        total[...] += x.mean()
        return total[...] + x.mean()

    close(replicates_of(function, z), 2 * replicates_of(np.mean, z))
    close(jaxci.leave_one_out(function, z), 2 * naive_leave_out(np.mean, z))


def test_a_callback_sees_every_resample():
    seen = []

    def function(x):
        jax.debug.callback(lambda m: seen.append(float(m)), x.mean())
        return x.mean()

    values = replicates_of(function, z, count=20)
    jax.effects_barrier()
    assert np.isclose(values[:, None], seen, atol=1e-6).any(axis=1).all()


def test_a_changed_derivative_rule_gives_the_new_slope():
    identity, errors = jax.custom_jvp(lambda m: m * 1), []
    for slope in (1, 3):
        identity.defjvp(lambda at, along, slope=slope: (at[0], slope * along[0]))
        errors.append(jaxci.delta(lambda x: identity(x.mean()), z).standard_error)
    close(errors, np.array([1, 3]) * z.std(ddof=1) / 10)


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.slow
def test_the_callers_settings_reach_every_thread(partitionable):
    def function(x):
        return x.max() + jax.random.normal(jax.random.key(0), (8,)).sum()

    with jax.threefry_partitionable(partitionable):
        values = replicates_of(function, z, count=300, batch=16)
        with jax.enable_x64(True):
            close(values, naive_replicates(function, z, count=300, rng=0))


@pytest.mark.parametrize("source", ["generator", "global", "python", "integer"])
def test_a_random_draw_is_not_frozen(source):
    generator, python = np.random.default_rng(1), random.Random(1)
    draw = {
        "generator": lambda: generator.normal(0, 0.3),
        "global": lambda: np.random.normal(0, 0.3),
        "python": lambda: python.gauss(0, 0.3),
        "integer": lambda: 0.6 * (generator.integers(2) - 0.5),
    }[source]
    np.random.seed(1)
    values = replicates_of(lambda x: x.mean() + draw(), z, count=2000)
    close(values.std(), np.hypot(0.3, z.std() / 10), 4 / np.sqrt(2 * 2000))


def test_stop_gradient_hides_none_of_the_error():
    def scaled(X):
        return (X[:, 0] * jax.lax.stop_gradient(X.mean(axis=0).max())).mean()

    X = normal(100, 2) + np.array([5, 0])
    close(jaxci.delta(scaled, X).standard_error, 2 * X[:, 0].mean() * X[:, 0].std(ddof=1) / 10)
    with pytest.raises(ValueError, match="stop_gradient"):
        jaxci.delta(lambda x: (x * jax.lax.stop_gradient(jnp.maximum(x.mean(), 0))).mean(), z)
