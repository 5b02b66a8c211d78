"""The command that writes a run's sets to a file."""

from pathlib import Path
from typing import Annotated

import typer

from driftline.cli.commands.reading import ScoreAgainst
from driftline.cli.messages import say, shown
from driftline.cli.options import Command


def export(
    run: Annotated[Path, typer.Argument(metavar="RUN")],
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A .parquet or .csv file.")],
    quantiles: Annotated[bool, typer.Option("--quantiles", help="A row for each calibrated quantile instead.")] = False,
    score_against: ScoreAgainst = None,
) -> None:
    """Write one row per issued set, with its label."""
    from driftline.runs import open_run

    opened = open_run(run, score_against=score_against)
    say(f"Wrote {shown(opened.export(file, quantiles=quantiles))}")
    if not (opened.finished or opened._log.is_open):
        say("The run is unfinished, so these are its sets so far.")


COMMANDS: list[Command] = [export]
