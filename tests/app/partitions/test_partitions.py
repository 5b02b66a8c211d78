"""Runs that are split by series, in one process and on Dask."""

import contextlib
import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import driftline
from driftline import InputError
from driftline.running.partitions import Partitions

START, CUTOFF = date(2024, 1, 1), pl.col("cutoff")
TOTALS = {"total": ["parts", "horizons=2", "by=region"]}
WORKER = """
import asyncio, sys, distributed

async def serve():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address=None) as worker:
        await worker.finished()

asyncio.run(serve())
"""


def shops(count=12, days=30):
    """Simulated."""
    rng = np.random.default_rng(0)
    truth = rng.poisson(30, (count, days + 3)).astype(float)
    rows = [
        (f"s{shop}", f"r{shop % 2}", START + timedelta(day), START + timedelta(day + ahead), truth[shop, day + ahead])
        for day in range(days)
        for shop in range(count)
        for ahead in (1, 2)
    ]
    frame = pl.DataFrame(rows, ["unique_id", "region", "cutoff", "ds", "y"], orient="row")
    return frame.with_columns(yhat=rng.poisson(30, len(frame)).astype(float))


def known_on(day):
    today = START + timedelta(day)
    return shops().filter(today >= CUTOFF).with_columns(y=pl.when(pl.col("ds") <= today).then("y"))


def sets_of(run):
    sets = (driftline.open_run(run) if isinstance(run, os.PathLike) else run).sets()
    return sets.sort(name for name in ("total", "arrival", "calibrator", "series", "time", "horizon") if name in sets)


def test_a_split_replay_is_the_whole_one_if_series_share_nothing(tmp_path):
    settings = {"calibrators": ["aci", "fixed"], "arrivals": ["delay=0", "jitter=2"], **TOTALS}
    whole, split = driftline.run(shops(), **settings), driftline.run(shops(), partitions=4, out=tmp_path, **settings)
    assert len(list((tmp_path / "partitions").glob("*/sets"))) == 4
    assert_frame_equal(sets_of(split), sets_of(whole))
    assert split.manifest["counts"] == whole.manifest["counts"]
    columns = ["total", "calibrator", "arrival", "n", "coverage", "coverage_low", "interval_score"]
    assert_frame_equal(split.summary().select(columns), whole.summary().select(columns))
    assert split.check().passed and json.loads(split.to_json())["verdict"]

    driftline.run(shops(), out=tmp_path, overwrite=True)
    assert not (tmp_path / "partitions").exists()


def test_a_partitions_error_names_the_users_row_and_leaves_nothing(tmp_path):
    frame = shops().with_row_index().with_columns(y=pl.when(index=100).then(0.5).otherwise("y")).drop("index")
    errors = []
    for partitions in (None, 3):
        with pytest.raises(InputError) as error:
            driftline.run(frame, integer=True, partitions=partitions, out=tmp_path / "run")
        errors.append(str(error.value))
    assert errors[0] == errors[1] and not (tmp_path / "run").exists()


def test_split_calls_give_the_rows_and_receipts_of_whole_ones(tmp_path):
    expected = driftline.calibrate(known_on(20), "aci", **TOTALS)
    assert_frame_equal(driftline.calibrate(known_on(20), "aci", partitions=3, **TOTALS), expected)
    for day in (20, 21, 21):
        whole = driftline.calibrate(known_on(day), "aci", out=tmp_path / "whole", **TOTALS)
        settings = {"partitions": 3, **TOTALS} if day == 20 else {}
        assert_frame_equal(driftline.calibrate(known_on(day), "aci", out=tmp_path / "split", **settings), whole)
    assert_frame_equal(sets_of(tmp_path / "split"), sets_of(tmp_path / "whole"))
    whole, split = (driftline.open_run(tmp_path / name).calls().drop("at", "new_series") for name in ("whole", "split"))
    assert_frame_equal(split, whole)


def test_refused_undone_and_dry_calls_leave_no_trace(tmp_path):
    for name in ("good", "bad"):
        driftline.calibrate(known_on(20), out=tmp_path / name, partitions=3, **TOTALS)
    out, before = tmp_path / "bad", sets_of(tmp_path / "bad")
    changed = known_on(21).with_columns(yhat=pl.when(unique_id="s5", cutoff=START).then(0.0).otherwise("yhat"))
    with pytest.raises(InputError, match=r"row 1\d: the forecast has changed"):
        driftline.calibrate(changed, out=out)
    driftline.calibrate(known_on(22), out=out, dry_run=True)
    assert_frame_equal(sets_of(out), before)
    for day in (21, 22):
        driftline.calibrate(known_on(day).with_columns(pl.col("y") * 3), out=out)
    assert driftline.undo(out, 2)["call"].to_list() == [2, 3]
    assert_frame_equal(sets_of(out), before)
    assert_frame_equal(*(driftline.calibrate(known_on(23), out=tmp_path / name) for name in ("good", "bad")))


class Killed(BaseException):
    pass


@contextlib.contextmanager
def killed_before_the_whole_run_commits(monkeypatch):
    def kill(self):
        raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Partitions, "take_account", kill)
        yield


def test_a_replay_that_was_killed_is_resumed(tmp_path, monkeypatch):
    settings = {"calibrators": "auto", "partitions": 2, **TOTALS}
    with killed_before_the_whole_run_commits(monkeypatch):
        driftline.run(shops(), out=tmp_path, **settings)
    resumed = driftline.run(shops(), out=tmp_path, resume=True, **settings)
    assert_frame_equal(sets_of(resumed), sets_of(driftline.run(shops(), **settings)))


def test_a_call_that_was_killed_leaves_no_trace(tmp_path, monkeypatch):
    for name in ("good", "bad"):
        driftline.calibrate(known_on(20), out=tmp_path / name, partitions=2)
    with killed_before_the_whole_run_commits(monkeypatch):
        driftline.calibrate(known_on(22).with_columns(pl.col("y") * 3), out=tmp_path / "bad")
    assert_frame_equal(*(driftline.calibrate(known_on(21), out=tmp_path / name) for name in ("good", "bad")))


def test_only_calibrate_carries_on_a_split_run(tmp_path):
    driftline.calibrate(known_on(20), out=tmp_path, partitions=2)
    with pytest.raises(InputError, match="split into partitions"):
        driftline.Calibrator.from_run(tmp_path)


def test_local_workers_give_the_sets_of_one_process():
    pytest.importorskip("distributed")
    one, two = (driftline.run(shops(), calibrators="auto", partitions=3, workers=count) for count in (1, 2))
    assert_frame_equal(sets_of(two), sets_of(one))


@contextlib.contextmanager
def cluster(folder):
    """Two workers that are processes of their own, on loopback."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=0, processes=False, **options) as local:
        command = [sys.executable, "-c", WORKER, local.scheduler_address]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(folder)}
        workers = [subprocess.Popen(command, env=environment, cwd=folder, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            while len(local.scheduler.workers) < 2:
                assert all(worker.poll() is None for worker in workers)
                time.sleep(0.05)
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_daily_job_on_a_cluster_loses_nothing_with_a_worker(tmp_path):
    settings, out = {"partitions": 10, **TOTALS}, tmp_path / "cluster"  # with so many, some are empty
    expected = [driftline.calibrate(known_on(day), out=tmp_path / "alone", **settings) for day in (20, 21)]
    with cluster(tmp_path) as (address, workers), ThreadPoolExecutor(1) as thread:
        assert_frame_equal(driftline.calibrate(known_on(20), out=out, dask=address, **settings), expected[0])
        call = thread.submit(driftline.calibrate, known_on(21), out=out, dask=address)
        while not (list(out.glob(".blocks-*/*.result")) or call.done()):
            time.sleep(0.005)
        workers[0].kill()
        assert not call.done()
        assert_frame_equal(call.result(), expected[1])
    assert_frame_equal(sets_of(out), sets_of(tmp_path / "alone"))
