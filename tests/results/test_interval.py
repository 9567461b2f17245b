"""Results as values and as tables."""

import dataclasses
import gc
import weakref

import pytest

import jaxci
from jaxci import stats
from tests.support import close, normal, quietly, skewed

x = skewed(50)


def test_digits_follow_the_standard_error():
    def row(estimate, error):
        return repr(jaxci.propagate(lambda v: v, estimate, error**2)).splitlines()[2].split()

    assert row(1234567.891, 0.5) == ["1234567.891", "1234566.911", "1234568.871", "0.500"]
    assert row(1234567.891, 54321) == ["1234600", "1128100", "1341000", "54300"]
    assert row(1.23456e-20, 1e-21) == ["1.235e-20", "1.039e-20", "1.431e-20", "1.00e-21"]


def test_the_table_stays_short():
    result = jaxci.delta(stats.mean, normal(6, 10_000))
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
