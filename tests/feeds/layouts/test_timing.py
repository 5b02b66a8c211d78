"""Horizons are distances in the data's own period, and issue times follow from what a table does give."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reading_rig import MONTHS, assert_read_as, backtest, inputs_of, rows_of

import driftline
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.timing.options import Issued

TIMING = ("time", "horizon", "target", "value")
TRADING_DAYS = pd.bdate_range("2024-01-01", periods=90).delete([11, 37, 60])
OPEN_HOURS = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in TRADING_DAYS[:12] for hour in range(9, 16)])
CALENDARS = {
    **{
        name: pd.date_range("2021-01-01", periods=60, freq=name)
        for name in ("15min", "h", "D", "B", "W-SAT", "2W", "MS", "ME", "BMS", "QS", "QE", "YS")
    },
    "the 15th": MONTHS + pd.Timedelta(days=14),
    "local days": pd.date_range("2021-03-01", periods=60, freq="D", tz="Europe/Paris"),
    "local hours": pd.date_range("2021-03-27", periods=60, freq="h", tz="Europe/Paris"),
    "steps": range(60),
    "tens": range(0, 600, 10),
    "tenths": [at / 10 for at in range(60)],
}
WITH_TIME_OFF = {"trading days": TRADING_DAYS, "open hours": OPEN_HOURS}
MORE = {
    "BME": pd.date_range("2021-01-01", periods=60, freq="BME"),
    "days in UTC": CALENDARS["local days"].tz_convert("UTC"),
    "half months": pd.date_range("2021-01-01", periods=60, freq="SMS"),
}


def table(rows, *columns):
    names = {"target": "target_time", "value": "forecast", "label": "y"}
    return rows[["series", *columns, "target", "value", "label"]].rename(columns=names)


@pytest.mark.parametrize("name", [*CALENDARS, "BME", "days in UTC"])
def test_a_horizon_is_a_distance_though_rows_are_absent(name):
    rows = backtest((CALENDARS | MORE)[name], (1, 2, 5), 1, ("a", "b")).sample(frac=0.7, random_state=0)
    assert_read_as(rows_of(table(rows, "time")), rows, TIMING)


@pytest.mark.parametrize("horizons", [(1,), (3,), (1, 2, 3)])
@pytest.mark.parametrize("name", [*WITH_TIME_OFF, "half months"])
def test_days_and_hours_off_are_not_counted(name, horizons):
    rows = backtest((WITH_TIME_OFF | MORE)[name], horizons, 1)
    assert_read_as(rows_of(table(rows, "time")), rows, TIMING)


@pytest.mark.parametrize(
    ("start", "freq", "horizons"), [("2024-01-01", "D", (1, 3, 7)), ("2024-01-05", "B", (1, 2, 3))]
)
def test_weekly_issues_show_their_period(start, freq, horizons):
    rows = backtest(pd.date_range(start, periods=70, freq=freq), horizons, 7 if freq == "D" else 5, first=0)
    assert_read_as(rows_of(table(rows, "time")), rows, TIMING)


def test_each_series_may_have_a_period_of_its_own():
    parts = [backtest(CALENDARS[name], stride=1, series=[name]) for name in ("D", "MS", "W-SAT")]
    assert_read_as(rows_of(table(rows := pd.concat(parts), "time")), rows, TIMING)


def test_an_issue_between_two_targets_is_one_period_before_the_next():
    rows = backtest(CALENDARS["W-SAT"], stride=1)
    rows["time"] += pd.Timedelta(days=2, hours=9)
    assert_read_as(rows_of(table(rows, "time")), rows, TIMING)


def test_an_issue_just_before_a_months_end_is_one_month_before_it():
    ends, issues = CALENDARS["ME"], pd.date_range("2021-03-01", periods=40, freq="29D")
    rows = [(time, target, ahead) for time in issues for ahead, target in enumerate(ends[ends > time][:3], 1)]
    frame = pd.DataFrame(rows, columns=["time", "target_time", "forecast"]).assign(y=0.0)
    found = rows_of(frame)
    assert found["horizon"].to_list() == found["value"].to_list()


@pytest.mark.parametrize("is_apart", [False, True])
def test_at_noon_the_days_own_label_is_not_yet_known(is_apart):
    frame = pd.DataFrame({"date": CALENDARS["D"][:6], "y": [1.0, 2, 3, 4, 5, 6], "forecast": 0.0})
    given = {"data": frame.drop(columns="y"), "labels": frame[["date", "y"]]} if is_apart else {"data": frame}
    run = driftline.run(**given, issued="the day before at noon", calibrators="fixed", warmup=1, quantile="empirical")
    assert run.sets()["upper", "label"].rows() == [(1, 3), (2, 4), (3, 5), (4, 6)]


def test_irregular_targets_are_counted_in_order():
    rng = np.random.default_rng(0)
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(1, 9000, 200).cumsum(), "s")
    frame = pd.DataFrame({"time": time, "target_time": time + pd.to_timedelta(rng.integers(1, 10**5, 200), "s")})
    inputs = inputs_of(frame.assign(y=0.0, forecast=0.0))
    assert set(rows_of(inputs)["horizon"]) == {1}
    assert "no regular period" in "".join(inputs.lines)


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.parametrize("way", ["number", "column", "range", "fold"])
def test_the_issue_time_follows_from_the_target_time(way, name):
    rows = backtest(CALENDARS[name], *(((4,), 1) if way == "number" else ((1, 2, 3), 3)), ("a", "b"))
    rows = rows.drop(rows.index[4:40:3])  # never the first of an issue
    settings = {"number": {"horizon": 4}, "range": {"horizon": "1..3"}}.get(way, {})
    frame = table(rows, *{"column": ["horizon"], "fold": ["fold"]}.get(way, []))
    assert_read_as(rows_of(frame.sample(frac=1, random_state=0), **settings), rows, TIMING)


@pytest.mark.parametrize("name", WITH_TIME_OFF)
def test_counting_back_steps_over_time_off(name):
    rows = backtest(WITH_TIME_OFF[name], [4], 1)
    assert_read_as(rows_of(table(rows), horizon=4)[4:], rows[4:], TIMING)
    rows = backtest(WITH_TIME_OFF[name], (1, 2, 3), 3)
    for found in (rows_of(table(rows, "fold")), rows_of(table(rows), horizon="1..3")):
        assert_read_as(found, rows, TIMING[1:])


def test_labels_show_the_period_of_forecasts_made_now_and_then():
    rows = backtest(MONTHS, [6], 6)
    labels = pd.DataFrame({"series": "a", "date": MONTHS, "y": 0.0})
    assert_read_as(rows_of(table(rows).drop(columns="y"), horizon=6, labels=labels), rows, TIMING)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("the day before at noon", "2024-03-30 12:00"),
        ("day-ahead 09:30", "2024-03-30 09:30"),
        ("2 days before at 9am", "2024-03-29 09:00"),
        ("same day 6:00", "2024-03-31 06:00"),
        ("36h before", "2024-03-30 05:00"),
        ("1 week before", "2024-03-24 18:00"),
        ("1 month before", "2024-02-29 18:00"),
    ],
)
def test_issued_is_read_on_the_local_clock(text, expected):
    target = pl.Series([pd.Timestamp("2024-03-31 18:00", tz="Europe/Paris")])
    issued = Issued.parse(text)
    assert issued.times(target).dt.strftime("%Y-%m-%d %H:%M")[0] == expected
    assert Issued.parse(str(issued)) == issued


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"issued": "the day before"}, "must give a day and a time"),
        ({"issued": "day before 25:00"}, "must give a day and a time"),
        ({"horizon": "6..1"}, "a rising range"),
        ({"horizon": "sixx"}, "no column 'sixx'"),
        ({"horizon": "1..2"}, "row 3: the rows of this series do not come 2 at a time"),
        ({"issued": "1 day before", "time": "label", "target_time": "target_time"}, "Leave one out"),
    ],
)
def test_timing_that_cannot_be_is_refused(settings, message):
    with pytest.raises(driftline.InputError, match=message):
        inputs_of(table(backtest(stride=1)).assign(label=0), **settings)


@pytest.mark.parametrize(
    ("way", "cycle"),
    [({"horizon": 6}, [6]), ({"horizon": "1..6"}, range(1, 7)), ({"issued": "the day before at noon"}, range(12, 36))],
)
def test_no_label_reaches_a_set_before_its_time(way, cycle):
    hours = pd.date_range("2024-01-01", periods=24 * 8, freq="h")
    frame = pd.DataFrame({"timestamp": hours, "y": np.random.default_rng(0).normal(size=len(hours)), "forecast": 0.0})
    settings = {"calibrators": "fixed", "warmup": 1, "quantile": "empirical", "alphas": 0.001, **way}
    sets = driftline.run(frame, **settings).sets()
    sizes, horizons = frame["y"].abs(), np.resize(cycle, len(hours))
    known = [sizes[(hours <= time) & (horizons == horizon)].max() for time, horizon in sets["time", "horizon"].rows()]
    assert len(sets) > 100
    assert sets["upper"].to_list() == known


@pytest.mark.parametrize("history_by", ["time", "fold", "horizon"])
def test_a_future_table_is_issued_as_its_history_was(history_by):
    rows = backtest(horizons=(2, 3, 4), series=("a", "b"))
    is_future = rows["time"] == rows["time"].max()
    history = table(rows[~is_future], history_by).assign(region="north")
    future = table(rows[is_future]).drop(columns="y")
    settings = {"horizon": 2} if history_by == "fold" else {}
    assert_read_as(rows_of([future, history], **settings), rows, TIMING)
    saved = json.loads(json.dumps(inputs_of(history, **settings).reading.save()))
    assert_read_as(rows_of(inputs_of(future[::3], Reading.load(saved))), rows[is_future][::3], TIMING)
    sets = driftline.run([history, future], calibrators="fixed", warmup=1, **settings).sets()
    assert sets.filter(pl.col("label").is_null())["region"].to_list() == [None] * 6


def test_a_future_table_with_no_times_carries_on_from_the_historys_rows():
    history, future = pl.DataFrame({"y": [1.0, 2.0], "forecast": 0.0}), pl.DataFrame({"forecast": [5.0]})
    for reading in (None, inputs_of(history).reading):
        found = rows_of(inputs_of([future, history], reading))
        assert found["series", "time", "value"].rows()[-1] == ("series", 2, 5)
