"""Totals of lines, which come one at a time."""

import pytest
from live_rig import send

import driftline


def line(time, series, horizon=1):
    return {"time": time, "series": series, "horizon": horizon, "forecast": 10 * time + horizon, "y": time % 7}


def answers(folder, lines, **settings):
    return send(folder, lines, calibrators="fixed", warmup=0, **settings).answers


def told(answered):
    return [(each.get("total", each["series"]), each["time"]) for each in answered]


@pytest.mark.parametrize("together", [1, 100])
def test_a_total_follows_the_line_that_completes_it(tmp_path, together):
    answered = answers(tmp_path, [line(time, name) for time in (1, 2) for name in "ab"], total="all", together=together)
    assert told(answered) == [("a", 1), ("b", 1), ("a", 2), ("all", 1), ("b", 2), ("all", 2)]
    assert [each["forecast"] for each in answered if "total" in each] == [22, 42]


@pytest.mark.parametrize("together", [1, 3, 100])
def test_a_series_that_is_late_or_absent_is_named(tmp_path, together):
    members = {1: "ab", 2: "ab", 3: "abc", 4: "abc", 5: "ac", 6: "ac"}
    lines = [line(time, name) for time, names in members.items() for name in names]
    totals = [each for each in answers(tmp_path, lines, total="all", together=together) if "total" in each]
    assert [each["forecast"] for each in totals] == [22, 42, 62, 123, None, 122]
    assert totals[4]["status"] == "part_missing"
    notes = " ".join(driftline.open_run(tmp_path).manifest["notes"])
    assert "not in it: 1, most lately series 'c'" in notes and "series 'b', in 'all' as issued at 5" in notes


def test_a_restart_within_an_issue_changes_nothing(tmp_path):
    lines = [line(time, name, horizon) for time in range(1, 20) for name in "ab" for horizon in (1, 2)]
    settings = {"total": ["all", "horizons=2"], "joint": True}
    whole = answers(tmp_path / "whole", lines, **settings)
    pieces = [lines[:3], lines[3:41], lines[41:]]
    assert [each for piece in pieces for each in answers(tmp_path / "cut", piece, **settings)] == whole
    assert sum("total" in each for each in whole) == 19 * 4
