"""Starting, resuming and opening runs from Python."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import polars as pl

from driftline.engine.errors import InputError
from driftline.engine.forks import refuse_fork
from driftline.engine.log.reading import Log
from driftline.engine.log.receipts import receipts_frame
from driftline.reports.report import Report
from driftline.reports.span import Time
from driftline.running.hosting import temporary_folder, to_completion
from driftline.settings.declared import JobSettings
from driftline.settings.declaring import keywords_of


class Run(Report):
    """A run's log, and every report on it. `run` and `open_run` make one.

    >>> run = driftline.run(driftline.simulate("iid", steps=110), calibrators="aci")
    >>> run.finished, len(run.sets())
    (True, 100)
    """

    def __init__(self, log: Log, **options: Any) -> None:
        self._log = log
        super().__init__([self._log], **options)

    @property
    def folder(self) -> Path:
        return self._log.folder

    @property
    def manifest(self) -> dict[str, Any]:
        """Its settings, inputs, notes and counts, as docs/log-format.md lists them."""
        return self._log.manifest

    @property
    def finished(self) -> bool:
        return self._log.finished

    def calls(self) -> pl.DataFrame:
        """A row for each call to an open run, oldest first: its receipt, as docs/daily.md lists it."""
        return receipts_frame(self._log.calls())


def open_run(
    path: str | os.PathLike[str],
    *,
    score_against: str | None = None,
    last: int | None = None,
    since: Time | None = None,
) -> Run:
    """Opens a stored run, finished or not. `score_against` is "first" or "latest", for labels that were revised.

    Its reports cover only the `last` labelled steps of each series, or the sets issued `since` a time, if given.

    >>> _ = driftline.run(driftline.simulate("iid", steps=500), calibrators="aci", out="stored")
    >>> driftline.open_run("stored", last=100).summary()["n"].item()
    100
    """
    return Run(Log(Path(path)).verified(), score_against=score_against, last=last, since=since)


class _RunCall(JobSettings, kw_only=True):
    resume: bool = False


@keywords_of(_RunCall)
def run(data: Any = None, *, resume: bool = False, **settings: Any) -> Run:
    """Replays `data` past the calibrators and returns the finished run.

    `data` is a path, a Polars or pandas frame, an iterator of events, a list of those, or an experiment's TOML file.
    The settings are the command line's options, as docs/settings.md lists them:

    >>> frame = driftline.simulate("iid", steps=500)
    >>> driftline.run(frame, calibrators=["aci", "fixed"], arrivals="delay=20").summary()["calibrator"].to_list()
    ['aci', 'fixed']

    Without `out`, the log goes to a temporary folder that lasts until Python exits. With `resume`, an unfinished run
    in `out` is carried on. It also works where an event loop is already running, as in a notebook.
    """
    refuse_fork()
    return to_completion(arun(data, resume=resume, **settings))


@keywords_of(_RunCall)
async def arun(data: Any = None, *, resume: bool = False, **settings: Any) -> Run:
    """`run`, for use with await.

    >>> import asyncio
    >>> asyncio.run(driftline.arun(driftline.simulate("iid", steps=100), calibrators="aci")).finished
    True
    """
    from driftline.running.execution import execute
    from driftline.settings.experiment import Experiment, absolute

    refuse_fork()
    experiment = Experiment.of(_with_data(data, settings))
    if resume and experiment.out is None:
        raise InputError("resume=True needs out=, the folder of the run to carry on.")
    folder = absolute(experiment.out) if experiment.out else temporary_folder()
    await execute(experiment, folder, resume=resume)
    return Run(Log(folder).verified() if resume else Log(folder))


def _with_data(data: Any, settings: Mapping[str, Any]) -> dict[str, Any]:
    from driftline.settings.experiment import canonical
    from driftline.settings.experiment_file import from_file, is_experiment_file, read_toml

    if is_experiment_file(data):
        return from_file(read_toml(data), data) | canonical(settings)
    return {"data": data, **settings}
