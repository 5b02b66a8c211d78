"""Each tool's output, built as the tool builds it, comes to the same forecasts."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reading_rig import MONTHS, assert_read_as, backtest, inputs_of, named, rows_of

import driftline

ONE, TWO = backtest(), backtest(series=("a", "b"))
OVERLAPPING = backtest(stride=1, series=("a", "b"))
SIXTH = backtest(horizons=[6], stride=1)
TIMING = ("time", "horizon", "target")


def joined(rows, by, make):
    return pd.concat({key: make(each) for key, each in rows.groupby(by)})


def darts(rows):
    return named(rows, "target", **{"v_q0.050": "lower", "v_q0.500": "value", "v_q0.950": "upper"}, v="label")


def autogluon(rows):
    frame = named(rows, item_id="series", timestamp="target", mean="value", **QUANTILES, target="label")
    return frame.set_index(["item_id", "timestamp"])


def nixtla(rows, point="M", lower="M-lo-90", upper="M-hi-90", keys=("unique_id", "ds", "y")):
    series, target, label = keys
    columns = {series: "series", target: "target", "cutoff": "time", label: "label"}
    return named(rows, **columns, **{point: "value", lower: "lower", upper: "upper"})


def sktime_intervals(rows):
    frame = named(rows, "target", lower="lower", upper="upper").to_period("M")
    return frame.set_axis(pd.MultiIndex.from_product([["sales"], [0.9], ["lower", "upper"]]), axis=1)


BAND = {"lower_bound": "lower", "upper_bound": "upper"}
QUANTILES = {"0.05": "lower", "0.5": "value", "0.95": "upper"}
STEPS = backtest(times=range(100, 140))
LAYOUTS = {
    "nixtla": (OVERLAPPING, nixtla(OVERLAPPING), {}),
    "nixtla, own names": (TWO, nixtla(TWO, keys=("shop", "period", "sold")), {}),
    "nixtla, steps under own names": (STEPS, nixtla(STEPS, keys=("shop", "t", "sold")), {}),
    "nixtla, carrying ds": (TWO, nixtla(TWO), {"carry": "ds"}),
    "neuralforecast": (TWO, nixtla(TWO, "M-median", "M-lo-90.0", "M-hi-90.0"), {}),
    "neuralforecast, by model": (TWO, nixtla(TWO, "M-median"), {"forecast": "M"}),
    "neuralforecast, distribution": (TWO, nixtla(TWO).assign(**{"M-median": 0.0, "M-loc": 0.0, "M-scale": 1.0}), {}),
    "neuralforecast, quantiles": (TWO, nixtla(TWO, "M_ql0.5", "M_ql0.05", "M_ql0.95"), {}),
    "nixtla, --time for its time column": (TWO, nixtla(TWO), {"time": "ds"}),
    "timesfm": (TWO, nixtla(TWO, "timesfm", "timesfm-q-0.05", "timesfm-q-0.95"), {}),
    "prophet": (
        ONE,
        named(ONE, ds="target", yhat="value", yhat_lower="lower", yhat_upper="upper", y="label", cutoff="time"),
        {},
    ),
    "skforecast": (ONE, named(ONE, "target", fold="fold", pred="value", **BAND, y="label"), {}),
    "skforecast, named": (
        ONE,
        named(ONE, "target", fold="fold", pred="value", **BAND, y="label"),
        {"forecast": "pred"},
    ),
    "skforecast, steps": (STEPS, named(STEPS, "target", fold="fold", pred="value", **BAND, y="label"), {}),
    "skforecast, series": (
        OVERLAPPING,
        named(OVERLAPPING, "target", level="series", fold="fold", pred="value", **BAND, y="label"),
        {},
    ),
    "skforecast, quantiles": (
        ONE,
        named(ONE, "target", fold="fold", pred="value", **{"q_0.05": "lower", "q_0.95": "upper"}, y="label"),
        {},
    ),
    "skforecast, a gap": (
        gap := backtest(horizons=(3, 4), stride=2),
        named(gap, "target", fold="fold", pred="value", **BAND, y="label"),
        {"horizon": 3},
    ),
    "skforecast, no folds": (ONE, named(ONE, "target", pred="value", **BAND, y="label"), {"horizon": "1..3"}),
    "skforecast, estimators": (
        TWO,
        named(TWO, "target", fold="fold", estimator_id="series", pred="value", **BAND, y="label"),
        {},
    ),
    "darts": (SIXTH, darts(SIXTH), {"horizon": 6}),
    "darts, steps": (steps := backtest(range(100, 140), [6], 1), darts(steps), {"horizon": 6}),
    "darts, joined by cutoff": (ONE, joined(ONE, "time", darts), {}),
    "darts, joined by number": (ONE, joined(ONE, "fold", darts), {}),
    "darts, joined by series": (TWO, joined(TWO, "series", darts), {"horizon": "1..3"}),
    "autogluon, joined by number": (TWO, joined(TWO, "fold", autogluon), {}),
    "autogluon, joined with no keys": (
        TWO,
        pd.concat(autogluon(each).reset_index() for _, each in TWO.groupby("fold")),
        {"horizon": "1..3"},
    ),
    "chronos, no target_name": (
        TWO,
        named(TWO, id="series", timestamp="target", predictions="value", **QUANTILES, target="label"),
        {"horizon": "1..3"},
    ),
    "a run's date": (ONE, named(ONE, date="target", run_date="time", forecast="value", **BAND, y="label"), {}),
    "gluonts": (
        OVERLAPPING,
        named(
            OVERLAPPING, item_id="series", timestamp="target", mean="value", p5="lower", p95="upper", target="label"
        ).assign(start_date=OVERLAPPING["time"] + pd.offsets.MonthBegin()),
        {},
    ),
    "autogluon": (
        TWO,
        named(TWO, item_id="series", timestamp="target", mean="value", **QUANTILES, target="label"),
        {"horizon": "1..3"},
    ),
    "autogluon, overlapping windows": (
        OVERLAPPING,
        named(OVERLAPPING, item_id="series", timestamp="target", mean="value", **QUANTILES, target="label"),
        {},
    ),
    "autogluon, numbered windows": (
        TWO,
        named(TWO, item_id="series", timestamp="target", mean="value", **QUANTILES, target="label", window="fold"),
        {},
    ),
    "chronos, own names": (
        TWO,
        named(TWO, shop="series", day="target", target_name="sold", predictions="value", **QUANTILES, sold="label"),
        {"horizon": "1..3"},
    ),
    "bigquery": (
        TWO,
        named(TWO, shop="series", forecast_timestamp="target", forecast_value="value", confidence_level=0.9)
        .assign(prediction_interval_lower_bound=TWO["lower"], prediction_interval_upper_bound=TWO["upper"])
        .assign(actual=TWO["label"]),
        {"horizon": "1..3"},
    ),
    "fable": (
        TWO,
        named(TWO, **{".id": "fold", "Region": "series", ".model": "ETS(y)", "Month": "target", "y": "N(1, 2)"})
        .assign(Month=TWO["target"].dt.strftime("%Y %b"))
        .assign(
            **{".mean": TWO["value"], "90%_lower": TWO["lower"], "90%_upper": TWO["upper"], "actual": TWO["label"]}
        ),
        {},
    ),
    "origin numbers": (
        OVERLAPPING,
        named(OVERLAPPING, series="series", origin="fold", date="target", forecast="value", **BAND, y="label"),
        {},
    ),
    "origin dates": (
        TWO,
        named(TWO, item_id="series", origin="time", date="target", forecast="value", **BAND, actual="label"),
        {},
    ),
}


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_its_forecasts_their_timing_and_their_own_band(name, form, tmp_path):
    expected, frame, settings = LAYOUTS[name]
    if form != "frame":
        getattr(frame, f"to_{form}")(frame := tmp_path / f"f.{form}")
    assert_read_as(rows_of(frame, **settings), expected)


@pytest.mark.parametrize(
    "name", [name for name, (rows, _, told) in LAYOUTS.items() if "horizon" in told and rows is not gap]
)
def test_a_layout_of_target_times_asks_for_the_horizon(name):
    with pytest.raises(driftline.InputError, match=r"nothing says when it was issued.*--horizon 6.*--horizon 1\.\.6"):
        inputs_of(LAYOUTS[name][1])


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("kind", ["update_predict", "update_predict of a frame", "intervals", "quantiles", "cutoffs"])
def test_sktimes_names_of_several_levels(kind, form, tmp_path):
    rows = backtest(stride=1) if kind.startswith(("update", "cut")) else backtest(horizons=range(1, 9), stride=99)
    columns = (*TIMING, "value") if kind.startswith("update") else (*TIMING, "lower", "upper")
    issues = {pd.Period(time, "M"): each for time, each in rows.groupby("time")}
    if kind.startswith("update"):
        points = {time: named(each, "target", sales="value").to_period("M") for time, each in issues.items()}
        frame = pd.concat({time: each if "frame" in kind else each["sales"] for time, each in points.items()}, axis=1)
    elif kind == "cutoffs":
        frame = pd.concat({time: sktime_intervals(each) for time, each in issues.items()}, axis=1)
    else:
        frame = sktime_intervals(rows)
        if kind == "quantiles":
            frame.columns = pd.MultiIndex.from_product([["sales"], [0.05, 0.95]])
    if form == "csv":
        frame.to_csv(frame := tmp_path / "f.csv")
    elif form == "parquet":
        frame.to_timestamp().rename(columns=str).to_parquet(frame := tmp_path / "f.parquet")
    labels = pd.Series(1.0, MONTHS, name="sales")
    assert_read_as(rows_of(frame, labels=labels), rows, columns)


@pytest.mark.parametrize("index_names", [None, ["shop", "month"]])
def test_sktimes_panels_are_several_series(index_names, tmp_path):
    rows = backtest(horizons=range(1, 5), stride=99, series=("a", "b"))
    frame = pd.concat({name: sktime_intervals(each) for name, each in rows.groupby("series")}, names=index_names)
    frame.to_csv(tmp_path / "f.csv")
    labels = named(rows, shop="series", month="target", sales="label")
    for data in (frame, tmp_path / "f.csv"):
        assert_read_as(rows_of(data, labels=labels), rows, (*TIMING, "lower", "upper"))


@pytest.mark.parametrize(("prefix", "settings"), [("v_s", {"horizon": 6}), ("pred_boot_", {"horizon": 6})])
def test_samples_give_their_quantiles(prefix, settings, tmp_path):
    samples = np.random.default_rng(0).normal(size=(len(SIXTH), 30))
    frame = pd.DataFrame(samples, SIXTH["target"].rename(None)).add_prefix(prefix).assign(y=0.0)
    frame.assign(**({"pred": 0.0} if "pred" in prefix else {})).to_csv(tmp_path / "f.csv")
    found = rows_of(tmp_path / "f.csv", **settings)
    np.testing.assert_allclose(found["lower", "upper"], np.quantile(samples, [0.05, 0.95], axis=1).T)


def test_sktimes_predictions_joined_by_cutoff_are_one_series(tmp_path):
    (frame := joined(ONE, "time", sktime_intervals)).to_csv(tmp_path / "f.csv")
    for data in (frame, tmp_path / "f.csv"):
        assert_read_as(rows_of(data, labels=pd.Series(1.0, MONTHS, name="y")), ONE, (*TIMING, "lower", "upper"))


def test_a_range_index_that_parquet_keeps_apart_is_the_time(tmp_path):
    frame = named(STEPS, fold="fold", pred="value", **BAND, y="label").set_axis(pd.RangeIndex(103, 103 + len(STEPS)))
    frame.to_parquet(tmp_path / "f.parquet")
    assert_read_as(rows_of(tmp_path / "f.parquet"), STEPS)


def test_sktimes_cutoffs_may_be_numbers(tmp_path):
    rows = backtest(range(100, 120), stride=1)
    frame = rows.pivot(index="target", columns="time", values="value").rename_axis(index=None, columns=None)
    frame.to_csv(tmp_path / "f.csv")
    for data in (frame, tmp_path / "f.csv"):
        assert_read_as(rows_of(data, labels=pd.DataFrame({"time": [1], "y": 1})), rows, (*TIMING, "value"))


def test_darts_components_are_series():
    rows = backtest(horizons=[6], stride=1, series=("a", "b"))
    parts = {"_q0.050": "lower", "_q0.500": "value", "_q0.950": "upper", "": "label"}
    frames = [
        named(each, "target", **{name + end: of for end, of in parts.items()}) for name, each in rows.groupby("series")
    ]
    assert_read_as(rows_of(pd.concat(frames, axis=1), horizon=6), rows)


def test_fables_normal_distributions_give_a_band_and_its_models_are_apart():
    frame = named(
        TWO, **{".id": "fold", ".model": "series", "Month": "target", "v": "N(1, 4)", ".mean": "value", "y": "label"}
    )
    found = rows_of(frame)
    assert set(found["series"]) == {"series/a", "series/b"}
    np.testing.assert_allclose(found["upper"] - found["value"], 2 * 1.6448536)
    assert_read_as(rows_of(frame, forecast="b"), TWO[TWO["series"] == "b"], (*TIMING, "value"))


@pytest.mark.parametrize("zone", ["CET/CEST", "UTC"])
def test_entsoes_ranges_are_issued_at_noon_the_day_before_and_known_at_their_end(zone, tmp_path):
    hours = pd.date_range("2019-10-25", "2019-10-29 23:00", freq="h", tz="UTC" if zone == "UTC" else "Europe/Berlin")
    walls = hours.tz_localize(None)
    ranges = walls.strftime("%d.%m.%Y %H:%M - ") + (walls + pd.Timedelta("1h")).strftime("%d.%m.%Y %H:%M")
    columns = {f"Time ({zone})": ranges, "Day-ahead Total Load Forecast [MW] - X": 1, "Actual Total Load [MW] - X": 2}
    pd.DataFrame(columns).to_csv(tmp_path / "f.csv", index=False)
    inputs = inputs_of(tmp_path / "f.csv")
    found = rows_of(inputs)
    assert [pd.Timestamp(each) for each in found["target"]] == list(hours)
    assert found["time"].dt.strftime("%d %H:%M").unique().sort().to_list() == [f"{day} 12:00" for day in range(24, 29)]
    waits = np.concatenate([each.forecasts.label_known_at - each.forecasts.target for each in inputs.history.read()])
    assert waits.min() >= 3600e6 == np.median(waits)
    assert "Issued: the day before at 12:00 (assumed; --issued says otherwise)." in inputs.lines


def test_spare_columns_of_a_nixtla_frame_are_no_models():
    frame = nixtla(OVERLAPPING).assign(Plain=7.0, h=OVERLAPPING["horizon"], error=1.5)
    frame["gap"] = (frame["y"] - frame["M"]).abs()
    inputs = inputs_of(frame)
    assert (list(inputs.schema.models), list(inputs.schema.carried)) == (["M", "Plain"], ["h", "error", "gap", "model"])


def test_raw_shows_each_models_band_beside_sets_that_it_does_not_change():
    frame = nixtla(OVERLAPPING).assign(
        N=5.0, **{"N-lo-80": 4.0, "N-hi-80": 6.0, "N-lo-90": 3.0, "N-hi-90": 7.0}, Bare=0.0
    )
    sets = driftline.run(frame, calibrators=["raw", "fixed"], alphas=[0.1, 0.2]).sets()
    raw = sets.filter(calibrator="raw").select("model", "alpha", width=pl.col("upper") - pl.col("lower")).unique()
    raw = raw.with_columns(pl.col("width").round(3)).unique()
    # M has only its 90% band, which a normal's 80% band is 1.2816 / 1.6449 of.
    assert sorted(raw.rows()) == [("M", 0.1, 3), ("M", 0.2, 2.337), ("N", 0.1, 4), ("N", 0.2, 2)]
    alone = driftline.run(frame, calibrators="fixed", alphas=[0.1, 0.2]).sets()
    assert sets.filter(calibrator="fixed")["lower", "upper"].equals(alone["lower", "upper"])
    with pytest.raises(driftline.InputError, match=r"allows are: 0\.1, 0\.2\."):
        inputs_of(frame, calibrators="raw", alphas=0.05)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"len_train_window": [9], "y_pred": ["2020-01-01 1.5"], "y": [1]}, "return_data=True"),
        ({"date": [1], "quantile": [0.5], "value": [1], "y": [1]}, "a row for each quantile"),
        ({"date": [1], "h1": [1], "h2": [1], "y": [1]}, "a column for each horizon"),
        ({"start": [1], "samples": [[1.0, 2.0]], "y": [1]}, "a list in each cell of 'samples'"),
    ],
)
def test_a_layout_that_cannot_be_read_is_told_how_to_reshape(columns, message):
    with pytest.raises(driftline.InputError, match=message):
        inputs_of(pl.DataFrame(columns))


@pytest.mark.parametrize(
    ("name", "model", "several", "expected"),
    [
        ("nixtla", None, False, ("calibrated_lower", "calibrated_upper")),
        ("nixtla", "M", False, ("M-calibrated-lo-90", "M-calibrated-hi-90")),
        ("prophet", None, True, ("calibrated_yhat_lower_90", "calibrated_yhat_upper_90")),
        ("darts", None, True, ("calibrated_q0.050", "calibrated_q0.950")),
        ("gluonts", None, True, ("calibrated_p5", "calibrated_p95")),
        ("autogluon", None, True, ("calibrated_0.05", "calibrated_0.95")),
        ("origin dates", "M", False, ("M_calibrated_lower", "M_calibrated_upper")),
    ],
)
def test_calibrated_columns_follow_the_layouts_names(name, model, several, expected):
    _, frame, settings = LAYOUTS[name]
    inputs = inputs_of(frame, **settings)
    assert inputs.history.roles.layout.calibrated_names(model, 0.1, several) == expected
    appended = inputs_of(frame.assign(**dict.fromkeys([*expected, "calibrated_size"], 0.0)), **settings)
    assert (appended.lines, appended.schema) == (inputs.lines, inputs.schema)


@pytest.mark.parametrize(
    ("data", "settings", "horizons", "model", "coverage"),
    [
        ("statsforecast_cv.csv", {}, 3, "AutoETS", 81.7),
        ("statsforecast_cv.csv", {}, 3, "Naive", 79.0),
        ("statsforecast_cv_owncols.csv", {}, 3, "AutoETS", 80.3),
        ("prophet_cv.csv", {}, 10, None, 29.1),
        ("skforecast_backtest.csv", {"labels": "actuals_nino.csv"}, 6, None, 77.2),
        ("skforecast_backtest_y.csv", {}, 6, None, 77.2),
        ("darts_hist_y.csv", {"horizon": 6}, 6, None, 87.4),
        ("gluonts_backtest.csv", {}, 3, None, 36.4),
        ("hub", {"alphas": 0.2}, 2, "PSI-DICE", 16.7),
        ("hub", {"alphas": 0.2, "labels": "hub/oracle-output.csv"}, 2, "PSI-DICE", 16.7),
        ("rebuilt_autogluon.csv", {"horizon": "1..6", "alphas": 0.2}, 6, None, 66.0),
        ("rebuilt_bigquery.csv", {"horizon": "1..6"}, 6, None, 74.3),
        ("rebuilt_chronos2.csv", {"horizon": "1..6"}, 6, None, 74.3),
        ("rebuilt_fable.csv", {}, 6, None, 74.3),
        ("rebuilt_timesfm_cv.csv", {"alphas": 0.2}, 6, None, 66.0),
    ],
)
def test_real_output_has_its_known_coverage(data, settings, horizons, model, coverage, shared, monkeypatch):
    monkeypatch.chdir(shared / "data" / "layouts")
    sets = driftline.run(data, calibrators="raw", **settings).sets()
    sets = sets.filter(model=model) if model else sets
    assert (sets["horizon"].max(), round(100 * sets["covered"].mean(), 1)) == (horizons, coverage)


@pytest.mark.parametrize(
    ("data", "settings", "count", "horizons", "first_issue"),
    [
        ("darts_point_y.csv", {"horizon": 6}, 175, {6}, "1986-12-01"),
        ("sktime_update_predict.csv", {"labels": "actuals_nino.csv"}, 171, {1, 2, 3}, "1997-01-01"),
        ("sktime_predict_interval.csv", {"labels": "actuals_nino.csv"}, 60, set(range(1, 61)), "1996-12-01"),
        (["statsforecast_cv.csv", "statsforecast_future.csv"], {}, 1818, {1, 2, 3}, "1993-06-01"),
        ("../../cases/nf_median.csv", {}, 100, {1}, "2022-01-01"),
        ("../../cases/day_ahead_ranges.csv", {}, 720, set(range(12, 36)), "2018-12-31 12:00"),
    ],
)
def test_real_output_has_its_known_timing(data, settings, count, horizons, first_issue, shared, monkeypatch):
    monkeypatch.chdir(shared / "data" / "layouts")
    rows = rows_of(data, **settings)
    assert (len(rows), set(rows["horizon"])) == (count, horizons)
    assert str(rows["time"].min()).startswith(first_issue)


def test_the_reported_holes_leave_every_horizon_a_count_of_days(shared):
    rows = rows_of(shared / "cases" / "cv_holes.csv")
    assert (len(rows), rows["horizon"].to_list()) == (1520, (rows["target"] - rows["time"]).dt.total_days().to_list())
