"""Each rule gives what JAX does: on awkward values, at many points at once, and in its slopes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

from jaxci._arrays import NeedsJax
from jaxci._interpreter import duals
from jaxci._interpreter.interpreting import RULES, Steps
from jaxci._tracing import nested
from tests.support import close, normal

AWKWARD = np.array([[0, -0.0, 1, -1], [0.5, 2.5, -1.5, 800], [np.inf, -np.inf, np.nan, 1e19]])
ROWS = np.array([2, 0, 2, 7, -9])


def whole(x):
    return x.astype(np.int32)


def each_of(names, module=lax):
    return {name: lambda x, y, name=name: getattr(module, name)(x) for name in names.split()}


WITH_SLOPES = each_of("abs neg exp expm1 log log1p sqrt rsqrt square sin cos tanh atan atanh")
WITH_SLOPES |= each_of("logistic floor ceil sign stop_gradient") | each_of("log2 rint", jnp)
WITH_SLOPES |= {
    "arithmetic": lambda x, y: (x + y) * (x - 2) / y,
    "a scalar": lambda x, y: lax.mul(x, y[0, 2]),
    "powers": lambda x, y: jnp.stack([x**0, x**1, x**2, x**5, x**-3, abs(x) ** y, x**2.0]),
    "extremes": lambda x, y: jnp.maximum(x, y) - jnp.minimum(x, 1) + jnp.maximum(x, x),
    "clamp": lambda x, y: lax.clamp(-0.25, x, 0.75),
    "tests": lambda x, y: jnp.where(
        jnp.stack([x < y, x <= y, x > 0, x >= 0, x == y, x != x]), x, 7
    ),
    "logic": lambda x, y: jnp.where((x > 0) & ~jnp.isfinite(y) | ((y > 0) ^ (x > 1)), x, y),
    "three cases": lambda x, y: lax.select_n(whole(x > 0) + whole(x > 1), x, y, x * y),
    "float32": lambda x, y: x.astype(np.float32).astype(float),
    "axes": lambda x, y: jnp.flip(x.T, 1).reshape(2, 1, 6).squeeze(1)[:, None, 1::2].copy(),
    "broadcasts": lambda x, y: jnp.broadcast_to(x[:, :1], (2, 3, 4)) + jnp.arange(4),
    "parts": lambda x, y: jnp.concatenate([*jnp.split(x, [1], 1)[::-1], y], 1),
    "rows": lambda x, y: jnp.stack(jnp.unstack(x, axis=1)[::-1], axis=1),
    "sums": lambda x, y: x.sum(0) + y.sum() + lax.cumsum(x, 1, reverse=True) + y.cumsum(0),
    "products": lambda x, y: (x @ y.T)[:, :1] + x[0] @ y[1] + jnp.einsum("ij,ij->j", x, y),
    "outer products": lambda x, y: jnp.einsum("ij,ik->kij", x, y),
    "gathers": lambda x, y: x.at[ROWS].get(mode="clip") + y.T[:, ROWS[:1]].T + x[ROWS[:3], 1][:1],
    "a gather that fills": lambda x, y: jnp.take(x, ROWS, axis=1, fill_value=5.0),
    "a gather in each row": lambda x, y: jnp.take_along_axis(x, ROWS[:3, None], 1),
    "a moving slice": lambda x, y: lax.dynamic_slice(x, (jnp.asarray(5), 1), (2, 2)),
}
WITHOUT_SLOPES = each_of("acos acosh asin asinh cbrt cosh sinh tan exp2 round")
WITHOUT_SLOPES |= each_of("erf erfc erfinv", special) | {
    "gamma": lambda x, y: special.gammaln(abs(x) + 1) + special.digamma(abs(x) + 1),
    "remainders": lambda x, y: lax.rem(x, y) + lax.atan2(x, y),
    "integers": lambda x, y: jnp.stack([f(whole(3 * x), whole(y)) for f in (lax.div, lax.rem)]),
    "padding": lambda x, y: lax.pad(x, y[0, 0], [(1, 0, 0), (2, 1, 1)]),
    "reductions": lambda x, y: x.max(0) - y.min() + x.prod(0) + (x > 0).all(0) + (y > 0).any(0),
    "places": lambda x, y: x.argmax(0) + 10 * y.argmin(),
    "running": lambda x, y: jnp.stack([lax.cummax(x, 1), lax.cummin(x, 0, True), lax.cumprod(x)]),
    "sorts": lambda x, y: jnp.stack([jnp.sort(x, 0), lax.sort((x.round(), y), num_keys=1)[1]]),
    "a rule of its own": lambda x, y: jax.nn.relu(x),
}
AT_ONE_POINT = {
    "scatters": lambda x, y: x.at[ROWS[:4]].add(y[0]).at[:, 1].set(y[:, 2]),
    "a scatter that clips": lambda x, y: x.ravel().at[ROWS * 3].add(1, mode="clip"),
    "an order": lambda x, y: x[jnp.argsort(y[:, 0])],
    "reverse mode": jax.grad(lambda x, y: (jnp.tanh(x[ROWS[:3]].cumsum(0)[1:]) * x[:2]).sum()),
}
EVERY = WITH_SLOPES | WITHOUT_SLOPES | AT_ONE_POINT


@pytest.fixture(autouse=True)
def _in_64_bits():
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


def in_numpy(function):
    steps = Steps.of_jaxpr(jax.make_jaxpr(function)(AWKWARD, AWKWARD))
    return lambda *inputs: steps(dict(enumerate(inputs)))[0]


@pytest.mark.parametrize("name", EVERY)
def test_values(name):
    ours, theirs = in_numpy(EVERY[name]), jax.jit(EVERY[name])
    for x, y in [normal(2, 3, 4), (AWKWARD, AWKWARD[::-1]), (AWKWARD, normal(3, 4))]:
        found, expected = ours(x, y), theirs(x, y)
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
        close(found, expected, 1e-12, equal_nan=True)


@pytest.mark.parametrize("name", WITH_SLOPES | WITHOUT_SLOPES)
def test_leading_axes_broadcast(name):
    ours, xs, ys = in_numpy(EVERY[name]), normal(4, 1, 3, 4), normal(3, 3, 4, seed=1)
    expected = np.array([[ours(x[0], y) for y in ys] for x in xs])
    close(np.broadcast_to(ours(xs, ys), expected.shape), expected, 1e-12, equal_nan=True)


@pytest.mark.parametrize("name", WITH_SLOPES)
def test_first_and_second_derivatives(name):
    x, y, u, v = normal(4, 3, 4)

    def both(function, jvp):
        slope = lambda x, y: jvp(function, (x, y), (u, v))[1]
        return lambda x, y: jvp(slope, (x, y), (v, u))

    found = both(in_numpy(EVERY[name]), duals.jvp)(x, y)
    expected = jax.jit(both(EVERY[name], jax.jvp))(x, y)
    close(found, expected, 1e-6 if name == "float32" else 1e-9, equal_nan=True)


@pytest.mark.parametrize("name", ["a rule of its own", "sorts", "reductions", "padding", "erf"])
def test_a_slope_is_never_lost(name):
    with pytest.raises(NeedsJax):
        duals.jvp(in_numpy(EVERY[name]), normal(2, 3, 4), normal(2, 3, 4))


@pytest.mark.parametrize("name", ["scatters", "an order"])
def test_an_index_cannot_differ_among_points(name):
    with pytest.raises(NeedsJax):
        in_numpy(EVERY[name])(*normal(2, 5, 3, 4))


def test_what_has_no_rule_is_refused_before_it_runs():
    for function in (lambda x, y: jnp.linalg.inv(x @ y.T), lambda x, y: jnp.fft.fft(x).real):
        with pytest.raises(NeedsJax):
            in_numpy(function)


def test_each_rule_is_tried():
    traces = (jax.make_jaxpr(function)(AWKWARD, AWKWARD) for function in EVERY.values())
    tried = {eqn.primitive.name for each in traces for eqn in nested.equations(each)}
    only_in_some_versions = {"log2", "one_minus_square", "stack", "unstack"}
    assert RULES.keys() - tried <= only_in_some_versions
