"""What a worker does with a task."""

import asyncio
import contextlib
import pickle
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from driftline.engine.agents import Feed
from driftline.engine.errors import InputError
from driftline.engine.events import Observations
from driftline.engine.files import remove, write_atomically
from driftline.engine.log.folder import Busy, RunFolder
from driftline.engine.log.names import MANIFEST, TABLES, run_files
from driftline.jobs.job import Job
from driftline.running.execution import execute, open_job
from driftline.running.watcher import Watcher
from driftline.sweeps.tasks import Failure, Task, applicable

_LOCK_POLL_SECONDS = 0.2


def perform(pickled_task: bytes, token: Path) -> Failure | None:
    """The task comes pickled, so that a class which this worker cannot import is a failure like any other."""
    try:
        task: Task = pickle.loads(pickled_task)
        asyncio.run((_run_cell if task.is_cell else _store_forecasts)(task, _Leash(token)))
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        return Failure.of(error)
    return None


class _Stopped(BaseException):
    """Like an interrupt, it leaves the cell ready to resume."""


class _Leash(Watcher):
    """Dask cannot cancel a task that has begun, so each looks between blocks whether its sweep is still going."""

    def __init__(self, token: Path) -> None:
        self._token = token

    async def block(self, events: Any, outcomes: Any) -> None:
        if not self._token.exists():
            raise _Stopped("the sweep has ended")


async def _run_cell(task: Task, leash: _Leash) -> None:
    """Dask hands a retired worker's cell to another while the first is still at it, so a cell waits for its lock."""
    while True:
        with contextlib.suppress(Busy):
            return await _try_cell(task, leash)
        await asyncio.sleep(_LOCK_POLL_SECONDS)
        await leash.block(None, ())


async def _try_cell(task: Task, leash: _Leash) -> None:
    with RunFolder(task.path).locked():
        if not (is_begun := (task.path / MANIFEST).exists()):
            remove(run_files(task.path))
    if is_begun:
        try:
            return await _execute(task, leash)
        except Busy:
            raise
        except InputError:
            # A cell that is damaged is no loss, and an error in the input will come again below.
            with RunFolder(task.path).locked():
                remove(run_files(task.path), [task.path / table for table in TABLES])
    await _execute(task, leash)


async def _execute(task: Task, leash: _Leash) -> None:
    async with contextlib.AsyncExitStack() as cleanup:
        if task.forecasts:
            from driftline.jobs.volatility import volatility_job

            stored = [pl.read_parquet(path, glob=False, hive_partitioning=False) for path in task.forecasts]
            job = volatility_job(task.experiment, [each.drop("time").to_numpy().squeeze() for each in stored])
        else:
            job = await open_job(task.experiment, cleanup)
        _check_tables(task, job)
        if task.series and task.experiment.job != "election" and [len(feed.names) for feed in job.feeds] == [1]:
            job.feeds = [_Renamed(job.feeds[0], [task.series])]
        job.extra["is_cell"] = True
        await execute(applicable(task.experiment, job, task.optional), task.path, resume=True, watcher=leash, job=job)


async def _store_forecasts(task: Task, leash: _Leash) -> None:
    from driftline.jobs.volatility import volatility_job
    from driftline.strategies.forecasters.garch.return_bounds import ReturnBounds

    job = volatility_job(task.experiment)
    _check_tables(task, job)
    (feed,), model, blocks = job.feeds, job.block_forecaster, []
    async for events in feed.blocks():
        await leash.block(events, ())
        assert isinstance(model, ReturnBounds) and isinstance(events.forecasts, Observations)
        variances = model.predict_block(events.forecasts, feed.names)[0]
        blocks.append((events.forecasts.known_at, variances, model.variances.freedoms))
    ticks, variances, freedoms = map(np.concatenate, zip(*blocks, strict=True))
    columns = {"time": job.schema.clock.times(ticks), "variance": variances, "freedom": freedoms}
    frame = pl.DataFrame(columns, nan_to_null=True)
    task.path.parent.mkdir(exist_ok=True)
    write_atomically(task.path, frame.write_parquet)


def _check_tables(task: Task, job: Job) -> None:
    for table in job.tables:
        if table.name in task.digests and table.sha256 != task.digests[table.name]:
            raise InputError(f"{table.name} is not as it was when the sweep began. Run the sweep again.")


class _Renamed:
    """A feed whose series goes by its input's name, as in a run of several files."""

    def __init__(self, feed: Feed, names: Sequence[str]) -> None:
        self.names, self.where, self.blocks = names, feed.where, feed.blocks
