"""Tables as pandas, R, spreadsheets and meters save them give what the plain table gives."""

import unicodedata
from datetime import date, datetime, time

import pandas as pd
import polars as pl
import pytest

import driftline
from driftline.engine.names import name_of
from driftline.feeds.tables import ReadOptions, open_table
from driftline.feeds.tables.formats import files

QUICK = {"calibrators": "fixed", "warmup": 1, "quantile": "empirical"}
DAYS = pd.date_range("2024-01-01", periods=4)
DATED = pd.DataFrame({"y": [1.0, 2.0, 3.0, 4.0], "forecast": 0.0}, index=DAYS)
NFD = unicodedata.normalize("NFD", "Zürich")


@pytest.fixture
def saved(tmp_path):
    def save(text, name="f.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def times(source, name="time", **options):
    return open_table(source, ReadOptions(**options)).read({name: "time"})[name].to_list()


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet"])
@pytest.mark.parametrize("frame", [DATED, DATED.to_period("D")], ids=["timestamps", "periods"])
def test_an_unnamed_index_of_dates_is_the_time(frame, writer, tmp_path):
    getattr(frame[::-1], writer)(tmp_path / "f")
    sets = driftline.run(tmp_path / "f", **QUICK).sets()
    assert sets.select(pl.col("time").dt.day(), "upper").rows() == [(2, 1), (3, 2), (4, 3)]


@pytest.mark.parametrize("indexed", ["forecast", "y"])
def test_an_index_of_dates_matches_a_date_column_and_not_an_index_of_numbers(indexed, saved):
    forecasts, labels = (
        saved((DATED[[name]] if name == indexed else DATED[[name]].reset_index(names="date"))[::-1].to_csv(), name)
        for name in ("forecast", "y")
    )
    assert driftline.run(forecasts, labels=labels, **QUICK).sets()["label"].to_list() == [2, 3, 4]


def test_dates_under_an_unfamiliar_name_are_pointed_out(saved):
    run = driftline.run(saved("size,week,y,forecast\n1.2020,02/01/2024,1,0\n1.2021,01/01/2024,2,0\n"), **QUICK)
    assert "--time 'week'" in " ".join(run.manifest["notes"])


def test_saved_indexes_are_not_nixtla_models():
    frame = DATED.rename(columns={"forecast": "Naive"}).assign(cutoff=DAYS.shift(-1)).reset_index(names="ds")
    assert set(driftline.run(frame.reset_index().reset_index(), **QUICK).sets()["series"]) == {"series"}


@pytest.mark.parametrize("mark", [" ", "\t", ","])
def test_the_row_names_of_r_have_no_header_cell(mark, saved):
    path = saved('"series"|"y"\n"1"|"New York"|1.5\n"2"|"01"|NA\n'.replace("|", mark))
    assert open_table(path).read({"series": "text", "y": "number"})[:, :2].rows() == [("New York", 1.5), ("01", None)]


def test_rows_that_are_merely_too_long_are_still_refused(saved):
    with pytest.raises(driftline.InputError, match="row 2 has 3 cells"):
        open_table(saved('"series","y"\n"a",1,5\n"a",2,5\n')).read({"y": "number"})


def test_a_table_tells_how_it_was_written(saved):
    table = open_table(saved(";a  b;y\n0;x;1,5\n"))
    assert (table.header, table.delimiter, table.decimal_mark()) == (["", "a  b", "y"], ";", ",")
    assert next(table.cells()).row(0) == ("0", "x", "1,5", 2)


def test_spaces_split_rows_that_hold_times(saved):
    assert times(saved("time y forecast\n2024-01-01T10:00 1 0\n")) == [datetime(2024, 1, 1, 10)]


def test_serial_dates_need_one_column_that_is_named_as_dates(saved):
    path = saved("date,known_at,step\n45292,45293.5,1\n")
    assert [times(path, name) for name in ("date", "known_at", "step")] == [
        [date(2024, 1, 1)],
        [datetime(2024, 1, 2, 12)],
        [1],
    ]
    assert times(saved("time,updates\n45292,45292\n")) == [45292]


def test_a_time_of_day_takes_the_date_beside_it_only_as_a_time(saved, tmp_path):
    text = saved("Date;Time;y\n31.01.2024;9:00;1\n01.02.2024;16:30;2\n")
    frame = pl.DataFrame({"Date": [date(2024, 1, 31), date(2024, 2, 1)], "Time": [time(9), time(16, 30)], "y": 1})
    frame.write_excel(tmp_path / "f.xlsx")
    for source in (text, frame, tmp_path / "f.xlsx"):
        assert times(source, "Time") == [datetime(2024, 1, 31, 9), datetime(2024, 2, 1, 16, 30)]
    assert open_table(text).read({"Date": "time", "Time": "text"})["Time"].to_list() == ["9:00", "16:30"]


@pytest.mark.parametrize("step", ["1h", "15m"])
@pytest.mark.parametrize("layout", ["one series", "newest first", "by time", "by series", "one pass"])
def test_the_order_of_rows_tells_the_repeated_hour_apart(step, layout, saved, monkeypatch):
    monkeypatch.setattr(files, "CHUNK_BYTES", 64)
    ends = datetime(2024, 10, 27), datetime(2024, 10, 27, 5)
    true = pl.datetime_range(*ends, step, time_zone="Europe/Paris", eager=True)
    once = true.filter(true.dt.replace_time_zone(None).is_first_distinct())
    true = {
        "one series": true,
        "newest first": true.reverse(),
        "by time": pl.concat([true, true]).sort(),
        "by series": pl.concat([true, true]),
        "one pass": pl.concat([once, once]).sort(),
    }[layout]
    path = saved(pl.DataFrame({"time": true.dt.replace_time_zone(None), "y": 1}).write_csv())
    assert open_table(path, ReadOptions(timezone="Europe/Paris")).read({"time": "time"})["time"].equals(true)


def test_a_repeated_hour_in_no_clear_order_is_refused(saved):
    path = saved("time,y\n" + "".join(f"2024-10-27 0{hour}:00,1\n" for hour in (1, 2, 2, 2, 3)))
    with pytest.raises(driftline.InputError, match=r"row 3, column 'time'.*offsets"):
        times(path, timezone="Europe/Paris")


def test_prices_in_a_repeated_hour_name_the_option(saved):
    with pytest.raises(driftline.InputError, match="--timezone"):
        driftline.run(saved("Date,Open\n2024-10-27 02:00,1\n2024-10-27 02:00,2\n"), job="volatility")


def test_accents_match_whether_composed_or_not(saved):
    forecasts = pl.DataFrame({"time": [0, 1, 2], "series": ["Zürich", NFD, "Zürich"], NFD: 0.0})
    path = saved(f"time,series,y\n0,{NFD},1\n1,{NFD},2\n2,{NFD},3\n", f"{NFD}.csv")
    sets = driftline.run(forecasts, forecast="Zürich", labels=path.with_name("Zürich.csv"), **QUICK).sets()
    assert sets.select("series", "label").rows() == [("Zürich", 2), ("Zürich", 3)]
    assert name_of(NFD) == "Zürich"


def test_columns_that_look_like_patterns_can_be_named(saved):
    sets = driftline.run(saved("*,^a$\n3,1\n5,1\n"), label="*", forecast="^a$", **QUICK).sets()
    assert sets.select("label", "upper").rows() == [(5, 3)]


def test_a_label_file_with_no_rows_is_noted(saved):
    run = driftline.run(DATED[["forecast"]], labels=saved("date,y\n"), **QUICK)
    assert "f.csv has a header but no rows" in " ".join(run.manifest["notes"])


def test_a_json_document_is_told_from_json_lines(saved):
    with pytest.raises(driftline.InputError, match="lines=True"):
        open_table(saved('{"y": {"0": 1, "1": 2}, "forecast": {"0": 0, "1": 0}}'))


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        (r'data = "C:\Users\f.csv"', "single quotes"),
        (r'data = "runs\forecasts.csv"', "single quotes"),
        ("data = \u201cf.csv\u201d", "straight quotes"),
        ("data = f.csv", "text in quotes"),
        ("pool = True", "lower case"),
        ("pool =\u00a0true", "no-break space"),
    ],
)
def test_slips_in_an_experiment_file_name_their_cure(line, cure, saved):
    with pytest.raises(driftline.InputError, match=f"e.toml.*{cure}"):
        driftline.run(saved(line + "\n", "e.toml"))
