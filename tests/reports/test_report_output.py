"""JSON, exports and the terminal: complete, strict, and safe with any text."""

import io
import json
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from rich.console import Console
from synthetic_logs import random_tables, write_log

from driftline.engine.errors import InputError
from driftline.reports import source
from driftline.reports.report import Report
from driftline.reports.terminal import print_brief, print_report

NO_SETS, NO_LABELS = {"forecast_id": [], "lower": [], "upper": []}, {"forecast_id": [], "label": []}
ONE_SET = {"forecast_id": [0], "lower": [-1], "upper": [1]}


def printed(show, report, **options):
    console = Console(file=io.StringIO(), width=80)
    show(report, console, **options)
    return console.file.getvalue()


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


@pytest.fixture(scope="module")
def tables():
    return random_tables(calibrators=("raw", "aci:gamma=0.01,momentum=0.95", "aci"), delays=(0, 5), awkward=0.05)


@pytest.fixture(scope="module")
def report(tables, tmp_path_factory):
    return Report([write_log(tmp_path_factory.mktemp("run"), *tables, part_rows=700)])


def test_sets_has_each_issued_set_once_in_order_with_its_latest_label(tables, report, monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 300)
    sets, labels = tables
    latest = {(row["arrival"], row["forecast_id"]): row["label"] for row in labels.sort("revision").to_dicts()}
    expected = []
    for row in sets.sort("arrival", maintain_order=True).to_dicts():
        label = latest.get((row["arrival"], row["forecast_id"]))
        covered = None if label is None else row["lower"] is not None and row["lower"] <= label <= row["upper"]
        expected.append((row["series"], row["time"], row["calibrator"], row["lower"], label, covered))
    assert report.sets()["series", "time", "calibrator", "lower", "label", "covered"].rows() == expected


def test_json_is_strict_and_has_the_promised_keys(report):
    document = strict(report.to_json(by="month"))
    promised = {"calibrator", "alpha", "n", "coverage", "infinite_share", "median_width", "local_min", "local_max"}
    assert all(promised <= set(row) for row in document["calibrators"])
    assert [row["interval_score"] is None for row in document["calibrators"]] == [False, True, False] * 2
    assert document["breakdown"][0]["month"] == "2020-01"
    assert document["verdict"] == report.verdict() and document["simulated"]
    assert [row["arrival"] for row in document["counts"]] == ["delay=0", "delay=5"]
    assert len(document["tests"]) == 6


def test_exports_read_back_as_the_sets(report, tmp_path):
    sets = report.sets()
    assert_frame_equal(pl.read_parquet(report.export(tmp_path / "new" / "sets.parquet")), sets)
    assert_frame_equal(pl.read_csv(report.export(tmp_path / "[sets].CSV"), schema=sets.schema, glob=False), sets)


def test_formulas_stay_text_in_csv_and_untouched_in_parquet(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-2+3", " +cmd", "-5", "a=b"]
    sets = {"forecast_id": range(6), "series": names, "lower": -1, "upper": 1, "=note": "\tx"}
    report = Report([write_log(tmp_path / "run", sets, NO_LABELS)])
    table = pl.read_csv(report.export(tmp_path / "sets.csv"))
    assert table["series"].to_list() == ["'=1+1", "'@SUM(A1)", "'-2+3", "' +cmd", "-5", "a=b"]
    assert table["'=note", "lower"].row(0) == ("'\tx", -1)
    assert pl.read_parquet(report.export(tmp_path / "sets.parquet"))["series"].to_list() == names


def test_a_refused_export_leaves_everything_as_it_was(tmp_path):
    report = Report([write_log(tmp_path / "run", ONE_SET | {"nested": [[1, 2]]}, NO_LABELS)])
    (tmp_path / "old.csv").write_text("kept")
    (tmp_path / "folder.parquet").mkdir()
    before = sorted(tmp_path.rglob("*"))
    refusals = {
        "old.csv": "cannot hold the column 'nested'",
        "sets.xlsx": "End its name with .parquet or .csv",
        "folder.parquet": "is a folder",
        "run/sets/mine.parquet": "inside a run's log",
    }
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            report.export(tmp_path / name)
    assert sorted(tmp_path.rglob("*")) == before and (tmp_path / "old.csv").read_text() == "kept"


def test_the_table_fits_80_columns_with_nothing_cut(report):
    text = printed(print_report, report)
    assert max(map(len, text.splitlines())) <= 80 and "…" not in text
    row = report.summary().row(1, named=True)
    line = next(line for line in text.splitlines() if line.startswith("aci:gamma=0.01,momentum=0.95 "))
    assert line.split()[1:3] == [f"{row['coverage']:.1%}", f"{row['seen_coverage']:.1%}"]
    assert " ".join(report.verdict().split()) in " ".join(text.split())
    assert "The data is simulated." in text and "600 rows read" in text


def test_text_from_users_cannot_steer_the_terminal(tmp_path, capsys):
    sets = ONE_SET | {"series": ["[/b]\x1b[2J"], "[red]": [":smile:"]}
    log = write_log(tmp_path, sets, {"forecast_id": [0], "label": [0]}, title="[link=x]\x07", notes=["[/]\x9b"])
    text = printed(print_report, Report([log]), by=["series", "[red]"]) + capsys.readouterr().err
    assert all(piece in text for piece in ("[/b]\\x1b[2J", "[red]", ":smile:", "[link=x]\\x07", "[/]\\x9b"))
    assert not set(text) & {"\x1b", "\x07", "\x9b"}


@pytest.mark.parametrize(("sets", "said"), [(NO_SETS, "No sets were issued."), (ONE_SET, "No set has a label")])
def test_a_run_with_nothing_to_judge_says_so_everywhere(tmp_path, sets, said):
    report = Report([write_log(tmp_path / "run", sets, NO_LABELS, finished=False)])
    assert report.summary()["n", "coverage"].rows() == [(0, None)]
    assert report.summary("series").is_empty() and report.local_coverage().is_empty()
    assert pl.read_csv(report.export(tmp_path / "sets.csv")).height == len(sets["forecast_id"])
    for text in (printed(print_report, report), report.html(tmp_path / "page.html").read_text(), report._repr_html_()):
        assert said in text and "unfinished" in text
    assert "unfinished" in printed(print_brief, report)
    assert strict(report.to_json())["finished"] is False


@pytest.mark.parametrize("pooled", [False, True])
def test_unlike_runs_share_a_report(tmp_path, pooled):
    dated = write_log(tmp_path / "x" / "run", *random_tables(steps=40))
    numbered = write_log(tmp_path / "y" / "run", ONE_SET | {"zone": ["east"]}, {"forecast_id": [0], "label": [0]})
    report = Report([dated, numbered, write_log(tmp_path / "z" / "run", NO_SETS, NO_LABELS)], pooled=pooled)
    assert report.sets()["run"].unique(maintain_order=True).to_list() == ["x/run", "y/run"]
    assert report.summary("zone")["n"].sum() == report.summary()["n"].sum() == 121
    assert "3 runs" in report.html(tmp_path / "page.html").read_text()


def test_wrong_settings_are_refused(tmp_path):
    log = write_log(tmp_path, ONE_SET, NO_LABELS)
    for logs, settings, message in [
        ([], {}, "at least one run"),
        ([log, log], {}, "given twice"),
        ([log], {"score_against": "lates"}, "Did you mean 'latest'"),
        ([log], {"local_window": 0}, "whole number"),
    ]:
        with pytest.raises(InputError, match=message):
            Report(logs, **settings)


def test_the_report_after_each_run_imports_nothing_heavy(tmp_path):
    write_log(tmp_path, *random_tables(steps=50))
    program = """
import sys
from rich.console import Console
from driftline.engine.log.reading import Log
from driftline.reports import report
from driftline.reports import terminal
ours = report.Report([Log(sys.argv[1])])
terminal.print_report(ours, Console(quiet=True))
ours.html(sys.argv[1] + "/report.html")
print(sorted({"altair", "arch", "numba", "pandas", "scipy", "statsmodels"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True).strip() == "[]"
