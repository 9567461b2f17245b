"""What works in JAX works in a statistic, and under the caller's JAX contexts."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

import jaxci
from tests.support import (
    close,
    naive_acceleration,
    naive_leave_out,
    naive_replicates,
    quietly,
    replicates_of,
    run_python,
    same_interval,
    skewed,
)

pytestmark = pytest.mark.compiles_much

x, X = skewed(60), skewed(60, 2)


@jax.custom_vjp
def reverse_only(m):
    return m**2


reverse_only.defvjp(lambda m: (m**2, m), lambda m, g: (2 * m * g,))


def root_by_loop(m):
    return lax.while_loop(lambda r: abs(r * r - m) > 1e-14, lambda r: (r + m / r) / 2, m)


def first_eigenvector(xp, X):
    values, vectors = xp.linalg.eig(X.T @ X / len(X))
    return abs(vectors[0, values.real.argmax()])


NO_PLAIN_SLOPE = {
    "betainc": (
        lambda x: jax.scipy.special.betainc(x.mean(), 2.0, 0.3),
        lambda x: scipy.special.betainc(x.mean(), 2, 0.3),
        x,
    ),
    "eig": (lambda X: first_eigenvector(jnp, X), lambda X: first_eigenvector(np, X), X),
    "custom_vjp": (lambda x: reverse_only(x.mean()), lambda x: x.mean() ** 2, x),
    "while_loop": (lambda x: root_by_loop(x.mean()), lambda x: x.mean() ** 0.5, x),
    "two stages": (
        lambda x: root_by_loop(abs(x - x.mean()).mean()),
        lambda x: abs(x - x.mean()).mean() ** 0.5,
        x,
    ),
}


@pytest.mark.parametrize("name", NO_PLAIN_SLOPE)
@pytest.mark.slow
def test_the_bootstrap_needs_no_derivative(name):
    function, plain, data = NO_PLAIN_SLOPE[name]
    result = jaxci.bootstrap(function, data, n_resamples=999, rng=0)
    close(result.replicates, naive_replicates(plain, data, count=999, rng=0))
    close(result.acceleration, naive_acceleration(naive_leave_out(plain, data)), 1e-6)


def test_delta_uses_whichever_mode_of_autodiff_there_is():
    error = x.std(ddof=1) / 60**0.5
    close(jaxci.delta(NO_PLAIN_SLOPE["custom_vjp"][0], x).standard_error, 2 * x.mean() * error)
    close(
        jaxci.delta(NO_PLAIN_SLOPE["while_loop"][0], x).standard_error, error / 2 / x.mean() ** 0.5
    )
    with pytest.raises(ValueError, match="Use bootstrap"):
        jaxci.delta(NO_PLAIN_SLOPE["betainc"][0], x)


@pytest.mark.parametrize(("function", "plain"), [(jnp.nanvar, np.var), (jnp.nanstd, np.std)])
@pytest.mark.slow
def test_a_guard_on_the_divisor_is_no_threshold(function, plain):
    same_interval(jaxci.delta(function, x), jaxci.delta(plain, x))


KERNEL = np.float32([[[0.25, 0.5, 0.25]]])
FLOAT32_PARTS = {
    "convolution": lambda x: lax.conv(x[None, None], KERNEL, (1,), "VALID").mean(),
    "scan": lambda x: lax.scan(lambda c, v: (c + v, None), jnp.float32(0), x)[0] / len(x),
    "callback": lambda x: jax.pure_callback(
        lambda m: np.log(np.asarray(m)), jax.ShapeDtypeStruct((), np.float32), x.mean()
    ),
    "cond": lambda x: lax.cond(x.mean() > 0, lambda: x.mean(), lambda: jnp.float32(0)),
}


@pytest.mark.filterwarnings("error:Explicitly requested dtype")
@pytest.mark.parametrize("name", FLOAT32_PARTS)
@pytest.mark.slow
def test_float32_parts_on_float64_data(name):
    function = FLOAT32_PARTS[name]
    result = quietly(jaxci.bootstrap, function, x, n_resamples=64, rng=0)
    outside = jax.jit(function)
    close(result.replicates, naive_replicates(outside, x, count=64, rng=0), 1e-5, 1e-6)
    assert result.kernel != "host" and result.low < result.estimate < result.high


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg", "philox2x32"])
@pytest.mark.slow
def test_a_key_of_any_generator(impl):
    def under_jit(key):
        return jaxci.bootstrap(np.mean, x, n_resamples=64, rng=key).replicates

    one, other = (jax.random.key(seed, impl=impl) for seed in (1, 2))
    values = replicates_of(np.mean, x, rng=one)
    close(jax.jit(under_jit)(one), values, 1e-5)
    close(values, naive_replicates(np.mean, x, count=64, rng=one))
    assert not np.allclose(values, replicates_of(np.mean, x, rng=other))
    with jax.default_prng_impl(impl):
        close(replicates_of(np.mean, x, rng=jax.random.PRNGKey(1)), values)
        assert len(np.unique(jaxci.simulate(jax.random.normal, 50, rng=one))) == 50


@pytest.mark.parametrize(
    "statistic", [np.mean, np.median, lambda v: v.std() / v.mean(), lambda v: jnp.sort(v)[20]]
)
def test_under_a_transfer_guard(statistic):
    expected, on_device = replicates_of(statistic, x, count=3000), jnp.asarray(x)
    with jax.transfer_guard("disallow"):
        close(replicates_of(statistic, x, count=3000), expected)
        assert replicates_of(statistic, on_device).shape == (64,)


@pytest.mark.slow
def test_second_devices_meshes_and_shard_map():
    checked = run_python(
        """
        import warnings; warnings.simplefilter("ignore")
        from jax.sharding import AxisType, PartitionSpec as P
        close = lambda a, b: print(np.allclose(a, b, rtol=1e-4))
        X = np.random.default_rng(0).lognormal(size=(60, 2)).astype(np.float32)
        def low(statistic, data, rng=0):
            return jaxci.bootstrap(statistic, data, n_resamples=3000, rng=rng).low
        def functions(w):
            return lambda X: (X @ w).mean(), lambda X: jnp.sort(X @ w)[20:40].mean()
        weights = np.float32([1, 2])
        expected = [low(f, X) for f in functions(weights)]
        close([low(f, X) for f in functions(jax.device_put(weights, jax.devices()[1]))], expected)
        for kind in (AxisType.Auto, AxisType.Explicit):
            mesh = jax.make_mesh((2,), ("d",), (kind,))
            with jax.set_mesh(mesh):
                spread = jax.device_put(X, P("d"))
                close([low(f, spread) for f in functions(jnp.asarray(weights))], expected)
                close(jax.jit(lambda X: low(functions(weights)[0], X))(spread), expected[0])
        mesh = jax.make_mesh((2,), ("d",), (AxisType.Auto,))
        def on_halves(f):
            split = {"mesh": mesh, "in_specs": P("d"), "out_specs": P("d")}
            return jax.shard_map(lambda X: low(f, X)[None], **split)
        for f in (jaxci.root(lambda t, row: 1 / t - row[0], 0.5), *functions(weights)):
            close(jax.jit(on_halves(f))(X), [low(f, half) for half in np.split(X, 2)])
        mean = functions(weights)[0]
        close(on_halves(mean)(jnp.asarray(X)), [low(mean, half) for half in np.split(X, 2)])
        slopes = jax.jit(jax.grad(lambda X: on_halves(mean)(X)[1]))(X)
        close(slopes, np.r_[0 * X[:30], jax.grad(lambda X: low(mean, X))(X[30:])])
        """,
        env={**os.environ, "JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"},
    )
    assert checked.split() == ["True"] * 10


@pytest.mark.slow
def test_a_regression_by_lstsq_on_the_rand_health_data():
    intervals = run_python(
        """
        from statsmodels.datasets import randhie
        data = randhie.load_pandas()
        X, y = np.c_[np.ones(len(data.exog)), data.exog], data.endog.to_numpy(float)
        fit = jaxci.bootstrap(lambda X, y: jnp.linalg.lstsq(X, y)[0], X, y, n_resamples=999, rng=0)
        coefficients = np.linalg.lstsq(X, y)[0]
        np.testing.assert_allclose(fit.estimate, coefficients, rtol=1e-9)
        rows = jaxci.bootstrap_indices(len(y), 30, rng=0)
        expected = [np.linalg.lstsq(X[r], y[r])[0] for r in rows]
        np.testing.assert_allclose(fit.replicates[:30], expected, rtol=1e-7)
        scores = (X * (y - X @ coefficients)[:, None]) @ np.linalg.inv(X.T @ X)
        sandwich = np.sqrt((scores**2).sum(axis=0))
        np.testing.assert_allclose(fit.standard_error, sandwich, rtol=4 / np.sqrt(2 * 999))
        print(fit.kernel, jaxci.Status(int(np.bitwise_or.reduce(fit.status))).name)
        """,
        seconds=200,
    )
    assert intervals.split() == ["gather", "DEPENDENT_ROWS"]  # a person's years follow each other
