"""Crossed clusters, against R's sandwich package and the pigeonhole bootstrap's variance."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxci
from jaxci import stats
from jaxci._arrays import take_rows
from jaxci._data.preparation import prepare
from jaxci._designs import Design
from jaxci._execution import make_seed, mode_for
from jaxci._kernels.words import streams
from jaxci._schemes import multiway
from jaxci.schemes import Multiway
from tests.schemes import naive
from tests.support import close, flags_of, normal, quietly, replicates_of, same_interval, stored

R = stored("designs")
user, item = np.indices((30, 32)).reshape(2, -1)
score = normal(30)[user] + normal(32, seed=1)[item] + normal(960, seed=2)
GRID = Multiway(user, item)


def test_delta_of_a_mean_is_vcovcl():
    result = quietly(jaxci.delta, np.mean, R["y"], scheme=Multiway(R["a"], R["b"]))
    close(result.standard_error**2, R["mean_by_two"][0])


@pytest.mark.parametrize(("name", "factors"), [("line_by_two", "ab"), ("line_by_three", "abc")])
@pytest.mark.slow
def test_delta_of_a_line_is_vcovcl(name, factors):
    scheme = Multiway(*(R[each] for each in factors))
    result = quietly(jaxci.delta, stats.ols, np.c_[np.ones(240), R["z"]], R["y"], scheme=scheme)
    close(result.covariance.ravel(), R[name])


def test_a_negative_variance_is_flagged_and_replaced():
    board = (-1.0) ** (user + item) + score / 100
    with pytest.warns(jaxci.IntervalWarning, match="FEW_CLUSTERS.*negative.*Use bootstrap"):
        result = jaxci.delta(np.mean, board, scheme=GRID)
    means = (board.reshape(30, 32).mean(axis) for axis in (0, 1))
    close(result.standard_error**2, sum(each.var(ddof=1) / len(each) for each in means))


def test_the_mean_of_a_full_grid_has_the_pigeonhole_variance():
    """That of the rows' means, that of the columns', and that of what both leave."""
    grid = score.reshape(30, 32) - score.mean()
    rows, columns = grid.mean(1, keepdims=True), grid.mean(0)
    variance = rows.var() / 30 + columns.var() / 32 + (grid - rows - columns).var() / 960
    result = jaxci.bootstrap(np.mean, score, scheme=GRID, n_resamples=40_000, rng=0)
    assert (result.kernel, result.method) == ("means", "percentile")
    close(result.standard_error**2, variance, rtol=4 * (2 / 40_000) ** 0.5)


@pytest.mark.parametrize(
    ("sizes", "rows", "mode", "summer"),
    [
        ((9, 30), 600, "cpu", "_GridSums"),
        ((5, 12, 7), 600, "cpu", "_GridSums"),
        ((5, 12, 7), 600, "accelerator", "_GridSums"),
        ((200, 150), 600, "cpu", "_CellSums"),
        ((200, 150), 600, "accelerator", "CountedSums"),
    ],
)
@pytest.mark.slow
def test_each_way_to_sum_weights_a_row_by_the_product_of_its_counts(sizes, rows, mode, summer):
    ids, x = np.random.default_rng(0).integers(sizes, size=(rows, len(sizes))).T, normal(rows)
    scheme = Multiway(*ids)
    with naive.MODES[mode](), jax.enable_x64(True):
        (sampling,) = Design.of(prepare([x]), scheme).samplings
        table = np.ones((sampling.units.count, 1))
        assert type(sampling.draw.summer(table, mode_for(1))).__name__ == summer
        states = streams(make_seed(0).bits, 0, np.arange(64))
        counts = list(map(np.asarray, sampling.draw.of_levels(states, np.dtype(int))))
    assert all((each.sum(axis=1) == each.shape[1]).all() for each in counts)
    weights = np.prod([c[:, pd.factorize(i)[0]] for c, i in zip(counts, ids, strict=True)], axis=0)
    with naive.MODES[mode]():
        found = replicates_of(naive.total_and_mean, x, scheme=scheme, kernel="means")
    close(found, np.c_[weights @ x, weights @ x / weights.sum(axis=1)])


@pytest.mark.parametrize("mode", naive.MODES)
@pytest.mark.slow
def test_a_long_grid_gathers_the_totals_of_its_levels(mode):
    seed, prompt = np.indices((5, 81)).reshape(2, -1)
    call = lambda kernel: replicates_of(
        np.mean, normal(405), scheme=Multiway(seed, prompt), kernel=kernel
    )
    with naive.MODES[mode](), mock.patch.object(multiway, "take_rows", wraps=take_rows) as spy:
        found = call("means")
    assert spy.call_args.args[1].shape[1:] == (81,)
    close(found, call("weights"))


@pytest.mark.slow
def test_labels_of_any_kind_in_any_order_and_under_jit():
    expected = jaxci.delta(np.mean, score, scheme=GRID)
    frame = pd.DataFrame({"user": user.astype(str), "item": pd.Categorical(item), "score": score})
    frame = frame.sample(frac=1, random_state=0)
    same_interval(
        jaxci.delta(np.mean, frame.score, scheme=Multiway(frame.user, frame.item)), expected
    )
    for method, options in ((jaxci.delta, {}), (jaxci.bootstrap, {"rng": 0})):
        call = lambda x, method=method, options=options: method(np.mean, x, scheme=GRID, **options)
        same_interval(jax.jit(call)(score), call(score), rtol=1e-3)


@pytest.mark.slow
def test_each_group_has_the_interval_of_its_own_rows():
    scheme = Multiway(np.tile(user, 2), np.tile(item, 2))
    result = jaxci.delta(np.mean, np.r_[score, 3 * score], scheme=scheme, by=np.arange(1920) // 960)
    error = jaxci.delta(np.mean, score, scheme=GRID).standard_error
    close(result.standard_error, [error, 3 * error])


@pytest.mark.slow
def test_few_levels_and_grouping_by_a_factor_are_flagged():
    assert flags_of(jaxci.delta, np.mean, score, scheme=Multiway(user, item % 8)) == {
        "FEW_CLUSTERS"
    }
    best = lambda f: f.groupby("user").score.max().mean()
    frame = pd.DataFrame({"user": user, "score": score})
    assert "MERGED_COPIES" in flags_of(jaxci.bootstrap, best, frame, scheme=GRID, n_resamples=99)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxci.bootstrap(np.mean, score, scheme=GRID, method="bca"), "one set of indep"),
        (lambda: jaxci.jackknife(np.mean, score, scheme=GRID), "needs bootstrap or delta"),
        (lambda: jaxci.delta(np.mean, score, scheme=Multiway(user, item[1:])), "factor 2"),
        (lambda: jaxci.delta(np.mean, score, scheme=Multiway(user, 0 * item)), "factor 2"),
        (lambda: Multiway(user, None), "use Clusters"),
    ],
)
def test_what_it_cannot_do_is_refused_with_the_reason(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
