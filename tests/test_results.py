"""Tables, plots and pickles."""

import copy
import dataclasses
import gc
import pickle
import weakref

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxci
from jaxci import Status, stats
from tests.reference.make_pickles import one_of_each
from tests.support import ROOT, close, normal, quietly, same_interval, skewed

x = skewed(50)


def test_digits_follow_the_standard_error():
    def row(estimate, error):
        return repr(jaxci.propagate(lambda v: v, estimate, error**2)).splitlines()[2].split()

    assert row(1234567.891, 0.5) == ["1234567.891", "1234566.911", "1234568.871", "0.500"]
    assert row(1234567.891, 54321) == ["1234600", "1128100", "1341000", "54300"]
    assert row(1.23456e-20, 1e-21) == ["1.235e-20", "1.039e-20", "1.431e-20", "1.00e-21"]


def test_the_table_stays_short():
    result = jaxci.delta(stats.mean, normal(5, 10_000))
    assert len(repr(result).splitlines()) == 14 and "10,000 outputs" in repr(result)
    assert result._repr_html_().count("<tr>") == 12
    frame = result.to_frame()
    close(frame["low"], result.low)
    assert frame.index[-1] == "[9999]"


def test_html_escapes_labels_and_flags_are_shown():
    result = quietly(jaxci.delta, stats.mean, {"<script>": x, "flat": 0 * x})
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()
    assert "DEGENERATE" in repr(result).splitlines()[-1]


def test_results_are_immutable_and_hold_no_data():
    data, statistic = skewed(50, 2), lambda v: v.mean(axis=0)
    result = jaxci.bootstrap(statistic, data, rng=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.low = 0
    with pytest.raises(ValueError, match="read-only"):
        result.replicates[0] = 0
    held = weakref.ref(data), weakref.ref(statistic)
    del data, statistic
    gc.collect()
    assert [each() for each in held] == [None, None]


@pytest.fixture(scope="module")
def results():
    return one_of_each()


def test_pickles_and_copies_are_whole(results):
    for result in results.values():
        for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
            assert repr(twin) == repr(result) and jax.tree.structure(twin) == jax.tree.structure(
                result
            )
            jax.tree.map(np.testing.assert_array_equal, twin, result)


def test_stored_pickles_of_version_1_open(results):
    stored = pickle.loads((ROOT / "tests/reference/results_v1.pickle").read_bytes())
    for name, result in stored.items():
        assert type(result) is type(results[name]) and repr(result)
    same_interval(stored["delta"], results["delta"])
    assert stored["delta"].status is Status.OK
    run = stored["bootstrap"]
    close(
        run.interval("percentile", confidence_level=0.5).low["b"], np.sort(run.replicates["b"])[49]
    )
    assert stored["moments"].update([1.0]).n == 41


def test_a_pickle_from_the_future_is_refused(results):
    restore, (name, version, fields) = results["delta"].__reduce__()
    with pytest.raises(ValueError, match="newer jaxci"):
        restore(name, version + 1, fields)


def test_the_distribution_plot_marks_the_interval():
    result = jaxci.bootstrap(np.mean, x, rng=0)
    ax = result.plot()
    close([line.get_xdata()[0] for line in ax.lines], [result.estimate, result.low, result.high])
    assert sum(bar.get_height() for bar in ax.patches) == pytest.approx(1, abs=2e-3)
    plt.close("all")


def test_the_forest_plot_has_a_line_for_each_output(results):
    result = jaxci.bootstrap(stats.mean, {"$a$": x, "b": 2 * x}, rng=0)
    _, ax = plt.subplots()
    assert result.plot(ax) is ax
    close(ax.collections[0].get_segments()[1][:, 0], (result.low["b"], result.high["b"]))
    odd = (
        quietly(jaxci.bootstrap, np.mean, np.ones(5), rng=0),
        jaxci.delta(stats.mean, normal(5, 500), alternative="less"),
    )
    for each in (*odd, *results.values()):
        if isinstance(each, jaxci.Interval):
            each.plot().figure.canvas.draw()
    plt.close("all")
