"""The daily job with ids, and with feeds of events."""

import numpy as np
import polars as pl
import pytest
from daily_rig import HISTORY, forecasts, history, labels, last_call, started
from polars.testing import assert_frame_equal

import driftline
from driftline import Forecast, Label

DAYS, EACH_DAY = 12, 20
SETTINGS = {"id": "request", "calibrator": "aci", "warmup": 5}


@pytest.fixture
def cases():
    """Simulated. Labels come up to three days late."""
    random, day = np.random.default_rng(0), np.arange(DAYS).repeat(EACH_DAY)
    columns = {"request": [f"{number:04}" for number in range(len(day))], "time": day, "forecast": 0.0}
    return pl.DataFrame(
        columns | {"y": random.normal(size=len(day)), "known_at": day + random.integers(1, 4, len(day))}
    )


@pytest.mark.parametrize("most_pending", [None, 50])
@pytest.mark.parametrize("is_grown", [False, True])
def test_cases_day_by_day_get_the_sets_of_a_replay(most_pending, is_grown, cases, tmp_path):
    asked, known = cases.select("request", "time", "forecast"), cases.select("request", "y", "known_at")
    for day in range(3, DAYS):
        since = 0 if is_grown or day == 3 else day
        news = known.filter(pl.col("known_at").is_between(since, day)).sample(fraction=1, shuffle=True, seed=day)
        table = asked.filter(pl.col("time").is_between(since, day))
        driftline.calibrate(table, labels=news, out=tmp_path, most_pending=most_pending, **SETTINGS)
    daily, whole = driftline.open_run(tmp_path), driftline.run(asked, labels=known, **SETTINGS)
    assert_frame_equal(*(each.sets().select("id", "lower", "upper") for each in (daily, whole)))
    calls = daily.calls()
    assert calls["forecasts_new"].sum() == len(cases)
    assert calls["labels_new"].sum() == (cases["known_at"] < DAYS).sum()
    assert calls["warnings"].list.len().sum() == 0


@pytest.mark.parametrize("is_open", [False, True])
def test_a_repeated_id_gets_the_same_set_and_a_changed_one_is_named(is_open, cases, tmp_path):
    table, out = cases.drop("known_at").with_columns(y=pl.when(pl.col("time") < 11).then("y")), tmp_path / "run"
    result = driftline.calibrate(pl.concat([table, table.tail(1)]), out=out if is_open else None, **SETTINGS)
    assert (len(result), result.row(-1)) == (EACH_DAY + 1, result.row(-2))
    if is_open:
        assert_frame_equal(
            driftline.calibrate(table.tail(1).with_columns(time=12), out=out).drop("time"), result.tail(1).drop("time")
        )
        with pytest.raises(driftline.InputError, match="id '0239'"):
            driftline.calibrate(table.tail(1).with_columns(forecast=1.0), out=out)


def test_labels_for_unknown_ids_are_a_warning(cases, tmp_path):
    driftline.calibrate(
        cases.select("request", "time", "forecast"), labels=cases["request", "y"].head(200), out=tmp_path, **SETTINGS
    )
    driftline.calibrate(
        None, labels=cases["request", "y"].tail(40).with_columns(pl.col("request").str.slice(1)), out=tmp_path
    )
    assert "40 of 40 labels match no forecast" in last_call(tmp_path).warnings[0]


def test_labels_of_the_wrong_year_are_a_warning_even_where_the_run_has_forgotten_its_start(tmp_path):
    started(tmp_path, most_pending=50, calibrator="aci")
    driftline.calibrate(
        [labels(HISTORY).with_columns(pl.col("ds").dt.offset_by("-1y")), forecasts(HISTORY)], out=tmp_path
    )
    assert "6 of 6 labels match no forecast. " in last_call(tmp_path).warnings[0]
    driftline.calibrate(history(HISTORY + 2), out=tmp_path)
    assert last_call(tmp_path).labels_unmatched == 0


def test_a_feed_of_events_gets_the_sets_of_its_table(tmp_path):
    errors = np.random.default_rng(0).normal(size=60)

    def events(start, stop):
        for step in range(start, stop):
            if step:
                yield Label(step - 1, float(errors[step - 1]))
            yield Forecast(step, 0.0)

    table = pl.DataFrame({"time": range(60), "forecast": 0.0, "y": [*errors[:59], None]})
    driftline.calibrate(events(0, 40), out=tmp_path)
    results = [driftline.calibrate(list(events(0, 60))), driftline.calibrate(events(40, 60), out=tmp_path)]
    for result in results:
        assert_frame_equal(*(each["time", "calibrated_upper"] for each in (result, driftline.calibrate(table))))
