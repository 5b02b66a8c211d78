"""One bound, limits, groups and classes each equal a plain loop, with late labels too. All data is simulated."""

import math
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
from plain_replay import assert_same_log, read_log
from plain_shapes import plain_bounds, plain_classes

import driftline

STEPS = 300
CLASSES = ["ant", "bee", "cat", "dog"]


def numbers(seed=0):
    """Quarters keep the arithmetic exact."""
    random = np.random.default_rng(seed)
    forecast = random.integers(0, 12, STEPS) / 4
    shift = random.choice(["day", "night"], STEPS)
    y = random.poisson(forecast + 6 * (shift == "night") * random.random(STEPS)).astype(float)
    times = [datetime(2024, 1, 1) + timedelta(hours=8 * step) for step in range(STEPS)]
    return pl.DataFrame({"time": times, "forecast": forecast, "y": y, "shift": shift})


def chances(seed=0, strangers=0.0):
    random = np.random.default_rng(seed)
    p = random.dirichlet([2, 1, 0.5, 0.5], STEPS)
    y = ["emu" if random.random() < strangers else random.choice(CLASSES, p=row) for row in p]
    return pl.DataFrame(p, [f"p_{name}" for name in CLASSES]).with_columns(y=pl.Series(map(str, y)))


def bounds_of(run):
    return {row[0]: row[1:] for row in read_log(run, "sets").select("forecast_id", "lower", "upper").iter_rows()}


@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_bound_takes_all_of_alpha(side, delay):
    frame = numbers()
    run = driftline.run(frame, side=side, calibrators="aci:gamma=0.01", arrivals=f"delay={delay}")
    assert bounds_of(run) == plain_bounds(frame["forecast"], frame["y"], side=side, delay=delay, gamma=0.01)


@pytest.mark.parametrize("side", ["lower", "upper"])
def test_every_calibrator_holds_one_bound(side):
    frame = driftline.simulate("iid", steps=1500)
    sets = driftline.run(frame, side=side, calibrators="all", alphas=0.2, warmup=100, window=200).sets()
    assert set(sets["upper" if side == "lower" else "lower"].drop_nulls().abs()) == {math.inf}
    coverage = dict(sets.group_by("calibrator").agg(pl.mean("covered")).iter_rows())
    assert len(coverage) >= 16
    assert coverage == pytest.approx(dict.fromkeys(coverage, 0.8), abs=0.07)


def test_limits_trim_inward_and_leave_the_nearest_label_in_a_set_that_they_would_empty():
    frame, settings = numbers(), {"calibrators": "all", "arrivals": ["delay=0", "delay=9"], "window": 200}
    top = frame["y"].max()
    free, trimmed = (
        driftline.run(frame, **settings),
        driftline.run(frame, floor=0, ceiling=top, integer=True, **settings),
    )
    lower, upper = pl.col("lower").clip(0).ceil(), pl.col("upper").clip(None, top).floor()
    middle = ((pl.col("lower").clip(0, top) + pl.col("upper").clip(0, top)) / 2).round()
    expected = free.sets().select(pl.when(lower <= upper).then(end).otherwise(middle) for end in (lower, upper))
    assert trimmed.sets().select("lower", "upper").equals(expected)
    is_kept = free.sets().select((lower <= upper).fill_null(True)).to_series()
    assert not is_kept.all()
    assert trimmed.sets().filter(is_kept)["covered"].equals(free.sets().filter(is_kept)["covered"])
    assert [any("--floor 0" in note for note in run.manifest["notes"]) for run in (free, trimmed)] == [True, False]
    assert not any("--floor" in note for note in driftline.run(frame.with_columns(pl.col("y") - 1)).manifest["notes"])


@pytest.mark.parametrize(
    ("limit", "problem"),
    [(["--floor", 2], "below --floor 2"), (["--ceiling", 1.25], "above --ceiling 1.25"), (["--integer"], "whole")],
)
def test_a_label_outside_the_limits_is_named(limit, problem, cli, tmp_path):
    first = 1 if "--ceiling" in limit else 2
    (tmp_path / "f.csv").write_text(f"y,forecast\n{first},0\n,0\n1.5,0\n")
    result = cli("replay", "f.csv", *limit)
    said = " ".join((result.out + result.err).split())
    assert result.code == (2 if "--integer" in limit else 0)  # one label past a floor or ceiling is only a miss
    assert "row 4: the label 1.5" in said
    assert problem in said


@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("groups", [["shift"], ["hour"], ["shift", "hour"], ["weekday"], ["month"]])
def test_each_group_is_calibrated_apart(groups, delay):
    frame = numbers()
    time = frame["time"].dt
    keys = frame.with_columns(hour=time.hour(), weekday=time.weekday(), month=time.month()).select(groups).rows()
    run = driftline.run(frame, groups=groups, calibrators="aci", arrivals=f"delay={delay}", block_size=90)
    expected = plain_bounds(frame["forecast"], frame["y"], keys=keys, delay=delay)
    assert bounds_of(run) == expected
    assert run.sets().select(groups).rows() == [keys[step] for step in expected]


def test_a_pool_shares_across_series_within_a_group():
    frame = numbers().with_columns(series=pl.Series(range(STEPS)) % 50)
    run = driftline.run(frame, groups="shift", pool=True, calibrators="aci")
    assert bounds_of(run) == plain_bounds(frame["forecast"], frame["y"], keys=frame["shift"].to_list())


@pytest.mark.parametrize("delay", [0, 7])
@pytest.mark.parametrize("per_class", [False, True])
@pytest.mark.parametrize("score", ["lac", "aps", "raps"])
def test_sets_of_classes(score, per_class, delay):
    frame = chances(strangers=0.03)
    settings = {"score": score, "per_class": per_class, "arrivals": f"delay={delay}", "block_size": 70}
    run = driftline.run(frame, probabilities="p_", calibrators="aci:gamma=0.05", **settings)
    rows = [dict(zip(CLASSES, row, strict=True)) for row in frame.drop("y").iter_rows()]
    expected = plain_classes(rows, frame["y"], score=score, per_class=per_class, delay=delay, gamma=0.05)
    assert dict(read_log(run, "sets").select("forecast_id", "classes").iter_rows()) == expected
    hits = [frame["y"][step] in classes for step, classes in expected.items()]
    assert run.sets().select("size", "covered").rows() == list(zip(map(len, expected.values()), hits, strict=True))
    assert run.manifest["counts"][f"delay={delay}"]["labelled"] == len(expected)
    assert set(read_log(run, "labels")["class"]) == {*CLASSES, "emu"}


@pytest.mark.parametrize(
    ("data", "settings"),
    [
        (chances(strangers=0.05), {"probabilities": "p_", "score": "aps"}),
        (chances(), {"probabilities": "p_", "per_class": True}),
        (numbers(), {"groups": ["shift", "hour"], "side": "upper", "floor": 0, "pool": True}),
    ],
)
def test_each_shape_resumes_to_the_same_log(data, settings, tmp_path, monkeypatch):
    from driftline.engine.pipeline import Pipeline

    settings = settings | {"arrivals": "delay=20", "block_size": 50, "commit_rows": 1}
    process = Pipeline.process

    def stops(pipeline, *block):
        if pipeline.numbering.next_id > 180:
            raise OSError("stopped")
        return process(pipeline, *block)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="stopped"):
        patch.setattr(Pipeline, "process", stops)
        driftline.run(data, out=tmp_path / "run", **settings)
    assert driftline.open_run(tmp_path / "run").manifest["checkpoint"]
    resumed = driftline.run(data, out=tmp_path / "run", resume=True, **settings)
    assert_same_log(resumed, driftline.run(data, **settings))


@pytest.mark.parametrize(
    ("row", "problem"),
    [((0.5, 0.4), "add up to 0.9"), ((1.2, -0.2), "below 0 or above 1"), ((1.0, None), "a probability is empty")],
)
def test_probabilities_that_are_not_probabilities_are_named(row, problem):
    frame = pl.DataFrame([(0.5, 0.5, "a"), (*row, "b")], ["p_a", "p_b", "y"], orient="row")
    with pytest.raises(driftline.InputError, match=f"row 2.*{problem}"):
        driftline.run(frame, probabilities="p_")


@pytest.mark.parametrize(
    ("data", "settings", "reason"),
    [
        (numbers(), {"side": "lower", "two_sided": True}, "all of alpha"),
        (numbers(), {"floor": 1, "ceiling": 0}, "above --ceiling"),
        (numbers(), {"score": "aps"}, "is for classes"),
        (numbers(), {"per_class": True}, "for sets of classes"),
        (numbers(), {"groups": "shfit"}, "shift"),
        (numbers().drop("time"), {"groups": "hour"}, "times of day"),
        (chances(), {"probabilities": "p_", "side": "upper"}, "has no ends"),
        (chances(), {"probabilities": "p_", "calibrators": "multiqt"}, "has no ends"),
        (chances(), {"probabilities": "p_", "score": "apz"}, "Did you mean 'aps'"),
    ],
)
def test_pairings_that_make_no_sense_are_refused_with_the_reason(data, settings, reason):
    with pytest.raises(driftline.InputError, match=reason):
        driftline.run(data, **settings)
