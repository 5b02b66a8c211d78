"""The command that runs a grid."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from driftline.cli.messages import say, shown
from driftline.cli.options import Command, takes
from driftline.running.signals import exit_code

if TYPE_CHECKING:
    from rich.progress import Progress


@takes(
    "replay",
    "live",
    workers="Local processes. Default: one a core.",
    dask="Run on this Dask scheduler's workers, which must share your storage.",
    partitions=None,
    out="The sweep's folder. Default: runs/sweep-EXPERIMENT.",
    overwrite="Compute everything again, finished or not.",
)
def sweep(experiment: Annotated[Path, typer.Argument(metavar="EXPERIMENT.toml")], **settings: Any) -> None:
    """Run a grid of inputs, parameters, arrivals and seeds.

    The file is an experiment with a table of lists to cross. Options override it.

    \b
    [grid]
    data = ["a.csv", "b.csv"]
    aci.gamma = [0.001, 0.005, 0.02]
    delay = [0, 20, 250]

    Run it again to skip finished cells and carry on the rest. It exits 1 if a cell failed.
    """
    from driftline.cli.launching import RUNS
    from driftline.cli.progress import progress_display

    workers, dask = settings.pop("workers"), settings.pop("dask")
    try:
        with progress_display() as progress:
            listener = _Terminal(progress)
            from driftline.engine.log.names import SWEEP_INDEX
            from driftline.settings.experiment import absolute
            from driftline.sweeps.driver import carry_out
            from driftline.sweeps.starting import read_grid

            grid = read_grid(experiment, {name: value for name, value in settings.items() if value is not False}, {})
            folder = absolute(grid.base.out or Path(RUNS, f"sweep-{experiment.stem}"))
            cells = carry_out(grid, folder, workers, dask, listener)
    except KeyboardInterrupt as stop:
        again = "again without --overwrite" if settings["overwrite"] else "again"
        say(f"Stopped. Finished cells are kept. To carry on, run the same command {again}.")
        raise typer.Exit(exit_code(stop)) from None
    failed = sum(cell.error is not None for cell in cells)
    if failed < len(cells):
        _show(folder)
    if failed:
        say(
            f"{failed:,} of {len(cells):,} cells failed, as said above and in {shown(folder / SWEEP_INDEX)}. "
            "Fix the cause and run the sweep again: finished cells are skipped."
        )
        raise typer.Exit(1)


def _show(folder: Path) -> None:
    from driftline.cli.results import show
    from driftline.sweeps.result import Sweep, sets_in_largest_scenario

    swept = Sweep(folder)
    show(swept, folder, sets_in_largest_scenario(swept))


class _Terminal:
    def __init__(self, display: "Progress") -> None:
        self._display, self._task = display, display.add_task("Starting", total=None)

    def progress(self, doing: str, done: int = 0, total: int | None = None) -> None:
        self._display.update(self._task, description=doing, completed=done, total=total)

    def note(self, sentence: str) -> None:
        say(sentence)

    warn = note


COMMANDS: list[Command] = [sweep]
