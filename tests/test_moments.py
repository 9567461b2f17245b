"""Running moments."""

from fractions import Fraction
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxci
from jaxci import IntervalWarning, Moments, Status
from tests.support import close, normal, same_interval, skewed

x, y = skewed(2, 2000)


def assert_moments_of(moments, data, rtol=1e-11):
    assert moments.n == len(data)
    close(moments.mean, data.mean(axis=0), rtol)
    close(moments.variance, data.var(axis=0, ddof=1), rtol)
    close(moments.covariance, np.cov(data.T), rtol)
    close(moments.skewness, scipy.stats.skew(data), rtol)
    close(moments.kurtosis, scipy.stats.kurtosis(data), rtol)


@given(st.lists(st.integers(0, 2000), max_size=6), st.randoms())
def test_any_split_merges_to_the_whole(cuts, random):
    parts = [Moments.of(*part.T) for part in np.split(np.c_[x, y], sorted(cuts))]
    random.shuffle(parts)
    assert_moments_of(reduce(Moments.merge, parts), np.c_[x, y])


def test_many_rows_and_float32():
    data = skewed(100_000).astype(np.float32)
    assert_moments_of(Moments.of(data), data.astype(float))


def test_exact_at_a_mean_of_a_billion():
    data = normal(600) + 1e9
    exact = list(map(Fraction, data))
    mean = sum(exact) / 600
    m2, m3, m4 = (float(sum((v - mean) ** k for v in exact) / 600) for k in (2, 3, 4))
    for moments in (Moments.of(data), reduce(Moments.update, data, Moments.of([]))):
        assert moments.mean == float(mean)
        close(
            [moments.variance, moments.skewness, moments.kurtosis],
            [m2 * 600 / 599, m3 / m2**1.5, m4 / m2**2 - 3],
            1e-12,
        )


@pytest.mark.parametrize("wide", [True, False])
def test_as_the_carry_of_a_scan(wide):
    def run(data):
        moments = jax.lax.scan(
            lambda m, chunk: (m.update(chunk), None), Moments.of(data[:0]), data.reshape(20, 100)
        )[0]
        return moments, jaxci.mean_interval(moments)

    with jax.enable_x64(wide):
        moments, interval = jax.jit(run)(x)
        by_row = jax.lax.scan(lambda m, v: (m.update(v), None), Moments.of([]), jnp.asarray(x))[0]
    assert_moments_of(moments, x, 1e-11 if wide else 1e-4)
    assert_moments_of(by_row, x, 1e-11 if wide else 1e-3)
    same_interval(interval, jaxci.mean_interval(x), 1e-5)


def test_in_place_of_data():
    g = jaxci.of_means(lambda a, b: jnp.stack([a / b, a * b]))
    from_moments, from_data = jaxci.delta(g, Moments.of(x, y)), jaxci.delta(g, x, y)
    same_interval(from_moments, from_data)
    close(from_moments.gradient, from_data.gradient)
    same_interval(jaxci.mean_interval(Moments.of(x), "t"), jaxci.mean_interval(x, "t"))
    table = {"b": x, "a": y}
    same_interval(
        jaxci.delta(jaxci.of_means(lambda d: d["b"] / d["a"]), Moments.of(table)),
        jaxci.delta(jaxci.stats.ratio, x, y),
    )


def test_skewness_too_large_for_n_is_flagged():
    moments = Moments.of(np.arange(1000) < 5)
    for call in (
        partial(jaxci.mean_interval, method="t"),
        lambda m: jaxci.delta(jaxci.of_means(jnp.log), m),
    ):
        with pytest.warns(IntervalWarning, match="skewness"):
            assert call(moments).status == Status.SKEWED
    assert jaxci.mean_interval(moments).method == "wilson"
    assert jaxci.mean_interval(moments, "chebyshev").status == Status.OK


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Moments.of(x).update(x, y), "shapes"),
        (lambda: Moments.of(x).merge(x), "use update"),
        (lambda: Moments.of([1, np.nan]), "NaN"),
        (lambda: jaxci.mean_interval(Moments.of([1])), "at least two"),
        (lambda: jaxci.delta(np.median, Moments.of(x)), "of_means"),
    ],
)
def test_bad_use(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_tables_go_by_name_and_a_single_row_needs_no_axis():
    moments = Moments.of({"a": x[:-1], "b": y[:-1]}).update({"b": y[-1], "a": x[-1]})
    close([moments.mean["a"], moments.variance["b"]], [x.mean(), y.var(ddof=1)])
    assert_moments_of(Moments.of(np.c_[x, y][:-1]).update([x[-1], y[-1]]), np.c_[x, y])
