"""One rule for the name of a series, on every way in."""

import numpy as np
import polars as pl
import pytest
from live_rig import AT_ONCE, forecast, send

import driftline
from driftline import Calibrator, Forecast, Label
from driftline.engine.names import Names, name_of, names_of

# Spellings of one name, the first of which the log shows.
SPELLINGS = [
    ("7", "7.0", " 7.00"),
    ("7", 7, 7.0),
    ("a b", "a b ", "a\u00a0b\u00a0"),
    ("Zürich", "Zu\u0308rich", "\ufeffZürich"),
]


@pytest.mark.parametrize("name", ["007", "1.10", "7.5", "v7.0", "HTTP/1.0", "NA", "a  b", "70", "1e3"])
def test_other_names_are_left_alone(name):
    assert name_of(name) == name and names_of(pl.Series([name])).to_list() == [name]


def test_a_column_follows_the_rule_for_one_value():
    for cells in ([7.0, 7.5, None, np.nan], [7, -7], [True, None], ["7.0", " ", "a\u00a0", None]):
        assert names_of(pl.Series(cells)).to_list() == list(map(name_of, cells))


@pytest.mark.parametrize("spellings", SPELLINGS)
def test_every_way_in_takes_the_spellings_for_one_series(spellings, tmp_path):
    rows = list(zip(range(3), spellings, [1.0, 2.0, 3.0], strict=True))
    frame = pl.DataFrame({"time": range(3), "series": [*map(str, spellings)], "forecast": 0.0, "y": [1.0, 2.0, 3.0]})
    events = [each for at, name, y in rows for each in (Forecast(at, 0.0, series=name), Label(at, y, series=name))]
    send(tmp_path / "live", [forecast(time, series=name, y=y) for time, name, y in rows], **AT_ONCE)
    for time in range(3):
        driftline.calibrate(frame[time], out=tmp_path / "daily", **AT_ONCE)
    runs = [driftline.run(source, **AT_ONCE) for source in (frame, events)]
    for run in (*runs, *(driftline.open_run(tmp_path / name) for name in ("live", "daily"))):
        assert run.sets().select("series", "upper").rows() == [(spellings[0], 1), (spellings[0], 2)]
    calibrator = Calibrator.from_run(tmp_path / "daily")
    assert [calibrator.predict(0.0, series=name).upper for name in spellings] == [3, 3, 3]


def test_a_stored_name_that_was_spelt_otherwise_carries_on():
    names = Names()
    names.restore(["7.0", "8.0/1.0", "a\u00a0b", "9.0", "9"])
    assert [names.code(name) for name in ("7", "8/1.0", "a b", "9", "9.0", "new")] == [0, 1, 2, 4, 3, 5]
    assert names.as_stored("7") == "7.0"
