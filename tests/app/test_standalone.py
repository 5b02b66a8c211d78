"""`Calibrator` issues a replay's sets for many series, from numbers or arrays, in every shape. Data is simulated."""

import math
import pickle
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from plain_replay import read_log

import driftline
from driftline import Calibrator, InputError

ORIGINS, DELAY = 90, 3
CLASSES = [0, 1, 2]


def panel():
    random = np.random.default_rng(0)
    keys = [(datetime(2024, 1, 1) + timedelta(hours=8 * t), s, h) for t in range(ORIGINS) for s in "ab" for h in (1, 2)]
    frame = pl.DataFrame(keys, ["time", "series", "horizon"], orient="row")
    forecast = random.uniform(1, 5, len(frame))
    return frame.with_columns(
        forecast=forecast, y=random.poisson(forecast).astype(float), shift=random.choice(["x", "z"], len(frame))
    )


def served(calibrator, frame, in_arrays, groups=(), restart_at=40):
    """Labels arrive as in a replay with `delay=DELAY`."""
    sets, waiting = [], []
    for step, rows in enumerate(frame.partition_by("time")):
        if step == restart_at:
            calibrator = pickle.loads(pickle.dumps(calibrator))
        keys = {name: rows[name] for name in ("series", "horizon", "time")}
        if in_arrays:
            issued = list(calibrator.predict(rows["forecast"], groups={name: rows[name] for name in groups}, **keys))
        else:
            issued = [
                calibrator.predict(row["forecast"], groups={g: row[g] for g in groups}, **{k: row[k] for k in keys})
                for row in rows.iter_rows(named=True)
            ]
        sets += issued
        waiting += zip(step + rows["horizon"] - 1 + DELAY, issued, rows["y"], strict=True)
        due = [(each, label) for at, each, label in waiting if at == step]
        if in_arrays:
            calibrator.update([each for each, _ in due], np.array([label for _, label in due]))
        else:
            for each, label in due:
                calibrator.update(each, label)
    return [(number, each.lower, each.upper) for number, each in enumerate(sets) if not each.warming_up]


@pytest.mark.parametrize("in_arrays", [False, True])
@pytest.mark.parametrize(
    ("spec", "settings"),
    [
        ("aci", {}),
        ("acmcp", {}),
        ("auto", {}),
        ("steady", {"pool": True, "groups": ["shift", "hour"]}),
        ("aci", {"side": "upper", "floor": 0, "integer": True}),
    ],
)
def test_many_series_and_horizons_get_the_sets_of_a_replay(spec, settings, in_arrays):
    frame = panel()
    run = driftline.run(frame, calibrators=spec, arrivals=f"delay={DELAY}", **settings)
    columns = [name for name in settings.get("groups", ()) if name in frame]
    expected = read_log(run, "sets").select("forecast_id", "lower", "upper").rows()
    assert len(expected) > 200
    assert served(Calibrator(spec, **settings), frame, in_arrays, columns) == expected


@pytest.mark.parametrize("per_class", [False, True])
def test_classes_get_the_sets_of_a_replay(per_class):
    random = np.random.default_rng(1)
    chances = random.dirichlet([1, 1, 1], 120)
    labels = [int(random.choice(CLASSES, p=row)) for row in chances]
    frame = pl.DataFrame(chances, [f"p{name}" for name in CLASSES]).with_columns(y=pl.Series(labels))
    run = driftline.run(frame, probabilities="p", calibrators="aci", score="raps", per_class=per_class)
    calibrator, sets = Calibrator(classes=CLASSES, score="raps", per_class=per_class), []
    for step, (row, label) in enumerate(zip(chances, labels, strict=True)):
        issued = calibrator.predict(probabilities=row if step % 2 else dict(zip(CLASSES, row, strict=True)))
        calibrator.update(issued, label)
        if not issued.warming_up:
            sets.append(([str(name) for name in issued.classes], label in issued))
        if step == 60:
            calibrator = pickle.loads(pickle.dumps(calibrator))
    assert sets == run.sets().select("classes", "covered").rows()
    assert [each.classes for each in Calibrator(classes=CLASSES).predict(probabilities=chances[:2])] == [(0, 1, 2)] * 2


def test_a_lone_bound_and_an_array_of_bands():
    calibrator = Calibrator("raw", bands=True, side="lower")
    assert (issued := calibrator.predict(lower=-2.0)).lower == -2.0
    assert issued.upper == math.inf
    sets = Calibrator("raw", bands=True).predict(lower=[0, 5], upper=np.array([1, 3]))
    assert (sets.lower.tolist(), sets.upper.tolist()) == ([0, 3], [1, 5])


def test_past_its_limit_it_gives_up_on_the_oldest_sets():
    calibrator = Calibrator(most_pending=5)
    first = [calibrator.predict(0.0) for _ in range(4)]
    calibrator.update(first[1], 1.0)
    later = calibrator.predict(np.zeros(4))
    assert calibrator.pending == 5
    with pytest.raises(InputError, match="most_pending"):
        calibrator.update(first[2], 1.0)
    calibrator.update([first[3], *later], np.ones(5))
    assert calibrator.pending == 0


@pytest.mark.parametrize(
    ("call", "problem"),
    [
        (lambda each: each.predict([1.0, math.inf]), "item 1: the forecast is infinite"),
        (lambda each: each.predict([1.0, 2.0], series=["a"]), "different lengths"),
        (lambda each: each.predict("high"), "must be a number"),
        (lambda each: each.predict(1.0, horizon=1.5), "whole number"),
        (lambda each: each.predict(1.0, time="noon"), "date or a datetime"),
        (lambda each: each.predict(1.0, groups={"shop": 1}), "group 'shop'"),
        (lambda each: each.update([0, 1], [1.0]), "2 sets, but 1 labels"),
        (lambda each: each.update([0, 0], [1.0, 1.0]), "set 0 is not awaiting"),
        (lambda each: each.update([0, 7], [1.0, 1.0]), "set 7 is not awaiting"),
    ],
)
def test_a_bad_call_is_named_and_changes_nothing(call, problem):
    calibrator = Calibrator("fixed", floor=0, warmup=0, quantile="empirical")
    sets = calibrator.predict([0.0, 0.0])
    with pytest.raises(InputError, match=problem):
        call(calibrator)
    calibrator.update(sets, [2.0, 3.0])
    assert calibrator.predict(0.0) == driftline.PredictionSet(2, 0.0, 3.0, 0.1, False)


def lines_of(frame):
    return frame.with_columns(pl.col("time").dt.to_string("iso:strict")).write_ndjson()


@pytest.mark.parametrize("spec", ["auto", "aci"])
def test_it_carries_on_from_an_open_run_to_the_sets_of_one_replay(spec, cli, tmp_path):
    frame = panel().filter(horizon=1)
    past, future = frame[:100], frame[100:]
    awaited = past["y"][-1]
    past[-1, "y"] = None
    (tmp_path / "past.jsonl").write_text(lines_of(past))
    options = "-c fixed -c aci -c auto --alpha 0.1 --alpha 0.3 --group shift --arrival delay=0 --arrival drop=1"
    assert cli("live", "past.jsonl", "--out", "run", *options.split()).code == 0
    stored = {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}

    calibrator = Calibrator.from_run(driftline.open_run("run"), spec, alpha=0.3, arrival="delay=0")
    assert calibrator.pending == 1
    calibrator.update(99, awaited)
    sets = []
    for step, rows in enumerate(future.partition_by("time")):
        keys = {"series": rows["series"], "time": rows["time"], "groups": {"shift": rows["shift"]}}
        calibrator.update(issued := calibrator.predict(rows["forecast"], **keys), rows["y"])
        sets += [(each.lower, each.upper) for each in issued]
        if step == 10:
            calibrator = pickle.loads(pickle.dumps(calibrator))

    replay = driftline.run(frame, calibrators=spec, alphas=[0.1, 0.3], groups="shift").sets()
    replay = replay.filter(pl.col("time") >= future["time"][0], alpha=0.3).sort("time", "series")
    assert sets == replay.select("lower", "upper").rows()
    assert stored == {path: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}
    with pytest.raises(InputError, match=r"pass alpha= as one of the run's: 0\.1, 0\.3"):
        Calibrator.from_run("run", spec)


def test_labels_that_a_run_still_holds_back_are_learnt(cli, tmp_path):
    (tmp_path / "past.jsonl").write_text("".join(f'{{"forecast": 0, "y": {y}}}\n' for y in range(1, 16)))
    cli("live", "past.jsonl", "--out", "run", "-c", "fixed", "--arrival", "delay=100")
    assert Calibrator.from_run("run").predict(0.0, id=15) == driftline.PredictionSet(15, -15.0, 15.0, 0.1, False)


def test_a_finished_run_names_the_way_to_an_open_one():
    with pytest.raises(InputError, match="driftline calibrate"):
        Calibrator.from_run(driftline.run(panel()))
