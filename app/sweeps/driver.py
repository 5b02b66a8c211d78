"""Carries out a sweep: finds what is left to do, and keeps a pool busy with it."""

import contextlib
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Protocol

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.files import check_folder
from driftline.engine.log.folder import RunFolder
from driftline.engine.log.names import FAILURES
from driftline.reports.wording import count
from driftline.running.cluster import connected
from driftline.running.hosting import to_completion
from driftline.sweeps import folder as on_disk
from driftline.sweeps.cluster import Cluster
from driftline.sweeps.folder import Cell
from driftline.sweeps.grid import Grid
from driftline.sweeps.plan import Plan
from driftline.sweeps.processes import Processes, cores
from driftline.sweeps.tasks import ATTEMPTS, Failure, Pool, Task

MOST_WORKERS = 512


class Listener(Protocol):
    """Told how a sweep is going."""

    def progress(self, doing: str, done: int = 0, total: int | None = None) -> None: ...

    def note(self, sentence: str) -> None: ...

    def warn(self, sentence: str) -> None: ...


def carry_out(grid: Grid, folder: Path, workers: int | None, dask: Any, listener: Listener) -> list[Cell]:
    """Returns the grid's cells, with `error` set in those that failed."""
    _check_workers(workers, dask)
    with RunFolder(folder).locked(), on_disk.running(folder) as token:
        earlier = on_disk.earlier_index(folder)
        listener.progress("Reading")
        plan = Plan(grid, folder)
        if earlier and not grid.base.overwrite:
            plan = _with_earlier_defaults(plan, earlier, folder) or plan
        check_folder(folder, plan.files)
        index = on_disk.Index(plan.cells, plan.notes, list(map(str, plan.files)), list(plan.grid.defaults))
        tasks = list(plan.tasks.values()) if grid.base.overwrite else _left_to_do(plan)
        with _pool(tasks, token, workers, dask, listener) as pool:
            if tasks or not plan.tasks:
                listener.progress("Loading kernels (compiled on first use)")
                to_completion(plan.rehearse())
            on_disk.clear(folder, results_too=grid.base.overwrite)
            on_disk.write_index(folder, index)
            try:
                _Schedule(plan, tasks, folder, listener).drive(pool)
            finally:
                on_disk.write_index(folder, index)
    return plan.cells


def _check_workers(workers: int | None, dask: Any) -> None:
    if workers is not None and dask is not None:
        raise InputError("--workers is for local processes, and a Dask cluster has its own. Give only one of the two.")
    if workers is not None and not (type(workers) is int and 1 <= workers <= MOST_WORKERS):
        raise InputError(f"--workers cannot be {workers!r}. Give a whole number from 1 to {MOST_WORKERS}.")


def _with_earlier_defaults(plan: Plan, earlier: on_disk.Index, folder: Path) -> Plan | None:
    """If that keeps a cell which today's default calibrators would compute again."""
    if (
        not (plan.grid.defaults and earlier.default_calibrators)
        or list(plan.grid.defaults) == earlier.default_calibrators
    ):
        return None
    as_begun = Plan(plan.grid.with_defaults(earlier.default_calibrators), folder)
    return as_begun if {cell.folder for cell in as_begun.cells} & {cell.folder for cell in earlier.cells} else None


def _left_to_do(plan: Plan) -> list[Task]:
    cells = [task for task in plan.tasks.values() if task.is_cell and not on_disk.finished_log(task.path)]
    needed = dict.fromkeys(path for cell in cells for path in cell.forecasts)
    return [*(plan.tasks[path] for path in needed if not _is_stored(path)), *cells]


def _is_stored(forecasts: Path) -> bool:
    try:
        return "variance" in pl.read_parquet(forecasts, glob=False, hive_partitioning=False)
    except (OSError, pl.exceptions.PolarsError):
        return False


@contextlib.contextmanager
def _pool(tasks: Sequence[Task], token: Path, workers: int | None, dask: Any, listener: Listener) -> Iterator[Pool]:
    if dask is None or not tasks:
        with contextlib.closing(Processes(max(1, min(workers or cores(), len(tasks))), token)) as processes:
            if tasks:
                processes.warm_up()
            yield processes
        return
    listener.progress("Connecting to Dask")
    sources = (each for task in tasks for each in (*task.experiment.data, *task.experiment.labels))
    files = sorted({each for each in sources if isinstance(each, Path)})
    with connected(dask) as client, contextlib.closing(Cluster(client, token, files)) as cluster:
        if not cluster.check_workers():
            listener.warn("The Dask cluster has no workers yet. Waiting for one.")
        yield cluster


class _Schedule:
    """Each task starts once the forecasts that it replays are stored."""

    def __init__(self, plan: Plan, tasks: Sequence[Task], folder: Path, listener: Listener) -> None:
        self._folder, self._listener = folder, listener
        self._cells = {cell.folder: cell for cell in plan.cells}
        self._open = {task.path for task in tasks}
        self._ready = deque(task for task in tasks if self._open.isdisjoint(task.forecasts))
        self._waiting = [task for task in tasks if not self._open.isdisjoint(task.forecasts)]
        self._attempts: Counter[Path] = Counter()
        self._said: set[str] = set()
        self._total, self._cells_left = len(tasks), sum(task.is_cell for task in tasks)
        skipped = sum(task.is_cell for task in plan.tasks.values()) - self._cells_left
        listener.note(f"{count(len(plan.cells), 'cell')}: {skipped:,} finished already, {self._cells_left:,} to run.")
        for cell in plan.cells:
            if cell.error:
                self._fail(cell, Failure(cell.error))

    def drive(self, pool: Pool) -> None:
        held = 0
        while self._open:
            doing = f"{count(self._cells_left, 'cell')} to go"
            self._listener.progress(doing, self._total - len(self._open), self._total)
            capacity = pool.capacity()
            while self._ready and held < capacity:
                task = self._ready.popleft()
                self._attempts[task.path] += 1
                pool.submit(task)
                held += 1
            if result := pool.next_result():
                held -= 1
                self._settle(*result)

    def _settle(self, task: Task, failure: Failure | None) -> None:
        if failure and failure.is_worth_retrying and self._attempts[task.path] < ATTEMPTS:
            self._ready.append(task)
            return
        self._open.remove(task.path)
        if task.is_cell:
            self._cells_left -= 1
            if failure:
                self._fail(self._cells[task.path.name], failure)
            return
        waiting, self._waiting = self._waiting, []
        for cell in waiting:
            if failure and task.path in cell.forecasts:
                self._settle(cell, Failure(failure.message, failure.traceback))
            else:
                (self._ready if self._open.isdisjoint(cell.forecasts) else self._waiting).append(cell)

    def _fail(self, cell: Cell, failure: Failure) -> None:
        cell.error, more = failure.message, ""
        if failure.traceback:
            path = self._folder / FAILURES / f"{cell.folder}.txt"
            # The failure may be a full disk.
            with contextlib.suppress(OSError):
                path.parent.mkdir(exist_ok=True)
                path.write_text(failure.traceback, "utf-8", "backslashreplace")
                more = f" (traceback in {path})"
        # One bad file fails many cells in the same words.
        if failure.message not in self._said:
            self._said.add(failure.message)
            self._listener.warn(f"Cell '{cell.name}' failed: {failure.message}{more}")
