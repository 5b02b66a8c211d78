"""What a release stored still opens and carries on to the same sets, and its calibrators still issue the same ones."""

import json
import os
import pickle
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest
import release_cases as cases
from polars.testing import assert_frame_equal

import driftline
from driftline.engine.log.reading import FORMAT_VERSION

# A fit's last bits depend on the processor and on the versions of libraries.
FITTED = ("replay-arima", "replay-volatility", "sweep-volatility")
KEYS = ["series", "horizon", "time", "arrival", "calibrator", "alpha", "seed", "data"]


def stored(argument, *patterns):
    """Runs a test on each match, in every release."""
    paths = [path for release in cases.RELEASES for pattern in patterns for path in sorted(release.glob(pattern))]
    assert paths
    return pytest.mark.parametrize(argument, paths, ids=lambda path: path.relative_to(Path(__file__).parent).as_posix())


@pytest.fixture
def command(cli):
    return cases.checked(cli)


def assert_same_sets(sets, expected_file, factor=1.5):
    """But for `auto`, which may improve. It must still answer every forecast that it did, and about as widely."""
    expected = pl.read_parquet(expected_file)
    assert expected["upper" if "upper" in expected.columns else "size"].is_finite().any()
    is_exact, is_auto = expected_file.parent.name not in FITTED, pl.col("calibrator") == "auto"
    others = [frame.filter(~is_auto).select(expected.columns) for frame in (sets, expected)]
    assert_frame_equal(*others, check_exact=is_exact, rel_tol=1e-4, abs_tol=1e-12)
    if len(of_auto := expected.filter(is_auto)):
        pairs = of_auto.join(sets, on=[name for name in KEYS if name in expected.columns], how="left", nulls_equal=True)
        assert_as_wide(*(pairs.select(f"lower{end}", f"upper{end}").rows() for end in ("_right", "")), factor)


def assert_as_wide(bounds, released, factor=1.5):
    assert all(upper is not None for (_, upper), (_, old) in zip(bounds, released, strict=True) if old is not None)
    widths = np.array([bounds, released], float).reshape(2, -1, 2) @ [-1, 1]
    if (is_finite := np.isfinite(widths).all(axis=0) & (widths[1] > 0)).any():
        assert 1 / factor < np.median(widths[0, is_finite] / widths[1, is_finite]) < factor


def committed_parts(folder):
    """Backdated, so that work which is done again shows."""
    parts = [part for part in sorted(folder.glob("run/**/*.parquet")) if "provisional" not in part.name]
    assert parts
    for part in parts:
        os.utime(part, (0, 0))
    return parts


def assert_untouched(parts):
    assert [part for part in parts if not part.exists() or part.stat().st_mtime] == []


def released_keys(answer, expected):
    pairs = zip(answer["sets"], expected["sets"], strict=True)
    sets = [
        old if old["calibrator"] == each["calibrator"] == "auto" else {key: each[key] for key in old}
        for each, old in pairs
    ]
    return {key: answer[key] for key in expected} | {"sets": sets}


@stored("case", "finished")
def test_a_finished_run_opens_whole(case, command, tmp_path):
    run = driftline.open_run(cases.unpack(case, tmp_path / "case") / "run")
    expected = pl.read_parquet(case / "expected.parquet")
    assert_frame_equal(run.sets().select(expected.columns), expected, check_exact=True)
    assert "auto" in command("report", run.folder, "--html", "page.html")


@stored("case", "daily-*")
def test_a_daily_run_carries_on(case, command, tmp_path):
    folder = cases.unpack(case, tmp_path / "case")
    keys = ["series", "horizon", "time", "alpha", "lower", "upper"]
    issued = driftline.open_run(folder / "run").sets().select(keys)
    results, expected = cases.call_daily(command, folder, "next"), pl.read_parquet(case / "results.parquet")
    sets = driftline.open_run(folder / "run").sets()
    assert_same_sets(sets, case / "expected.parquet")
    assert_frame_equal(sets.select(keys).head(issued.height), issued, check_exact=True)
    assert results.columns == expected.columns
    same = expected.columns[:4] if "auto" in case.name else expected.columns
    assert_frame_equal(results.select(same), expected.select(same), check_exact=True)


@stored("case", "live-*", "replay-*", "daily-*")
def test_an_unfinished_run_can_be_read(case, tmp_path):
    run = driftline.open_run(cases.unpack(case, tmp_path / "case") / "run")
    so_far, whole = run.sets(), pl.read_parquet(case / "expected.parquet")
    keys = [name for name in (*KEYS, "lower", "upper", "size") if name in whole.columns]
    assert not run.finished
    assert 0 < so_far.height < whole.height
    assert so_far.join(whole, on=keys, how="anti", nulls_equal=True).is_empty()


@stored("case", "live-*")
@pytest.mark.parametrize("commits_first", [False, True])
def test_a_live_run_carries_on(case, commits_first, command, tmp_path):
    folder = cases.unpack(case, tmp_path / "case")
    parts = committed_parts(folder)
    if commits_first:
        command("resume", folder / "run")
    answers, sets = cases.carry_on_live(command, folder)
    expected = cases.json_lines((case / "answers.jsonl").read_text())
    assert [released_keys(*pair) for pair in zip(answers, expected, strict=True)] == expected
    assert_same_sets(sets, case / "expected.parquet")
    assert_untouched(parts)


@stored("case", "replay-*")
def test_a_replay_resumes(case, command, tmp_path):
    folder = cases.unpack(case, tmp_path / "case")
    parts = committed_parts(folder)
    assert_same_sets(cases.carry_on_replay(command, folder), case / "expected.parquet")
    assert driftline.open_run(folder / "run").finished
    assert_untouched(parts)


@stored("case", "replay-all")
def test_a_run_that_is_carried_on_has_the_new_columns_from_then_on(case, command, tmp_path):
    folder = cases.unpack(case, tmp_path / "case")
    before = driftline.open_run(folder / "run").sets().height
    sets = cases.carry_on_replay(command, folder)
    assert sets["target_time"].head(before).is_null().all() == (case.parent.name == "format-1")
    assert sets.slice(before).select(pl.col("target_time") - pl.col("time")).unique().item() == timedelta(days=1)
    assert driftline.open_run(folder / "run").manifest["format_version"] == FORMAT_VERSION


@stored("case", "replay-seasonal", "replay-all")
def test_a_replay_resumes_from_python(case, tmp_path):
    folder = cases.unpack(case, tmp_path / "case")
    parts, settings = committed_parts(folder), cases.read_json(folder / "run" / "manifest.json")["settings"]
    assert_same_sets(driftline.run(**settings, out=folder / "run", resume=True).sets(), case / "expected.parquet")
    assert_untouched(parts)


@stored("case", "sweep*")
def test_a_sweep_skips_its_finished_cell_and_resumes_the_other(case, command, tmp_path):
    folder = cases.unpack(case, tmp_path / "case")
    parts, cells = committed_parts(folder), set(folder.glob("run/cells/*"))
    assert json.loads(command("report", folder / "run", "--json"))["calibrators"]
    assert sorted(driftline.open_run(cell).finished for cell in cells) == [False, True]
    swept = cases.carry_on_sweep(folder)
    assert swept.finished
    assert set(map(Path, swept.cells()["folder"])) == cells
    assert_same_sets(swept.sets(), case / "expected.parquet")
    assert_untouched(parts)


@stored("file", "saved-calibrators/*.npz", "saved-calibrators/*.pickle")
def test_a_saved_calibrator_carries_on(file):
    entries = cases.json_lines(file.with_name("expected.jsonl").read_text())
    (entry,) = (each for each in entries if each["file"] == file.name)
    if file.suffix == ".pickle":
        calibrator = pickle.loads(file.read_bytes())
    else:
        calibrator = driftline.Calibrator(entry["spec"], **entry["arguments"]).load(file.read_bytes())
    assert calibrator.pending == len(entry["pending"]) > 0
    sets = cases.feed(calibrator, entry["rows"], entry["pending"])
    if entry["spec"] == "auto":
        # No jump as it carries on. Later, the two versions answer the same labels differently.
        assert_as_wide(*([each[1:3] for each in issued[:3]] for issued in (sets, entry["sets"])))
    else:
        assert [each[1:] for each in sets] == [each[1:] for each in entry["sets"]]
    assert len({each[0] for each in sets}) == len(sets)


@stored("file", "saved-calibrators/default.npz")
@pytest.mark.parametrize("other", [{"spec": "aci:gamma=0.01"}, {"alpha": 0.2}, {"window": 99}, {"two_sided": True}])
def test_a_saved_calibrator_is_refused_by_a_different_one(file, other):
    with pytest.raises(driftline.InputError, match="different calibrator"):
        driftline.Calibrator(**other).load(file.read_bytes())


@stored("file", "calibrator-sets/*.parquet")
def test_released_calibrators_issue_the_same_sets(file):
    settings = cases.read_json(file.with_name("settings.json"))[file.stem]
    sets = cases.calibrator_sets(file.parent, settings)
    assert set(sets["calibrator"]) == set(settings["calibrators"])
    assert_same_sets(sets, file, factor=2)  # On tables this small, the released `auto` was up to twice too wide.
