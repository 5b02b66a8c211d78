"""Sweeps on a real Dask scheduler, on loopback."""

import contextlib
import os
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from polars.testing import assert_frame_equal
from sweep_rig import GRID, HOLDS, forecasts, held_process, ordered, prices, saved, tripping, wait_for, work_inline

import driftline
from driftline.running import cluster as connecting
from driftline.sweeps import cluster

distributed = pytest.importorskip("distributed")

WORKER = """
import asyncio, sys, distributed

async def serve():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address=None) as worker:
        await worker.finished()

asyncio.run(serve())
"""


@pytest.fixture
def scheduler(tmp_path):
    """With no workers. Those that are added by `scale` are threads of this process."""
    import dask

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        distributed.LocalCluster(
            n_workers=0, processes=False, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
        ) as local,
    ):
        yield local


@contextlib.contextmanager
def worker_processes(scheduler, folder, count):
    environment = os.environ | {
        "PYTHONPATH": str(Path(__file__).parents[2] / "rigs"),
        "DASK_TEMPORARY_DIRECTORY": str(folder),
    }
    command = [sys.executable, "-c", WORKER, scheduler.scheduler_address]
    workers = [subprocess.Popen(command, env=environment, cwd=folder) for _ in range(count)]
    try:
        wait_for(lambda: len(scheduler.scheduler.workers) == count)
        yield {worker.pid: worker for worker in workers}
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()


@pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")
def test_a_cluster_that_loses_a_worker_gives_the_local_results(scheduler, tmp_path, monkeypatch):
    files = [saved(forecasts(1), tmp_path / "a.csv"), saved(tripping(HOLDS), tmp_path / "b.csv")]
    settings = {
        "calibrators": ["aci", "fixed", f"sweep_rig:Tripwire:signals={tmp_path}"],
        "grid": GRID | {"drop": [0.1], "seeds": [1, 2]},
        "block_size": 50,
        "commit_rows": 100,
    }
    volatility = {"job": "volatility", "fit_window": 100, "calibrators": "aci"}
    with worker_processes(scheduler, tmp_path, 2) as workers, ThreadPoolExecutor(1) as thread:
        address = scheduler.scheduler_address
        sweeping = thread.submit(driftline.sweep, files, dask=address, out=tmp_path / "out", **settings)
        try:
            victim = workers[held_process(tmp_path)]
            victim.kill()
            assert victim.wait() == -signal.SIGKILL and not sweeping.done()
            assert any(
                not driftline.open_run(cell).finished for cell in tmp_path.glob("out/cells/b-*") if _has_begun(cell)
            )
        finally:
            (tmp_path / "go").touch()
        swept = sweeping.result(timeout=180)
        garch = driftline.sweep(prices(rows=260), dask=address, **volatility)
    work_inline(monkeypatch)
    local = driftline.sweep(files, **settings)
    assert swept.finished and swept.cells().height == 8
    assert_frame_equal(swept.sets(), local.sets(), check_exact=True)
    assert_frame_equal(swept.summary(), local.summary())
    assert_frame_equal(ordered(garch), ordered(driftline.run(prices(rows=260), **volatility)), check_exact=True)


def _has_begun(cell):
    return (cell / "manifest.json").exists()


def test_a_cell_that_has_killed_two_workers_is_not_started_again(tmp_path):
    def attempt():
        return cluster._attempt(b"", "cell", tmp_path, driftline.__version__).message

    assert ["died each time" in attempt() for _ in range(3)] == [False, False, True]


def test_a_running_cell_stops_when_its_sweep_does(scheduler, tmp_path, monkeypatch):
    def interrupted(self):
        held_process(tmp_path)
        raise KeyboardInterrupt

    scheduler.scale(1)
    settings = {"calibrators": f"sweep_rig:Tripwire:signals={tmp_path}", "out": tmp_path / "out", "block_size": 50}
    with distributed.Client(scheduler, set_as_default=False) as client:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(cluster.Cluster, "next_result", interrupted)
            driftline.sweep(tripping(HOLDS), dask=client, **settings)
        (tmp_path / "go").touch()
        client.submit(int).result()  # the worker's one thread is free again
        assert not driftline.open_run(next(tmp_path.glob("out/cells/*"))).finished
        assert driftline.sweep(tripping(HOLDS), dask=client, **settings).finished


def test_a_worker_without_the_storage_is_named(scheduler, tmp_path, monkeypatch):
    scheduler.scale(1)
    wait_for(lambda: scheduler.scheduler.workers)
    start = cluster.Cluster.__init__
    for token, files, words in (
        (tmp_path / "unmounted/token", [], "does not share"),
        (tmp_path, [tmp_path / "x"], "see"),
    ):
        monkeypatch.setattr(
            cluster.Cluster, "__init__", lambda self, client, *_, t=token, f=files: start(self, client, t, f)
        )
        with pytest.raises(driftline.InputError, match=f"worker at tcp://127.0.0.1.* {words} .* same paths"):
            driftline.sweep(forecasts(), dask=scheduler.scheduler_address)


def test_a_cluster_with_no_workers_is_not_waited_on_for_ever(scheduler, monkeypatch):
    monkeypatch.setattr(connecting, "PATIENCE_SECONDS", 0)
    with pytest.raises(driftline.InputError, match="has had no workers"):
        driftline.sweep(forecasts(), dask=scheduler.scheduler_address)


def test_an_absent_scheduler_or_package_is_explained(monkeypatch):
    monkeypatch.setattr(connecting, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(driftline.InputError, match="Cannot reach a Dask scheduler"):
            driftline.sweep(forecasts(), dask=address)
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(driftline.InputError, match="pip install distributed"):
            driftline.sweep(forecasts(), dask=address)
