"""Runs that earlier versions stored, on simulated data, open whole. Never rewrite one: add one for a new format."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import driftline

STORED = Path(__file__).parent / "stored_runs"


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_run_gives_the_sets_that_it_gave_then(version, cli):
    run = driftline.open_run(shutil.copytree(STORED / f"format-{version}", "run"))
    exported = pl.read_csv(
        STORED / f"format-{version}.csv", schema_overrides={"series": pl.String}, try_parse_dates=True
    )
    assert run.finished
    assert_frame_equal(run.sets().select(exported.columns), exported, check_dtypes=False, check_exact=True)

    result = cli("report", "run", "--json", "--by", "shift", "--html", "page.html")
    coverage = exported.group_by("arrival", "calibrator").agg(pl.mean("covered")).rows()
    reported = {(row["arrival"], row["calibrator"]): row["coverage"] for row in json.loads(result.out)["calibrators"]}
    assert reported == pytest.approx({(arrival, calibrator): share for arrival, calibrator, share in coverage})
    assert "Zürich" in json.dumps(json.loads(result.out), ensure_ascii=False)


def test_a_stored_run_of_class_sets_gives_the_sets_that_it_gave_then():
    sets = driftline.open_run(STORED / "format-2-classes").sets()
    exported = pl.read_ndjson(STORED / "format-2-classes.jsonl").with_columns(
        pl.col("time", "target_time").str.to_date()
    )
    assert_frame_equal(sets.select(exported.columns), exported, check_dtypes=False, check_exact=True)
    assert sets["covered"].to_list() == [label in classes for label, classes in sets["label", "classes"].rows()]
