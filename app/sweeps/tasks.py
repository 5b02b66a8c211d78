"""What passes between a sweep and its workers."""

import traceback
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

from driftline.engine.errors import InputError
from driftline.jobs.job import Job
from driftline.running.shapes import setup_for
from driftline.settings.experiment import Experiment
from driftline.strategies.calibrators import catalog

ATTEMPTS = 2  # of a task whose worker dies


@dataclass
class Task:
    """A cell, or with `is_cell` false, the GARCH forecasts of one file."""

    label: str
    path: Path
    experiment: Experiment
    digests: dict[str, str]  # of its files, when the sweep was planned
    is_cell: bool = True
    series: str | None = None  # for the lone series of an input that is one among several
    forecasts: list[Path] = field(default_factory=list)  # stored, one for each file
    optional: Sequence[str] = ()  # calibrators that nobody asked for by name


def applicable(experiment: Experiment, job: Job, optional: Sequence[str]) -> Experiment:
    """Without those of the optional calibrators that cannot run on this input, as in a run."""
    if not optional:
        return experiment
    setup = setup_for(experiment, job, job.forecaster() if job.forecaster else None)

    def applies(choice: Any) -> bool:
        try:
            return choice not in optional or bool(catalog.chosen_rules([choice], setup))
        except InputError:
            return False

    return experiment.changed(calibrators=list(filter(applies, experiment.calibrators)))


@dataclass(frozen=True)
class Failure:
    message: str
    traceback: str | None = None
    is_worth_retrying: bool = False

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, InputError):
            return cls(str(error))
        return cls(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


class Pool(Protocol):
    def capacity(self) -> int:
        """How many tasks it should hold at once."""

    def submit(self, task: Task) -> None: ...

    def next_result(self) -> tuple[Task, Failure | None] | None:
        """None if no task ends within a moment."""
