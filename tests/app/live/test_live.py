"""Live runs: the same sets as a replay, whatever comes down the pipe and however the process ends."""

import json
import math
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from faults import crash_images
from live_rig import AT_ONCE, AT_ONCE_OPTIONS, Killed, answers_of, forecast, send, text
from plain_replay import assert_same_log, random_forecasts

import driftline
from driftline.live import open_run


def history(seed):
    """A table with arrival times, and the same as lines in the order in which they became known."""
    frame = pl.DataFrame(random_forecasts(seed, known_at=True)).drop_nulls()
    lines = [(row["known_at"], 0, row) for row in frame.drop("forecast").to_dicts()]
    lines += [(row["time"], 1, row) for row in frame.drop("y", "known_at").to_dicts()]
    return frame, [line for *_, line in sorted(lines, key=lambda each: each[:2])]


def alternating(steps, start=0):
    labels = np.random.default_rng(0).normal(size=start + steps)
    return [
        line for t in range(start, start + steps) for line in ({"time": t, "forecast": 0}, {"time": t, "y": labels[t]})
    ]


@pytest.mark.parametrize(
    "options", [[], ["--pool"], ["--arrival", "delay=2,batch=3", "--arrival", "jitter=4,drop=0.2"]]
)
def test_a_history_gives_the_sets_of_its_replay(options, cli):
    frame, lines = history(len(options))
    frame.write_parquet("f.parquet")
    Path("events.jsonl").write_text(text(lines))
    result = cli("live", "events.jsonl", "--out", "live", "--finish", *options)
    cli("replay", "f.parquet", "--out", "replay", *options)
    expected = driftline.open_run("replay").sets()
    assert driftline.open_run("live").sets().equals(expected)
    assert len(answers_of(result)) == len(frame)
    printed = [each for answer in answers_of(result) for each in answer["sets"]]
    assert sorted(math.inf if each["upper"] is None else each["upper"] for each in printed) == sorted(expected["upper"])


@pytest.mark.parametrize("known_at", [False, True])
def test_rows_with_their_own_labels_give_the_sets_of_their_replay(known_at, cli):
    frame = pl.DataFrame(random_forecasts(3, known_at=known_at)).drop_nulls()
    frame.write_ndjson("rows.jsonl")
    cli("live", "rows.jsonl", "--out", "live", "--finish")
    assert driftline.open_run("live").sets().equals(driftline.run(frame).sets())


def test_a_label_with_no_arrival_time_is_known_from_its_line_on(cli):
    series = [[line | {"series": name} for line in alternating(30)] for name in "ab"]
    Path("events.jsonl").write_text(text(series[0] + series[1]))
    cli("live", "events.jsonl", "--out", "live", "-c", "aci")
    labels = [line["y"] for line in alternating(30)[1::2]]
    expected = (
        driftline.run(pl.DataFrame({"y": labels, "forecast": 0}), calibrators="aci").sets().select("upper", "label")
    )
    for name in "ab":
        assert driftline.open_run("live").sets().filter(series=name).select("upper", "label").equals(expected)


def test_a_malformed_line_is_reported_and_kept_aside(cli):
    bad = [
        b"{not json",
        b"[1]",
        b'{"time": 5, "forecast": "high"}',
        b'{"time": "yesterday", "forecast": 1}',
        b'{"time": "2024-01-01", "forecast": 1}',
        b'{"time": 3, "forecast": 1}',
        b'{"time": 50, "forecast": Infinity}',
        b'{"time": 50, "forecast": 1, "y": Infinity}',
        b'{"time": 50, "forecast": 1, "scale": 0}',
        b'{"time": 50, "lower": 1, "upper": 2}',
        b'{"time": 1e400, "forecast": 1}',
        b'{"time": 50, "forecast": 1, "horizon": "far"}',
        b'{"y": 1}',
        b"\xff\xfe",
        b"[" * 50_000,
        b'{"series": "' + b"x" * 200_000 + b'", "time": 50, "forecast": 1}',
    ]
    good = [line.encode() for line in text(alternating(30)).splitlines()]
    Path("clean.jsonl").write_bytes(b"\n".join(good))
    Path("dirty.jsonl").write_bytes(b"\r\n".join([bad[0], *good[:20], b"", *bad[1:], *good[20:]]))
    clean, dirty = (cli("live", f"{name}.jsonl", "--out", name) for name in ("clean", "dirty"))
    assert (dirty.code, dirty.out) == (0, clean.out)
    assert_same_log(driftline.open_run("dirty"), driftline.open_run("clean"))
    kept = [json.loads(line) for line in Path("dirty/rejected.jsonl").read_text().splitlines()]
    assert [each["text"] for each in kept[:13]] == [line.decode() for line in bad[:13]]
    assert len(kept) == len(bad)
    assert "line 23: it is not a JSON object" in dirty.err
    assert "limit of 65,536 bytes" in dirty.err


@pytest.mark.parametrize("content", ["time,forecast\n" + "1,2\n" * 50, json.dumps([forecast(1)], indent=1)])
def test_a_file_of_another_kind_gets_one_error_and_starts_no_run(content, cli):
    Path("events").write_text(content)
    result = cli("live", "events", "--out", "live")
    assert (result.code, len(result.err.splitlines())) == (2, 2)
    assert "line 1: it is not JSON" in result.err and "one JSON object" in result.err
    assert not Path("live").exists()


def test_past_the_pending_limit_the_oldest_are_given_up(cli):
    lines = [{"time": t, "forecast": 0} for t in range(50)] + [{"time": t, "y": 1} for t in (39, 40)]
    Path("events.jsonl").write_text(text(lines))
    result = cli("live", "events.jsonl", "--out", "live", "--most-pending", 10, "--warmup", 0)
    counts = driftline.open_run("live").manifest["counts"]["as given"]
    assert [counts[name] for name in ("missing", "labelled", "unresolved", "labels_without_forecast")] == [40, 1, 9, 1]
    assert result.err.count("--most-pending") == 1


@pytest.mark.parametrize("calibrator", ["fixed", "live_rig:Forgetful"])
@pytest.mark.parametrize("stop", [None, Killed])
def test_a_restart_may_raise_the_pending_limit_from_then_on(calibrator, stop, tmp_path):
    settings = {"calibrators": [calibrator], "warmup": 0, "stop": stop}
    send(tmp_path, list(map(forecast, range(15))), most_pending=10, **settings)
    send(tmp_path, list(map(forecast, range(15, 40))), most_pending=100, **settings)
    send(tmp_path, [{"time": time, "y": 1} for time in range(40)], most_pending=100, **settings | {"stop": None})
    assert driftline.open_run(tmp_path).sets()["label"].to_list() == [None] * 5 + [1] * 35


def test_a_raised_limit_stays_raised(cli):
    Path("events.jsonl").write_text(text([forecast(0)]))
    for options in (["--most-pending", 10, *AT_ONCE_OPTIONS], ["--most-pending", 100]):
        assert cli("live", "events.jsonl", "--out", "live", *options).code == 0
    Path("events.jsonl").write_text(text(map(forecast, range(50))))
    result = cli("live", "events.jsonl", "--out", "live")
    assert len(answers_of(result)) == 49 and "--most-pending" not in result.err
    assert driftline.open_run("live").manifest["settings"]["most_pending"] == 100


def test_a_run_that_commits_after_every_line_keeps_few_files_and_the_same_log(tmp_path, monkeypatch):
    lines = [forecast(time, y=time % 7) for time in range(60)]
    send(tmp_path / "once", lines, **AT_ONCE)
    monkeypatch.setattr(open_run, "COMMIT_SECONDS", 0)
    monkeypatch.setattr("driftline.engine.session.session._MOST_TIME_IN_COMMITS", float("inf"))
    send(tmp_path / "often", lines, together=1, **AT_ONCE)
    often = driftline.open_run(tmp_path / "often")
    assert often.manifest["commits"] >= 60 and sum(path.is_file() for path in often.folder.rglob("*")) < 25
    assert_same_log(often, driftline.open_run(tmp_path / "once"))


@pytest.mark.parametrize("calibrator", ["aci", "live_rig:Forgetful"])
def test_a_restart_on_a_grown_file_carries_on_where_it_left_off(calibrator, cli):
    whole = text(history(0)[1])
    printed = ""
    for size in (len(whole) // 3, len(whole) // 2, len(whole)):
        Path("events.jsonl").write_text(whole[:size])  # cut inside a line
        options = ["--allow-import"] if printed else ["-c", calibrator, "--arrival", "delay=2"]
        printed += cli("live", "events.jsonl", "--out", "live", *options).out
    unbroken = cli("live", "events.jsonl", "--out", "unbroken", "-c", calibrator, "--arrival", "delay=2")
    assert printed == unbroken.out
    assert_same_log(driftline.open_run("live"), driftline.open_run("unbroken"))
    assert "started with window" in cli("live", "events.jsonl", "--out", "live", "--allow-import", "--window", 5).err


@pytest.mark.parametrize("calibrator", ["aci", "live_rig:Forgetful"])
def test_a_crash_at_any_point_loses_no_row_and_doubles_none(calibrator, cli, tmp_path, monkeypatch):
    Path("events.jsonl").write_text(text(alternating(12)))
    random, options = np.random.default_rng(0), ["-c", calibrator, "--warmup", 2]
    with monkeypatch.context() as patch, crash_images(tmp_path / "live", tmp_path, random) as images:
        patch.setattr(open_run, "COMMIT_SECONDS", 0)
        # The copy must not race with the journal, which the other thread writes.
        patch.setattr(open_run.OpenRun, "commit", committing_in_turn(open_run.OpenRun.commit))
        patch.setattr("driftline.feeds.live.files.CHUNK", 100)
        cli("live", "events.jsonl", "--out", "live", *options)
    for image in random.choice(images, 12, replace=False):
        assert cli("live", "events.jsonl", "--out", image, *options).code == 0
        assert_same_log(driftline.open_run(image), driftline.open_run("live"))


def committing_in_turn(commit):
    async def call(run, *arguments):
        await commit(run, *arguments)
        await run.settle()

    return call


def test_speed_paces_a_replay_and_shows_it_without_changing_the_log(cli, monkeypatch):
    import asyncio

    clock, sleep = [0.0], asyncio.sleep

    async def pretend(seconds):
        clock[0] += max(seconds, 0)
        await sleep(0)

    monkeypatch.setattr("driftline.cli.live_view.asyncio.sleep", pretend)
    monkeypatch.setattr("driftline.cli.live_view.time", type(time)("time"))
    monkeypatch.setattr("driftline.cli.live_view.time.monotonic", lambda: clock[0], raising=False)
    watched = cli("simulate", "--steps", 111, "--speed", 20, "--out", "watched")
    cli("simulate", "--steps", 111, "--out", "plain")
    assert clock[0] == pytest.approx(5)  # from the first set, at step 10, to step 110
    assert "forecast 111" in watched.err
    assert_same_log(driftline.open_run("watched"), driftline.open_run("plain"))
