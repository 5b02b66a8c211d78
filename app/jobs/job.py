"""What a job hands to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from driftline.engine.agents import BlockForecaster, Feed, Forecaster
from driftline.engine.ordering.limits import Limits
from driftline.engine.ordering.matching import Matcher
from driftline.engine.schema import Schema
from driftline.feeds.records.dialect import Dialect
from driftline.feeds.tables import Table
from driftline.settings.experiment import Experiment

# Forecasters are slow beside calibrators. Small blocks keep progress moving, and commits close together.
FORECASTER_BLOCK = 1024
FORECASTER_COMMIT = 1 << 14
_OPEN_COMMIT = 1 << 15


@dataclass
class Job:
    title: str
    feeds: Sequence[Feed]
    schema: Schema
    tables: Sequence[Table] = ()
    notebooks: Sequence[Sequence[str]] = ()  # lists of notes, which may grow as the feeds are read
    rows: int | None = None
    block_forecaster: BlockForecaster | None = None
    forecaster: Callable[[], Forecaster] | None = None
    reading: Sequence[str] = ()  # how the input was read, in plain sentences
    matcher: Matcher | None = None  # if labels come apart from their forecasts
    is_stream: bool = False  # its events come in their own time, and may not come again
    simulated: bool = False
    local_window: int = 500
    commit_rows: int = 1 << 19
    extra_rows: Callable[[str], dict[str, pl.DataFrame]] | None = None  # by arrival: ready rows for the log's end
    extra: dict[str, object] = field(default_factory=dict)  # more keys for the manifest

    @property
    def notes(self) -> list[str]:
        notebooks = [*self.notebooks, *(table.notes for table in self.tables)]
        return list(dict.fromkeys(note for notebook in notebooks for note in notebook))


def open_job_of(dialect: Dialect) -> Job:
    """The job of an open run, which is handed its events and so has no feeds."""
    return Job("Live", [], dialect.schema, reading=dialect.reading, commit_rows=_OPEN_COMMIT)


def limits_of(experiment: Experiment) -> Limits:
    costs = [name for name in (experiment.cost or {}).values() if isinstance(name, str)]
    return Limits(experiment.floor, experiment.ceiling, experiment.integer, costs, experiment.weight)


def distinct_stems(tables: Sequence[Table]) -> list[str]:
    """Series names for files. Where two share a stem, their whole names tell them apart; frames get numbers."""
    for names in ([table.stem for table in tables], [table.name for table in tables]):
        if len(set(names)) == len(names):
            return names
    return [f"{table.stem}-{number}" for number, table in enumerate(tables, 1)]


def titled(job: str, names: Sequence[str]) -> str:
    return f"{job}: {', '.join(names[:4])}{f' and {len(names) - 4} more' if len(names) > 4 else ''}"


# Until every caller gives and reads `schema`, its fields can also be given and read under their old names.
_MOVED = {name: name for name in ("clock", "carried", "features", "own_bands", "side", "classes", "model_column")}
_MOVED |= {"has_times": "has_times", "bands": "has_bands"}
_init = Job.__init__


def _init_with_old_names(self: Job, title: str, feeds: Any, schema: Any = None, **given: Any) -> None:
    moved = {name: given.pop(name) for name in _MOVED.keys() & given.keys()}
    _init(self, title, feeds, schema if isinstance(schema, Schema) else Schema(schema), **given)
    for name, value in moved.items():
        setattr(self, name, value)


def _forwarded(name: str) -> property:
    def put(job: Job, value: Any) -> None:
        job.schema = replace(job.schema, **{name: tuple(value) if isinstance(value, list) else value})

    return property(lambda job: getattr(job.schema, name), put)


Job.__init__ = _init_with_old_names  # type: ignore[method-assign,assignment]
for _old, _new in _MOVED.items():
    setattr(Job, _old, _forwarded(_new))
