"""Subsampling, against the limit law of a maximum and the exact variance of a mean."""

import itertools
import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.stats import chisquare, kstest

import jaxci
from jaxci._execution import make_seed
from jaxci._kernels.some_rows import DistinctRows
from jaxci._kernels.words import streams
from jaxci.schemes import Subsample
from tests.support import (
    close,
    flags_of,
    in_an_accelerators_form,
    replicates_of,
    same_interval,
    skewed,
)

x, uniform = skewed(200), np.random.default_rng(0).uniform(size=1000)


def distinct(n, size, count=50):
    with jax.enable_x64(True):
        states = streams(make_seed(0).bits, 0, np.arange(count))
        return np.asarray(jax.jit(DistinctRows(n, size).indices)(states))


def test_every_subset_is_as_likely():
    subsets = {each: i for i, each in enumerate(itertools.combinations(range(7), 4))}
    drawn = [subsets[tuple(row)] for row in np.sort(distinct(7, 4, count=20_000))]
    assert chisquare(np.bincount(drawn, minlength=len(subsets))).pvalue > 1e-4


@given(st.integers(1, 150), st.integers(1, 150))
@settings(max_examples=4)
@pytest.mark.slow
def test_all_forms_draw_the_same_distinct_rows(size, more):
    rows = distinct(size + more, size)
    assert (np.diff(np.sort(rows), prepend=-1, append=size + more) > 0).all()
    with in_an_accelerators_form(), mock.patch.object(DistinctRows, "_in_turn", None):
        assert (distinct(size + more, size) == rows).all()
    with jax.enable_x64(True):
        in_numpy = DistinctRows(size + more, size).indices(
            streams(make_seed(0).bits, 0, np.arange(50))
        )
    assert type(in_numpy) is np.ndarray and (in_numpy == rows).all()


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.slow
def test_a_uniform_maximum_has_its_limit_law(replace):
    """n(θ − θ̂) is exponential. The data's own gaps add 1/√400 of noise to the distance."""
    data = np.random.default_rng(0).uniform(size=200_000)
    scheme = Subsample(500, rate=1, replace=replace)
    result = jaxci.bootstrap(np.max, data, scheme=scheme, rng=0)
    assert kstest(200_000 * (data.max() - result.replicates), "expon").statistic < 0.05
    assert 200_000 * (result.high - data.max()) == approx(-np.log(0.025), rel=0.12)


@pytest.mark.parametrize("replace", [False, True])
def test_a_mean_has_the_variance_of_the_whole_sample(replace):
    scheme = Subsample(120, replace=replace)
    result = jaxci.bootstrap(np.mean, x, scheme=scheme, n_resamples=40_000, rng=0)
    assert (result.kernel, result.method) == ("means", "basic")
    close(result.standard_error**2, x.var(ddof=not replace) / 200, rtol=4 * (2 / 40_000) ** 0.5)


@pytest.mark.slow
def test_samples_of_two_sizes_give_the_same_share():
    difference = lambda a, b: a.mean() - b.mean()
    options = {"scheme": Subsample(), "paired": False, "method": "basic", "count": 40_000}
    values = replicates_of(difference, x, 4 * uniform, **options)
    close(values.var(), x.var(ddof=1) / 200 + 16 * uniform.var(ddof=1) / 1000, rtol=0.03)


@pytest.mark.slow
def test_it_answers_the_flags_of_a_maximum_and_of_repeated_rows():
    with pytest.warns(jaxci.IntervalWarning, match=r"(?s)EXTREME.*Subsample\(rate=1\)"):
        jaxci.bootstrap(np.max, uniform, n_resamples=999, rng=0)
    options = {"scheme": Subsample(rate=1), "method": "auto"}
    for function in (np.max, np.min, np.ptp, lambda v: sorted(v)[-1]):
        assert not flags_of(jaxci.bootstrap, function, uniform, **options)


@pytest.mark.slow
def test_it_runs_under_jit_and_keeps_its_terms_when_stored():
    call = lambda x: jaxci.bootstrap(jnp.max, x, scheme=Subsample(rate=1), n_resamples=999, rng=0)
    result = call(uniform)
    close(jax.jit(call)(uniform).confidence_interval, result.confidence_interval, rtol=1e-6)
    again = pickle.loads(pickle.dumps(result))
    same_interval(again.interval(), result)
    assert again.p_value(result.high + 1e-9) <= 0.05 < again.p_value(result.high - 1e-9)
    with pytest.raises(ValueError, match='Use "basic"'):
        again.interval("percentile")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.bootstrap(np.max, x, scheme=Subsample(), method="bca"), "law of the error"),
        (lambda: jaxci.bootstrap(np.max, x, scheme=Subsample(200)), "below the 200 rows"),
        (lambda: jaxci.bootstrap(np.sum, x, scheme=Subsample()), "grows with"),
        (lambda: jaxci.delta(np.mean, x, scheme=Subsample()), "needs bootstrap"),
        (lambda: Subsample(rate=0), "rate"),
        (lambda: Subsample(0.5), "size"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
