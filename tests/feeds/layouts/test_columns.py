"""Finding the columns of plain tables, labels and hubs, and saying how they were read."""

import re
import shlex

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reading_rig import MONTHS, backtest, inputs_of, rows_of

import driftline

ROWS = backtest(series=("a", "b"))
FORECASTS = ROWS[["series", "time", "target", "value"]].set_axis(["store", "time", "target_time", "forecast"], axis=1)
TRUTH = ROWS[["series", "target", "label"]]
PLAIN = pd.DataFrame({"date": MONTHS[:6], "y": 1.0, "forecast": 2.0})


def labels_of(inputs):
    (feed,) = inputs.label_feeds
    blocks = [events.labels for events in feed.read()]
    return sorted(
        (feed.names[code], value) for each in blocks for code, value in zip(each.series, each.value, strict=True)
    )


def test_the_obvious_names_are_guessed():
    frame = pl.DataFrame({"item_id": [*"abab"], "date": [1, 1, 2, 2], "actual": 1.0, "pred": 2.0})
    assert rows_of(frame)["series", "value", "label"].rows() == [(name, 2, 1) for name in "aabb"]
    banded = rows_of(frame.with_columns(lower_bound=0.0, upper_bound=5.0))
    assert banded["lower", "upper"].unique().rows() == [(0, 5)]


@pytest.mark.parametrize(
    "spare",
    [
        {"item_id": range(6)},
        {"fold": [0, 0, 0, 1, 1, 1]},
        {"cutoff": 0.5},
        {"cutoff": MONTHS[30]},
        {"origin": "Oslo"},
        {"start_date": MONTHS[0] - pd.Timedelta(days=99), "mean": 1.0},
        {"lower": "n/a", "upper": "high"},
        {"unique_id": "series", "ds": MONTHS[9:15]},
        {"model": [*"aabbcc"]},
        {"x_s0": 1.0, "x_s1": 1.0},
    ],
    ids="+".join,
)
def test_spare_columns_with_telling_names_do_not_change_a_plain_reading(spare):
    frame = PLAIN.assign(**spare)
    assert rows_of(frame, calibrators="aci").equals(rows_of(PLAIN))
    assert [*inputs_of(frame, calibrators="aci").history.roles.carried] == [
        name for name in spare if name != "unique_id"
    ]


def test_the_folds_of_a_shuffled_split_are_no_issue_times(tmp_path):
    frame = pd.DataFrame({"fold": np.random.default_rng(0).integers(0, 5, 40), "y": 1.0, "pred": 0.0})
    frame.sort_values("fold").to_csv(tmp_path / "numbered.csv")
    frame.assign(date=MONTHS).to_csv(tmp_path / "dated.csv")
    for name in ("numbered.csv", "dated.csv"):
        assert set(rows_of(tmp_path / name, forecast="pred")["horizon"]) == {1}


def test_folds_that_might_be_issues_get_a_note_whose_option_works():
    frame = PLAIN.assign(fold=[0, 0, 0, 1, 1, 1])
    assert "add --time 'fold'" in inputs_of(frame).history.roles.notes[0]
    assert rows_of(frame, time="fold")["horizon"].to_list() == [1, 2, 3, 1, 2, 3]


def test_a_column_of_models_keeps_them_apart():
    frame = pd.concat([PLAIN.assign(model="A"), PLAIN.assign(model="B", forecast=3.0)])
    assert rows_of(frame)["series", "value"].unique().sort("series").rows() == [("series/A", 2), ("series/B", 3)]
    assert rows_of(frame, forecast="B")["series", "value"].unique().rows() == [("series", 3)]


def test_a_series_spelled_another_way_gets_a_note():
    frame = pl.DataFrame({"series": ["North", "South", "NORTH"], "y": 1.0, "forecast": 0.0})
    notes = driftline.run(frame, calibrators="fixed").manifest["notes"]
    assert any("row 3: 'NORTH' was taken for a series apart from 'North'" in note for note in notes)


@pytest.mark.parametrize(
    ("labels", "settings"),
    [
        (TRUTH.set_axis(["shop", "month", "sold"], axis=1).assign(note="x"), {}),
        (TRUTH.pivot(index="target", columns="series", values="label"), {}),
        (
            TRUTH.set_axis(["shop", "month", "sold"], axis=1).assign(date=MONTHS[0], store="x", price=1.5),
            {"label_time": "month", "label_series": "shop", "label": "sold"},
        ),
    ],
    ids=["guessed", "a column for each series", "named"],
)
def test_labels_may_name_their_columns_differently(labels, settings):
    inputs = inputs_of(FORECASTS, labels=labels, **settings)
    assert labels_of(inputs) == sorted(zip(ROWS["series"], ROWS["label"], strict=True))
    assert np.unique(next(inputs.label_feeds[0].read()).labels.target).size > 1


def write_hub(folder, groups=("all",)):
    levels = {"A": (0.05, 0.5, 0.95), "B-2": (0.05, 0.95), "coarse": (0.25, 0.75)}
    for model, own in levels.items():
        (folder / "model-output" / model).mkdir(parents=True)
        for day in ("2024-01-06", "2024-01-13"):
            end = str(pd.Timestamp(day) + pd.Timedelta(days=7))[:10]
            rows = [(day, "01", 1, end, "cases", group, "quantile", q, 100 * q) for group in groups for q in own]
            names = "reference_date location horizon target_end_date target age_group output_type output_type_id value"
            frame, path = (
                pl.DataFrame(rows, names.split(), orient="row"),
                folder / "model-output" / model / f"{day}-{model}",
            )
            frame.write_csv(f"{path}.csv") if model == "A" else frame.write_parquet(f"{path}.parquet")
    truth = [
        ("01", day, target, group, value)
        for day in ("2024-01-13", "2024-01-20")
        for target, group, value in (("cases", "all", 50), ("cases", "old", 500), ("deaths", "all", 1))
    ]
    (folder / "target-data").mkdir()
    return pl.DataFrame(truth, ["location", "target_end_date", "target", "age_group", "observation"], orient="row")


@pytest.mark.parametrize("truth_file", ["time-series", "oracle-output"])
@pytest.mark.parametrize("groups", [("all",), ("all", "old")])
def test_a_hubs_folder_gives_its_models_and_is_matched_on_every_task_id(groups, truth_file, tmp_path):
    truth = write_hub(tmp_path, groups)
    if truth_file == "oracle-output":
        truth = truth.rename({"observation": "oracle_value"}).with_columns(output_type=pl.lit("quantile"))
        truth = pl.concat([truth, truth.with_columns(output_type=pl.lit("pmf"), oracle_value=pl.lit(0, pl.Int64))])
    truth.write_csv(tmp_path / "target-data" / f"{truth_file}.csv")
    run = driftline.run(tmp_path, calibrators="raw")
    found = run.sets().group_by("series", "lower", "upper", "label").len().sort("series").rows()
    keys = {"01": 50} if len(groups) == 1 else {"01/all": 50, "01/old": 500}
    assert found == [(f"{key}/{model}", 5, 95, label, 2) for key, label in keys.items() for model in ("A", "B-2")]
    assert "coarse" in "".join(run.manifest["notes"])


def test_parts_of_a_hub_are_read_too(tmp_path):
    truth = write_hub(tmp_path)
    output = tmp_path / "model-output"
    for data, settings in ((output / "A", {}), (sorted(output.glob("A/*")), {}), (tmp_path, {"forecast": "A"})):
        assert rows_of(data, labels=truth, **settings)["series"].to_list() == ["01", "01"]
    assert rows_of(sorted(output.glob("*/*")), labels=truth).equals(rows_of(output, labels=truth))
    with pytest.raises(driftline.InputError, match=r"06-A\.csv, row 2: duplicate of .*06-A\.csv"):
        driftline.run([output / "A", output / "A" / "2024-01-06-A.csv"], labels=truth)


@pytest.mark.parametrize(("side", "other"), [("lower", "upper"), ("upper", "lower")])
def test_a_lone_bound_sets_the_side(side, other):
    frame = pl.DataFrame({"y": [0.0, 9.0], "a": 1.0, "b": 2.0})
    sets = driftline.run(frame, calibrators="raw", alphas=[0.2, 0.1], **{side: ["a", "b"]}).sets()
    assert sorted(sets["alpha", side].unique().rows()) == [(0.1, 2), (0.2, 1)]
    assert sets[other].is_infinite().all()
    with pytest.raises(driftline.InputError, match=f"only --{side} is given"):
        inputs_of(frame, side=other, **{side: "a"})


def test_one_side_of_quantiles_takes_all_of_alpha():
    frame = pl.DataFrame({"y": [0.0], "q0.05": 1.0, "q0.1": 2.0, "q0.9": 3.0, "q0.95": 4.0})
    assert [rows_of(frame, side=side)["lower", "upper"].row(0) for side in ("lower", "upper")] == [(2, 2), (3, 3)]


@pytest.mark.parametrize("is_apart", [False, True])
def test_labels_name_classes(is_apart, tmp_path):
    labels = pl.DataFrame({"time": range(5), "y": ["cat", "Dog ", "NA", "fox", None]})
    frame = labels.with_columns(p_dog=0.25, p_cat=0.75)
    (frame.drop("y") if is_apart else frame).write_csv(tmp_path / "f.csv")
    inputs = inputs_of(tmp_path / "f.csv", probabilities="p_", labels=labels if is_apart else None)
    block = next(inputs.history.read()).forecasts
    codes = np.concatenate([each.labels.value for each in inputs.label_feeds[0].read()]) if is_apart else block.label
    assert [None if np.isnan(code) else inputs.classes.name(code) for code in codes] == [
        "cat",
        "dog",
        None,
        "fox",
        None,
    ][: len(codes)]
    assert (block.probabilities[0].tolist(), block.value[0]) == ([0.25, 0.75], 0.75)


def test_a_group_is_carried_under_the_name_typed_whatever_else_is():
    frame = PLAIN.assign(Region="north", other=1)
    assert inputs_of(frame, groups=["region", "month"], carry="other").schema.carried == ("other", "region")
    with pytest.raises(driftline.InputError, match="is the label"):
        inputs_of(frame, groups="y")


def test_a_run_says_what_it_assumed_above_its_table_and_on_its_page(cli, tmp_path):
    PLAIN.assign(lower=0, upper=3).to_csv("f.csv", index=False)
    printed = " ".join(cli("replay", "f.csv", "-c", "raw", "--out", "run").out.split())
    page = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    for line in ("assumed; if further, add --horizon N", "assumed; the table gives no level"):
        assert printed.index(line) < printed.index("coverage")
        assert line in re.sub(r"<[^>]*>", "", page)


def test_inspect_asks_for_what_is_lacking_and_its_command_reads_alike(cli, tmp_path):
    columns = {"item_id": "series", "timestamp": "target", "mean": "value", "0.05": "lower", "0.95": "upper"}
    pd.DataFrame({name: ROWS[of] for name, of in (columns | {"target": "label"}).items()}).to_csv("my file.csv")
    asked = cli("inspect", "my file.csv")
    assert (asked.code, "Issued: not known." in asked.out, "--horizon 1..6" in asked.out) == (0, True, True)
    told = cli("inspect", "my file.csv", "--horizon", "1..3").out
    assert "Ahead: 1 to 3 months, to 'timestamp'." in told
    assert "Found: 72 forecasts of 2 series at 3 horizons, issued from 2020-03-01 to 2022-12-01." in told
    assert cli("inspect", *shlex.split(told.splitlines()[-1])[2:]).out.splitlines()[:-1] == told.splitlines()[:-1]
    assert not (tmp_path / "runs").exists()
