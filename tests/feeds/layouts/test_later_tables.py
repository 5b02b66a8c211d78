"""A later table is read as its history was, and a daily call as one call on the same rows would be."""

import json
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl
import pytest
from reading_rig import inputs_of, rows_of

import driftline
from driftline.feeds.layouts.reading import Reading

DAYS = [date(2024, 1, 1) + timedelta(each) for each in range(99)]
WEEKDAYS = [day for day in DAYS if day.weekday() < 5]
PARIS = [str(datetime(2024, 10, 5, tzinfo=ZoneInfo("Europe/Paris")) + timedelta(each)) for each in range(30)]
CALENDARS = {
    "a first holiday": WEEKDAYS[:22] + WEEKDAYS[23:],
    "a first closing of two days": DAYS[:22] + DAYS[24:],
    "a first change of the clocks": PARIS,
    "twice a month": [date(2020 + at // 24, at // 2 % 12 + 1, 1 + 14 * (at % 2)) for at in range(30)],
    "three days a week": [day for day in DAYS if day.weekday() in (0, 2, 4)],
}


def backtest(times, issues, horizons=2, series="ab", known=19):
    rows = [
        (name, times[at + ahead], times[at], 100.0 + at + ahead if at + ahead <= known else None, 100.0)
        for name in series
        for at in issues
        for ahead in range(1, horizons + 1)
    ]
    return pl.DataFrame(rows, ["unique_id", "ds", "cutoff", "y", "M"], orient="row")


def stored(inputs):
    return Reading.load(json.loads(json.dumps(inputs.reading.save())))


@pytest.mark.parametrize("has_cutoffs", [True, False])
@pytest.mark.parametrize("horizons", [1, 2, 3])
@pytest.mark.parametrize("name", CALENDARS)
def test_horizons_stay_right_day_after_day(name, horizons, has_cutoffs):
    times = CALENDARS[name]
    reading = stored(inputs_of(backtest(times, range(18), horizons)))
    for at in range(18, 24):
        today = backtest(times, [at], horizons).drop("y", *([] if has_cutoffs else ["cutoff"]))
        inputs = inputs_of(today, reading)
        assert rows_of(inputs)["horizon"].to_list() == [*range(1, horizons + 1)] * 2
        reading = stored(inputs)


def test_horizons_further_than_the_historys_are_not_taken_for_a_holiday():
    reading = stored(inputs_of(backtest(DAYS, range(18))))
    assert rows_of(inputs_of(backtest(DAYS, [18], 5, "a")[3:], reading))["horizon"].to_list() == [4, 5]


@pytest.mark.parametrize("series", ["ab", "a"])
def test_a_series_that_lacks_its_first_future_row_keeps_its_horizons(series, tmp_path):
    history, future = backtest(DAYS, range(19), 3, series), backtest(DAYS, [19], 3, series).drop("cutoff", "y")[1:]
    found = rows_of(inputs := inputs_of([history, future])).filter(time=DAYS[19])
    assert found["horizon"].to_list() == [2, 3, 1, 2, 3][: len(future)]
    assert "seemed to lack their first rows" in inputs.feeds[1].roles.notes[0]


def test_series_that_end_on_different_days_keep_their_own_issue_times():
    future = pl.concat([backtest(DAYS, [19], series="a"), backtest(DAYS, [20], series="b")]).drop("cutoff", "y")
    assert rows_of(inputs_of(future, stored(inputs_of(backtest(DAYS, range(19))))))["horizon"].to_list() == [1, 2, 1, 2]


@pytest.mark.parametrize("is_daily", [False, True])
def test_the_historys_decimal_mark_and_date_order_settle_a_later_table(is_daily, tmp_path):
    history, future = tmp_path / "h.tsv", tmp_path / "f.tsv"
    history.write_text("date\ty\tforecast\n30/01/2024\t1.190,5\t1.200,5\n31/01/2024\t1.210,5\t1.200,5\n")
    future.write_text("date\tforecast\n01/02/2024\t1.204\n")
    inputs = inputs_of(future, stored(inputs_of(history))) if is_daily else inputs_of([history, future])
    assert rows_of(inputs)["time", "value"].row(-1) == (date(2024, 2, 1), 1204)


@pytest.mark.parametrize(("first", "later"), [("", "-04:00"), ("-04:00", "")])
def test_a_zone_that_appears_or_goes_is_refused_as_in_one_call(first, later, tmp_path):
    hours = [str(datetime(2024, 6, 1, hour)) for hour in range(24)]
    history, today = (
        backtest([each + first for each in hours], range(18)),
        backtest([each + later for each in hours], [18], known=0).drop("y"),
    )
    driftline.calibrate(history, "aci", out=tmp_path / "run")
    for tables, settings in (([history, today], {}), (today, {"out": tmp_path / "run"})):
        with pytest.raises(driftline.InputError, match=r"ha(s|ve) a time zone, but .* none.*--timezone"):
            driftline.calibrate(tables, **settings)


def test_a_saved_result_reads_back_with_the_names_that_it_had(tmp_path):
    names = ["+1 shop", "-10% off", "=x", "@home"]
    driftline.calibrate(backtest(DAYS, range(19), series=names), "aci", save=tmp_path / "out.csv")
    assert "'@home" in (tmp_path / "out.csv").read_text()
    assert rows_of(tmp_path / "out.csv")["series"].to_list() == names


def test_labels_alone_find_all_of_the_runs_series_in_a_column_each(tmp_path):
    names = [f"shop {each}" for each in range(40)]
    driftline.calibrate(backtest(DAYS, range(20), series=names), "aci", warmup=1, out=tmp_path / "run")
    driftline.calibrate([], labels=pl.DataFrame({"ds": DAYS[20], **dict.fromkeys(names, 1.0)}), out=tmp_path / "run")
    assert driftline.open_run(tmp_path / "run").sets().filter(label=1)["series"].n_unique() == 40


def test_a_run_that_began_with_labels_apart_takes_them_among_its_tables(tmp_path):
    rows = backtest(DAYS, range(21), 1, known=20)
    labels = rows.select("unique_id", "ds", sold="y").drop_nulls()
    early = pl.col("ds") <= DAYS[20]
    driftline.calibrate(
        rows.filter(early).drop("y"), "aci", labels=labels.filter(pl.col("ds") < DAYS[20]), out=tmp_path / "run"
    )
    today = driftline.calibrate([labels.filter(ds=DAYS[20]), rows.filter(~early).drop("y")], out=tmp_path / "run")
    assert today["calibrated_upper"].equals(driftline.calibrate(rows, "aci")["calibrated_upper"])
