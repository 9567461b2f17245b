"""Draws from a simulator, in JAX or on the host."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
import simpy
from jax.random import exponential
from pytest import approx

import jaxci
from tests.support import close, either


@either
def test_simulate_has_the_law_and_repeats(simulator):
    draws = jaxci.simulate(simulator, 100_000, rng=0)
    assert draws.dtype == np.float64 and len(np.unique(draws)) == 100_000
    assert scipy.stats.kstest(draws, "expon").pvalue > 1e-4
    close(jaxci.simulate(simulator, 1000, rng=0, batch=64), draws[:1000])
    assert not np.array_equal(jaxci.simulate(simulator, 1000, rng=1), draws[:1000])


def test_simulate_keeps_structure_and_works_under_jit():
    def simulator(key):
        return {"a": jax.random.normal(key, (2,))}, jax.random.bernoulli(key)

    table, coin = jaxci.simulate(simulator, 7, rng=3)
    assert table["a"].shape == (7, 2) and coin.dtype == bool
    with jax.enable_x64(True):
        close(
            jax.jit(lambda key: jaxci.simulate(simulator, 7, rng=key))(jax.random.key(3))[0]["a"],
            table["a"],
        )


def test_a_simpy_model():
    def two_jobs(generator):
        env = simpy.Environment()
        env.run(env.timeout(generator.exponential()) & env.timeout(generator.exponential()))
        return env.now

    simulator = jaxci.host_simulator(lambda rng, size: [two_jobs(rng) for _ in range(size)])
    assert jaxci.run_until(np.mean, simulator, abs_error=0.05, rng=0).estimate == approx(
        1.5, abs=0.1
    )


@pytest.mark.slow
def test_errors_name_the_draw():
    first = int((jaxci.simulate(exponential, 5000, rng=0) > 7).argmax())

    def fails(key):
        return jnp.log(7 - exponential(key))

    for call in (
        lambda: jaxci.simulate(fails, 5000, rng=0),
        lambda: jaxci.run_until(np.mean, fails, abs_error=1e-4, rng=0),
        lambda: jaxci.coverage(lambda key, x: jaxci.mean_interval(x), fails, truth=0, n=7, rng=0),
    ):
        with pytest.raises(ValueError, match=f"NaN at draw {first} "):
            call()
    for simulator, message in [
        (
            jaxci.host_simulator(lambda rng, size: [np.zeros(1 + (i == 4)) for i in range(size)]),
            "shape at draw 4",
        ),
        (
            jaxci.host_simulator(lambda rng, size: np.zeros((size, 1 + (size < 9999)))),
            "shape at draw 65536",
        ),
        (jaxci.host_simulator(lambda rng, size: np.zeros(3)), "at draw 0"),
        (lambda key: jnp.zeros(int(jax.random.poisson(key, 3))), "shape at draw"),
        (lambda key: float(exponential(key)), "host_simulator"),
        (lambda key: np.random.default_rng().normal(), "does not use its key"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            jaxci.simulate(simulator, 66_000, rng=0)


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.mostly_slow
def test_a_frame_reaches_the_statistic_as_a_frame(library):
    frame = pytest.importorskip(library).DataFrame

    def columns(generator, size):
        return {"wait": generator.exponential(size=size), "calls": generator.poisson(3, size)}

    def on_a_frame(d):
        return d["wait"].sum() / d.shape[0] / d["calls"].mean()

    as_dict = jaxci.host_simulator(columns)
    as_frame = jaxci.host_simulator(lambda generator, size: frame(columns(generator, size)))
    on_arrays = lambda d: jnp.sum(d["wait"]) / jnp.sum(d["calls"])
    for run in (
        partial(jaxci.run_until, rel_error=0.01, rng=0),
        partial(jaxci.unbiased, n_replications=40, burn_in=4, rng=0),
    ):
        expected = run(on_arrays, as_dict).confidence_interval
        close(run(on_a_frame, as_frame).confidence_interval, expected)
        close(run(on_arrays, as_frame).confidence_interval, expected)
    assert type(jaxci.simulate(as_frame, 5)) is dict


@pytest.mark.parametrize(
    ("on_a_frame", "on_arrays"),
    [
        (lambda d: d.wait.quantile(0.9), lambda d: np.quantile(d["wait"], 0.9)),
        (lambda d: d.wait.std(), lambda d: np.std(d["wait"], ddof=1)),
        (lambda d: d[d.calls > 2].wait.mean(), lambda d: d["wait"][d["calls"] > 2].mean()),
        (lambda d: d[d.calls > 2].wait.median(), lambda d: np.median(d["wait"][d["calls"] > 2])),
    ],
)
@pytest.mark.slow
def test_a_run_on_frames_sees_all_of_its_draws(on_a_frame, on_arrays):
    drawn = []

    @jaxci.host_simulator
    def simulator(generator, size):
        drawn.append(
            pd.DataFrame({"wait": generator.random(size), "calls": generator.poisson(3, size)})
        )
        return drawn[-1]

    result = jaxci.run_until(on_a_frame, simulator, rel_error=0.01, rng=0)
    every = {name: column.to_numpy() for name, column in pd.concat(drawn).items()}
    assert len(drawn) > 1 and result.n == len(every["wait"])
    close(result.confidence_interval, jaxci.delta(on_arrays, every).confidence_interval, rtol=1e-6)


def test_a_function_of_one_run_and_a_list_of_dicts():
    def day(generator):
        return {"wait": generator.exponential(), "served": generator.poisson(30)}

    listed = jaxci.host_simulator(lambda generator, size: [day(generator) for _ in range(size)])
    one, other = (jaxci.simulate(each, 400, rng=0) for each in (jaxci.host_simulator(day), listed))
    assert one["wait"].tolist() == other["wait"].tolist()
    assert abs(one["served"].mean() - 30) < 4 * (30 / 400) ** 0.5
    pairs = jaxci.host_simulator(lambda generator: (x := generator.normal(), [x, 2 * x]))
    x, both = jaxci.simulate(pairs, 5, rng=0)
    assert both[:, 1].tolist() == (2 * x).tolist()
    result = jaxci.run_until(
        lambda d: d["wait"].mean(), jaxci.host_simulator(day), abs_error=0.1, rng=0
    )
    assert abs(result.estimate - 1) < 4 * result.standard_error


@pytest.mark.parametrize(
    ("model", "plain"),
    [
        (lambda g, hours=8: g.poisson(hours), lambda g: g.poisson(8)),
        (lambda g, rate=2: g.exponential(rate, 16), lambda g: g.exponential(2, 16)),
        (lambda g, how="fast": g.poisson({"fast": 3}[how]), lambda g: g.poisson(3)),
        (lambda g, n=10: g.normal(size=n), lambda g, size: g.normal(size=size)),
        (lambda g, n=1: ({"x": g.random(n)},), lambda g, size: ({"x": g.random(size)},)),
    ],
)
def test_an_optional_argument_is_the_size_only_if_it_sets_the_length(model, plain):
    found = (jaxci.simulate(jaxci.host_simulator(each), 16, rng=0) for each in (model, plain))
    np.testing.assert_equal(*found)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda generator: {"ab"[generator.integers(2)]: 1.0}, "changed shape at draw"),
        (lambda generator: np.ones(generator.integers(1, 3)), "changed shape at draw"),
        (lambda generator, hours: generator.poisson(hours), "pass lambda generator"),
    ],
)
def test_a_run_that_cannot_serve_says_why(model, message):
    with pytest.raises(ValueError, match=message):
        jaxci.simulate(jaxci.host_simulator(model), 50, rng=0)
