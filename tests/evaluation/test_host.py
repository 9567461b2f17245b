"""The host kernel: batches, workers, and columns that are not read."""

import os
import threading

import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import schemes
from tests.support import close, naive_leave_out, naive_replicates, replicates_of, skewed

X, Y = skewed(2, 50)


def median(x, axis=None):
    """One that cannot be read."""
    return np.median(np.sort(x, axis), axis)


def spied(function, shapes):
    def spy(*data, **options):
        shapes.append(data[0].shape if isinstance(data[0], np.ndarray) else None)
        return function(*data, **options)

    return spy


@pytest.mark.parametrize(
    ("function", "data", "axis"),
    [
        (lambda x, y, axis: median(x / y, axis=axis), (X, Y), -1),
        (lambda x, axis: np.percentile(np.sort(x), [10, 50, 90], axis=axis), (X,), -1),
        (lambda x, axis: {"a": median(x, axis), "b": np.ptp(x, axis)}["a"], (X,), -1),
        (lambda x, axis: median(x, axis=axis), (skewed(50, 3),), 0),
    ],
)
@pytest.mark.mostly_slow
def test_a_function_with_an_axis_gets_batches(function, data, axis):
    shapes, single = [], lambda *data: function(*data, axis=axis)
    spy = spied(function, shapes)
    with_axis = lambda *data, axis: spy(*data, axis=axis)
    ours = replicates_of(with_axis, *data, count=300)
    close(ours, naive_replicates(single, *data, count=300, rng=0))
    close(jaxci.leave_one_out(with_axis, *data), naive_leave_out(single, *data))
    assert len(shapes) < 200 and max(len(shape or ()) for shape in shapes) == data[0].ndim + 1


def test_vectorized_says_whether_to_try_batches():
    for vectorized in (True, False, None):
        shapes = []
        spy = spied(lambda x: median(x, axis=-1), shapes)
        ours = replicates_of(lambda x, spy=spy: spy(x), X, vectorized=vectorized)
        close(ours, naive_replicates(median, X, count=64, rng=0))
        assert ((64, 50) in shapes) == bool(vectorized)


def test_a_batch_that_differs_from_single_calls_is_not_used():
    def careless(x, axis=-1):
        return median(x, axis=axis) / median(x**2)

    close(replicates_of(careless, X), naive_replicates(careless, X, count=64, rng=0))


def test_a_function_of_means_with_an_axis_needs_no_host():
    result = jaxci.delta(lambda x, axis: np.log(np.mean(x, axis=axis)), X)
    close(result.standard_error, X.std(ddof=1) / X.mean() / 50**0.5)


@pytest.mark.slow
def test_workers_give_the_same_replicates_from_other_processes():
    frame = pd.DataFrame({"x": X, "g": np.arange(50) // 2, "text": "a"})
    for function, scheme in [
        (lambda d: d.x.sort_values().median(), None),
        (lambda d: d.x.sort_values().median(), schemes.Poisson()),
        (lambda d: d.groupby("g").x.max().median(), schemes.Clusters(frame.g)),
    ]:
        one, two = (replicates_of(function, frame, scheme=scheme, workers=w) for w in (1, 2))
        assert (one == two).all()
    close(jaxci.leave_one_out(lambda x: median(x), X, workers=-1), naive_leave_out(median, X))
    where = replicates_of(lambda x: [median(x), os.getpid()], X, workers=2)[1]
    assert os.getpid() not in where

    generator = np.random.default_rng(0)
    noise = replicates_of(lambda x: 0 * median(x) + generator.normal(), X, workers=2)
    assert len(set(noise)) == 64
    lock = threading.Lock()
    with pytest.raises(TypeError, match="leave workers at 1"):
        replicates_of(lambda x: median(x) + lock.locked(), X, workers=2)


@pytest.mark.parametrize("option", [{"workers": 0}, {"workers": "all"}, {"vectorized": "yes"}])
def test_bad_options(option):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(option))} must be"):
        jaxci.bootstrap(np.mean, X, **option)


def test_only_the_columns_that_are_read_are_taken_until_another_is_wanted():
    frame, widths = pd.DataFrame({name: X * i for i, name in enumerate("abcdef", 1)}), []

    def function(d):
        widths.append(len(d.columns) if type(d) is pd.DataFrame else 0)
        return (
            d.b.sort_values().median()
            if d.a.sort_values().median() >= median(X)
            else d.c.sort_values().median()
        )

    ours = replicates_of(function, frame)
    assert widths.count(2) >= 64
    medians = naive_replicates(median, X, count=64, rng=0)
    close(ours, medians * np.where(medians >= median(X), 2, 3))


@pytest.mark.parametrize(
    "function",
    [
        lambda d: d.median(numeric_only=True).sort_values().iloc[-1],
        lambda d: max(median(d[name]) for name in "abcd" if name in d),
    ],
)
def test_a_column_that_does_not_matter_on_the_data_is_still_read(function):
    frame = pd.DataFrame(skewed(50, 4), columns=list("abcd"))
    frame = frame - frame.median() + [0.01, 0, 0, 0]
    drawn = jaxci.bootstrap_indices(50, 16, rng=0)
    close(replicates_of(function, frame, count=16), [function(frame.iloc[rows]) for rows in drawn])


def test_an_unread_column_sets_no_flag():
    frame = pd.DataFrame({"text": np.resize(list("abc"), 50), "x": X})
    assert jaxci.jackknife(lambda d: d.text.apply(lambda t: t == "a").mean(), frame).status == 0


def test_a_function_that_is_the_same_on_arrays_gets_them_unless_a_resample_differs():
    frame, kinds = pd.DataFrame({"x": X, "y": Y}), []
    limit = np.quantile(naive_replicates(median, X, count=64, rng=0), 0.9)

    def function(d, limit):
        kinds.append(type(d))
        return median(d["x"]) if median(d["x"]) < limit else 9 + d["x"].std()

    replicates_of(lambda d: function(d, np.inf), frame)
    assert kinds.count(dict) >= 64
    own = [function(frame.iloc[rows], limit) for rows in jaxci.bootstrap_indices(50, 64, rng=0)]
    close(replicates_of(lambda d: function(d, limit), frame), own)
