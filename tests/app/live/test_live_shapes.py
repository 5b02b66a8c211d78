"""Each shape of set gives in a live run, stopped or not, the sets that it gives in a replay."""

import asyncio
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from live_rig import AT_ONCE, Heard, Killed, forecast, send
from polars.testing import assert_frame_equal

import driftline

STEPS, LATE = 45, 3
CLASSES = ["cat", "dog", "emu"]


def table(kind):
    """Two series, whose labels come `LATE` steps later."""
    random, step = np.random.default_rng(0), np.arange(2 * STEPS) // 2
    times = pl.Series([datetime(2024, 1, 1) + timedelta(hours=12 * int(each)) for each in step])
    frame = pl.DataFrame({"time": times, "series": ["a", "b"] * STEPS, "known_at": times + timedelta(hours=12 * LATE)})
    if kind == "classes":
        chances = pl.DataFrame(random.dirichlet([1, 1, 1], len(step)), [f"p_{name}" for name in CLASSES])
        labels = random.choice([*CLASSES, "yak"], len(step), p=[0.4, 0.3, 0.27, 0.03])
        return frame.hstack(chances).with_columns(y=pl.Series(labels))
    frame = frame.with_columns(y=pl.Series(random.poisson(2, len(step)), dtype=pl.Float64).clip(0, 6))
    guess = pl.Series(random.uniform(1, 3, len(step)))
    if kind == "shifts":
        return frame.with_columns(forecast=guess, shift=pl.Series(random.choice(["day", "night"], len(step))))
    return frame.with_columns(guess.alias(kind))


def as_lines(frame):
    lines = []
    for row in frame.with_columns(pl.col("time", "known_at").dt.to_string("iso:strict")).to_dicts():
        label = {key: row[key] for key in ("time", "series")} | {key: row.pop(key) for key in ("y", "known_at")}
        if "p_cat" in row:
            row["probabilities"] = {name: row.pop(f"p_{name}") for name in CLASSES}
        lines += [(row["time"], 1, row), (label["known_at"], 0, label)]
    return [line for *_, line in sorted(lines, key=lambda each: each[:2])]


# The kind of table, the settings of both runs, and those that only a table needs.
SHAPES = {
    "one bound of a point": ("forecast", {"side": "upper"}, {}),
    "a lone bound": ("lower", {"calibrators": ["raw", "aci"]}, {"lower": "lower"}),
    "limits": ("forecast", {"floor": 0, "ceiling": 6, "integer": True}, {}),
    "groups": ("shifts", {"groups": "shift"}, {}),
    "pooled hours": ("forecast", {"groups": "hour", "pool": True}, {}),
    "classes": ("classes", {"alphas": [0.2, 0.4]}, {"probabilities": "p_"}),
    "by class": ("classes", {"score": "aps", "per_class": True, "pool": True}, {"probabilities": "p_"}),
    "classes, later still": ("classes", {"score": "raps", "arrivals": ["jitter=2"]}, {"probabilities": "p_"}),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_shape(shape, tmp_path):
    kind, settings, columns = SHAPES[shape]
    settings, frame = {"calibrators": ["aci", "fixed"], "alphas": [0.2]} | settings, table(kind)
    lines, heard = as_lines(frame), Heard()
    send(tmp_path, lines[:70], 9, asyncio.CancelledError, heard=heard, **settings)
    send(tmp_path, lines[70:90], 1, Killed, heard=heard, **settings)
    send(tmp_path, lines[90:], finish=True, heard=heard, **settings)

    live, replayed = driftline.open_run(tmp_path), driftline.run(frame, **settings, **columns)
    expected = replayed.sets()
    assert_frame_equal(live.sets(), expected, check_exact=True, check_column_order=False)
    assert_frame_equal(live.summary(), replayed.summary())
    assert not heard.warnings and expected.height > STEPS
    printed = [each for answer in heard.answers for each in answer["sets"]]
    for key in ("classes", "size") if kind == "classes" else ("lower", "upper"):
        logged = [None if each in (np.inf, -np.inf) else each for each in expected[key].to_list()]
        assert [each[key] for each in printed] == logged


def chances(time, **given):
    return {"time": time, "probabilities": given}


@pytest.mark.parametrize(
    ("first", "bad", "settings", "problem"),
    [
        (forecast(1), {"time": 1, "y": 0.5}, {"integer": True}, "not a whole number"),
        (forecast(1), {"time": 1, "y": 1.5}, {"integer": True}, "not a whole number"),
        (forecast(1, shift="day"), forecast(2), {"groups": "shift"}, 'grouped by "shift"'),
        ({"time": 1, "lower": 0}, {"time": 2, "upper": 0}, {}, 'give only "lower"'),
        (chances(1, cat=1, dog=0), chances(2, cat=0.5, dog=0.4), {}, "add up to 0.9"),
        (chances(1, cat=1, dog=0), chances(2, cat=0.5, emu=0.5), {}, 'no class "emu"'),
        (chances(1, cat=1, dog=0), forecast(2), {}, 'needs "probabilities"'),
    ],
)
def test_a_line_that_does_not_fit_the_shape_is_named_and_the_run_goes_on(first, bad, settings, problem, tmp_path):
    heard = send(tmp_path, [first, bad, first | {"time": 3}], **AT_ONCE, **settings)
    (warning,) = heard.warnings
    assert "line 2" in warning and problem in warning
    assert heard.each("time") == [1, 3]


def test_a_pairing_that_makes_no_sense_is_refused_and_leaves_no_run(tmp_path):
    with pytest.raises(driftline.InputError, match="has no ends"):
        send(tmp_path / "run", [chances(1, cat=1, dog=0)], side="upper")
    assert not (tmp_path / "run").exists()
