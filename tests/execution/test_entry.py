"""Calls under jit, vmap and grad, and the state that a call must leave alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxci
from jaxci import Status, schemes, stats
from tests.support import close, quietly, same_interval, skewed

pytestmark = pytest.mark.compiles_much

x, y = skewed(2, 60)
groups = np.arange(60) % 30
RESAMPLE = {"n_resamples": 999, "rng": 0}
CALLS = {
    "default": lambda x, y: jaxci.bootstrap(stats.corr, x, y, **RESAMPLE),
    "median": lambda x, y: jaxci.bootstrap(np.median, x, **RESAMPLE),
    "gather": lambda x, y: jaxci.bootstrap(lambda x: jnp.sort(x)[5:].mean(), x, **RESAMPLE),
    "two stages": lambda x, y: jaxci.bootstrap(lambda x: x.std() / x.mean(), x, **RESAMPLE),
    "studentized": lambda x, y: jaxci.bootstrap(
        stats.ratio, x, y, method="studentized", **RESAMPLE
    ),
    "two samples": lambda x, y: jaxci.bootstrap(
        lambda a, b: a.mean() - b.mean(), x, y[:40], paired=False, method="normal", **RESAMPLE
    ),
    "clusters": lambda x, y: jaxci.bootstrap(
        np.mean, x, scheme=schemes.Clusters(groups), **RESAMPLE
    ),
    "blocks": lambda x, y: jaxci.bootstrap(np.mean, x, scheme=schemes.Blocks(5), **RESAMPLE),
    "jackknife": lambda x, y: jaxci.jackknife(stats.var, x),
    "sections": lambda x, y: jaxci.jackknife(stats.quantile(0.7), x, sections=7),
    "sectioning": lambda x, y: jaxci.sectioning(stats.median, x, sections=7),
    "delta": lambda x, y: jaxci.delta(jaxci.of_means(lambda a, b: a / b), x, y),
    "strata": lambda x, y: jaxci.delta(np.mean, x, scheme=schemes.Strata(groups % 3)),
    "root": lambda x, y: jaxci.delta(jaxci.root(lambda t, x: 1 / t - x, 0.5), x),
    "abc": lambda x, y: jaxci.abc(stats.ratio, x, y),
    "mean": lambda x, y: jaxci.mean_interval(x, "t"),
    "quantile": lambda x, y: jaxci.quantile_interval(x, 0.5),
    "extreme": lambda x, y: jaxci.extreme_quantile(x, 0.8, block=3, sections=4),
    "propagate": lambda x, y: jaxci.propagate(jnp.prod, x[:2], y[0] * np.eye(2)),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_under_jit_and_vmap(name):
    call = CALLS[name]
    with jax.enable_x64(True):
        stacked = jax.jit(jax.vmap(call))(np.stack([x, y]), np.stack([y, x]))
    assert isinstance(stacked.low, jax.Array)
    for i, data in enumerate([(x, y), (y, x)]):
        expected = quietly(call, *data)
        same_interval(jax.tree.map(lambda leaf, i=i: np.asarray(leaf)[i], stacked), expected, 1e-7)
        assert np.asarray(stacked.status)[i] == int(expected.status)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_ends_have_the_gradient_of_finite_differences(name):
    direction, step = np.cos(np.arange(60)), 1e-7
    with jax.enable_x64(True):
        slope = np.asarray(jax.jit(jax.grad(lambda x: CALLS[name](x, y).high))(x)) @ direction
    ahead, behind = (quietly(CALLS[name], x + s * direction, y).high for s in (step, -step))
    close(slope, (ahead - behind) / (2 * step), 1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "name", ["default", "gather", "studentized", "jackknife", "root", "abc", "mean"]
)
@pytest.mark.slow
def test_the_callers_32_bit_precision_applies(name):
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        result = jax.jit(CALLS[name])(x, y)
    assert result.low.dtype == np.float32
    same_interval(result, quietly(CALLS[name], x, y), 5e-3)


@pytest.mark.slow
def test_eager_grad_and_a_closed_over_tracer():
    def high(scale):
        return jaxci.bootstrap(lambda x: (scale * x).mean(), x.astype(np.float32), **RESAMPLE).high

    close(jax.grad(high)(2.0), high(1.0), 1e-4)


@pytest.mark.slow
def test_checks_on_values_become_flags():
    run = jax.jit(lambda x: jaxci.bootstrap(np.mean, x, **RESAMPLE))
    assert run(np.r_[np.nan, x[1:]]).status & Status.NAN_INPUT.value
    assert run(np.full(60, 2.0)).status & Status.DEGENERATE.value
    assert jax.jit(lambda x: jaxci.jackknife(jnp.sum, x))(x).status & Status.GROWS_WITH_N.value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: jaxci.bootstrap(np.mean, x), "frozen"),
        (lambda x: jaxci.bootstrap(np.mean, x, rng=np.random.default_rng(0)), "frozen"),
        (lambda x: jaxci.delta(np.mean, x, nan_policy="omit"), "shapes are fixed"),
        (lambda x: jaxci.jackknife(lambda x: np.sort(x)[3], x), "on the host"),
        (lambda x: jaxci.run_until(np.mean, jax.random.normal, abs_error=1), "Call it directly"),
    ],
)
def test_what_cannot_be_compiled_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.jit(call)(x)


@pytest.mark.slow
def test_a_stacked_result_can_be_reused():
    keys = jax.random.split(jax.random.key(0), 3)
    stacked = jax.vmap(lambda key: jaxci.bootstrap(np.mean, x.copy(), n_resamples=999, rng=key))(
        keys
    )
    alone = jaxci.bootstrap(np.mean, x, n_resamples=999, rng=keys[2], method="basic")
    close(stacked.interval("basic").low[2], alone.low, 1e-5)
    close(stacked.interval("basic").monte_carlo_error().low[2], alone.monte_carlo_error().low, 1e-2)


def test_global_state_is_untouched_and_results_are_float64():
    before = dict(jax.config.values), np.geterr()
    with jax.enable_x64(False):
        result = jaxci.bootstrap(lambda x: jnp.cumsum(x)[-1], 1 + 1e-10 * x, **RESAMPLE)
        assert jnp.zeros(1).dtype == np.float32
    assert type(result.low) is np.float64 and 60 < result.low < result.high < 60 + 1e-7
    assert (dict(jax.config.values), np.geterr()) == before


def test_arrays_stay_usable_in_the_callers_own_32_bit_code():
    weights, data = skewed(3, seed=5), skewed(20, 3)

    def statistic(rows):
        return (rows @ weights).mean()

    with jax.enable_x64(False):
        close(jaxci.delta(statistic, data).estimate, statistic(data), 1e-14)
        mine = jax.jit(lambda: (statistic(jnp.asarray(data)), jaxci.delta(np.mean, data).estimate))
        close(mine(), (statistic(data), data.mean()), 1e-5)
        close(jaxci.delta(np.mean, data).estimate, data.mean(), 1e-14)


def test_an_array_that_jit_saw_first_is_never_rounded_in_silence():
    weights, data = skewed(3, seed=6), skewed(20, 3)

    def statistic(rows):
        return (rows @ weights).mean()

    with jax.enable_x64(False):
        mine = jax.jit(statistic)
        mine(data)
        try:
            close(jaxci.delta(statistic, data).estimate, statistic(data), 1e-14)
        except ValueError as error:  # which of the two depends on the version of JAX
            assert "`weights`" in str(error) and "float32" in str(error)
