"""The shapes in which people bring their forecasts."""

import gzip
from datetime import date, datetime, timedelta

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from plain_replay import assert_same_log, random_forecasts, read_log, scores_frame

import driftline

QUICK = {"calibrators": "fixed", "warmup": 1, "quantile": "empirical"}
WRITERS = {
    "f.csv": lambda frame, path: frame.write_csv(path),
    "f.tsv": lambda frame, path: frame.write_csv(path, separator="\t"),
    "f.parquet": lambda frame, path: frame.write_parquet(path),
    "f.jsonl": lambda frame, path: frame.write_ndjson(path),
    "f.xlsx": lambda frame, path: frame.write_excel(path),
    "f.csv.gz": lambda frame, path: path.write_bytes(gzip.compress(frame.write_csv().encode())),
}


@pytest.fixture(scope="module")
def table():
    return pl.DataFrame(random_forecasts(0)).with_columns(
        pl.col("time").cast(pl.Date), pl.col("series").str.replace("s", "0")
    )


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_log(name, table, tmp_path):
    WRITERS[name](table, tmp_path / name)
    assert_same_log(driftline.run(tmp_path / name), driftline.run(table))


def test_pandas_and_lazy_frames_work_too(table):
    expected = driftline.run(table).sets()["upper"]
    assert driftline.run(table.to_pandas()).sets()["upper"].equals(expected)
    assert driftline.run(table.lazy()).sets()["upper"].equals(expected)


@pytest.mark.parametrize("block_size", [4, 1000])
def test_unsorted_rows_and_several_files_give_the_same_sets(table, block_size):
    def sets(data):
        run = driftline.run(data, calibrators=["aci", "fixed", "steady", "auto:share=false"], block_size=block_size)
        return run.sets().drop("forecast_id", strict=False).sort(pl.all())

    assert sets(table.sample(fraction=1, shuffle=True, seed=0)).equals(sets(table))
    assert sets(table.partition_by("series")).equals(sets(table))


def test_a_scale_divides_errors_and_multiplies_widths():
    sets = driftline.run(scores_frame([6, 0], sigma=[2.0, 10.0]), scale="sigma", **QUICK).sets()
    assert sets.select("lower", "upper").rows() == [(-30, 30)]


def test_two_sided_sets_take_each_tail_at_half_alpha():
    labels = np.random.default_rng(0).exponential(size=200)
    last = driftline.run(scores_frame(labels), two_sided=True, calibrators="fixed").sets()[-1]
    ordered = np.sort(labels[:-1])
    assert last.select("lower", "upper", "alpha_t").row(0) == (ordered[9], ordered[189], 0.1)


def test_bands_pair_with_alphas_in_the_order_typed():
    frame = pl.DataFrame({"a": [-1.0], "b": 1.0, "c": -2.0, "d": 2.0, "y": 0.0})
    sets = driftline.run(frame, alphas=[0.5, 0.1], lower=["a", "c"], upper=["b", "d"], calibrators="raw").sets()
    assert sets.select("alpha", "upper").rows() == [(0.1, 2), (0.5, 1)]


def test_with_no_time_column_time_is_the_row_and_steps_count_per_stream():
    frame = scores_frame(range(8), horizon=[1, 2] * 4)
    sets = driftline.run(frame, **QUICK).sets()
    assert sets.select("time", "horizon", "upper").rows() == [(2, 1, 0), (4, 1, 2), (5, 2, 1), (6, 1, 4), (7, 2, 3)]


def test_a_nixtla_frame_is_recognised_with_all_its_models():
    start = datetime(2024, 1, 1)
    rows = [
        (name, start + timedelta(day + lead), start + timedelta(day), float(day + lead), float(day), 0.0, -9.0, 9.0)
        for name in ("x", "y")
        for day in range(6)
        for lead in (1, 2)
    ]
    frame = pd.DataFrame(
        rows, columns=["unique_id", "ds", "cutoff", "y", "Naive", "Zero", "Naive-lo-90", "Naive-hi-90"]
    )
    sets = driftline.run(frame, **QUICK).sets()
    assert set(sets["series"]) == {"x/Naive", "x/Zero", "y/Naive", "y/Zero"}
    naive = (
        sets.filter(series="x/Naive")
        .group_by("horizon")
        .agg(first=pl.col("time").min(), width=(pl.col("upper") - pl.col("forecast")).max())
    )
    assert naive.sort("horizon").rows() == [(1, start + timedelta(1), 1), (2, start + timedelta(2), 2)]
    assert set(driftline.run(frame, forecast="Zero", **QUICK).sets()["series"]) == {"x", "y"}


def test_the_flusight_band_has_its_published_coverage(shared):
    folder = shared / "data" / "flusight"
    run = driftline.run(folder / "forecasts.csv", labels=folder / "truth_revisions.csv", calibrators=["raw", "aci"])
    horizons = run.summary(by="horizon").filter(pl.col("horizon") >= 0).sort("horizon")
    raw, calibrated = (horizons.filter(calibrator=name)["coverage"] for name in ("raw", "aci"))
    assert raw.round(3).to_list() == [0.876, 0.841, 0.824, 0.801]
    assert calibrated.is_between(0.88, 0.92).all()
    assert "01" in run.sets()["series"]


def test_the_hubs_long_files_give_the_bands_of_the_wide_table(shared):
    folder = shared / "data" / "flusight"
    settings = {"labels": folder / "truth_revisions.csv", "calibrators": "raw", "alphas": [0.1, 0.5]}
    long = driftline.run(sorted(folder.glob("raw/*ensemble.csv")), **settings).sets()
    wide = (
        driftline.run(folder / "forecasts.csv", **settings).sets().filter(pl.col("time").is_in(long["time"].implode()))
    )
    assert set(long["time"]) == {date(2024, 1, 6), date(2025, 1, 4)}
    long, wide = (
        each.sort("time", "series", "horizon", "alpha").select("lower", "upper", "label") for each in (long, wide)
    )
    np.testing.assert_allclose(long, wide, atol=0.006)


def test_a_hub_file_with_two_targets_names_the_option_that_picks_one():
    rows = [(0, "01", 1, target, 1, "quantile", level, 10 * level) for target in "ab" for level in (0.05, 0.95)]
    names = [
        "reference_date",
        "location",
        "horizon",
        "target",
        "target_end_date",
        "output_type",
        "output_type_id",
        "value",
    ]
    hub, truth = pl.DataFrame(rows, names, orient="row"), pl.DataFrame({"date": [1], "location": "01", "value": 3})
    with pytest.raises(driftline.InputError, match=r"several targets: a, b.*--target"):
        driftline.run(hub, labels=truth)
    with pytest.raises(driftline.InputError, match=r"allows are: 0\.1"):
        driftline.run(hub, labels=truth, target="b", alphas=0.02, calibrators="raw")
    sets = driftline.run(hub, labels=truth, target="b", calibrators="raw").sets()
    assert sets.select("lower", "upper", "label").rows() == [(0.5, 9.5, 3)]


def test_a_forecaster_reaches_ahead_from_the_labels_that_have_arrived():
    frame = pl.DataFrame({"y": np.arange(12.0)})
    sets = driftline.run(frame, forecaster="last", ahead=2, arrivals=["delay=0", "delay=3"], **QUICK).sets()
    errors = sets.drop_nulls("label").select("arrival", "horizon", error=pl.col("label") - pl.col("forecast")).unique()
    assert sorted(errors.rows()) == [("delay=0", 1, 1), ("delay=0", 2, 2), ("delay=3", 1, 4), ("delay=3", 2, 5)]


def test_spare_columns_are_carried_and_never_shadow_the_logs_own():
    frame = scores_frame([1, 2], region=["north", "south"], label=["a", "b"], alpha=[7, 8])
    sets = driftline.run(frame, **QUICK).sets()
    assert sets.select("region", "input_label", "input_alpha", "label", "alpha").rows() == [("south", "b", 8, 2, 0.1)]


def test_other_tools_read_the_log_with_no_help():
    times = pl.datetime_range(datetime(2024, 1, 1), datetime(2024, 1, 2), "1h", time_zone="Asia/Tokyo", eager=True)
    run = driftline.run(scores_frame(range(25), time=times), **QUICK)
    assert read_log(run, "sets").select("series", "time").schema == {"series": pl.String, "time": times.dtype}
    assert pd.read_parquet(run.folder / "sets")["upper"].tolist() == run.sets()["upper"].to_list()
    query = (
        f"select count(*) from '{run.folder}/sets/*.parquet' join '{run.folder}/labels/*.parquet' using (forecast_id)"
    )
    assert duckdb.sql(query).fetchall() == [(24,)]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("time,y,forecast\n1,1,0\n2,1,0\n1,3,0\n", {}, r"(line|row) 4: duplicate of .*(line|row) 2"),
        ("time,y,forecast\n1,1,0\n2,x,0\n", {}, r"(line|row) 3, column 'y'"),
        ("time,y,forecast\n1,1,0\n,1,0\n", {}, r"(line|row) 3, column 'time'.*empty"),
        ("series,y,forecast\na,1,0\n,1,0\n", {}, r"(line|row) 3, column 'series'.*empty"),
        ("y,forecast\n1,inf\n", {}, r"(line|row) 2.*infinite"),
        ("y,forecast,s\n1,0,0\n", {"scale": "s"}, r"(line|row) 2: the scale"),
        ("y,lower,upper\n1,0,\n", {}, r"(line|row) 2: the band lacks an end"),
        ("y,forcast\n1,0\n", {}, r"Did you mean 'forcast'.*--forecast"),
        ("sales,forecast\n1,0\n", {}, r"--label"),
        ("y,forecast\n", {}, r"no rows"),
        ("y,forecast\n1,0\n", {"forecast": "y"}, r"both --label and --forecast"),
        ("y,x\n1,0\n", {"forecaster": "last", "features": "y"}, r"is the label"),
    ],
)
def test_bad_input_names_its_place_and_leaves_no_folder(text, settings, message, tmp_path):
    (tmp_path / "f.csv").write_text(text)
    with pytest.raises(driftline.InputError, match=message):
        driftline.run(tmp_path / "f.csv", out=tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()
