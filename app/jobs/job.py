"""What a job hands to the engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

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
