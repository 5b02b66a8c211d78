"""Reads the tables of a later call as the run's first were read."""

from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from driftline.daily.request import Request
from driftline.engine.errors import InputError
from driftline.feeds.layouts.reading import Reading
from driftline.feeds.records.dialect import Dialect
from driftline.jobs.inputs import Inputs, SoFar
from driftline.jobs.job import Job
from driftline.jobs.replay import replay_job
from driftline.live.open_run import OpenRun
from driftline.settings.experiment import Experiment

_FORECASTS = {"forecast", "lower", "upper", "probabilities"}


@dataclass(frozen=True)
class CallTables:
    inputs: Inputs
    job: Job
    reading: Reading  # for the calls to come

    @property
    def sources(self) -> list[Any]:
        return self.inputs.sources

    @property
    def kept(self) -> dict[str, Any]:
        return self.reading.save()


def read(request: Request, run: OpenRun) -> CallTables:
    so_far = None
    if run.is_started:
        so_far = SoFar(run.dialect.schema, run.dialect.calendar, run.state.names.names, run.state.now)
    if not run.kept:
        if not (tables := request.tables).data:
            raise InputError("This run has had only lines, so labels alone cannot be read. Give their forecasts too.")
        inputs = Inputs(tables, needs_labels=False, run=so_far)
        given = {
            name: value
            for name, value in tables.recorded().items()
            if name in request.given.keys() - {"data", "labels"}
        }
        return CallTables(inputs, _job(tables, inputs), replace(inputs.reading, settings=given))
    stored = Reading.load(run.kept, lambda: set(run.state.pipeline.numbering.latest()[1].tolist()))
    tables = request.tables_with(stored.settings)
    # What a later call names holds for that call alone.
    said = {name: value for name, value in vars(tables.named).items() if name in request.given}
    reading = replace(stored, named=replace(stored.named, **said))
    inputs = Inputs(tables, replace(reading, forecast_columns=()) if said.keys() & _FORECASTS else reading, run=so_far)
    return CallTables(inputs, _job(tables, inputs), replace(stored, calendar=inputs.reading.calendar))


def form_of(inputs: Inputs, job: Job) -> Dialect:
    """How lines must be written to join a run that starts with these tables."""
    roles, reading = inputs.history.roles, inputs.reading
    lone = {"series": roles.series, "forecast": roles.forecast, "lower": roles.lower, "upper": roles.upper}
    columns: dict[str, str | None] = {key: names[0] for key, names in lone.items() if len(names) == 1}
    columns |= {"time": roles.time, "target_time": roles.target_time, "horizon": roles.horizon, "y": roles.label}
    columns |= {"known_at": roles.known_at, "scale": roles.scale}
    if roles.side:
        columns.pop("upper" if roles.side == "lower" else "lower", None)
    keys = {name: key for key, name in columns.items() if name and name != key}
    types = {logged: reading.carried_types.get(name, pl.String()) for name, logged in reading.carried.items()}
    return Dialect(job.schema, reading.calendar, keys, types)


def _job(tables: Experiment, inputs: Inputs) -> Job:
    job = replay_job(tables, inputs)
    job.title = job.title.replace("Replay", "Calibrate", 1)
    return job
