"""Data that stay on an accelerator act as NumPy's arrays do."""

import jax
import numpy as np
import pytest

import jaxci
from jaxci import schemes, stats
from jaxci._arrays import cross_products, is_resident, norm, run_sums, segment_sum
from jaxci._data.distinct import distinct_rows_of
from jaxci._execution.entry import settings
from jaxci._execution.resident import residents
from jaxci._mode import Mode
from tests.support import as_on_an_accelerator, close, normal, quietly, same_interval, skewed

pytestmark = pytest.mark.compiles_much

N = 300
X, Y, LABELS = normal(N, 3) + 5, skewed(N), np.arange(N) % 7


def on_the_device(array):
    with jax.enable_x64(True):
        return jax.device_put(array)


@pytest.fixture
def resident():
    with as_on_an_accelerator(), settings(Mode.decide()):
        yield lambda *arrays: residents(list(map(on_the_device, arrays)))


WITHOUT_A_COPY = {
    "rows": lambda x, y: (x - 1)[np.array([[0, -1], [7, 7]])],
    "every tenth": lambda x, y: np.abs(x[::10, 1] * y[::10]),
    "one value": lambda x, y: x[:, 2][-1],
    "a sum about a centre": lambda x, y: ((3 * x - np.arange(3.0)) / 7).sum(axis=0),
    "extremes": lambda x, y: [(-x).max(), x.min(axis=0)[1], (x * y[:, None]).min()],
    "a test": lambda x, y: [
        (x > 0).all(),
        (x >= 99).any(),
        (x - X[7, 0]).all(),
        ((y == 0) | (y > 0)).all(),
    ],
    "side by side": lambda x, y: np.concatenate([x, y.reshape(-1, 1)], axis=1).sum(axis=0),
    "rows from the host": lambda x, y: np.where(LABELS[:, None] > 2, x, 0).sum(axis=0),
    "a product": lambda x, y: cross_products(x[:, np.array([2, 0])] @ np.ones((2, 4))),
    "a norm at any scale": lambda x, y: norm([x * 1e200]),
    "runs": lambda x, y: run_sums(x, np.array([0, 1, 100, N])),
    "segments": lambda x, y: segment_sum(x, LABELS, 9),
}


@pytest.mark.parametrize("name", WITHOUT_A_COPY)
@pytest.mark.mostly_slow
def test_what_needs_few_values_leaves_the_data_where_they_are(name, resident):
    x, y = resident(X, Y)
    close(np.array(WITHOUT_A_COPY[name](x, y), float), np.array(WITHOUT_A_COPY[name](X, Y), float))
    assert "whole" not in vars(x.origin) | vars(y.origin)


def test_any_other_operation_is_numpys(resident):
    (x,) = resident(X)
    with pytest.raises(IndexError):
        x[N]
    scaled = 2 * x
    assert is_resident(scaled)
    for operation in (
        np.median,
        np.exp,
        np.transpose,
        lambda x: x[X[:, 0] > 5],
        lambda x: x.std(1),
    ):
        np.testing.assert_array_equal(operation(scaled), operation(2 * X))


@pytest.mark.slow
def test_the_device_finds_the_same_distinct_rows(resident):
    columns = np.random.default_rng(0).integers([5, 9], size=(20_000, 2)).T * 1.0
    columns[0, 12_345] = 0.5  # which no look at a few rows finds
    (rows, counts), (expected, many) = (
        distinct_rows_of(c, 50) for c in (resident(*columns), columns)
    )
    assert len(counts) == 46 and (counts == many).all()
    assert (columns[:, rows] == columns[:, expected]).all()
    assert distinct_rows_of(resident(*columns), 45) is None


def resampled(statistic, **options):
    return lambda *data: jaxci.bootstrap(statistic, *data, n_resamples=99, rng=0, **options)


CALLS = {
    "float32": (resampled(stats.corr), X[:, 0].astype(np.float32), Y.astype(np.float32)),
    "whole numbers": (resampled(np.mean), LABELS),
    "a rare event": (resampled(np.mean), Y > 3.5),
    "no event": (resampled(lambda a, b: a.mean() - b.mean()), 0.0 * Y, 1.0 * (Y > 3.5)),
    "an outlier": (lambda x: jaxci.jackknife(np.mean, x), np.append(Y, 1e12)),
    "omitted rows": (resampled(np.std, nan_policy="omit"), np.where(LABELS, Y, np.nan)),
    "a table": (lambda x, y: jaxci.delta(stats.mean, {"y": y, "x": x}), X[:, 0], Y),
    "two samples": (resampled(lambda a, b: a.mean() / b.mean(), paired=False), Y, X[:200, 0]),
    "NumPy's functions": (resampled(lambda x: np.log(x).mean()), Y),
    "features": (resampled(jaxci.of_means(np.exp, lambda x: np.log(x))), Y),
    "on the host": (resampled(lambda x: sorted(x.tolist())[9] * x.mean()), Y),
    "frequencies": (resampled(np.var, scheme=schemes.Frequencies(LABELS)), Y),
    "clusters": (lambda x: jaxci.delta(np.std, x, scheme=schemes.Clusters(np.arange(N) % 40)), Y),
    "strata": (lambda x: jaxci.jackknife(stats.mean, x, scheme=schemes.Strata(LABELS)), X),
    "groups": (resampled(np.median, by=LABELS), Y),
    "a fit": (lambda x, y: jaxci.delta(stats.ols, x, y), X, Y),
    "a quantile's error": (lambda x: jaxci.delta(stats.median, x), X),
    "sections": (lambda x: jaxci.sectioning(stats.quantile([0.3, 0.5]), x, sections=7), X),
    "order statistics": (lambda x: jaxci.quantile_interval(x, [0.2, 0.9]), X),
    "a mean": (lambda x: jaxci.mean_interval(x, "t", simultaneous="sup-t"), X),
    "a share": (lambda x: jaxci.mean_interval(x, "wilson"), Y > 1),
    "moments": (lambda x: jaxci.mean_interval(jaxci.Moments.of(x)), Y),
    "abc": (lambda x: jaxci.abc(np.var, x), Y),
    "extremes": (lambda x: jaxci.extreme_quantile(x, 0.8, 3, 4), Y),
    "a stream": (lambda x: jaxci.bootstrap_stream(np.mean, [x], n_resamples=99, rng=0), Y),
}  # fmt: skip


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_device_data_give_the_result_of_numpys(name):
    call, *data = CALLS[name]
    expected = quietly(call, *data)
    with as_on_an_accelerator():
        found = quietly(call, *map(on_the_device, data))
    same_interval(found, expected, 1e-5 if name == "float32" else 1e-9)
    np.testing.assert_array_equal(*(jax.tree.leaves(each.status) for each in (found, expected)))
    assert not any(isinstance(x, jax.Array) or is_resident(x) for x in jax.tree.leaves(found))


def test_nan_on_the_device_is_found():
    holed = on_the_device(np.where(np.arange(N) == 7, np.nan, Y))
    with as_on_an_accelerator(), pytest.raises(ValueError, match="first at row 7"):
        jaxci.bootstrap(np.mean, holed)
