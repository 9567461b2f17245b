"""Whatever stands for a function gives that function's own values, or does not serve."""

import contextlib
import functools
import math
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats as st

import jaxci
from jaxci import schemes
from tests.support import (
    close,
    naive_leave_out,
    naive_replicates,
    normal,
    quietly,
    replicates_of,
    skewed,
)

X = 10 + 2 * normal(80)
Y = X + normal(80, seed=1)
FEW = {"n_resamples": 32, "method": "normal", "rng": 0}


def correlation(x, y):
    x, y = x.copy(), y.copy()
    for v in (x, y):
        v -= v.mean()
        v /= v.std()
    return (x * y).mean()


def through_views(x, y):
    both = np.column_stack([x, y])
    first = both.T[0]
    both[:, 1] -= 10
    first *= 2
    return (both**2).mean()


def in_jax_after_a_write(x, y):
    alias = x = x.copy()
    alias -= 10
    return jnp.cumsum(x).mean()


def falling_back(compute):
    def function(x, y):
        try:
            return compute(x, y)
        except Exception:
            return x.mean()

    return function


def rarely_caught(x, y):
    """Its handler agrees with it on the data, and on nearly every resample."""
    with contextlib.suppress(TypeError):
        if jnp.sort(x)[-4] == jnp.sort(x)[-1]:
            return 0.0
    return x.mean()


CASES = {
    "aliases": (correlation, "gather"),
    "views": (through_views, "means"),
    "a write that JAX misses": (in_jax_after_a_write, "host"),
    "a handler": (falling_back(lambda x, y: st.trim_mean(x, 0.2)), "weights"),
    "a handler of our error": (falling_back(lambda x, y: st.kendalltau(x, y)[0]), "host"),
    "a handler that hides": (rarely_caught, "host"),
    "isinstance": (lambda x, y: y.mean() if isinstance(x, np.ndarray) else x.mean(), "means"),
    "type": (lambda x, y: y.mean() if type(x) is np.ndarray else x.mean(), "means"),
    "class": (lambda x, y: y.mean() if x.__class__ is np.ndarray else x.mean(), "host"),
    "hasattr": (lambda x, y: jnp.cumsum(x if hasattr(x, "at") else y).mean(), "host"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_bootstrap_has_the_functions_own_values(name):
    function, kernel = CASES[name]
    result = quietly(jaxci.bootstrap, function, X, Y, **FEW)
    with jax.enable_x64(True):
        close(result.estimate, function(X, Y))
        close(result.replicates, naive_replicates(function, X, Y, count=32, rng=0))
    assert result.kernel == kernel


@pytest.mark.slow
def test_so_has_every_method():
    own = np.corrcoef(X, Y)[0, 1]
    close(
        jaxci.delta(correlation, X, Y).standard_error,
        jaxci.delta(jaxci.stats.corr, X, Y).standard_error,
    )
    close(jaxci.jackknife(correlation, X, Y).plug_in, own)
    close(jaxci.bootstrap_stream(through_views, [(X, Y)], **FEW).estimate, through_views(X, Y))
    close(jax.jit(lambda: jaxci.delta(correlation, X, Y).estimate)(), own, 1e-4)


def test_a_series_is_changed_through_a_helper():
    def centre(v):
        v -= v.mean()

    def variance(s):
        centre(s := s.copy())
        return (s**2).mean()

    close(jaxci.delta(variance, pd.Series(X)).estimate, X.var())


def test_a_difference_that_the_data_hide_shows_on_a_resample():
    centred = np.tile([-1.0, 1, -3, 3], 20)
    function = lambda x: ((x - x.mean() * (x.__class__ is np.ndarray)) ** 2).mean()
    with pytest.raises(ValueError, match="other values"):
        jaxci.delta(function, centred)


def test_a_function_that_cancels_its_own_digits_is_still_read():
    function = lambda x: (x**2).mean() - x.mean() ** 2
    close(jaxci.delta(function, 1e5 + X).estimate, X.var(), 1e-4)
    columns = (1000 + normal(50_000, 2)).astype(np.float32)  # NumPy adds these one by one
    close(jaxci.delta(lambda X: X.mean(axis=0), columns).estimate, columns.mean(0, float))


@pytest.mark.parametrize("method", [jaxci.bootstrap, jaxci.delta, jaxci.jackknife])
@pytest.mark.parametrize("xp", [np, jnp])
def test_an_index_out_of_range_is_an_error(method, xp):
    for statistic in (lambda X: xp.mean(X[:, 3]), jaxci.of_means(lambda m: xp.exp(m[3]))):
        with pytest.raises(IndexError):
            method(statistic, skewed(20, 3))


def test_so_it_is_in_every_other_kind_of_function():
    for statistic in (
        jaxci.weighted(lambda w, X: w @ X[:, 3]),
        jaxci.root(lambda theta, row: row[3] - theta, 0.0),
    ):
        with pytest.raises(IndexError):
            jaxci.delta(statistic, skewed(20, 3))
    with pytest.raises(IndexError):
        jaxci.propagate(lambda p: p[3], [1.0, 2, 3], np.eye(3))


def test_an_error_that_the_function_means_is_not_tried_away():
    def strict(s):
        if s.std() > X.std():  # which an array's is not
            raise ValueError("too wide")
        return s.mean()

    with pytest.raises(ValueError, match="too wide"):
        jaxci.delta(strict, pd.Series(X))


def test_numbers_beside_text_in_a_list_stay_numbers():
    rows = [("a", 1), ("a", 0), ("b", 1), ("b", 0)] * 10
    share = lambda rows: sum(bool(won) for arm, won in rows if arm == "a") / len(rows)
    drawn = jaxci.bootstrap_indices(40, 8, rng=0)
    close(replicates_of(share, rows, count=8), np.mean(drawn % 4 == 0, axis=1))


def test_lists():
    with pytest.raises(ValueError, match=r"on your lists.*np.concatenate"):
        jaxci.delta(lambda a, b: np.mean(a + b), list(X), list(Y))
    close(
        jaxci.delta(lambda a, b: np.mean(np.add(a, b)), list(X), list(Y)).estimate, (X + Y).mean()
    )
    share = lambda votes: votes.count(1) / len(votes)
    votes = [1, 2, 3] * 9
    close(jaxci.leave_one_out(share, votes), naive_leave_out(np.mean, np.equal(votes, 1)))


def test_a_frame_that_arrives_as_a_dict_still_counts_its_rows():
    result = jaxci.delta(lambda d: jnp.sum(d["x"]) / len(d), pd.DataFrame({"x": X, "y": Y}))
    close([result.estimate, result.standard_error], [X.mean(), st.sem(X)])


def test_a_handler_runs_where_python_raises():
    def function(x, counted):
        try:
            return 1 / (1 + float(x.mean()) / int(counted.sum()))
        except ZeroDivisionError:
            return -1.0

    counted = np.arange(80) == 5
    close(jaxci.leave_one_out(function, X, counted), naive_leave_out(function, X, counted))
    result = quietly(jaxci.bootstrap, function, X, counted, **FEW)
    close(result.replicates, naive_replicates(function, X, counted, count=32, rng=0))
    assert result.kernel == "means" and -1 in result.replicates


@pytest.mark.slow
def test_a_constant_resample_has_the_shape_that_pandas_gives_it():
    frame = pd.DataFrame({"rev": np.append([5.0, 9], np.zeros(299_998))})
    values = replicates_of(lambda d: np.array([d.rev.skew(), d.rev.kurt()]), frame)
    constant, flat = values[~(values[:, 0] > 1)], pd.Series(np.zeros(9))
    assert 0 < len(constant) < 32
    close(constant, [[flat.skew(), flat.kurt()]] * len(constant), equal_nan=True)


@pytest.mark.slow
def test_failures_on_a_kernel_whose_rows_are_not_known_go_to_one_whose_rows_are():
    def function(x):
        return math.log(x.sum()) if x.sum() > 0 else -1.0

    x = np.append(1 + skewed(1), -1e-9 * skewed(20_000))
    result = quietly(jaxci.bootstrap, function, x, **FEW)
    assert result.kernel == "weights" and -1 in result.replicates
    close(result.replicates, replicates_of(function, x, count=32, kernel="host"))


def test_a_test_for_nan_may_hide_an_estimated_threshold():
    with pytest.raises(ValueError, match="threshold is estimated"):
        jaxci.delta(lambda x: jnp.isnan(jnp.sqrt(x - x.mean())).mean(), X)


@pytest.mark.slow
def test_but_not_if_no_row_leaves_the_domain():
    function = lambda x: (
        jnp.einsum("i->", jnp.log(x / x.mean())) / (~jnp.isnan(jnp.log(x / x.mean()))).sum()
    )
    close(jaxci.delta(function, X).estimate, np.log(X / X.mean()).mean())


def doubled_through_a_view(p):
    part = p[:2]
    part *= 2
    p[2] = p[0]
    return p.sum()


def guarded_log(p):
    try:
        return math.log(p[0])
    except Exception:
        return math.nan


@pytest.mark.parametrize(
    ("g", "gradient"), [(doubled_through_a_view, [4, 2, 0]), (guarded_log, [1 / 2, 0, 0])]
)
def test_g_has_its_own_value(g, gradient):
    at = np.array([2.0, 3, 5])
    result = jaxci.propagate(g, at, np.eye(3) / 100)
    close([result.estimate, *result.gradient], [g(at.copy()), *gradient])
    rows = at + np.concatenate([normal(40, 3), -normal(40, 3)])
    result = jaxci.delta(jaxci.of_means(g), rows)
    close([result.estimate, *result.gradient[0]], [g(at.copy()), *gradient])


def test_what_no_reader_follows_is_refused_or_run_as_it_is():
    by_type = lambda value: 2 * value if value.__class__ is np.ndarray else value
    close(jaxci.propagate(lambda p: by_type(p).sum(), [1.0, 2], np.eye(2)).gradient, [2, 2])
    with pytest.raises(TypeError, match="other values"):
        jaxci.delta(jaxci.root(lambda t, row: by_type(row)[0] - t, 0.0), skewed(20, 2))
    doubled = jaxci.weighted(lambda w, x: w @ by_type(x))
    close(replicates_of(doubled, X, count=8), 2 * replicates_of(np.mean, X, count=8))


def test_a_loop_over_many_columns_is_not_compiled():
    columns = normal(50, 300)
    function = lambda X: np.array([X[:, j].mean() for j in range(300)])
    close(
        replicates_of(function, columns, count=4),
        naive_replicates(function, columns, count=4, rng=0),
    )
    with pytest.raises(ValueError, match=r"300 times.*X.mean\(axis=0\)"):
        jaxci.delta(function, columns)


def test_another_thread_may_draw_random_numbers():
    done = threading.Event()

    def draw():
        while not done.wait(1e-5):
            np.random.rand()

    (thread := threading.Thread(target=draw)).start()
    try:
        for _ in range(10):
            close(jaxci.delta(lambda s: s.mean(), pd.Series(X)).standard_error, st.sem(X))
    finally:
        done.set()
        thread.join()


def kinds_given(method, function, wrap=lambda f: f, /, **options):
    """The names of the types of its first argument, call by call."""
    kinds = []

    def spy(*items):
        kinds.append(type(items[0]).__name__)
        return function(*items)

    quietly(method, wrap(spy), X, **options)
    return kinds


def test_a_function_is_traced_twice_at_most():
    for function, traces in [
        (lambda x: jnp.log(x.mean()), 0),
        (lambda x: jnp.einsum("i->", x) / len(x), 2),
    ]:
        first, again = (kinds_given(jaxci.bootstrap, function, **FEW) for _ in range(2))
        assert first == again and sum("Tracer" in kind for kind in first) == traces


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (jaxci.bootstrap, {"n_resamples": 9, "rng": 0}),
        (jaxci.bootstrap, {**FEW, "scheme": schemes.Blocks()}),
        (jaxci.bootstrap, {**FEW, "by": np.arange(80) % 2}),
        (jaxci.jackknife, {}),
        (jaxci.sectioning, {}),
        (jaxci.permutation_test, {"n_resamples": 9, "permutation_type": "samples", "rng": 0}),
    ],
)
def test_the_host_kernel_gives_only_real_values(method, options):
    given = functools.partial(kinds_given, method, kernel="host", **options)
    assert set(given(lambda x: np.mean(x - Y[0]))) == {"ndarray"}
    assert set(given(np.exp, jaxci.of_means)) == {"float64"}
    assert set(given(np.dot, jaxci.weighted)) == {"ndarray"}


def test_the_host_kernel_has_no_pivots():
    with pytest.raises(ValueError, match="Leave kernel out"):
        jaxci.bootstrap(lambda x: x.mean(), X, method="studentized", kernel="host")
