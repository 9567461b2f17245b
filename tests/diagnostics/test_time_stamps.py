"""A statistic that puts the blocks back in their place is flagged, and others of dates are not."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxci
from jaxci.schemes import Blocks
from tests.support import flags_of, normal, quietly

N = 600
DAYS = pd.bdate_range("2020-01-01", periods=N, name="date")
RETURNS = pd.Series(0.001 + 0.01 * normal(N), DAYS, name="r")
FRAME = RETURNS.reset_index()
COUNTED = pd.DataFrame({"t": np.arange(N), "r": RETURNS.to_numpy()})
TICKS = RETURNS.set_axis(pd.date_range("2020", periods=N, freq="s", tz="Europe/Paris"))


def sharpe(r):
    return r.mean() / r.std()


def drawdown(r):
    wealth = np.cumprod(1 + np.asarray(r))
    return (1 - wealth / np.maximum.accumulate(wealth)).max()


def trend(times, r):
    return np.polyfit(np.asarray(times - times.min(), float), r, 1)[0]


def in_date_order(d):
    return drawdown(d.sort_values("date").r)


UNDO = {
    "months of an index": (lambda r: sharpe(r.resample("ME").sum()), RETURNS),
    "months of a column": (lambda d: sharpe(d.resample("ME", on="date").r.sum()), FRAME),
    "periods": (lambda r: r.groupby(r.index.to_period("M")).sum().std(), RETURNS),
    "seconds": (lambda r: r.resample("20s").mean().std(), TICKS),
    "sorted index": (lambda r: drawdown(r.sort_index()), RETURNS),
    "sorted column": (in_date_order, FRAME),
    "newest first": (in_date_order, FRAME[::-1]),
    "dates": (in_date_order, FRAME.assign(date=FRAME.date.dt.date)),
    "time zone": (in_date_order, FRAME.assign(date=FRAME.date.dt.tz_localize("Asia/Tokyo"))),
    "Polars": (
        lambda d: drawdown(d.sort("date")["r"]),
        pl.from_pandas(FRAME).cast({"date": pl.Date}),
    ),
    "counter": (lambda d: drawdown(d.sort_values("t").r), COUNTED),
    "arrays": (
        lambda d: drawdown(d["r"][np.argsort(d["t"])]),
        {k: c.to_numpy() for k, c in COUNTED.items()},
    ),
    "read": (lambda d: d.groupby("t").r.sum().std(), COUNTED.assign(t=COUNTED.t // 15)),
}
SOUND = {
    "no dates": (lambda r: r.rank().mean() * sharpe(r), RETURNS),
    "Mondays": (lambda r: r[r.index.day_of_week == 0].mean(), RETURNS),
    "weekdays": (lambda d: d.groupby(d.date.dt.day_of_week).r.mean().std(), FRAME),
    "seasons": (lambda r: r.groupby(r.index.quarter).mean().std(), RETURNS),
    "since": (lambda d: d.r[d.date > "2021"].mean(), FRAME),
    "trend": (lambda d: trend(d.date.astype("int64"), d.r), FRAME),
    "counter's trend": (lambda d: trend(d.t, d.r), COUNTED),
    "counter's weekday": (lambda d: d.groupby(d.t % 7).r.mean().std(), COUNTED),
}


def flags(statistic, data):
    return flags_of(jaxci.bootstrap, statistic, data, scheme=Blocks(20), n_resamples=99)


@pytest.mark.parametrize("case", UNDO)
@pytest.mark.mostly_slow
def test_sorting_or_grouping_by_time_is_flagged(case):
    found = flags(*UNDO[case])
    assert "ROW_ORDER" in found and "REPEATED_INDEX" not in found


@pytest.mark.parametrize("case", SOUND)
@pytest.mark.mostly_slow
def test_other_uses_of_time_are_not(case):
    assert "ROW_ORDER" not in flags(*SOUND[case])


@pytest.mark.slow
def test_only_the_output_concerned_is_flagged_and_the_remedy_is_right():
    monthly = lambda r: r.resample("ME").sum()
    both = lambda r: np.array([monthly(r).std(), r.std()])
    result = quietly(jaxci.bootstrap, both, RETURNS, scheme=Blocks(20), n_resamples=199, rng=0)
    assert (result.status & jaxci.Status.ROW_ORDER != 0).tolist() == [True, False]
    months = monthly(RETURNS)
    remedied = jaxci.bootstrap(lambda m: m.mean(), months, scheme=Blocks(2), rng=0)
    assert abs(remedied.standard_error / months.sem() - 1) < 2 / len(months) ** 0.5
