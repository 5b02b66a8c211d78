"""Whatever is undone leaves no trace in the sets that follow."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from daily_rig import HISTORY, date, files_of, forecasts, history, labels, logged, news, started
from faults import crash_images
from live_rig import Killed, send
from polars.testing import assert_frame_equal

import driftline
from driftline.engine.log import checkpoint
from driftline.engine.log.reading import Log
from driftline.engine.log.states import UNDOABLE_CALLS, Point, States
from driftline.engine.session import session

BAD_DAYS = [
    lambda day: [labels(day).with_columns(y=0.0), forecasts(day)],
    lambda day: [labels(day).with_columns(pl.col("y") * 1000)],
    lambda day: [labels(day - 1).with_columns(y=5.0), forecasts(day).with_columns(pl.col("unique_id") + "x")],
    lambda day: [forecasts(day).with_columns(pl.col(pl.Date).dt.offset_by("18y"))],
    lambda day: news(day - 1),
]


@pytest.fixture(params=["a small state", "a large state"])
def size(request, monkeypatch):
    """A large one is kept as a few checkpoints and each call's blocks."""
    if request.param == "a large state":
        monkeypatch.setattr(session, "_SMALL_STATE_BYTES", 0)
        monkeypatch.setattr(session, "_BYTES_WRITTEN_PER_ROW_REDONE", 1)
        monkeypatch.setattr(checkpoint, "_COMPRESSED_FROM_BYTES", 0)
        monkeypatch.setattr(checkpoint, "_PIECE_BYTES", 1 << 14)


large = pytest.mark.parametrize("size", ["a large state"], indirect=True)


def lines(tables):
    return [line for table in tables for line in table.cast({pl.Date: pl.String}).to_dicts()]


def receipts(folder):
    return driftline.open_run(folder).calls().drop("at")


@pytest.mark.parametrize(
    ("seed", "size"), [(0, "a large state"), (1, "a large state"), (2, "a small state")], indirect=["size"]
)
def test_any_mix_of_good_calls_bad_calls_undos_and_kills_ends_with_the_good_calls_sets(seed, size, tmp_path):
    random = np.random.default_rng(seed)
    settings = [{}, {"calibrators": ["aci", "pid"], "learn_from": "latest", "most_pending": 60}, {"pool": True}][seed]
    job, good = started(tmp_path / "job", **settings), started(tmp_path / "good", **settings)

    def killed(action):
        """Leaves the folder as a kill at some point of the action would."""
        with crash_images(job, store := tmp_path / "images", random) as images:
            action()
        shutil.rmtree(job)
        images[random.integers(len(images))].rename(job)
        shutil.rmtree(store)

    for day in range(HISTORY, HISTORY + 6):
        for _ in range(random.integers(3)):
            tables, way = BAD_DAYS[random.integers(len(BAD_DAYS))](day), random.integers(4)
            if way == 0:
                send(job, lines(tables), stop=Killed if random.random() < 0.5 else None, **settings)
                driftline.undo(job)
            elif way == 1:
                killed(lambda: driftline.calibrate(tables, out=job, accept=True))  # noqa: B023
            else:
                driftline.calibrate(tables, out=job, accept=True)
        if (bad := len(Log(job).calls()) - len(Log(good).calls())) and random.random() < 0.4:
            killed(lambda: driftline.undo(job, bad))
        if bad := len(Log(job).calls()) - len(Log(good).calls()):
            assert len(driftline.undo(job, bad)) == bad
        assert logged(job) == logged(good)
        assert_frame_equal(driftline.calibrate(news(day), out=job), driftline.calibrate(news(day), out=good))
    assert logged(job) == logged(good)
    assert_frame_equal(receipts(job), receipts(good))
    settings.pop("most_pending", None)
    assert_frame_equal(driftline.calibrate(history(46), **settings), driftline.calibrate(history(46), out=job))


@large
@pytest.mark.parametrize(
    "shape",
    [{"total": ["horizons=2", "all"]}, {"joint": True}, {"quantiles": [0.1, 0.5, 0.9], "chance_above": 105}],
    ids=lambda shape: next(iter(shape)),
)
def test_every_shape_is_carried_on_and_undone_as_one_call_would_give_it(shape, size, tmp_path):
    job = started(tmp_path, days=2, **shape)
    driftline.calibrate(BAD_DAYS[0](HISTORY + 2), out=job)
    assert driftline.undo(job)["coverage"][0] == 0
    whole = driftline.calibrate(history(HISTORY + 3), **shape).filter(cutoff=date(HISTORY + 2))
    assert_frame_equal(driftline.calibrate(news(HISTORY + 2), out=job), whole.drop("y", strict=False))


@large
def test_ten_calls_can_be_undone_after_parts_have_been_merged(size, tmp_path, cli):
    job = started(tmp_path / "job", days=10, calibrator="aci")
    good = Path(shutil.copytree(job, tmp_path / "good"))
    for day in range(HISTORY + 10, HISTORY + 20):
        driftline.calibrate(BAD_DAYS[0](day), out=job)
    assert any(job.glob("sets/*-*-*"))
    before = files_of(job)
    refused = cli("undo", "job", "--calls", 11)
    assert (refused.code, "last 10 calls" in refused.err, files_of(job)) == (2, True, before)
    assert cli("undo", "job", "--calls", 9).err.count("Undone: Call") == 9
    assert "Undone: Call 12." in cli("undo", "job").err
    assert logged(job) == logged(good)
    assert len(pl.read_parquet(job / "undone" / "*-sets-*.parquet")) == 10 * 12
    assert_frame_equal(*(driftline.calibrate(news(HISTORY + 10), out=each) for each in (job, good)))


@large
def test_a_crash_at_any_point_of_an_undo_leaves_the_run_before_or_after_it(size, tmp_path):
    job = started(tmp_path / "job", days=1, calibrator="aci")
    driftline.calibrate(labels(HISTORY + 1), out=job)  # which leaves a provisional part
    after = logged(job)
    driftline.calibrate(forecasts(HISTORY + 1).with_columns(M=0.0), out=job)
    before = logged(job)
    with crash_images(job, tmp_path, np.random.default_rng(0)) as images:
        driftline.undo(job)
    expected = driftline.calibrate(forecasts(HISTORY + 1), out=job)
    assert {logged(image) == after for image in images} == {False, True}
    for image in images:
        if logged(image) != after:
            assert logged(image) == before
            driftline.undo(image)
        assert_frame_equal(driftline.calibrate(forecasts(HISTORY + 1), out=image), expected)
        assert logged(image) == logged(job)


def test_undoing_a_call_keeps_the_lines_that_a_killed_live_run_took_before_it(tmp_path):
    job, good = started(tmp_path / "job"), started(tmp_path / "good", days=1)
    send(job, lines(news(HISTORY)), stop=Killed)
    driftline.calibrate(BAD_DAYS[0](HISTORY + 1), out=job)
    driftline.undo(job)
    assert_frame_equal(*(driftline.calibrate(news(HISTORY + 1), out=each) for each in (job, good)))


def test_the_lines_of_a_killed_live_run_are_a_call_of_their_own(tmp_path):
    job, good = started(tmp_path / "job"), started(tmp_path / "good", days=1)
    send(job, lines(news(HISTORY)))
    send(job, lines(BAD_DAYS[0](HISTORY + 1)), stop=Killed)
    assert driftline.undo(job).is_empty()
    assert_frame_equal(*(driftline.calibrate(news(HISTORY + 1), out=each) for each in (job, good)))


def test_what_cannot_be_undone_is_refused(tmp_path):
    with pytest.raises(driftline.InputError, match="None of its calls"):
        driftline.undo(started(tmp_path / "job"))
    with pytest.raises(driftline.InputError, match="from 1 up"):
        driftline.undo(tmp_path / "job", 0)
    with pytest.raises(driftline.InputError, match="not an open run"):
        driftline.undo(driftline.run(history()).folder)


@pytest.mark.parametrize("seed", range(5))
def test_every_state_that_can_be_gone_back_to_can_be_rebuilt_from_few_checkpoints(seed):
    random, states = np.random.default_rng(seed), States([1])
    for commit in range(2, 200):
        has_blocks = seed == 0 or random.random() < 0.9
        states = states.after(commit, not has_blocks or random.random() < 0.5, has_blocks, Point(commit - 1, []))
        assert len(states.points) == min(commit - 1, UNDOABLE_CALLS)
        for at in [*(point.commit for point in states.points), commit]:
            earlier = states.at(at)
            assert earlier.to_redo == list(range(earlier.checkpoints[-1] + 1, at + 1))
        assert seed or len(states.checkpoints) <= 3


def test_a_released_run_can_undo_the_calls_made_since_it_was_upgraded(size, tmp_path):
    release = Path(__file__).parents[2] / "release"
    unpack = runpy.run_path(str(release / "release_cases.py"))["unpack"]
    job, good = (unpack(release / "format-2" / "daily-steady", tmp_path / name) / "run" for name in ("job", "good"))
    day = [job.parent / f"next-2-{kind}.csv" for kind in ("labels", "forecasts")]
    with pytest.raises(driftline.InputError, match="None of its calls"):
        driftline.undo(job)
    for table in day:
        driftline.calibrate(table, out=job)
    assert driftline.undo(job, 2)["coverage"][0] is not None
    assert (logged(job), Log(job).calls()) == (logged(good), [])
    assert_frame_equal(*(driftline.calibrate(day, out=each) for each in (job, good)))
