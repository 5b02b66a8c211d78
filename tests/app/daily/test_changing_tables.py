"""An open run whose later tables differ from its first, in their columns or their types."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import driftline

SETTINGS = {"calibrator": "fixed", "warmup": 5, "quantile": "empirical"}


def steps(start, stop, **columns):
    """Simulated."""
    errors = np.random.default_rng(start).normal(size=stop - start)
    return pl.DataFrame({"time": range(start, stop), "forecast": 0.0, "y": errors}).with_columns(**columns)


@pytest.mark.parametrize(
    ("columns", "options", "said"),
    [
        ({"lower": -1.0, "upper": 1.0}, {"lower": "lower", "upper": "upper"}, "points, and these are bands"),
        ({"time": pl.col("time").cast(pl.Date)}, {}, "all times are numbers"),
        ({"target_time": pl.col("time") + 1}, {}, "has a target time"),
    ],
)
def test_forecasts_of_another_form_are_refused_and_the_run_is_unharmed(columns, options, said, tmp_path):
    driftline.calibrate(steps(0, 30), out=tmp_path / "run", **SETTINGS)
    logged = driftline.open_run(tmp_path / "run").sets()
    with pytest.raises(driftline.InputError, match=said):
        driftline.calibrate(steps(30, 40, **columns), out=tmp_path / "run", **options)
    assert_frame_equal(driftline.open_run(tmp_path / "run").sets(), logged)


changing_types = pytest.mark.parametrize(
    ("first", "later"),
    [
        (["1", "2"], ["1", "2a", "2b"]),
        (["1", "2"], ["1", "2.5", "3.5"]),
        (["1", "2.5"], ["1", "2"]),
        (["01", "2a"], ["01", "02"]),
        (["1.50", "2a"], ["1.50", "1.5"]),
        (["true", "false"], ["true", "maybe", "unknown"]),
        (["2024-01-01", "2024-01-02"], ["2024-01-01", "soon", "never"]),
    ],
)


def shifts(start, values):
    return steps(start, start + 60, shift=pl.Series(np.resize(values, 60)))


def assert_grouped_as_one_table(folder, tables):
    run, whole = driftline.open_run(folder), driftline.run(pl.concat(tables), groups="shift", **SETTINGS)
    assert_frame_equal(*(each.sets().select("time", "lower", "upper") for each in (run, whole)))
    assert run.sets()["shift"].null_count() == 0
    assert sorted(run.sets()["shift"].unique_counts()) == sorted(whole.sets()["shift"].unique_counts())


@changing_types
def test_groups_stay_apart_when_a_later_table_has_another_type(first, later, tmp_path):
    tables = [shifts(0, first), shifts(60, later)]
    for day, table in enumerate(tables):
        table.write_csv(tmp_path / f"{day}.csv")
        driftline.calibrate(tmp_path / f"{day}.csv", out=tmp_path / "run", groups="shift", **SETTINGS)
    assert_grouped_as_one_table(tmp_path / "run", tables)


@changing_types
def test_groups_stay_apart_when_live_lines_have_another_type(first, later, cli, tmp_path):
    tables = [shifts(0, first), shifts(60, later)]
    tables[0].write_csv(tmp_path / "history.csv")
    driftline.calibrate(tmp_path / "history.csv", out=tmp_path / "run", groups="shift", **SETTINGS)
    tables[1].write_ndjson(tmp_path / "lines.jsonl")
    assert cli("live", "lines.jsonl", "--out", "run").code == 0
    assert_grouped_as_one_table(tmp_path / "run", tables)


@changing_types
def test_a_new_group_in_a_future_table_does_not_join_the_empty_one(first, later, tmp_path):
    shifts(0, [*first, None]).write_csv(tmp_path / "history.csv")
    shifts(60, later).drop("y").write_csv(tmp_path / "future.csv")
    result = driftline.calibrate([tmp_path / "history.csv", tmp_path / "future.csv"], groups="shift", **SETTINGS)
    assert result["calibrated_lower"].is_not_null().to_list() == [each in first for each in np.resize(later, 60)]


def test_merged_parts_keep_every_value_of_a_column_that_widened(tmp_path):
    values = [1, 2, 3, 2.5, 3.5, 4.5, *"abcdefghijklmnop"]
    for day, value in enumerate(values):
        driftline.calibrate(steps(day * 10, day * 10 + 10, note=pl.lit(value)), out=tmp_path / "run", **SETTINGS)
    assert len(list((tmp_path / "run" / "sets").iterdir())) < len(values)
    notes = driftline.open_run(tmp_path / "run").sets()["note"].unique(maintain_order=True)
    assert notes.to_list() == [str(value) for value in values]
