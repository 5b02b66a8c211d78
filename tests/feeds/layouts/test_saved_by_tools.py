"""Each listed tool's points, intervals and quantiles, in the form that it saves."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reading_rig import inputs_of, rows_of

import driftline
from driftline.engine.events import Labels

SAVED = Path(__file__).parent / "saved"
Z_80, Z_90 = 1.2815515655, 1.6448536270


def line(name, number):
    return (SAVED / f"{name}.csv").read_text().splitlines()[number].split(",")


# The file, settings, the count of forecasts, series and horizons; and the line and cells of the first point and band.
REAL = [
    ("sktime-yearly-update_predict", {}, (51, 1, 3), (1, 1, None)),
    ("sktime-steps-update_predict", {}, (51, 1, 3), (1, 1, None)),
    ("sktime-columns-update_predict", {}, (102, 2, 3), (2, 1, None)),
    ("sktime-monthly-points", {"horizon": 1}, (19, 1, 1), (1, 1, None)),
    ("sktime-monthly-predict", {"horizon": "1..3"}, (3, 1, 3), (1, 1, None)),
    ("sktime-monthly-interval", {}, (3, 1, 3), (3, None, (3, 4))),
    ("sktime-monthly-quantiles", {}, (3, 1, 3), (2, 2, (1, 3))),
    ("sktime-panel-predict", {"horizon": "1..3"}, (6, 2, 3), (1, 2, None)),
    ("sktime-panel-quantiles", {"alphas": 0.2}, (6, 2, 3), (3, 3, (2, 4))),
    ("darts-daily-points", {"horizon": 2}, (19, 1, 2), (1, 1, None)),
    ("darts-columns-points", {"horizon": 2}, (38, 2, 2), (1, 1, None)),
    ("darts-daily-quantiles", {"horizon": 2, "alphas": 0.2}, (19, 1, 2), (1, 2, (1, 3))),
    ("darts-daily-samples", {"horizon": 2}, (19, 1, 2), (1, None, None)),
    ("skforecast-daily-predict", {}, (20, 1, 3), (1, 2, None)),
    ("skforecast-daily-interval", {}, (20, 1, 3), (1, 2, (3, 4))),
    ("skforecast-daily-quantiles", {"alphas": 0.2}, (20, 1, 3), (1, 2, (3, 5))),
    ("skforecast-columns-interval", {}, (40, 2, 3), (1, 3, (4, 5))),
    ("statsforecast-predict", {}, (96, 4, 3), (1, 5, None)),
    ("statsforecast-interval", {"alphas": 0.2}, (96, 4, 3), (1, 9, (10, 12))),
]


@pytest.mark.parametrize(("name", "settings", "shape", "first"), REAL, ids=[each[0] for each in REAL])
def test_real_output_is_read_and_every_forecast_finds_its_label(name, settings, shape, first):
    truth = SAVED / f"{name.rpartition('-')[0]}-y.csv"
    inputs = inputs_of(SAVED / f"{name}.csv", **settings, **({"labels": truth} if truth.exists() else {}))
    rows, (number, point, band) = rows_of(inputs), first
    assert (len(rows), rows["series"].n_unique(), rows["horizon"].max()) == shape
    cells = line(name, number)
    assert point is None or rows["value"][0] == float(cells[point])
    assert band is None or rows["lower", "upper"].row(0) == tuple(float(cells[end]) for end in band)
    for feed in inputs.label_feeds:
        labels = Labels.concat([events.labels for events in feed.read()])
        known = set(zip((feed.names[code] for code in labels.series), inputs.clock.times(labels.target), strict=True))
        assert set(rows["series", "target"].rows()) <= known


@pytest.mark.parametrize(
    "index", [pd.period_range("1970", periods=9, freq="Y"), pd.RangeIndex(9)], ids=["years", "steps"]
)
@pytest.mark.parametrize("is_saved", [False, True])
def test_sktimes_years_and_steps_are_read_from_frames_and_parquet(index, is_saved, tmp_path):
    y = pd.DataFrame({"sales": np.arange(9.0)}, index)
    wide = pd.DataFrame({index[at]: pd.Series([at + 0.5] * 2, index[at + 1 : at + 3]) for at in range(3, 7)})
    if is_saved:
        wide.rename(columns=str).to_parquet(wide := tmp_path / "f.parquet")
        y.to_parquet(y := tmp_path / "y.parquet")
    sets = driftline.run(wide, labels=y, calibrators="aci", warmup=0).sets()
    assert sets.select(pl.col("label") - pl.col("forecast") - pl.col("horizon")).unique().rows() == [(-0.5,)]


def table(header, *rows):
    return pl.read_csv(io.StringIO("\n".join([header, *rows])), infer_schema=False)


def two_days(header, row):
    return table(header, *(row.replace("DAY", f"2024-01-0{day}") for day in (2, 3)))


BAND_90 = (10, 10 - Z_90, 10 + Z_90)
DECILES = f"{10 - Z_80},10,{10 + Z_80}"
ENDS = f"{10 - Z_90},{10 + Z_90}"
ISSUE = {"horizon": "1..2"}
BIGQUERY = "standard_error,confidence_level,prediction_interval_lower_bound,prediction_interval_upper_bound"
# These are built from each tool's documented columns. The model is a normal around 10, asked for at 90%.
DOCUMENTED = {
    "mlforecast, points": ("unique_id,ds,cutoff,y,Ridge", "a,DAY,2024-01-01,1,10", {}, (10, None, None)),
    "mlforecast, interval": ("unique_id,ds,cutoff,y,M,M-lo-90,M-hi-90", f"a,DAY,2024-01-01,1,10,{ENDS}", {}, BAND_90),
    "neuralforecast, levels": (
        "unique_id,ds,cutoff,M-median,M-lo-90.0,M-hi-90.0,y",
        f"a,DAY,2024-01-01,10,{ENDS},1",
        {},
        BAND_90,
    ),
    "neuralforecast, quantiles": (
        "unique_id,ds,cutoff,M_ql0.1,M_ql0.5,M_ql0.9,y",
        f"a,DAY,2024-01-01,{DECILES},1",
        {},
        BAND_90,
    ),
    "timesfm": (
        "unique_id,ds,timesfm,timesfm-q-0.1,timesfm-q-0.5,timesfm-q-0.9,y",
        f"a,DAY,10,{DECILES},1",
        ISSUE | {"alphas": 0.2},
        (10, 10 - Z_80, 10 + Z_80),
    ),
    "prophet, points": ("ds,yhat,y,cutoff", "DAY,10,1,2024-01-01", {}, (10, None, None)),
    "prophet, interval": ("ds,yhat,yhat_lower,yhat_upper,y,cutoff", f"DAY,10,{ENDS},1,2024-01-01", {}, BAND_90),
    "gluonts, points": ("item_id,start_date,timestamp,mean,y", "a,2024-01-02,DAY,10,1", {}, (10, None, None)),
    "gluonts, quantiles": ("item_id,start_date,timestamp,p10,p50,p90,y", f"a,2024-01-02,DAY,{DECILES},1", {}, BAND_90),
    "autogluon": ("item_id,timestamp,mean,0.05,0.95,target", f"a,DAY,10,{ENDS},1", ISSUE, BAND_90),
    "chronos": (
        "item_id,timestamp,target_name,predictions,0.05,0.95,target",
        f"a,DAY,target,10,{ENDS},1",
        ISSUE,
        BAND_90,
    ),
    "bigquery": (f"forecast_timestamp,forecast_value,{BIGQUERY},y", f"DAY 00:00:00,10,1,0.9,{ENDS},1", ISSUE, BAND_90),
    "fable, points": (".id,.model,Day,v,.mean,y", "1,ets,DAY,sample[100],10,1", {}, (10, None, None)),
    "fable, distribution": (".id,.model,Day,v,.mean,y", '1,ets,DAY,"N(10, 1)",10,1', {}, BAND_90),
    "fable, hilo": (".id,.model,Day,.mean,90%,y", f'1,ets,DAY,10,"[ {ENDS.replace(",", ", ")}]90",1', {}, BAND_90),
    "fable, unpacked": (".id,.model,Day,.mean,90%_lower,90%_upper,y", f"1,ets,DAY,10,{ENDS},1", {}, BAND_90),
    "modeltime, points": (
        ".model_id,.model_desc,.key,.index,.value,y",
        "1,ETS,prediction,DAY,10,1",
        {},
        (10, None, None),
    ),
    "modeltime, interval": (
        ".model_id,.model_desc,.key,.index,.value,.conf_lo,.conf_hi,y",
        f"1,ETS,prediction,DAY,10,{ENDS},1",
        {},
        BAND_90,
    ),
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_documented_columns_are_read_as_one_issue_of_two_horizons(name):
    header, row, settings, expected = DOCUMENTED[name]
    rows = rows_of(two_days(header, row), **settings)
    assert rows["horizon", "label"].rows() == [(1, 1), (2, 1)]
    np.testing.assert_allclose(rows["value", "lower", "upper"].row(0), np.array(expected, float), atol=1e-8)


@pytest.mark.parametrize("settings", [{}, {"forecast": "yhat1"}])
def test_neuralprophets_quantiles_are_found(settings):
    rows = rows_of(two_days("ds,y,yhat1,yhat1 5.0%,yhat1 95.0%,trend", "DAY,1,10,8,13,9"), **settings)
    assert rows["horizon", "value", "lower", "upper"].rows() == [(1, 10, 8, 13)] * 2


def test_each_of_neuralprophets_columns_is_a_horizon():
    rows = rows_of(table("ds,y,yhat1,yhat2", "2024-01-01,1,,", "2024-01-02,2,21,", "2024-01-03,3,31,32"))
    found = rows.select(pl.col("time").dt.day(), "horizon", "value", "label").rows()
    assert found == [(1, 1, 21, 2), (1, 2, 32, 3), (2, 1, 31, 3)]


def test_modeltimes_actual_rows_are_the_labels_of_each_series_and_model():
    actual = [f"NA,ACTUAL,actual,2024-01-0{day},{day}{shop},NA,NA,s{shop}" for day in (1, 2, 3) for shop in (1, 2)]
    made = [f"{n},ETS,prediction,2024-01-0{day},5,4,6,s{shop}" for n in (1, 2) for day in (2, 3) for shop in (1, 2)]
    inputs = inputs_of(table(".model_id,.model_desc,.key,.index,.value,.conf_lo,.conf_hi,shop", *actual, *made))
    expected = [(f"s{shop}/ETS {n}", h, 10 * h + 10 + shop, 4) for shop in (1, 2) for n in (1, 2) for h in (1, 2)]
    assert rows_of(inputs)["series", "horizon", "label", "lower"].rows() == expected
    assert "2 outcomes have no forecast" in inputs.history.roles.notes[0]


@pytest.mark.parametrize(
    ("kind", "cells", "expected"),
    [
        ("mean", [("NA", 10)], (10, np.nan, np.nan)),
        ("median", [("", 10)], (10, np.nan, np.nan)),
        ("quantile", [(0.05, 1), (0.5, 10), (0.95, 19)], (10, 1, 19)),
        ("sample", [(f"s{each}", each) for each in range(21)], (10, 1, 19)),
    ],
)
def test_each_of_a_hubs_output_types_is_read(kind, cells, expected):
    header = "origin_date,horizon,target_end_date,location,output_type,output_type_id,value"
    hub = table(header, *(f"2024-01-06,1,2024-01-13,US,{kind},{level},{value}" for level, value in cells))
    rows = rows_of(hub, labels=table("date,location,value", "2024-01-13,US,3"))
    np.testing.assert_allclose(rows["value", "lower", "upper"].to_numpy(), [expected])
