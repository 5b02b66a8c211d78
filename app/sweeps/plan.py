"""Turns a grid into tasks, each named by a digest of all that decides its result."""

import asyncio
import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.log.names import CELLS, FORECASTS
from driftline.engine.log.reading import Log
from driftline.feeds.arrivals.spec import AS_GIVEN, parse_arrival
from driftline.feeds.databases import Query
from driftline.feeds.layouts.opening import open_forecasts
from driftline.feeds.layouts.tools.hub import hub_files
from driftline.feeds.tables import Table, expanded, open_table
from driftline.jobs.forecasting import forecaster_for
from driftline.jobs.job import distinct_stems
from driftline.jobs.own_feeds import is_own_feed
from driftline.running.assembly import assemble
from driftline.running.execution import open_job
from driftline.settings.experiment import Experiment, absolute, is_path
from driftline.settings.stored import means_all, started_calibrators
from driftline.sweeps.folder import Cell
from driftline.sweeps.grid import Grid
from driftline.sweeps.keys import code_digest, deciding, keyed_name
from driftline.sweeps.tasks import Task, applicable

_DECIDE_GARCH = ("column", "time", "fit_window", "backend", "model", "distribution")


@dataclass
class _Input:
    experiment: Experiment
    tables: list[Table] = field(default_factory=list)  # of its data, and then of its labels
    feeds: list[Any] = field(default_factory=list)  # the digests of sources that are not tables
    name: str = ""
    error: InputError | None = None

    @property
    def file_digests(self) -> dict[str, str]:
        return {table.name: table.sha256 for table in self.tables if Path(table.name).is_absolute()}


class Plan:
    def __init__(self, grid: Grid, folder: Path) -> None:
        self.cells: list[Cell] = []
        self.tasks: dict[Path, Task] = {}
        self.notes: list[str] = []
        self.grid, self._folder, base = grid, folder, grid.base
        forecaster = forecaster_for(base)
        # Within one run the engine shares such a forecaster's work, so its scenarios stay together.
        is_shared = forecaster is not None and not hasattr(forecaster(), "learn")
        self._scenarios = [base.arrivals] if is_shared else [[each] for each in base.arrivals]
        own_score = base.score if base.job in ("replay", "simulate") else None
        self._code = [code_digest(each) for each in (base.forecaster, own_score, *base.calibrators)]
        self._is_seeded = base.job in ("simulate", "election") or self._code[0] is not None
        self._inputs = _inputs(grid)
        for each in self._inputs:
            self._add_cells(each)
        if any(map(means_all, base.calibrators)) and not base.overwrite:
            self._keep_calibrators()
        if grid.is_split and base.job == "replay":
            self.notes.append("Each file is replayed on its own. To join them, write data = [[...]] in the grid.")
        if len(self.cells) < len(self._inputs) * len(self._scenarios) * len(grid.seeds):
            self.notes.append("Scenarios with nothing random in them run once, not once for each seed.")

    async def rehearse(self) -> None:
        """Assembles a run on the first input that can be read, which checks every setting and compiles the kernels."""
        errors = [each.error for each in self._inputs if each.error]
        for each in self._inputs:
            if each.error:
                continue
            async with contextlib.AsyncExitStack() as cleanup:
                try:
                    job = await open_job(each.experiment, cleanup)
                except InputError as error:
                    errors.append(error)
                    continue
                await asyncio.to_thread(assemble, applicable(each.experiment, job, self.grid.defaults), job)
                return
        raise errors[0]

    @property
    def files(self) -> list[Path]:
        sources = (source for each in self._inputs for source in (*each.experiment.data, *each.experiment.labels))
        return sorted({source for source in sources if isinstance(source, Path)})

    def _keep_calibrators(self) -> None:
        """In the cells to come, `all` means what it does in those that were begun: by choice, on the same input."""
        begun: dict[str, dict[str, Any]] = {}
        for cell in self.cells:
            if cell.input not in begun:
                with contextlib.suppress(InputError):
                    begun[cell.input] = Log(self._folder / CELLS / cell.folder).manifest
        for cell in self.cells if begun else ():
            if task := self.tasks.get(self._folder / CELLS / cell.folder):
                manifest = begun.get(cell.input) or next(iter(begun.values()))
                named = task.experiment.calibrators
                task.experiment.calibrators = started_calibrators(named, manifest)
                task.optional = [each for each in task.experiment.calibrators if each not in named]

    def _add_cells(self, source: _Input) -> None:
        digests = [table.sha256 for table in source.tables]
        forecasts = [] if source.error else list(self._forecast_tasks(source))
        series = source.name if len(self._inputs) > 1 else None
        for arrivals in self._scenarios:
            is_random = self._is_seeded or any(map(_is_random, arrivals))
            for seed in self.grid.seeds if is_random else self.grid.seeds[:1]:
                experiment = source.experiment.changed(seed=seed, arrivals=arrivals)
                settings = deciding(experiment.recorded())
                settings |= {"data": [table.stem for table in source.tables], "labels": None}
                key = [settings, digests, source.feeds, self._code, source.name, series]
                parts = [source.name, *arrivals * (len(self._scenarios) > 1 and arrivals != [AS_GIVEN])]
                label = ", ".join(parts + [f"seed {seed}"] * (is_random and len(self.grid.seeds) > 1))
                error = str(source.error) if source.error else None
                # Not named for its label, which changes as the grid grows.
                name = keyed_name(" ".join([source.name, *arrivals]), key)
                self.cells.append(Cell(label, name, source.name, seed, arrivals, error))
                if not error:
                    path = self._folder / CELLS / self.cells[-1].folder
                    self.tasks[path] = Task(
                        label,
                        path,
                        experiment,
                        source.file_digests,
                        series=series,
                        forecasts=forecasts,
                        optional=self.grid.defaults,
                    )

    def _forecast_tasks(self, source: _Input) -> Iterator[Path]:
        experiment = source.experiment
        if experiment.job not in ("volatility", "demo"):
            return
        key = [_reading(experiment), *(getattr(experiment, name) for name in _DECIDE_GARCH)]
        files = [
            (table.stem, [table.sha256], [data]) for table, data in zip(source.tables, experiment.data, strict=True)
        ]
        for stem, digests, data in files or [(source.name, [], [])]:
            path = self._folder / FORECASTS / f"{keyed_name(stem, [key, digests])}.parquet"
            alone = experiment.changed(data=data, returns=False)
            self.tasks.setdefault(path, Task(f"forecasts of {stem}", path, alone, source.file_digests, is_cell=False))
            yield path


def _reading(experiment: Experiment) -> str:
    settings = deciding(experiment.recorded())
    options = {name: value for name, value in vars(experiment.read_options).items() if name in settings}
    return f"ReadOptions({', '.join(f'{name}={value!r}' for name, value in options.items())})"


def _is_random(arrival: str) -> bool:
    spec = parse_arrival(arrival)
    return bool(spec.jitter or spec.exponential or spec.outage or spec.drop)


def _inputs(grid: Grid) -> list[_Input]:
    labels = _sendable(grid.base.labels)
    label_tables = [open_table(each, grid.base.read_options) for each in labels if not is_own_feed(each)]
    unique: dict[Any, _Input] = {}
    for own in grid.inputs:
        experiment = grid.base.changed(**own | {"data": _sendable(own.get("data", [])), "labels": labels})
        identity = tuple(each if is_path(each) else id(each) for each in experiment.data)
        unique.setdefault((experiment.process, identity), _Input(experiment))
    inputs = list(unique.values())
    for each in inputs:
        _open(each, label_tables)
    _name(inputs)
    return inputs


def _sendable(sources: list[Any]) -> list[Any]:
    """As every worker can read them, wherever it runs and however often."""
    sendable: list[Any] = []
    for source in sources:
        if is_own_feed(source):
            if not isinstance(source, str | list | tuple):
                raise InputError("A sweep reads a feed many times, so give it as module:Class or as a list of events.")
            sendable.append(source)
        elif is_path(source):
            path = absolute(source)
            if str(source) == "-" or path.is_relative_to("/dev/fd") or path == Path("/dev/stdin") or path.is_fifo():
                raise InputError(f"A sweep reads its input many times, and {source} is a pipe. Save it as a file.")
            sendable += expanded([path])
        elif isinstance(source, pl.LazyFrame):
            sendable.append(source.collect())
        elif isinstance(source, Query):
            sendable.append(pl.DataFrame(source.to_reader().read_all()))  # once, so all cells see the same rows
        else:
            is_stream = hasattr(source, "__arrow_c_stream__") and not hasattr(source, "index")  # pandas' is lossy
            sendable.append(pl.DataFrame(source) if is_stream else source)
    return sendable


def _open(source: _Input, label_tables: list[Table]) -> None:
    experiment = source.experiment
    feeds = filter(is_own_feed, [*experiment.data, *experiment.labels])
    source.feeds = [[each if isinstance(each, str) else None, code_digest(each)] for each in feeds]
    try:
        tables = [table for each in experiment.data if not is_own_feed(each) for table in _tables(each, experiment)]
        source.tables = [*tables, *label_tables]
    except InputError as error:
        source.error = error


def _tables(source: Any, experiment: Experiment) -> list[Table]:
    """All that is read for one source."""
    options, has_layout = experiment.read_options, experiment.job == "replay" and experiment.forecaster is None
    if has_layout and _is_hub(source):
        return [open_table(file, options) for files in hub_files(source) for file in files]
    try:
        return [open_table(source, options)]
    except InputError:
        if not has_layout:
            raise
    # Some tools' files are tables only to their own layout.
    (layout,) = open_forecasts([source], options, experiment.named).layouts
    return list(layout.files)


def _is_hub(source: Any) -> bool:
    return isinstance(source, Path) and source.is_dir() and bool(hub_files(source)[0])


def _name(inputs: list[_Input]) -> None:
    """As a run names the series of several files."""
    with_tables = [each for each in inputs if each.tables and not (each.feeds or _is_hub(each.experiment.data[0]))]
    for each, stem in zip(with_tables, distinct_stems([each.tables[0] for each in with_tables]), strict=True):
        more = len(each.experiment.data) - 1
        each.name = f"{stem} and {more} more" if more else stem
    taken = {each.name for each in with_tables}
    for number, each in enumerate(inputs, 1):
        if not each.name:
            experiment = each.experiment
            otherwise = experiment.process if experiment.job == "simulate" else experiment.job
            name = next((Path(data).name for data in experiment.data if is_path(data)), otherwise)
            each.name = f"{name} ({number})" if name in taken else name
            taken.add(each.name)
