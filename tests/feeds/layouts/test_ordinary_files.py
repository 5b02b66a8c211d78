"""Files that people really have are read rightly, and whatever is left out of them is named."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from reading_rig import inputs_of, rows_of

import driftline

WEEKS = [date(2024, 1, 6) + timedelta(weeks=each) for each in range(12)]
Z = {0.1: -1.2815515655, 0.25: -0.6744897502, 0.5: 0.0, 0.75: 0.6744897502, 0.9: 1.2815515655}


def notes_of(inputs):
    return " ".join(note for notes in inputs.notebooks for note in notes)


def long_table(level="quantile_level", value="predicted", scale=1):
    rows = [
        (place, WEEKS[at], WEEKS[at + 1], 100.0 + at, round(each * scale, 9), 100 + at + z)
        for place in ("AA", "BB")
        for at in range(4)
        for each, z in Z.items()
    ]
    return pl.DataFrame(rows, ["location", "forecast_date", "target_end_date", "observed", level, value], orient="row")


def deciles():
    return long_table().pivot("quantile_level", values="predicted")


@pytest.mark.parametrize(
    ("frame", "settings"),
    [
        (long_table(), {}),
        (long_table(), {"forecast": "predicted"}),
        (long_table("quantile", "prediction").sample(fraction=1, shuffle=True, seed=0), {}),
        (long_table("percentile", "value", 100), {}),
        (deciles(), {}),
    ],
)
@pytest.mark.parametrize(("alpha", "z"), [(0.2, Z[0.9]), (0.4, 0.8416212336), (0.05, 1.9599639845)])
def test_any_level_is_read_off_a_normals_quantiles_long_or_wide(frame, settings, alpha, z):
    inputs = inputs_of(frame, alphas=alpha, **settings)
    rows = rows_of(inputs)
    assert len(rows) == 8
    np.testing.assert_allclose(rows["lower"] - rows["label"], -z)
    np.testing.assert_allclose(rows["upper"] - rows["label"], z)
    assert inputs.schema.lacks_own_bands == ("raw is left out at 95%" in notes_of(inputs)) == (alpha < 0.2)


def test_raw_runs_only_at_levels_that_the_quantiles_reach():
    sets = driftline.run(deciles(), calibrators=["raw", "aci"], alphas=[0.05, 0.4], warmup=0).sets()
    assert sorted(sets["calibrator", "alpha"].unique().rows()) == [("aci", 0.05), ("aci", 0.4), ("raw", 0.4)]
    with pytest.raises(driftline.InputError, match=r"allows are: 0\.2, 0\.5"):
        driftline.run(deciles(), calibrators="raw")


def test_a_lone_bound_is_read_off_the_quantiles_too():
    rows = rows_of(inputs := inputs_of(deciles(), side="upper", alphas=0.01))
    assert inputs.schema.side == "upper"
    np.testing.assert_allclose(rows["upper"] - rows["label"], 2.3263478740)


@pytest.mark.parametrize("alpha", [0.2, 0.1])
def test_crossed_quantiles_are_put_in_order_and_counted(alpha):
    crossed = pl.concat([deciles()[:3].rename({"0.1": "0.9", "0.9": "0.1"}), deciles()[3:]], how="diagonal")
    assert rows_of(inputs := inputs_of(crossed, alphas=alpha)).equals(rows_of(deciles(), alphas=alpha))
    assert "quantiles cross, and were put in order: 3," in notes_of(inputs)


def test_models_with_different_levels_share_the_schemas():
    frame = pl.DataFrame({"unique_id": "a", "ds": [1, 2], "cutoff": [0, 1], "y": 1.0, "A": 0.0, "B": 0.0, "C": 0.0})
    ends = {"A-lo-80": Z[0.1], "A-hi-80": Z[0.9], "B-lo-50": 2 * Z[0.25], "B-hi-50": 2 * Z[0.75]}
    inputs = inputs_of(frame.with_columns(**ends), quantiles=[0.5])
    assert inputs.schema.levels == (0.1, 0.25, 0.75, 0.9)
    normal = np.array([Z[level] for level in inputs.schema.levels])
    np.testing.assert_allclose(
        next(inputs.history.read()).forecasts.quantiles[:3], [normal, 2 * normal, normal * np.nan]
    )


def test_a_long_table_is_rebuilt_in_its_own_columns_and_types():
    layout = inputs_of(frame := long_table()).history.roles.layout
    rows = pl.concat(layout.table.cells())
    assert layout.lengthened(rows, {level: rows[f"quantile {level}"] for level in Z}).equals(frame)


def test_a_column_called_quantile_is_no_level_where_rows_are_forecasts_of_their_own():
    frame = pl.DataFrame({"date": WEEKS, "quantile": [0.25, 0.75] * 6, "forecast": 1.0, "y": 2.0})
    assert len(rows_of(frame)) == 12


@pytest.mark.parametrize("keys", [["forecast_date", "horizon"], ["horizon"], ["forecast_date", "model"]])
def test_outcomes_that_nobody_forecast_are_left_out_and_counted(keys, tmp_path):
    made = {"forecast_date": WEEKS[2:-1], "horizon": 1, "model": "team"}
    rows = pl.DataFrame({"target_end_date": WEEKS[3:], **{key: made[key] for key in keys}, "lower": 0, "upper": 9})
    joined = pl.DataFrame({"target_end_date": WEEKS, "observed": 5}).join(rows, "target_end_date", how="left")
    joined.write_csv(tmp_path / "f.csv", null_value="NA")
    assert rows_of(inputs := inputs_of(tmp_path / "f.csv")).equals(rows_of(joined.drop_nulls()))
    assert "hold no forecast and lack a time or other key: 3, such as" in notes_of(inputs)
    with pytest.raises(driftline.InputError, match="the cell is empty"):
        rows_of(joined.with_columns(pl.col("lower").fill_null(0)))


@pytest.mark.parametrize(
    ("lower", "upper"), [("conf.low", "conf.high"), ("5%", "95%"), ("pi_lwr", "pi_upr"), ("sales_lo", "sales_hi")]
)
def test_the_only_band_in_a_table_is_its_points(lower, upper):
    frame = pl.DataFrame({"y": [1.0, 2.0], "estimate": 1.0, lower: 0.0, upper: 3.0})
    assert rows_of(frame, forecast="estimate")["lower", "upper"].row(0) == (0, 3)


def test_several_bounds_or_bands_are_several_models():
    frame = pl.DataFrame({"y": [1.0], "a": -1.0, "b": -2.0, "c": 1.0, "d": 2.0})
    inputs = inputs_of(frame, lower=["a", "b"])
    assert (inputs.schema.side, inputs.schema.models) == ("lower", ("a", "b"))
    assert rows_of(inputs)["series", "lower"].rows() == [("series/a", -1), ("series/b", -2)]
    assert rows_of(frame, lower=["a", "b"], upper=["c", "d"])["lower", "upper"].rows() == [(-1, 1), (-2, 2)]
    assert not inputs_of(frame, lower=["b", "a"], alphas=[0.01, 0.05]).schema.models


def nixtla(**columns):
    y = 100 + np.random.default_rng(0).normal(size=30)
    made = {name: make(y) for name, make in columns.items()}
    return pl.DataFrame({"unique_id": "a", "ds": range(1, 31), "cutoff": range(30), "y": y, "M": 100.0, **made})


@pytest.mark.parametrize("setting", ["groups", "carry", "floor", "weight"])
def test_a_column_that_a_setting_names_is_no_model(setting):
    inputs = inputs_of(nixtla(promo=lambda y: np.arange(30) % 2), **{setting: "promo"})
    assert (inputs.schema.models, inputs.schema.carried) == ((), ("promo",))


def test_a_missing_column_is_reported_with_the_option_that_asks_for_it():
    with pytest.raises(driftline.InputError, match=r"no column 'stock'.* --ceiling names it"):
        inputs_of(nixtla(), ceiling="stock")


def test_a_model_named_for_its_loss_is_read_and_a_column_of_errors_is_named():
    inputs = inputs_of(nixtla(N_MAE=lambda y: y[::-1], M_MSE=lambda y: y + 0.5, M_ape=lambda y: abs(y - 100) / y))
    assert inputs.schema.models == ("M", "N_MAE", "M_MSE")
    assert "'M_ape' seemed to hold errors" in notes_of(inputs)


def test_columns_that_go_nowhere_are_named():
    assert "Unused: 'price'." in inputs_of(nixtla(price=np.abs), forecast="M", carry="ds").lines


def hub_rows(origin, horizons=(1, 2), **more):
    rows = [(origin, horizon, "US", "quantile", level, 100 * level) for horizon in horizons for level in (0.05, 0.95)]
    names = ["origin_date", "horizon", "location", "output_type", "output_type_id", "value"]
    return pl.DataFrame(rows, names, orient="row").with_columns(**more)


def truth(**more):
    return pl.DataFrame({"date": WEEKS, "location": "US", "observation": np.arange(12.0)}).with_columns(**more)


@pytest.mark.parametrize("days_after", [0, 1, 2])
def test_a_hub_with_no_target_dates_counts_its_horizons_among_the_labels_dates(days_after, tmp_path):
    sets = driftline.run(hub_rows(WEEKS[2] + timedelta(days_after)), labels=truth(), calibrators="raw").sets()
    assert sets["horizon", "target_time", "label"].rows() == [(1, WEEKS[3], 3), (2, WEEKS[4], 4)]
    driftline.calibrate(hub_rows(WEEKS[2] + timedelta(days_after)), "raw", labels=truth()[:3], out=tmp_path / "run")
    later = driftline.calibrate(hub_rows(WEEKS[3] + timedelta(days_after)), out=tmp_path / "run")
    assert later["target_end_date"].to_list() == WEEKS[4:6]


def test_a_hubs_arrow_files_are_read_and_its_other_files_are_named(tmp_path):
    for model, write, end in (("a", "write_csv", "csv"), ("b", "write_ipc", "arrow"), ("c", "write_json", "json")):
        (folder := tmp_path / "model-output" / model).mkdir(parents=True)
        getattr(hub_rows(WEEKS[0]), write)(folder / f"{WEEKS[0]}-{model}.{end}")
    inputs = inputs_of(tmp_path, labels=truth())
    assert inputs.schema.models == ("a", "b")
    assert "2024-01-06-c.json" in notes_of(inputs)


@pytest.mark.parametrize("more", [{}, {"as_of": pl.col("date")}])
def test_a_round_never_learns_the_count_of_its_own_reference_date(more):
    target = pl.col("origin_date") + pl.duration(weeks=pl.col("horizon"))
    hub = pl.concat(hub_rows(week, (0, 1), target_end_date=target) for week in WEEKS[:-1])

    def sets(bump):
        labels = truth(**more, observation=pl.col("observation") + bump * (pl.col("date") == WEEKS[8]))
        run = driftline.run(
            hub.rename({"origin_date": "reference_date"}), labels=labels, calibrators="aci", alphas=0.5, warmup=1
        )
        return run.sets().select("time", "lower", "upper")

    changed = sets(0)["time"].filter(sets(0)["upper"] != sets(1000)["upper"])
    assert changed.min() == WEEKS[9]


def test_ids_stay_text_and_a_table_of_labels_needs_nothing_else(tmp_path):
    (tmp_path / "f.csv").write_text("id,date,team,forecast\n007,2024-01-01,x,1\n7,2024-01-01,y,2\n8,2024-01-02,x,3\n")
    (tmp_path / "y.csv").write_text("id,y\n7,20\n8,30\n007,10\n")
    sets = driftline.run(tmp_path / "f.csv", labels=tmp_path / "y.csv", id="id", calibrators="aci", warmup=0).sets()
    assert sets["series", "id", "label"].rows() == [("series", "007", 10), ("series", "7", 20), ("series", "8", 30)]


def test_rows_are_numbered_in_the_tables_order_and_on_through_a_future_table():
    history = pl.DataFrame({"time": [2, 1, 1], "forecast": [0.0, 1, 2], "y": 0.0})
    sets = driftline.run(
        [history, pl.DataFrame({"time": 3, "forecast": [3.0]})], id="row", calibrators="aci", warmup=0
    ).sets()
    assert sets["id", "forecast"].rows() == [("1", 1), ("2", 2), ("0", 0), ("3", 3)]


@pytest.mark.parametrize(
    ("name", "settings", "counts"),
    [
        ("nowcast-dropped/forecasts.csv", {"arrivals": "delay=1d"}, (102, 120)),
        ("long-quantiles/forecasts.csv", {}, (104, 120)),
        ("no-forecast-rows/forecasts.csv", {}, (43, 52)),
        ("band-not-found/forecast.csv", {}, (259, 300)),
        (
            "several-bounds/var.csv",
            {"label": "ret", "lower": ["normal", "student", "historical"], "alphas": 0.01},
            (2972, 3000),
        ),
    ],
)
def test_the_models_own_bands_cover_as_counted_by_other_means(shared, name, settings, counts):
    covered = driftline.run(shared / "faults" / name, calibrators="raw", **settings).sets()["covered"]
    assert (covered.sum(), covered.count()) == counts


def test_a_label_that_has_an_id_and_a_time_is_not_learnt_before_that_time():
    forecasts = pl.DataFrame({"id": range(9), "time": range(9), "forecast": 0.0})
    labels = pl.DataFrame({"id": range(9), "time": [6, *range(1, 9)], "y": [1000.0, *[1.0] * 8]})
    sets = driftline.run(forecasts, labels=labels, id="id", calibrators="aci", alphas=0.25, warmup=1).sets()
    assert sets.filter(upper=1000)["time"].min() >= 6


def test_each_horizon_of_a_forecaster_is_traced_to_the_row_that_it_is_about():
    frame = pl.DataFrame({"series": ["a", "b"] * 3, "time": [1, 1, 2, 2, 3, 3], "y": 1.0})
    feed = inputs_of(frame, forecaster="last", ahead=3).history
    assert feed.rows_about(np.array([1, 1, 4, 4]), np.array([1, 3, 2, 3])).tolist() == [1, 5, 6, -1]
