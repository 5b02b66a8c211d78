"""A call's settings, parted into those that read its tables and those that belong to its run."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from driftline.daily.own_names import check_replaceable
from driftline.engine.errors import InputError
from driftline.engine.log.names import MANIFEST
from driftline.engine.log.reading import Log
from driftline.jobs.inputs import Inputs
from driftline.jobs.job import Job
from driftline.live.open_run import check_is_open
from driftline.running.shapes import setup_for
from driftline.settings.declaring import as_list
from driftline.settings.experiment import Experiment, absolute, canonical
from driftline.settings.stored import default_settings, stored_settings
from driftline.strategies.calibrators import catalog

_ABOUT_THE_FOLDER = ("out", "overwrite")
_OF_ONE_CALL = ("query", "labels_query")


@dataclass(frozen=True)
class Choices:
    """What a call may ask for that is no setting of its run."""

    save: str | os.PathLike[str] | None = None
    allow_import: bool = False
    dry_run: bool = False
    accept: bool = False
    replace_bands: bool = False


@dataclass
class Request:
    choices: Choices
    given: dict[str, Any]  # how to read the tables, as far as this call says
    of_run: dict[str, Any]
    earlier_files: list[str] = field(default_factory=list)  # the run's inputs so far
    picked: list[str] = field(default_factory=list)  # the run's calibrators to show, if not all

    @classmethod
    def of(cls, settings: Mapping[str, Any], choices: Choices) -> "Request":
        settings = {name: value for name, value in canonical(settings).items() if value is not None}
        shared = {*default_settings("live"), *_ABOUT_THE_FOLDER} - {"timezone"}
        of_run = {name: value for name, value in settings.items() if name in shared}
        request = cls(choices, {name: settings[name] for name in settings.keys() - shared}, of_run)
        if folder := request.earlier_run:
            request._carry_on(Log(folder), choices.allow_import)
        request._check()
        return request

    @property
    def folder(self) -> Path | None:
        return absolute(self.of_run["out"]) if self.of_run.get("out") else None

    @property
    def earlier_run(self) -> Path | None:
        folder = self.folder
        return folder if folder and (folder / MANIFEST).exists() and not self.of_run.get("overwrite") else None

    @property
    def tables(self) -> Experiment:
        """As a replay of the tables would have it."""
        return self.tables_with({})

    @property
    def run(self) -> Experiment:
        return Experiment.of(self.of_run | {"job": "live"})

    @property
    def sources(self) -> list[Any]:
        return [*(tables := self.tables).data, *tables.labels]

    def tables_with(self, earlier: Mapping[str, Any]) -> Experiment:
        """`earlier` is how the run's tables have been read so far."""
        shared = {name: value for name, value in self.of_run.items() if name != "most_pending"}
        earlier = {name: value for name, value in earlier.items() if name not in _OF_ONE_CALL}
        settings = {**shared, **earlier, **self.given, "job": "replay"}
        # A call may bring only labels, which a replay would refuse.
        return Experiment.of(settings) if settings["data"] else Experiment.of(settings | {"data": "-"}).changed(data=[])

    def check_replaceable(self, inputs: Inputs) -> list[str]:
        """Before anything is taken. Returns notes."""
        return check_replaceable(inputs, self.tables, self.picked) if self.choices.replace_bands else []

    def _carry_on(self, log: Log, allow_import: bool) -> None:
        check_is_open(log)
        asked, specs = (
            as_list(self.of_run.get("calibrators", [])),
            [each["spec"] for each in log.manifest["calibrators"]],
        )
        if asked and all(each in specs for each in asked) and len(set(asked)) < len(specs):
            self.picked = list(asked)
            del self.of_run["calibrators"]
        self.of_run = stored_settings(log, self.of_run, allow_import)
        self.of_run["most_pending"] = max(self.run.most_pending, log.manifest["settings"]["most_pending"])
        self.earlier_files = [each["name"] for each in log.manifest["inputs"]]

    def _check(self) -> None:
        tables = self.tables
        if len(tables.arrivals) > 1:
            raise InputError("calibrate issues one set for each row, so give --arrival once. replay compares several.")
        if self.folder and tables.forecaster is not None:
            raise InputError(
                "A run that stays open takes forecasts, and makes none. With --forecaster, leave out --out and give "
                "the whole table each time."
            )
        if not (tables.data or (tables.labels and self.earlier_run)):
            raise InputError("calibrate needs a table of forecasts. Only a run that has had one takes labels alone.")
        if "most_pending" in self.of_run and not self.folder:
            raise InputError("--most-pending is for a run that stays open. Give --out, or leave it out.")


def with_default_calibrator(experiment: Experiment, job: Job) -> Experiment:
    """`auto`; or where that cannot run, as for classes, the first of replay's usual ones that can."""
    if not experiment.calibrators:
        usual = catalog.defaults(setup_for(experiment, job, job.forecaster() if job.forecaster else None))
        experiment.calibrators = ["auto"] if "auto" in usual else usual[:1]
    return experiment
