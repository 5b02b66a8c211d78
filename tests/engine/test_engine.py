"""The engine's promises: the replay rules, one log whatever the plumbing, no look-ahead, and clean failure."""

import asyncio
import hashlib

import numpy as np
import polars as pl
import pytest
from plain_replay import assert_same_log, assert_same_sets, plain_sets, random_forecasts, read_log, scores_frame

import driftline
from driftline import Forecast, Label
from driftline.engine.calibration import calibrators

ARRIVALS = ["delay=3", "delay=2,batch=5", "jitter=6,drop=0.2", "exponential=3,outage=4,every=15"]


@pytest.mark.parametrize("seed", range(40))
def test_the_engine_equals_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    rows = random_forecasts(seed, known_at=seed % 2)
    delay, batch = int(random.choice([0, 0, 1, 7])), int(random.choice([1, 1, 2, 9]))
    gamma, conformal = float(random.choice([0, 0.03, 0.4])), bool(random.integers(2))
    common = {"window": int(random.choice([5, 17, 1250])), "warmup": int(random.integers(1, 8)), "pool": seed % 3 == 0}
    run = driftline.run(
        pl.DataFrame(rows),
        calibrators=f"aci:gamma={gamma}",
        alphas=0.2,
        arrivals=f"batch={batch},delay={delay}",
        quantile="conformal" if conformal else "empirical",
        block_size=int(random.choice([1, 7, 1000])),
        **common,
    )
    assert_same_sets(
        run, plain_sets(rows, alpha=0.2, gamma=gamma, conformal=conformal, delay=delay, batch=batch, **common)
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_arrivals_equal_a_plain_loop_given_the_logged_delays(seed):
    rows = [row for row in random_forecasts(seed, horizons=(1,)) if row["y"] is not None]
    arrival = ["jitter=9,drop=0.3", "exponential=4,outage=5,every=20"][seed % 2]
    run = driftline.run(pl.DataFrame(rows), calibrators="aci:gamma=0.1", arrivals=arrival, seed=seed, warmup=3)
    labels = read_log(run, "labels")
    assert not labels["forecast_id"].is_sorted()
    for number, delay, seen in labels.select("forecast_id", "delay", "seen").iter_rows():
        rows[number] |= {"wait": delay, "hidden": not seen}
    assert_same_sets(run, plain_sets(rows, gamma=0.1, warmup=3))


@pytest.mark.parametrize("known_at", [False, True])
@pytest.mark.parametrize(("block_size", "queue_size"), [(1, 1), (5, 3), (64, 100)])
def test_block_and_queue_size_never_change_the_log(known_at, block_size, queue_size):
    frame = pl.DataFrame(random_forecasts(1, known_at=known_at))
    settings = {"arrivals": ARRIVALS, "alphas": [0.1, 0.3], "calibrators": ["aci", "aci:late=interleaved"], "warmup": 3}
    usual = driftline.run(frame, **settings)
    assert_same_log(driftline.run(frame, block_size=block_size, queue_size=queue_size, **settings), usual)


@pytest.mark.parametrize("known_at", [False, True])
@pytest.mark.parametrize("block_size", [40, None])
def test_taking_one_stream_at_a_time_never_changes_the_log(known_at, block_size, monkeypatch):
    frame = pl.DataFrame(random_forecasts(3, known_at=known_at))
    settings = {"arrivals": ARRIVALS, "calibrators": ["steady", "dtaci", "aci:late=interleaved"], "window": 9}
    usual, sorts = driftline.run(frame, warmup=3, **settings), []
    monkeypatch.setattr(calibrators, "_CACHE_BYTES", 0)
    by_pool = calibrators.Calibrators._by_pool
    monkeypatch.setattr(calibrators.Calibrators, "_by_pool", lambda *block: sorts.append(by_pool(*block)) or sorts[-1])
    assert_same_log(driftline.run(frame, warmup=3, block_size=block_size, **settings), usual)
    assert any((np.diff(order[order >= 0]) < 0).any() for order in sorts)


def test_blocks_that_grow_with_the_number_of_series_never_change_the_log(monkeypatch):
    frame = driftline.simulate("drift", 100, series=50)
    usual = driftline.run(frame, arrivals="delay=3")
    monkeypatch.setattr("driftline.jobs.inputs._BLOCK", 70)
    assert_same_log(driftline.run(frame, arrivals="delay=3"), usual)


async def stalling(name, stall_seed):
    random, stalls = np.random.default_rng(ord(name)), np.random.default_rng(stall_seed)
    for time in range(60):
        await asyncio.sleep(0.002 * (stalls.random() < 0.1))
        yield Forecast(time, 0.0, series=name)
        yield Label(time, random.normal(), series=name)


async def test_feed_stalls_never_change_the_log():
    runs = [
        await driftline.arun([stalling(name, 3 * seed + rank) for rank, name in enumerate("bac")], pool=True, **sizes)
        for seed, sizes in enumerate([{}, {"block_size": 1, "queue_size": 1}, {"block_size": 7, "queue_size": 50}])
    ]
    assert_same_log(runs[1], runs[0])
    assert_same_log(runs[2], runs[0])
    assert runs[0].sets().filter(calibrator="aci", time=30)["series"].to_list() == ["b", "a", "c"]


def test_the_same_inputs_and_seed_give_the_same_bytes():
    def digests(seed):
        run = driftline.run(pl.DataFrame(random_forecasts(2)), arrivals=ARRIVALS, seed=seed, warmup=3)
        return [hashlib.sha256(path.read_bytes()).digest() for path in sorted(run.folder.rglob("*.parquet"))]

    assert digests(5) == digests(5) != digests(6)


@pytest.mark.parametrize(
    "settings",
    [{"calibrators": "all"}, {"forecaster": "last"}, {"forecaster": "sklearn.linear_model:Ridge:refit=5"}],
    ids=["calibrators", "last", "ridge"],
)
def test_changing_unrevealed_labels_never_changes_the_past(settings):
    labels, now = np.random.default_rng(0).normal(size=200), 120

    def sets(first_changed):
        changed = np.where(np.arange(200) >= first_changed, 1e9, labels)
        run = driftline.run(scores_frame(changed, horizon=[4] * 200), **settings)
        return run.sets().filter(pl.col("time") <= now).select("time", "forecast", "lower", "upper", "alpha_t")

    assert sets(200).height > 0
    assert sets(now - 3).equals(sets(200))
    assert not sets(now - 4).equals(sets(200))


def adversarial_scores(kind, steps=3000):
    time = np.arange(steps)
    return {
        "growing": 1.0 + time,
        "shrinking": 1 / (1.0 + time),
        "swinging": np.where(time // 300 % 2, 1e6 + time, 1 / (1.0 + time)),
        "heavy": np.abs(np.random.default_rng(0).standard_cauchy(steps)) * 10.0 ** (time // 500 % 3),
    }[kind]


@pytest.mark.parametrize("kind", ["growing", "shrinking", "swinging", "heavy"])
def test_the_papers_bounds_and_the_bound_under_delay_hold_on_adversarial_data(kind):
    alpha, gamma = 0.1, 0.05
    most_pending = {"delay=0": 1, "delay=40": 41, "delay=5,batch=30": 35}
    run = driftline.run(
        scores_frame(adversarial_scores(kind)), calibrators=f"aci:gamma={gamma}", arrivals=list(most_pending)
    )
    for arrival, pending in most_pending.items():
        sets = run.sets().filter(arrival=arrival)
        assert read_log(run, "labels").filter(arrival=arrival)["pending"].max() == pending
        assert sets["alpha_t"].is_between(-pending * gamma, 1 + pending * gamma).all()
        count = np.arange(1, len(sets) + 1)
        gaps = np.abs(np.cumsum(~sets["covered"].to_numpy()) / count - alpha)
        bounds = (max(alpha, 1 - alpha) + pending * gamma) / (count * gamma)
        assert (gaps <= bounds).all() if pending == 1 else gaps[-1] <= bounds[-1]


def test_momentum_follows_equation_3():
    sets = driftline.run(scores_frame(adversarial_scores("heavy", 300)), calibrators="aci:momentum=0.95").sets()
    misses, level = ~sets["covered"].to_numpy(), 0.1
    for step, logged in enumerate(sets["alpha_t"]):
        assert logged == pytest.approx(level, abs=1e-12)
        level += 0.005 * (0.1 - np.average(misses[: step + 1], weights=0.95 ** np.arange(step, -1, -1)))


class Boom(Exception):
    pass


async def endless(closed, fails_at=None):
    try:
        for time in range(10**9):
            if time == fails_at:
                raise Boom("the feed broke")
            yield Forecast(time, 0.0, series=f"s{fails_at}")
            yield Label(time, 1.0, series=f"s{fails_at}")
    finally:
        closed.append(fails_at)


class Breaks:
    def __init__(self, alpha):
        pass

    def issue(self, scores):
        return 1.0

    def learn(self, score, threshold, missed):
        raise Boom("the calibrator broke")


@pytest.mark.parametrize(("fails_at", "calibrator", "message"), [(50, "aci", "feed"), (10**8, Breaks, "calibrator")])
async def test_a_failure_stops_the_run_with_its_own_error_and_leaves_no_task(fails_at, calibrator, message, tmp_path):
    closed, before = [], asyncio.all_tasks()
    with pytest.raises(Boom, match=message):
        feeds = [endless(closed), endless(closed, fails_at)]
        await driftline.arun(feeds, calibrators=calibrator, block_size=8, out=tmp_path / "run")
    assert asyncio.all_tasks() == before
    assert set(closed) == {None, fails_at}
    # A stream that fails keeps what it sent.
    assert (tmp_path / "run").exists() == (message == "feed")


async def test_cancelling_stops_every_feed():
    closed, before = [], asyncio.all_tasks()
    task = asyncio.create_task(driftline.arun(endless(closed), block_size=8))
    await asyncio.sleep(0.2)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert (closed, asyncio.all_tasks()) == ([None], before)


async def test_run_works_inside_a_running_loop():
    assert driftline.run(scores_frame(range(30)), calibrators="aci").sets().height == 20
