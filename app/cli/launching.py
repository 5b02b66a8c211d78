"""Runs an experiment for the command line: picks its folder, shows progress, and prints the result."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import typer

from driftline.cli.messages import say, shown
from driftline.cli.progress import progress_bar
from driftline.engine.errors import InputError
from driftline.engine.log.names import MANIFEST
from driftline.running.hosting import to_completion
from driftline.running.signals import exit_code
from driftline.running.watcher import Watcher
from driftline.settings.experiment import Experiment, absolute

RUNS = "runs"


def launch(settings: Mapping[str, Any], speed: str | None, *, resume: bool = False) -> None:
    experiment = Experiment.of(settings)
    with run_folder(experiment.out, experiment.job) as folder, stopping(folder, "resume"), watching(speed) as watcher:
        watcher.stage("Starting")
        from driftline.running.execution import execute

        to_completion(execute(experiment, folder, resume=resume, watcher=watcher))
    from driftline.cli.results import show_run

    show_run(folder)


def save_simulation(path: Path, process: str, steps: int, seed: int, streams: int, overwrite: bool) -> None:
    from driftline.feeds.simulated import simulate
    from driftline.reports.exporting import export

    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another --save, or add --overwrite.")
    export(simulate(process, steps, seed, streams).lazy(), path)
    say(f"Saved the simulated data in {shown(absolute(path))}")


@contextlib.contextmanager
def run_folder(out: Path | None, job: str) -> Iterator[Path]:
    """`out`, or else a new numbered folder, which goes again if nothing was put in it."""
    if out:
        yield absolute(out)
        return
    for number in itertools.count(1):
        folder = absolute(RUNS) / f"{job}-{number:03}"
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"Cannot create {folder}: {error.strerror}. Name another folder with --out.") from None
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()
            folder.parent.rmdir()


@contextlib.contextmanager
def stopping(folder: Path, command: str) -> Iterator[None]:
    """Says how to carry on after Ctrl-C, SIGTERM or a failing disk."""
    advice = f"Nothing is lost. To carry on: driftline {command} {shown(folder)}"
    try:
        yield
    except KeyboardInterrupt as stop:
        say(f"Stopped. {advice}" if (folder / MANIFEST).exists() else "Stopped before the run began.")
        raise typer.Exit(exit_code(stop)) from None
    except SystemExit as stop:
        say(f"Error: a feed or an agent called sys.exit({stop.code!r}), so the run is unfinished.")
        raise typer.Exit(1) from None
    except OSError as error:
        if (folder / MANIFEST).exists():
            error.add_note(advice)
        raise


def watching(speed: str | None) -> contextlib.AbstractContextManager[Watcher]:
    if speed is None:
        return progress_bar()
    from driftline.cli.live_view import live_view

    return live_view(speed)
