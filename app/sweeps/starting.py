"""Starting a sweep from Python, or from an experiment's file."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from driftline.engine.errors import InputError
from driftline.engine.forks import refuse_fork
from driftline.jobs.own_feeds import is_own_feed
from driftline.running.hosting import temporary_folder
from driftline.settings.declared import JobSettings
from driftline.settings.declaring import keywords_of
from driftline.settings.experiment import absolute, canonical
from driftline.settings.experiment_file import from_file, is_experiment_file, read_toml
from driftline.sweeps.driver import carry_out
from driftline.sweeps.grid import Grid, axes_of
from driftline.sweeps.result import Sweep


class _Logged:
    def progress(self, doing: str, done: int = 0, total: int | None = None) -> None: ...

    def note(self, sentence: str) -> None:
        logging.getLogger("driftline").info("%s", sentence)

    def warn(self, sentence: str) -> None:
        logging.getLogger("driftline").warning("%s", sentence)


class _SweepCall(JobSettings, kw_only=True):
    grid: Mapping[str, Any] | None = None


@keywords_of(_SweepCall)
def sweep(
    data: Any = None,
    *,
    grid: Mapping[str, Any] | None = None,
    workers: int | None = None,
    dask: Any = None,
    **settings: Any,
) -> Sweep:
    """Runs a grid of inputs, calibrator parameters, arrival scenarios and seeds, and returns one report on it.

    `data` and the settings are those of `run`. docs/sweeps.md lists the keys of `grid`:

    >>> frame, grid = driftline.simulate("iid", steps=200), {"aci.gamma": [0.005, 0.02], "delay": [0, 20]}
    >>> len(driftline.sweep(frame, calibrators="aci", grid=grid, workers=1).summary())
    4

    The cells run on `workers` local processes, by default one a core, or on `dask`, a scheduler's address or a Client.
    Those that are finished in `out` are skipped, unless `overwrite` is set. A cell that fails is logged as a warning
    and left out of the report: check the result's `finished` and `cells()`.
    """
    refuse_fork()
    axes = axes_of({} if grid is None else grid)
    crossed = read_grid(data, settings, axes) if is_experiment_file(data) else Grid.of({"data": data, **settings}, axes)
    folder = absolute(crossed.base.out) if crossed.base.out else temporary_folder()
    carry_out(crossed, folder, workers, dask, _Logged())
    return Sweep(folder)


def read_grid(path: str | os.PathLike[str], settings: Mapping[str, Any], axes: Mapping[str, list[Any]]) -> Grid:
    """`settings` and `axes` override the file's, whether it has them in its grid or above."""
    written = read_toml(path)
    try:
        own = axes_of(written.pop("grid", {}))
        _check_tables(written)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "data" in own:
        own["data"] = [each for entry in own["data"] for each in _inputs(entry, path)]
    given = {name: value for name, value in canonical(settings).items() if value is not None}
    kept = {name: values for name, values in own.items() if ("seed" if name == "seeds" else name) not in given}
    return Grid.of(from_file(written, path) | given, kept | dict(axes))


def _check_tables(written: Mapping[str, Any]) -> None:
    for name, value in written.items():
        if isinstance(value, dict):
            raise InputError(f"'{name}' is a table, and the only one is [grid]. Put the lists to cross under [grid].")


def _inputs(entry: Any, path: str | os.PathLike[str]) -> list[Any]:
    """A pattern gives an input for each file, and an inner list gives one input of several files."""
    if isinstance(entry, str) and is_own_feed(entry):
        return [entry]
    files = from_file({"data": entry}, path)["data"]
    return [files] if isinstance(entry, list) else files
